"""Formats that are recognised but not read. Each is named with the way to convert it, and never taken for a table."""

import bz2
import lzma
import os
import re
import zlib
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

from emstream.errors import InputError

_PEEKED_BYTES = 4096
_AS_NPY = "then numpy.save, or give that array to emstream in Python"
_AS_BED = "--make-bed --out NAME`, and give NAME.bed"


class Unread(NamedTuple):
    what: str
    signature: bytes  # a regular expression for the start of the content
    remedy: str
    suffixes: tuple[str, ...] = ()  # that tell it when the content is binary and has no signature


_SPREADSHEET = Unread(
    "an Excel or other spreadsheet file",
    rb"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1",
    "Save the sheet as CSV, or give pandas.read_excel's frame to emstream in Python",
)
_PYTORCH = Unread(
    "a PyTorch file or another pickle, which can run code",
    rb"\x80[\x02-\x05][\x8a\x95c}\](].*\x00",
    f"If you trust it, load it, {_AS_NPY}",
)
_FORMATS = (
    Unread(
        "a PLINK 2 table of variants",
        rb"(?:##[^\n]*\n)*#CHROM\tPOS\tID\tREF\tALT\r?\n|##fileformat=PVAR",
        f"Convert the fileset with `plink2 --pfile PREFIX {_AS_BED}",
    ),
    Unread(
        "a VCF file",
        rb"(?:\xef\xbb\xbf)?\s*##fileformat=VCF|(?:##[^\n]*\n)*#CHROM\sPOS\sID\sREF\sALT",
        f"Convert it with `plink2 --vcf FILE {_AS_BED}; or to VCF-Zarr with `vcf2zarr convert FILE NAME.vcz`",
    ),
    Unread("a BCF file (binary VCF)", rb"BCF[\x02\x04]", f"Convert it with `plink2 --bcf FILE {_AS_BED}"),
    Unread(
        "a PLINK .bed file in the old order, individual by individual",
        rb"\x6c\x1b\x00",
        f"Write it again with `plink2 --bfile PREFIX {_AS_BED}",
    ),
    Unread("a PLINK 2 .pgen file", rb"\x6c\x1b[\x02-\x7f]", f"Convert it with `plink2 --pfile PREFIX {_AS_BED}"),
    Unread("a BGEN file", rb".{6}\x00\x00.{8}bgen", f"Convert it with `plink2 --bgen FILE ref-first {_AS_BED}"),
    Unread(
        "a GRIB file",
        rb"(?:.{0,120}[\x00-\x1f])?GRIB.{3}[\x01\x02]",
        "Convert it with `cdo -f nc4 copy FILE NAME.nc`, or give xarray.open_dataset(FILE, engine='cfgrib') "
        "to emstream in Python",
    ),
    _SPREADSHEET,
    Unread(
        "a safetensors file", rb'.{4}\x00{4}\s*\{\s*"', f"Load a tensor with safetensors.numpy.load_file, {_AS_NPY}"
    ),
    Unread(
        "an MRC file",
        rb"(?=.{0,15}\x00).{208}MAP[ \x00]",
        f"Open it with mrcfile.mmap(FILE).data, {_AS_NPY}",
        (".mrc", ".mrcs"),
    ),
    Unread(
        "a GROMACS trajectory (XTC or TRR)",
        rb"\x00\x00\x07[\xcb\xe7\xc9]",
        f"Align the frames and take their coordinates with MDAnalysis or MDTraj, {_AS_NPY}",
    ),
    Unread(
        "a DCD trajectory",
        rb"(?:T\x00{3}|\x00{3}T)CORD",
        f"Align the frames and take their coordinates with MDAnalysis or MDTraj, {_AS_NPY}",
    ),
    Unread("a FITS file", rb"SIMPLE  = {20}T", f"Open it with astropy.io.fits.getdata, {_AS_NPY}"),
    Unread("an HDF4 file", rb"\x0e\x03\x13\x01", "Convert it to HDF5 with `h4toh5 FILE NAME.h5`"),
    Unread(
        "a NIfTI image",
        rb"(?:\x5c\x01\x00\x00|\x00\x00\x01\x5c).{340}n[+i]1\x00|.{4}n[+i]2\x00",
        f"Open it with nibabel.load(FILE).get_fdata(), {_AS_NPY}",
    ),
    Unread(
        "a DICOM image", rb"(?=.{0,140}\x00).{128}DICM", f"Open it with pydicom.dcmread(FILE).pixel_array, {_AS_NPY}"
    ),
    Unread("a PNG or JPEG picture", rb"\x89PNG\r\n|\xff\xd8\xff[\xdb\xe0-\xef]", "Save the pictures as a TIFF stack"),
    Unread(
        "a Zeiss or Nikon microscope file (CZI or ND2)",
        rb"ZISRAWFILE\x00|\xda\xce\xbe\x0a",
        "Convert it to OME-TIFF with `bfconvert FILE NAME.ome.tif`",
    ),
    Unread(
        "a video",
        rb"\x00\x00..ftyp|RIFF.{4}AVI |\x1a\x45\xdf\xa3",
        "Save its frames with `ffmpeg -i FILE -compression_algo deflate %06d.tif`, and give '*.tif'",
    ),
    Unread("a file of aligned reads (BAM or CRAM)", rb"BAM\x01|CRAM[\x02\x03]", "Count or call the reads first"),
    Unread("a tar archive", rb".{257}ustar(?:\x0000|  \x00)", "Unpack it with `tar xf FILE`"),
    Unread(
        "a compressed copy of an array store",  # a plain one has been opened before this is asked
        rb"\x89HDF\r\n|CDF[\x01\x02\x05]|\x93NUMPY|\x6c\x1b\x01|II[*+]\x00|MM\x00[*+]|MATLAB \d\.\d MAT-file",
        "Unpack it with gunzip, bunzip2 or unxz",
    ),
    Unread(
        "an R data file",
        rb"(?:RD[XA][23]\n)?X\n\x00\x00\x00[\x02\x03]",
        "From R, write it as Parquet, CSV or .h5ad",
    ),
    Unread("an SQLite database", rb"SQLite format 3\x00", "Export the table as CSV or Parquet"),
    _PYTORCH,
)
_MATRIX_MARKET = Unread(
    "a Matrix Market file, whose lines are cells, not samples",
    rb"%%MatrixMarket",
    "Put 10x's features.tsv and barcodes.tsv beside it, or convert it with scipy.io.mmread and scipy.sparse.save_npz",
)


