import errno
import pickle
import shutil
import tempfile
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse

from emstream.errors import InputError, RunError
from emstream.options import FitOptions
from emstream.sources.decoding import chunked, temporary
from emstream.sources.staging import restage
from emstream.workflows.fit import fit
from emstream.workflows.shared.context import Context
from tests.sources.stores.reading import flattened, numbers, opened, peak_bytes, read, write_hdf5, write_sparse

FRAMES = numbers((400, 64, 64), "u2")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    (tmp_path / "temporary").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "temporary"))
    return tmp_path / "temporary"


def copies(folder):
    return list(folder.glob("*/tmp*"))


@pytest.fixture(scope="module")
def tall(tmp_path_factory):
    path = tmp_path_factory.mktemp("tall") / "a.h5"
    write_hdf5(path, np.arange(400), "weights")
    return opened(write_hdf5(path, FRAMES, chunks=(400, 8, 8), compression="gzip", compression_opts=1))


@pytest.mark.parametrize(("budget", "decodes"), [(2**30, 64), (1_500_000, 64), (300_000, 64), (210_000, 128)])
def test_tall_chunks_are_copied_within_the_budget(tall, monkeypatch, budget, decodes):
    read(tall, slice(0, 1), slice(0, 1))
    calls, decode, staged = [], chunked.decode, []
    monkeypatch.setattr(chunked, "decode", lambda *arguments: calls.append(1) or decode(*arguments))
    assert peak_bytes(lambda: staged.append(restage(tall, budget))) <= budget + 2**15
    np.testing.assert_array_equal(read(staged[0]), flattened(FRAMES))
    assert (len(calls), staged[0].storage.row_chunk) == (decodes, 1)


@pytest.mark.parametrize("axes", [(0,), (1,)])
@pytest.mark.parametrize(("shape", "chunks"), [((1000, 700), (330, 30)), ((500, 20, 35), (330, 3, 10))])
def test_several_rows_of_chunks_with_ragged_edges(tmp_path, shape, chunks, axes):
    array = numbers(shape, ">f4")
    path = write_hdf5(tmp_path / "a.h5", array, chunks=chunks, compression="gzip", compression_opts=1)
    np.testing.assert_array_equal(read(restage(opened(path, sample_axes=axes), 400_000)), flattened(array, axes))


@pytest.mark.parametrize("solver", ["auto", "accelerated"])
def test_a_fit_decodes_a_tall_chunk_at_most_twice_a_pass(tall, monkeypatch, solver):
    calls, decode = [], chunked.decode
    monkeypatch.setattr(chunked, "decode", lambda *arguments: calls.append(1) or decode(*arguments))
    model = fit(tall, FitOptions(k=2, solver=solver, max_passes=4), Context())
    assert 64 <= len(calls) <= 2 * 64 * model.report.passes


@pytest.mark.parametrize(
    ("kind", "layout"), [("csc", {}), ("csr", {"chunks": (150_000,), "maxshape": (None,), "compression": "lzf"})]
)
@pytest.mark.parametrize("budget", [2**30, 10_000_000])
def test_sparse_matrices_become_csr_within_the_budget(tmp_path, folder, kind, layout, budget):
    array = numbers((3000, 500)) * (numbers((3000, 500), seed=1) > 60)
    matrix = scipy.sparse.csr_array(array).asformat(kind)
    path = write_sparse(tmp_path / "a.h5", kind, array.shape, matrix.data, matrix.indices, matrix.indptr, **layout)
    source, staged = opened(path), []
    assert peak_bytes(lambda: staged.append(restage(source, budget))) <= budget
    np.testing.assert_array_equal(read(pickle.loads(pickle.dumps(staged[0]))), array)
    assert (staged[0].storage.row_chunk, staged[0].storage.nonzeros, len(copies(folder))) == (1, matrix.nnz, 1)


def test_the_copy_stands_for_the_original_and_goes_with_its_maker(tall, folder):
    staged = restage(tall, 2**30)
    assert (staged.name, staged.layout, staged.fingerprint()) == (tall.name, tall.layout, tall.fingerprint())
    assert staged.companion("weights")[:3].tolist() == [0, 1, 2]
    elsewhere = pickle.dumps(staged)
    staged.close()
    np.testing.assert_array_equal(read(pickle.loads(elsewhere), slice(5, 9)), flattened(FRAMES)[5:9])
    assert len(copies(folder)) == 1
    del staged
    assert not copies(folder)
    with pytest.raises(RunError, match="TMPDIR"):
        read(pickle.loads(elsewhere))


def test_too_little_disk_names_tmpdir(tall, folder, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(temporary, "open", full, raising=False)
    with pytest.raises(RunError, match=r"No space left.*TMPDIR"):
        restage(tall, 2**30)
    assert not copies(folder)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=1000))
    with pytest.raises(RunError, match=r"takes 3.1 MiB.*TMPDIR"):
        restage(tall, 2**30)


def test_a_budget_below_one_chunk_is_refused(tall):
    with pytest.raises(InputError, match="--memory"):
        restage(tall, 50_000)
