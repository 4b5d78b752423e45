"""PLINK filesets against bed-reader, VCF-Zarr against its own calls, and fits against the dense formula."""

import pickle
import sys

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from bed_reader import open_bed, to_bed

from emstream import PCA
from emstream.arrays import Scratch
from emstream.errors import InputError
from emstream.sources.stores.formats import plink
from tests.processes import call
from tests.sources.stores.reading import opened, read

assert_equal = np.testing.assert_array_equal


def dosages(n=23, p=40, missing=0.1):
    rng = np.random.default_rng(0)
    calls = rng.binomial(2, rng.uniform(0.2, 0.8, p), (n, p)).astype("f4")
    return np.where(rng.random((n, p)) < missing, np.nan, calls)


def write_vcz(path, calls, version=2, chunks="auto", **arrays):
    store = zarr.open_group(path, mode="w", zarr_format=version)
    store.create_array("call_genotype", data=calls, chunks=chunks)
    store.create_array("call_DP", data=np.ones(calls.shape[:2], "i2"))
    for name, values in arrays.items():
        values = np.asarray(values)
        store.create_array(name, shape=values.shape, dtype=str if values.dtype.kind == "U" else values.dtype)[:] = (
            values
        )
    return path


def as_alleles(matrix):
    calls = np.stack([matrix.T > 0, matrix.T > 1], axis=2).astype("i1")
    calls[np.isnan(matrix.T)] = -1
    return calls


def coordinates(source):
    return {each.name: each.values.tolist() for each in source.layout.coordinates}


def plink_eigenvalues(matrix, k):
    frequency = np.nanmean(matrix.astype(float), axis=0) / 2
    varies = (frequency > 0) & (frequency < 1)
    matrix, frequency = matrix[:, varies], frequency[varies]
    scaled = np.nan_to_num((matrix - 2 * frequency) / np.sqrt(2 * frequency * (1 - frequency)))
    return np.linalg.eigvalsh(scaled @ scaled.T)[::-1][:k] / (len(matrix) - 1)


def fitted(data, folder, *options):
    result = call("fit", data, "-k", 2, "-o", folder / "model.h5", *options)
    with h5py.File(folder / "model.h5") as file:
        return file["explained_variance"][:], result


@pytest.mark.parametrize("n", [1, 20, 21, 22, 23])
def test_any_part_of_a_bed_file_reads_as_written(tmp_path, monkeypatch, n):
    monkeypatch.setattr(plink, "_BAND_BYTES", 80)
    matrix = dosages(n)
    to_bed(tmp_path / "a.bed", matrix)
    source, scratch = pickle.loads(pickle.dumps(opened(tmp_path / "a.bed"))), Scratch()
    assert source.genotypes
    assert source.storage.by_feature or n == 1
    for rows in (slice(0, n), *(slice(start, min(n, start + 5)) for start in range(0, n, 3))):
        assert_equal(read(source, rows, slice(3, 31), scratch), matrix[rows, 3:31])
    if n > 1:
        assert_equal(source.read_transposed(slice(5, 9), scratch), matrix[:, 5:9].T)


def test_the_tables_beside_a_bed_file_label_it(tmp_path):
    to_bed(tmp_path / "a.b.bed", dosages(3, 3))
    (tmp_path / "a.b.fam").write_text("f 001 0 0 1 -9\nf #2 0 0 2 -9\n\ng NA 0 0 0 1\n")
    (tmp_path / "a.b.bim").write_text("1 rs1 0 10 A G\n1\t.\t0\t20\tT\tC\nX rs3 0 30 AT A\n")
    source = opened(tmp_path / "a.b.bed")
    assert source.layout.axes[0].labels[:].tolist() == ["001", "#2", "NA"]
    assert source.layout.features.names == ["rs1", "1:20", "rs3"]
    assert coordinates(source)["allele_1"] == ["A", "T", "AT"]
    assert source.companion("fid")[:].tolist() == ["f", "f", "g"]
    assert source.companion("autosome")[:].tolist() == [True, True, False]
    assert "1 variant on sex chromosomes" in source.notices[0]


