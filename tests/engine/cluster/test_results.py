"""Whole fits and outputs on a cluster equal the local ones bit for bit."""

import os

import h5py
import numpy as np
import pandas as pd
import psutil
import pytest
import scipy.sparse
import zarr

from emstream.engine.cluster.serialisation import size_of
from emstream.engine.cluster.shipping import Shipper
from emstream.errors import InputError
from emstream.workflows import apply
from tests.engine.cluster.parts import bits, context, fitted, make_rows, require_clean, write_hdf5

LABELS = np.arange(6000) // 3000
FITS = {
    "pca": {},
    "accelerated": {"solver": "accelerated", "standardize": True, "sample_weight": np.arange(6000) % 3},
    "em": {"solver": "em"},
    "ppca": {"model": "ppca"},
    "gaps": {"model": "ppca", "gaps": 0.2},
    "bayes": {"missing": "bayes", "gaps": 0.2, "sample_weight": np.arange(6000) % 3},
    "labels by bayes": {"model": "fa", "missing": "bayes", "gaps": 0.2, "labels": LABELS},
    "least squares": {"missing": "least-squares", "gaps": 0.2},
    "fa": {"model": "fa"},
    "mppca": {"model": "mppca", "clusters": 2, "restarts": 1},
    "mfa": {"model": "mfa", "clusters": 2, "restarts": 1, "gaps": 0.1},
    "labels": {"model": "ppca", "labels": LABELS},
    "online": {"solver": "online"},
}


@pytest.fixture
def uploads(monkeypatch):
    """The size of everything that the client sends."""
    sizes, upload = [], Shipper.upload
    monkeypatch.setattr(Shipper, "upload", lambda self, parcel: sizes.append(size_of(parcel)) or upload(self, parcel))
    return sizes


@pytest.mark.parametrize("name", FITS)
def test_every_model(client, tmp_path, name):
    options = {"max_passes": 5, **FITS[name]}
    path = write_hdf5(tmp_path / "rows.h5", make_rows(6000, 40, options.pop("gaps", 0)))
    assert bits(fitted(path, context(client=client), **options)) == bits(fitted(path, **options))


def test_wide_data_by_columns(client, tmp_path):
    path = write_hdf5(tmp_path / "wide.h5", make_rows(30, 40_000))
    assert bits(fitted(path, context(client=client), solver="snapshot")) == bits(fitted(path, solver="snapshot"))


def test_float32_products_from_compressed_chunks(client, tmp_path, uploads):
    rows = np.tile(make_rows(1000, 512), (17, 1))
    zarr.create_array(tmp_path / "rows.zarr", data=rows, chunks=(128, 512))
    model = fitted(tmp_path / "rows.zarr", context(client=client), solver="accelerated")
    assert bits(model) == bits(fitted(tmp_path / "rows.zarr", solver="accelerated"))
    assert sum(uploads) < rows.nbytes / 50


def test_workers_hold_nothing_afterwards(client, tmp_path, rows):
    path = write_hdf5(tmp_path / "rows.h5", rows, chunks=(100, 24), compression="lzf")
    fitted(path, context(client=client))
    for files in client.run(lambda: [file.path for file in psutil.Process().open_files()]).values():
        assert str(path) not in files
    h5py.File(path, "r+").close()
    require_clean(client)


@pytest.mark.parametrize("kind", [np.asarray, np.asfortranarray, pd.DataFrame, scipy.sparse.csr_array])
def test_data_in_memory_is_sent_once(client, rows, uploads, kind):
    model = fitted(kind(rows), context(client=client), solver="em", max_passes=4, tol=1e-14)
    assert bits(model) == bits(fitted(kind(rows), solver="em", max_passes=4, tol=1e-14))
    assert len(uploads) > 5
    assert sum(size > rows.nbytes / 10 for size in uploads) == 1


def test_data_in_memory_that_would_crowd_a_worker_is_refused(client):
    with pytest.raises(InputError, match="Each worker would hold"):
        fitted(np.zeros((2**20, 32)), context(client=client, memory="300MiB"))


def test_a_memory_map_is_opened_by_the_workers(client, rows, tmp_path, uploads):
    np.save(tmp_path / "rows.npy", rows)
    view = np.load(tmp_path / "rows.npy", mmap_mode="r")[:99:-1, 2:]
    assert bits(fitted(view, context(client=client))) == bits(fitted(view))
    assert sum(uploads) < rows.nbytes / 10


@pytest.mark.parametrize("spilled", [False, True])
def test_text_tables(client, rows, tmp_path, monkeypatch, spilled):
    from emstream.sources.tables.spool import Spool

    if spilled:
        start = Spool.__init__
        monkeypatch.setattr(Spool, "__init__", lambda self, limit: start(self, 0))
    pd.DataFrame(rows).add_prefix("x").assign(kind=np.array(["a", "b"])[LABELS]).to_csv(tmp_path / "t.csv", index=False)
    model = fitted(tmp_path / "t.csv", context(client=client), labels="kind")
    assert bits(model) == bits(fitted(tmp_path / "t.csv", labels="kind"))


def test_joined_files(client, rows, tmp_path):
    paths = [write_hdf5(tmp_path / f"{number}.h5", part) for number, part in enumerate(np.array_split(rows, 11))]
    assert bits(fitted(paths, context(client=client))) == bits(fitted(paths))


def test_a_bad_cell_is_named_as_it_is_locally(client, rows):
    rows = rows.copy()
    rows[[2500, 5000], 7] = np.inf
    with pytest.raises(InputError) as local:
        fitted(rows)
    with pytest.raises(InputError) as remote:
        fitted(rows, context(client=client))
    assert str(remote.value) == str(local.value)
    require_clean(client)


@pytest.mark.parametrize("suffix", [".zarr", ".h5"])
@pytest.mark.parametrize("workflow", [apply.transform, apply.reconstruct, apply.impute, apply.score])
def test_outputs(client, tmp_path, gappy, workflow, suffix, monkeypatch):
    from emstream.outputs.rows.writers import RowWriter

    (path, model), writers, write = gappy, [], RowWriter.write
    expected = workflow(model, path, context())
    monkeypatch.setattr(RowWriter, "write", lambda *arguments: writers.append(os.getpid()) or write(*arguments))
    workflow(model, path, context(client=client), out := tmp_path / f"out{suffix}")
    assert bool(writers) == (suffix == ".h5")  # Zarr is written by the workers alone
    stored = zarr.open_group(out, mode="r") if suffix == ".zarr" else h5py.File(out)
    assert bits({name: stored[name][...] for name in expected}) == bits(expected)


def test_a_failed_output_leaves_nothing(client, tmp_path, gappy):
    rows = make_rows(6000, 24)
    rows[4000, 0] = np.inf
    with pytest.raises(InputError, match="row 4000"):
        apply.reconstruct(gappy[1], rows, context(client=client), tmp_path / "out.zarr")
    require_clean(client)
    assert not list(tmp_path.iterdir())


@pytest.fixture(scope="module")
def gappy(tmp_path_factory):
    path = write_hdf5(tmp_path_factory.mktemp("gappy") / "rows.h5", make_rows(6000, 24, gaps=0.1))
    return path, fitted(path, model="ppca", max_passes=3)
