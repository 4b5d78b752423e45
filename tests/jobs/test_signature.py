"""A job is skipped only if a forced run would give the same outputs and the same exit status."""

import datetime
import shutil
import socket
from contextlib import suppress

import dask.config
import h5py
import numpy as np
import pytest
import xarray as xr
import zarr

import emstream
from emstream.errors import InputError
from emstream.jobs import schema, signature
from emstream.jobs.digests import digest_of_model, digest_of_values
from emstream.jobs.job import load_job
from emstream.outputs.model_file.files import read_model
from emstream.sources.stores.stored_source import StoredSource
from tests.jobs.folder import DATA, contents, ran, write_job
from tests.references import HERE, fitted, planted, with_gaps

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::emstream.HeywoodWarning")

# Cold starts, so that a forced run repeats bit for bit.
KEYS = {
    "data": "data.zarr",
    "dataset": "v",
    "sel": ["time=2020-01-05:2020-10-20", "station=0:10"],
    "sample_mask": "good",
    "sample_weight": "weights.npy",
    "feature_mask": "wanted.npy",
    "regress_out": ["index", "batch.npy"],
    "detrend": True,
    "warm_start": False,
    "previous": "earlier.h5",
    "overwrite": True,
}
OUTPUTS = {"scores": "scores.zarr"}
ROW, SELECTED = np.arange(300), np.arange(290)


def labelled(rows):
    times = ("time", ROW, {"units": "days since 2020-01-01"})
    coordinates = {"time": times, "station": np.arange(12), "height": ("station", np.arange(12.0))}
    companions = {"good": ("time", ROW % 9 > 0), "index": ("time", np.sin(ROW))}
    return xr.Dataset({"v": (("time", "station"), rows, {"units": "K"}), **companions}, coords=coordinates)


@pytest.fixture(scope="module")
def template(tmp_path_factory):
    """A job that has run, and a copy of its folder."""
    folder = tmp_path_factory.mktemp("job")
    labelled(DATA).to_zarr(folder / "data.zarr", consolidated=False)
    np.save(folder / "weights.npy", 1.0 + SELECTED % 2)
    np.save(folder / "wanted.npy", np.arange(11) > 0)
    np.save(folder / "batch.npy", np.where(SELECTED % 3, "a", "b"))
    np.save(folder / "early.npy", SELECTED < 12)
    earlier = KEYS | {"sample_mask": "early.npy", "previous": None}
    ran(write_job(folder / "job.toml", **earlier), "-o", folder / "earlier.h5")
    job = write_job(folder / "job.toml", OUTPUTS, **KEYS)
    ran(job)
    return job, shutil.copytree(folder, tmp_path_factory.mktemp("copy") / "job")


@pytest.fixture
def done(template):
    job, copy = template
    shutil.rmtree(job.parent)
    shutil.copytree(copy, job.parent)
    return job


def array(job, path):
    return zarr.open_array(job.parent / path, mode="r+")


def fill(path, values):
    return lambda job: array(job, path).set_basic_selection(..., values)


def attribute(path, **attrs):
    return lambda job: array(job, path).update_attributes({**array(job, path).attrs, **attrs})


def key(**keys):
    return lambda job: write_job(job, OUTPUTS, **KEYS | keys)


def saved(name, values):
    return lambda job: np.save(job.with_name(name), values)


def edit_model(job):
    with h5py.File(job.with_name("model.h5"), "r+") as file:
        file["mean"][..., 1] += 1


def lose_a_chunk(job):
    next(path for path in job.parent.glob("scores.zarr/scores/**/*0") if path.is_file()).unlink()


def flip_previous(job):
    with h5py.File(job.with_name("earlier.h5"), "r+") as file:
        file["components"][0] *= -1


def outcome(job, force=False):
    """The status, and all that the outputs hold."""
    (record,) = emstream.run(job, force=force).jobs
    model = read_model(job.with_name("model.h5"))
    return record["status"], (record["exit_status"], digest_of_model(model), contents(job.with_name("scores.zarr")))


CHANGES = {
    "cells": fill("data.zarr/v", DATA[::-1]),
    "times": fill("data.zarr/time", np.where(ROW == 100, 99, ROW)),
    "the units of time": attribute("data.zarr/time", units="days since 2020-01-02"),
    "feature labels": fill("data.zarr/station", np.arange(12)[::-1]),
    "an auxiliary coordinate": fill("data.zarr/height", np.ones(12)),
    "the data's units": attribute("data.zarr/v", units="degC"),
    "the data's valid range": attribute("data.zarr/v", valid_max=float(np.quantile(DATA, 0.999))),
    "a mask in the store": fill("data.zarr/good", ROW % 7 > 0),
    "a covariate in the store": fill("data.zarr/index", np.cos(ROW)),
    "a file of weights": saved("weights.npy", 2.0 - SELECTED % 2),
    "a file with a mask": saved("wanted.npy", np.arange(11) > 1),
    "a file of categories": saved("batch.npy", np.where(SELECTED % 4, "a", "b")),
    "a file that has gone": lambda job: job.with_name("batch.npy").unlink(),
    "a selection": key(sel=["time=2020-01-06:2020-10-21", "station=0:10"]),
    "the previous model": flip_previous,
    "a value in the model": edit_model,
    "a value in the scores": fill("scores.zarr/scores", 0),
    "a chunk of the scores": lose_a_chunk,
    "dtype": key(dtype="float32"),
    "keep_signs": key(keep_signs=False),
    "max_drift": key(max_drift=1),
    "max_eigenvalue_change": key(max_eigenvalue_change=0.011),
    "memory": key(memory="1MiB"),
    "a cache that cannot be made": key(cache="weights.npy/cache"),
    "a checkpoint without a folder": key(checkpoint="absent/state"),
}


