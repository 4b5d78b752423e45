"""The pickles, checkpoints and job folder that each release wrote still work. The archives are never rewritten."""

import json
import logging
import pickle
import tarfile
from pathlib import Path

import numpy as np
import pytest
from sklearn.base import clone

import emstream
from tests.stored.fits import ROWS
from tests.stored.release import CHECKPOINTED, CLASSES, ESTIMATORS, checkpointed_fit

pytestmark = pytest.mark.filterwarnings("ignore::emstream.HeywoodWarning")


@pytest.fixture(params=sorted(Path(__file__).parent.glob("release-*.tar.gz")), ids=lambda path: path.name)
def kept(request, tmp_path):
    with tarfile.open(request.param) as archive:
        archive.extractall(tmp_path, filter="data")
    return tmp_path


def unpickled(path):
    return pickle.loads(path.read_bytes())


@pytest.mark.parametrize("form", ["pickle", "h5"])
@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_kept_estimator_reads_its_data_as_it_did(kept, name, form):
    estimator, data = {"pickle": unpickled, "h5": emstream.load}[form](kept / f"{name}.{form}"), ESTIMATORS[name][2]
    estimator.save(kept / "again.h5")
    with np.load(kept / f"{name}.npz") as wanted:
        for each in (estimator, emstream.load(kept / "again.h5"), pickle.loads(pickle.dumps(estimator))):
            np.testing.assert_allclose(each.score_samples(data), wanted["scores"], rtol=1e-7)
            np.testing.assert_allclose(each.impute(data), wanted["filled"], rtol=1e-7, atol=1e-9)
    assert estimator.update(data, CLASSES).n_samples_ == 2 * len(data)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_an_unfitted_pickle_clones_and_fits(kept, name):
    estimator = unpickled(kept / f"{name}-unfitted.pickle")
    assert repr(clone(estimator)) == repr(estimator)
    assert estimator.fit(ESTIMATORS[name][2], CLASSES).converged_


def test_a_pickled_stream_goes_on(kept):
    estimator = unpickled(kept / "streaming.pickle").partial_fit(ROWS[15:])
    assert estimator.n_samples_ == len(ROWS)
    np.testing.assert_allclose(estimator.explained_variance_, np.load(kept / "streaming.npy"), rtol=1e-6)


@pytest.mark.parametrize("name", CHECKPOINTED)
def test_checkpoints_resume(kept, name, caplog):
    wanted, checkpoints = checkpointed_fit(name, None), sorted(kept.glob(f"{name}.*.checkpoint"))
    assert checkpoints
    for checkpoint in checkpoints:
        with caplog.at_level(logging.INFO, "emstream"):
            resumed = checkpointed_fit(name, checkpoint)
        assert f"Resuming from {checkpoint}" in caplog.text
        np.testing.assert_allclose(resumed.explained_variance_, wanted.explained_variance_, rtol=1e-3)


def test_a_job_folder_goes_on(kept):
    jobs = kept / "jobs"
    old = json.loads((jobs / "complete.h5.run.json").read_text())
    complete, gappy = emstream.run([jobs / "complete.toml", jobs / "gappy.toml"], overwrite=True).jobs
    assert (complete["exit_status"], gappy["exit_status"]) == (0, 0)
    assert complete.keys() >= old.keys()
    np.testing.assert_allclose(complete["explained_variance"], old["explained_variance"], rtol=1e-6)
    (finished,) = emstream.run(jobs / "unfinished.toml", max_passes=500, overwrite=True).jobs
    assert finished["status"] == "done"
    assert any(notice.startswith("Resuming") for notice in finished["notices"])
