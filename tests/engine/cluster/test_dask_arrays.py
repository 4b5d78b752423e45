"""Dask arrays as input: on threads, on a cluster, and already held by one."""

import gc
import os

import dask
import dask.array as da
import h5py
import numpy as np
import pytest
import xarray as xr
from distributed import Client
from hypothesis import given
from hypothesis import strategies as st

from emstream.arrays import Scratch
from emstream.engine.memory import Budget
from emstream.errors import InputError
from emstream.sources.opening import open_source
from emstream.workflows import apply
from tests.engine.cluster.parts import Diary, bits, context, fitted, require_clean


def assert_eigenvalues(model, rows):
    expected = np.linalg.eigvalsh(np.cov(np.asarray(rows, np.float64).reshape(len(rows), -1), rowvar=False))[::-1]
    np.testing.assert_allclose(model.explained_variance.ravel(), expected[:3], rtol=1e-6)


def noted(array, diary):
    return array.map_blocks(lambda block, block_id=None: diary(block_id[0]) or block, meta=array._meta)


def read_all(array):
    source = open_source(array)
    return source.read(slice(0, source.shape[0]), slice(0, source.shape[1]), Scratch())


@given(st.lists(st.integers(0, 4), min_size=1, max_size=5).filter(sum), st.data())
def test_any_box_of_any_chunking(heights, data):
    cells = np.arange(sum(heights) * 6.0).reshape(-1, 2, 3)
    source = open_source(da.from_array(cells, chunks=(tuple(heights), 1, 2)))
    rows, columns = (slice(*sorted(data.draw(st.tuples(*[st.integers(0, size)] * 2)))) for size in source.shape)
    np.testing.assert_array_equal(source.read(rows, columns, Scratch()), cells.reshape(-1, 6)[rows, columns])


@pytest.mark.parametrize("chunks", [(700, -1), (-1, 5), ((1, 2999, 3000), 7)], ids=str)
def test_any_chunking_is_computed_by_the_workers_alone(client, rows, tmp_path, chunks):
    array = noted(da.from_array(rows, chunks=chunks), diary := Diary(tmp_path / "diary"))
    model = fitted(array, context(client=client))
    assert {pid for _, pid in diary.entries()} <= set(client.run(os.getpid).values())
    assert bits(model) == bits(fitted(array))
    assert_eigenvalues(model, rows)


def test_chunks_too_tall_for_the_memory_are_copied_by_a_worker(client, tmp_path, monkeypatch):
    monkeypatch.setattr(Budget, "allowance", 2**22)
    array = noted(da.random.default_rng(0).normal(size=(2**13, 40), chunks=(-1, 4)), diary := Diary(tmp_path / "d"))
    said = []
    model = fitted(array, context(listener=said.append, client=client))
    assert "Copying it once" in str(said)
    assert {pid for _, pid in diary.entries()} <= set(client.run(os.getpid).values())
    assert bits(model) == bits(fitted(array))


def test_a_mean_taken_from_every_chunk_is_computed_once(rows, tmp_path):
    array = noted(da.from_array(rows.astype(float), chunks=(200, -1)), diary := Diary(tmp_path / "diary"))
    standardised = (array - array.mean(axis=0)) / array.std(axis=0)
    np.testing.assert_allclose(read_all(standardised), (rows - rows.mean(0, float)) / rows.std(0, float), atol=1e-12)
    assert len(diary.entries()) <= 3 * array.npartitions


@pytest.fixture
def no_collector():
    """So that a reference cycle always keeps its futures, and not just now and then."""
    gc.disable()
    yield
    gc.enable()


@pytest.mark.usefixtures("no_collector")
@pytest.mark.parametrize("threads", [None, 1])
def test_a_persisted_array_stays_on_the_cluster(client, rows, monkeypatch, threads):
    lazy = da.from_array(rows, chunks=(500, 12))
    held = client.persist(lazy.map_blocks(np.copy))  # still being computed when the fit starts
    with monkeypatch.context() as patch:
        patch.setattr(client, "get", lambda *_: pytest.fail("the client fetched a chunk"))
        model = fitted(held + 1, context(client=client, threads=threads))
    assert bits(model) == bits(fitted(lazy + 1)) == bits(fitted(held + 1))
    del held
    require_clean(client)


def test_an_array_held_by_another_cluster_is_refused(client, rows):
    with Client(processes=False, n_workers=1, dashboard_address="127.0.0.1:0", set_as_default=False) as other:
        held = other.persist(da.from_array(rows, chunks=(3000, -1)) + 1)
        with pytest.raises(InputError, match="on another one than this run uses"):
            fitted(held, context(client=client))
        assert_eigenvalues(fitted(held, context(client=other)), rows)


def test_peer_to_peer_rechunking(client, rows):
    with dask.config.set(scheduler=client):
        array = da.from_array(rows, chunks=(-1, 6)).map_blocks(np.copy).rechunk((1500, -1), method="p2p")
        assert_eigenvalues(fitted(array, context(client=client)), rows)


def test_an_array_over_an_h5py_dataset(client, rows, stored):
    with h5py.File(stored) as file:
        array = da.from_array(file["deep/inside/rows"], chunks=(1000, -1))
        assert_eigenvalues(fitted(array, context(client=client)), rows)


def test_xarray_with_dask_weights(client, rows):
    field = xr.DataArray(rows.reshape(-1, 4, 6), dims=("time", "y", "x"), name="field").chunk(time=900, y=2)
    data = field.to_dataset().assign(weight=xr.DataArray(np.arange(6000) % 3, dims="time").chunk(2000))
    model = fitted(data, context(client=client), sample_weight="weight")
    assert bits(model) == bits(fitted(data, sample_weight="weight"))
    assert bits(apply.transform(model, data, context(client=client))) == bits(apply.transform(model, data, context()))


@pytest.mark.parametrize("change", [lambda block: block[:1], lambda block: block / 2], ids=["shape", "type"])
def test_chunks_that_are_not_as_declared_are_refused(change):
    with pytest.raises(InputError, match=r"Chunk \(0, 0\) of the Dask array"):
        read_all(da.ones((4, 3), chunks=2, dtype=int).map_blocks(change, dtype=int))
