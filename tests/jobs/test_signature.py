"""A job is skipped only if a forced run would give the same outputs and the same exit status."""

import shutil
import socket

import dask.config
import h5py
import numpy as np
import pytest
import xarray as xr
import zarr

import emstream
from emstream.jobs.digests import digest_of_model
from emstream.outputs.model_file.files import read_model
from emstream.sources.stores.stored_source import StoredSource
from tests.jobs.folder import DATA, ran, write_job
from tests.references import HERE, fitted, planted, with_gaps

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::emstream.HeywoodWarning")

# Cold starts, so that a forced run repeats bit for bit.
KEYS = {"data": "data.zarr", "dataset": "v", "warm_start": False, "previous": "earlier.h5", "overwrite": True}
OUTPUTS = {"scores": "scores.zarr"}


def labelled(rows):
    times = ("time", np.arange(len(rows)), {"units": "days since 2020-01-01"})
    coordinates = {"time": times, "station": np.arange(12), "height": ("station", np.arange(12.0))}
    return xr.Dataset({"v": (("time", "station"), rows, {"units": "K"})}, coords=coordinates)


@pytest.fixture(scope="module")
def template(tmp_path_factory):
    folder = tmp_path_factory.mktemp("template")
    labelled(DATA).to_zarr(folder / "data.zarr", consolidated=False)
    HERE.save(fitted(folder / "data.zarr", 3, sample_weight=np.arange(300) < 10), folder / "earlier.h5")
    return folder


@pytest.fixture
def done(template, tmp_path):
    job = shutil.copytree(template, tmp_path / "job") / "job.toml"
    ran(write_job(job, OUTPUTS, **KEYS))
    return job


def array(job, path):
    return zarr.open_array(job.parent / path, mode="r+")


def fill(path, values):
    return lambda job: array(job, path).set_basic_selection(..., values)


def attribute(path, **attrs):
    return lambda job: array(job, path).update_attributes({**array(job, path).attrs, **attrs})


def key(**keys):
    return lambda job: write_job(job, OUTPUTS, **KEYS | keys)


def edit_model(job):
    with h5py.File(job.with_name("model.h5"), "r+") as file:
        file["mean"][0] += 1


def lose_a_chunk(job):
    next(path for path in job.parent.glob("scores.zarr/scores/**/*0") if path.is_file()).unlink()


def flip_previous(job):
    with h5py.File(job.with_name("earlier.h5"), "r+") as file:
        file["components"][0] *= -1


def outcome(job, force=False):
    """The status, and all that the outputs hold."""
    (record,) = emstream.run(job, force=force).jobs
    model = read_model(job.with_name("model.h5"))
    scores = xr.open_zarr(job.with_name("scores.zarr"), consolidated=False, decode_times=False).to_dict()
    return record["status"], (record["exit_status"], digest_of_model(model), str(scores))


CHANGES = {
    "cells": fill("data.zarr/v", DATA[::-1]),
    "times": fill("data.zarr/time", np.arange(300) + 366),
    "the units of time": attribute("data.zarr/time", units="hours since 2020-01-01"),
    "feature labels": fill("data.zarr/station", np.arange(12)[::-1]),
    "an auxiliary coordinate": fill("data.zarr/height", np.ones(12)),
    "the data's units": attribute("data.zarr/v", units="degC"),
    "the previous model": flip_previous,
    "a value in the model": edit_model,
    "a value in the scores": fill("scores.zarr/scores", 0),
    "a chunk of the scores": lose_a_chunk,
    "dtype": key(dtype="float32"),
    "keep_signs": key(keep_signs=False),
    "max_drift": key(max_drift=1),
    "max_eigenvalue_change": key(max_eigenvalue_change=0.011),
    "memory": key(memory="1MiB"),
    "a checkpoint without a folder": key(checkpoint="absent/state"),
}


@pytest.mark.parametrize("change", CHANGES)
def test_after_one_change_a_run_does_what_a_forced_run_does(done, change):
    CHANGES[change](done)
    status, found = outcome(done)
    assert status != "skipped"
    assert found == outcome(done, force=True)[1]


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