def refuse_if_unread(name: str, head: bytes) -> None:
    """`head` is the start of the file, which may be compressed."""
    start = content(head)
    for each in (*_FORMATS, _MATRIX_MARKET):
        if re.match(each.signature, start, re.DOTALL) or (name.lower().endswith(each.suffixes) and b"\0" in start):
            raise _refusal(name, each)


def refuse_if_unread_zip(name: str, members: Sequence[str]) -> None:
    if any(member.startswith("xl/workbook") or member == "content.xml" for member in members):
        raise _refusal(name, _SPREADSHEET)
    if any(member.endswith("/data.pkl") for member in members):
        raise _refusal(name, _PYTORCH)


def refuse_if_plink_table(path: str) -> None:
    """These list the individuals or the variants of a fileset, in columns that would pass for data."""
    stem, suffix = os.path.splitext(path)
    for calls, tables in ((".bed", (".bim", ".fam")), (".pgen", (".pvar", ".psam"))):
        if suffix in tables and os.path.exists(stem + calls):
            raise InputError(f"{path} only describes the genotypes of a PLINK fileset. Give {stem}{calls} instead.")


def content(head: bytes) -> bytes:
    """The first bytes, decompressed if they are gzip, bzip2 or xz."""
    with suppress(zlib.error):
        return zlib.decompressobj(wbits=31).decompress(head, _PEEKED_BYTES)
    with suppress(OSError, lzma.LZMAError):
        if head.startswith(b"BZh"):
            return bz2.BZ2Decompressor().decompress(head, _PEEKED_BYTES)
        if head.startswith(b"\xfd7zXZ"):
            return lzma.LZMADecompressor().decompress(head, _PEEKED_BYTES)
    return head[:_PEEKED_BYTES]


def _refusal(name: str, found: Unread) -> InputError:
    return InputError(f"{name} is {found.what}. emstream does not read that format. {found.remedy}.")