@pytest.mark.parametrize("change", CHANGES)
def test_after_one_change_a_run_does_what_a_forced_run_does(done, change):
    CHANGES[change](done)
    status, found = outcome(done)
    assert status != "skipped"
    assert found == outcome(done, force=True)[1]


# A second value for every other key that may decide the outputs.
OTHER_VALUES = {
    "k": 2, "model": "ppca", "clusters": 2, "noise": "per-cluster", "rotation": "varimax", "labels": "good",
    "missing": "mean", "missing_value": -999, "normalize_total": 10, "log1p": True, "log": True, "maf": 0.1,
    "min_observed": 0.5, "top_variable": 5, "anomalies": "month", "scale": "poisson", "balance": True,
    "center": False, "standardize": True, "clip": 3, "feature_weight": "height", "init": "earlier.h5",
    "solver": "em", "tol": 0.001, "max_passes": 99, "seed": 2, "restarts": 2, "whiten": True,
    "detrend": False, "regress_out": "index", "sample_mask": None, "sample_weight": None, "feature_mask": None,
    "sample_axes": "station", "transpose": True, "isel": "station=1:", "join": "files", "valid_range": False,
    "feature_types": "all", "conventions": "0.1", "dataset": "index", "warm_start": True,
    "delimiter": ";", "decimal": ",", "encoding": "utf-8", "header": True, "row_labels": True, "skip_rows": 1,
}  # fmt: skip
WITHOUT_EFFECT = {"threads", "workers", "dashboard", "scheduler", "scheduler_file", "checkpoint_every", "overwrite"}


def test_no_other_key_can_change_unnoticed(done):
    covered = {
        *OTHER_VALUES,
        *CHANGES,
        *WITHOUT_EFFECT,
        "data",
        "previous",
        "sel",
        "cache",
        "checkpoint",
        "storage_options",
    }
    assert schema.KEYS.keys() - covered == set(schema.OUTPUTS)

    def settings(**keys):
        job = load_job(str(key(**keys)(done)), {}, datetime.datetime.now())
        return digest_of_values(signature._settings(job, job.options))

    before = settings()
    for name, value in OTHER_VALUES.items():
        with suppress(InputError):  # a job that is invalid is not skipped either
            assert settings(**{name: value}) != before, name


def test_what_changes_no_result_is_skipped(done):
    for keys in ({}, {"threads": 1, "cache": "off", "checkpoint": False, "max_drift": 89}):
        key(**keys)(done)
        status, found = outcome(done)
        assert status == "skipped"
        assert found == outcome(done, force=True)[1]


def test_a_cluster_that_is_gone_fails_an_unchanged_job_too(done):
    with socket.socket() as unheard, dask.config.set({"emstream.connect-timeout": 0.1}):
        unheard.bind(("127.0.0.1", 0))
        assert "Cannot reach" in ran(done, "--scheduler", f"127.0.0.1:{unheard.getsockname()[1]}", status=1)["error"]


def test_a_job_fingerprints_its_data_twice(done, monkeypatch):
    calls, fingerprint = [], StoredSource.fingerprint
    monkeypatch.setattr(StoredSource, "fingerprint", lambda self: calls.append(self) or fingerprint(self))
    ran(done, "--force")
    assert len(calls) == 2


@pytest.mark.parametrize("name", ["model.h5", "model.zarr"])
@pytest.mark.parametrize(
    "options",
    [
        {"feature_mask": np.arange(12) > 1, "standardize": True, "rotation": "varimax", "model": "fa"},
        {"model": "mppca", "clusters": 2, "restarts": 1},
        {"labels": np.array(["a", "b"] * 150)},
        {"missing": "bayes", "detrend": True},
    ],
    ids=["factors", "mixture", "classifier", "bayes"],
)
def test_a_models_digest_survives_its_file(tmp_path, name, options):
    model = fitted(labelled(with_gaps(planted(300, 12), 0.1))["v"], 2, max_passes=3, **options)
    HERE.save(model, tmp_path / name)
    assert digest_of_model(read_model(tmp_path / name)) == digest_of_model(model)
