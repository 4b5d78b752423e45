import gc
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

from emstream.arrays import Scratch, is_sparse
from emstream.sources.caching.cache import Cache, Policy
from emstream.sources.caching.cached import CachedSource
from tests.sources.stores.reading import numbers, opened, read, spans, write_hdf5, write_sparse

CELLS = numbers((60, 40)) * (numbers((60, 40), seed=1) > 50)
ROWS, COLUMNS = slice(0, 60), slice(0, 40)


@pytest.fixture(scope="module")
def stores(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stores")
    found = {"dense": opened(write_hdf5(folder / "a.h5", CELLS, chunks=(7, 9), compression="gzip"))}
    found["transposed"] = opened(write_hdf5(folder / "b.h5", CELLS.T, chunks=(9, 7), compression="lzf"), transpose=True)
    for kind in ("csr", "csc"):
        matrix = scipy.sparse.csr_array(CELLS).asformat(kind)
        arrays = (matrix.data, matrix.indices, matrix.indptr)
        found[kind] = opened(write_sparse(folder / f"{kind}.h5", kind, CELLS.shape, *arrays, chunks=(32,)))
    return found


def cached(source, folder, most=None):
    return CachedSource(source, Cache(Policy(str(folder), most)))


@pytest.mark.parametrize("name", ["dense", "transposed", "csr", "csc"])
@given(data=st.data())
def test_any_reads_in_any_order_with_any_room(stores, tmp_path, name, data):
    source, scratch = cached(stores[name], tmp_path, data.draw(st.none() | st.integers(1, 9000))), Scratch()
    for _ in range(8):
        rows, columns = data.draw(st.just(ROWS) | spans(60)), data.draw(st.just(COLUMNS) | spans(40))
        np.testing.assert_array_equal(read(source, rows, columns, scratch), CELLS[rows, columns])
        if (features := source.read_transposed(columns, scratch)) is not None:
            np.testing.assert_array_equal(features.toarray() if is_sparse(features) else features, CELLS[:, columns].T)
    assert source.cache.used <= source.cache.room.size
    assert source.cache.failure is None


@pytest.mark.parametrize("name", ["dense", "csr"])
def test_threads_fill_it_at_once_and_then_need_no_store(stores, tmp_path, monkeypatch, name):
    source = cached(stores[name], tmp_path)
    with ThreadPoolExecutor(4) as pool:
        parts = list(pool.map(lambda start: read(source, slice(start, start + 3)), range(0, 60, 3)))
    np.testing.assert_array_equal(np.vstack(parts), CELLS)
    monkeypatch.setattr(source.viewed, "read", None)
    np.testing.assert_array_equal(read(source), CELLS)


@pytest.mark.parametrize("by_columns", [False, True])
def test_rows_and_columns_serve_each_other(stores, tmp_path, monkeypatch, by_columns):
    source = cached(stores["dense"], tmp_path)
    ways = [[(slice(0, 35), COLUMNS), (slice(35, 60), COLUMNS)], [(ROWS, slice(0, 18)), (ROWS, slice(18, 40))]]
    for box in ways[by_columns]:
        read(source, *box)
    monkeypatch.setattr(source.viewed, "read", None)
    for box in ways[not by_columns]:
        np.testing.assert_array_equal(read(source, *box), CELLS[box])


def test_kept_rows_lie_in_a_file_for_kernels_to_read(stores, tmp_path):
    source = cached(stores["dense"], tmp_path)
    assert source.locate(slice(7, 21)) is None
    read(source, slice(15, 16))  # which decodes rows 14 to 20
    read(source, slice(7, 14))
    file, offset, size = source.locate(slice(7, 21))
    assert file.read(offset, size) == CELLS[7:21].tobytes()
    assert source.locate(slice(7, 22)) is None


def test_a_worker_fills_a_file_of_its_own_and_removes_it(stores, tmp_path):
    source = cached(stores["dense"], tmp_path)
    read(source)
    elsewhere = pickle.loads(pickle.dumps(source))
    assert elsewhere.locate(ROWS) is None
    read(elsewhere)
    gc.disable()
    try:
        assert len(list(tmp_path.glob("*/tmp*"))) == 2
        elsewhere.close()
        source.close()
        assert len(list(tmp_path.glob("*/tmp*"))) == 1
    finally:
        gc.enable()


def test_a_file_that_was_cut_short_gives_way_to_the_store(stores, tmp_path):
    source = cached(stores["dense"], tmp_path)
    read(source)
    next(tmp_path.glob("*/tmp*")).write_bytes(b"")
    np.testing.assert_array_equal(read(source), CELLS)
    assert source.cache.failure
