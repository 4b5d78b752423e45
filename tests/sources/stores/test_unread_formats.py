"""A format that is recognised but not read is named with a remedy, whatever its file is called."""

import gzip
import io
import json
import pickle
import struct
import tarfile
import zipfile

import numpy as np
import pytest

from emstream.errors import InputError
from tests.processes import call
from tests.sources.stores.reading import opened

VCF_ROWS = b"#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\n" + b"1\t5\t.\tA\tG\t30\tPASS\t.\n" * 5


def zipped(member):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr(member, "<x/>")
    return buffer.getvalue()


def tarred():
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode="w:gz") as archive:
        archive.addfile(tarfile.TarInfo("matrix.mtx"))
    return buffer.getvalue()


def safetensors():
    header = json.dumps({"a": {"dtype": "F32", "shape": [2], "data_offsets": [0, 8]}}).encode()
    return struct.pack("<Q", len(header)) + header + bytes(8)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"##fileformat=VCFv4.2\n" + VCF_ROWS, "VCF file.*plink2 --vcf"),
        (gzip.compress(VCF_ROWS), "VCF file.*vcf2zarr"),
        (gzip.compress(b"BCF\x02\x02"), "BCF"),
        (b"\x6c\x1b\x10" + bytes(20), "pgen.*--make-bed"),
        (b"GRIB\x00\x00\x00\x02" + bytes(20), "GRIB.*cfgrib"),
        (b"\x01\r\r\n000 \r\r\nHHBE50 KWBC\r\r\nGRIB\x00\x01\x00\x01" + bytes(20), "GRIB"),
        (zipped("xl/workbook.xml"), "Excel.*CSV"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(600), "Excel"),
        (safetensors(), "safetensors"),
        (struct.pack("<4i", 4, 4, 2, 2) + bytes(192) + b"MAP " + bytes(900), "MRC.*mrcfile"),
        (struct.pack(">3i", 1995, 10, 0) + bytes(80), "XTC.*MDAnalysis"),
        (zipped("model/data.pkl"), "PyTorch"),
        (pickle.dumps(np.ones(3)), "pickle"),
        (b"\x00\x00\x00\x20ftypisom", "video.*ffmpeg"),
        (tarred(), "tar archive"),
        (gzip.compress(b"CDF\x01" + bytes(28)), "compressed copy.*gunzip"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_format_is_named_with_its_remedy(tmp_path, content, words):
    (tmp_path / "data").write_bytes(content)
    with pytest.raises(InputError, match=words):
        opened(tmp_path / "data")


@pytest.mark.parametrize("header", ["GRIB,MAP", "CDF,BCF", "CRAM,II*", "SIMPLE,X"])
def test_a_table_whose_header_resembles_a_signature_is_read(tmp_path, header):
    (tmp_path / "a.mrc").write_text(f"{header}\n1,2\n3,5\n")
    assert opened(tmp_path / "a.mrc").shape == (2, 2)


def test_the_tables_of_a_plink_fileset_are_not_data(tmp_path):
    (tmp_path / "a.bed").touch()
    (tmp_path / "a.bim").write_text("1 rs1 0 10 A G\n1 rs2 0 20 A G\n")
    with pytest.raises(InputError, match=r"Give .*a\.bed instead"):
        opened(tmp_path / "a.bim")


def test_the_public_vcf_file(more_samples, tmp_path):
    assert "vcf2zarr" in call("fit", more_samples / "chr22.vcf.gz", "-k", 2, "-o", tmp_path / "m.h5", status=2).err