def test_long_alleles_are_abridged_alike_in_both_formats(tmp_path):
    alleles = ["A" * 500 + "C", "A" * 500 + "G", "T"]
    to_bed(tmp_path / "a.bed", dosages(4, 3), {"allele_1": alleles})
    write_vcz(tmp_path / "a.vcz", as_alleles(dosages(4, 3)), variant_allele=[["C", each] for each in alleles])
    found = [coordinates(opened(tmp_path / name))["allele_1"] for name in ("a.bed", "a.vcz")]
    assert found[0] == found[1]
    assert len(set(found[0])) == 3
    assert [len(each) for each in found[0]] == [12, 12, 1]


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda path: path.with_suffix(".fam").unlink(), r"needs a\.fam beside it"),
        (lambda path: path.write_bytes(path.read_bytes()[:-1]), "Copy all three files again"),
        (lambda path: path.with_suffix(".bim").write_text("1 rs1\n"), "six columns"),
    ],
)
def test_an_incomplete_fileset_is_named(tmp_path, damage, message):
    to_bed(tmp_path / "a.bed", dosages())
    damage(tmp_path / "a.bed")
    with pytest.raises(InputError, match=message):
        opened(tmp_path / "a.bed")


def test_plink_without_bed_reader_names_the_extra(tmp_path, monkeypatch):
    to_bed(tmp_path / "a.bed", dosages())
    monkeypatch.setitem(sys.modules, "bed_reader", None)
    with pytest.raises(InputError, match=r"emstream\[genotypes\]"):
        opened(tmp_path / "a.bed")


@pytest.mark.parametrize("version", [2, 3])
def test_vcf_zarr_counts_the_alleles_that_are_not_the_reference(tmp_path, version):
    calls = np.array([[[0, 0], [0, 1], [2, 1]], [[-1, -1], [0, -1], [1, 1]], [[1, -2], [0, -2], [-1, -2]]], "i1")
    path = write_vcz(
        tmp_path / "a.vcz",
        calls,
        version,
        sample_id=["a", "b", "c"],
        variant_id=["rs1", ".", "rs3"],
        contig_id=["chr1", "chrX"],
        variant_contig=[0, 0, 1],
        variant_position=[10, 20, 30],
        variant_allele=[["A", "C", "G"], ["T", "A", ""], ["G", "", ""]],
    )
    for source in (opened(path), opened(path / "call_genotype"), opened(zarr.open_array(path / "call_genotype"))):
        assert_equal(read(source), [[0, np.nan, 2], [1, np.nan, 0], [2, 2, np.nan]])
        assert source.format == "VCF-Zarr"
        assert source.storage.by_feature
        assert source.layout.axes[0].labels[:].tolist() == ["a", "b", "c"]
        assert source.layout.features.names == ["rs1", "chr1:20", "rs3"]
        assert coordinates(source)["allele_1"] == ["C,G", "A", "."]


def test_vcf_zarr_packs_its_calls_as_plink_does(tmp_path):
    to_bed(tmp_path / "a.bed", dosages())
    write_vcz(tmp_path / "a.vcz", as_alleles(dosages()), chunks=(7, 10, 2))
    bed, vcz = (opened(tmp_path / name) for name in ("a.bed", "a.vcz"))
    assert_equal(vcz.packed_calls(slice(4, 30), Scratch()), bed.packed_calls(slice(4, 30), Scratch()))
    assert vcz.storage.column_chunk == 7


def test_polyploid_calls_are_refused(tmp_path):
    with pytest.raises(InputError, match="ploidy 4"):
        opened(write_vcz(tmp_path / "a.vcz", np.zeros((3, 4, 4), "i1")))


@pytest.mark.parametrize("name", ["a.bed", "a.vcz"])
def test_a_fit_equals_the_dense_formula(tmp_path, name):
    matrix = dosages(30, 200)
    to_bed(tmp_path / "a.bed", matrix)
    write_vcz(tmp_path / "a.vcz", as_alleles(matrix), chunks=(64, 16, 2))
    found, result = fitted(tmp_path / name, tmp_path)
    np.testing.assert_allclose(found, plink_eigenvalues(matrix, 2), rtol=1e-5)
    assert "plink2" in result.err


@pytest.mark.parametrize("name", ["all", "some_missing"])
def test_public_filesets(more_samples, tmp_path, name):
    path = more_samples / "plink" / f"{name}.bed"
    with open_bed(path) as file:
        matrix, individuals = file.read(), file.iid
    assert_equal(read(opened(path)), matrix)
    found, _ = fitted(path, tmp_path, "--scores", tmp_path / "scores.csv")
    np.testing.assert_allclose(found, plink_eigenvalues(matrix, 2), rtol=1e-4)
    assert pd.read_csv(tmp_path / "scores.csv", dtype=str)["individual"].tolist() == individuals.tolist()


def test_calls_in_an_xarray_dataset_are_not_taken_for_a_field():
    calls = xr.Dataset({"call_genotype": (("variants", "samples", "ploidy"), np.zeros((5, 4, 2), "i1"))})
    with pytest.raises(InputError, match="path of its VCF-Zarr store"):
        PCA(1).fit(calls)
