"""What a user of a release may have kept: pickled estimators, checkpoints and a job folder.

`python -m tests.stored.release release-VERSION.tar.gz`, run on that release, writes them.
"""

import os
import pickle
import sys
import tarfile
import tempfile
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import xarray as xr

import emstream
from emstream.engine.checkpoint import Checkpoint
from tests.stored.fits import GAPPY, ROWS, counts

TABLE = pd.DataFrame(ROWS[:200], columns=list("abcdef"))
GRID = xr.DataArray(ROWS[:200].reshape(-1, 2, 3), {"lat": [0.0, 60.0], "lon": [0, 1, 2]}, ("time", "lat", "lon"))
COUNTS = np.where(np.isnan(GAPPY[:200]), -1.0, np.abs(ROWS[:200]))
CLASSES = np.array(["even", "odd"])[np.arange(200) % 2]
PREPARED = {"missing_value": -1, "normalize_total": 100, "log1p": True, "feature_mask": [1, 1, 0, 1, 1, 1]}

# Each estimator's class, parameters and data.
ESTIMATORS = {
    "pca": ("PCA", {"whiten": True}, TABLE),
    "pca-grid": ("PCA", {"feature_weight": "coslat", "standardize": True}, GRID),
    "pca-prepared": ("PCA", PREPARED, COUNTS),
    "ppca": ("PPCA", {}, GAPPY[:200]),
    "fa": ("FactorAnalysis", {"rotation": "varimax"}, ROWS[:200]),
    "mppca": ("MixturePPCA", {}, ROWS[:200]),
    "mfa": ("MixtureFA", {}, GAPPY[:200]),
    "classifier": ("DensityClassifier", {}, ROWS[:200]),
}

# Two features 1e5 times the others' size send the covariance solver through a second pass, in float64.
STEEP = (counts(2**15, 260) * np.where(np.arange(260) < 2, 1e5, 1)).astype(np.float32)
STEEP[:, :2] *= np.arange(2**15)[:, None] == 12345
CHECKPOINTED = {
    "covariance": ({"n_components": 3, "solver": "covariance"}, STEEP),
    "gaps": ({"n_components": 2}, GAPPY),
}

JOBS = {
    "complete": 'data = "rows.npy"\nk = 2\n[outputs]\nmodel = "complete.h5"\nscores = "scores.csv"\n',
    "gappy": 'data = "gappy.npy"\nk = 2\n[outputs]\nmodel = "gappy.h5"\n',
    "unfinished": 'data = "gappy.npy"\nk = 1\nmodel = "fa"\nmax_passes = 3\n'
    'memory = "1GiB"\noutput = "unfinished.h5"\n',
}


def checkpointed_fit(name, checkpoint):
    parameters, data = CHECKPOINTED[name]
    return emstream.PCA(**parameters, memory="1GiB", threads=1, checkpoint=checkpoint).fit(data)


def write_pickles():
    for name, (kind, parameters, data) in ESTIMATORS.items():
        estimator = getattr(emstream, kind)(2, **parameters)
        Path(f"{name}-unfitted.pickle").write_bytes(pickle.dumps(estimator))
        estimator.fit(data, CLASSES)
        Path(f"{name}.pickle").write_bytes(pickle.dumps(estimator))
        estimator.save(f"{name}.h5")
        np.savez(name, scores=estimator.score_samples(data), filled=estimator.impute(data))
    streaming = emstream.PCA(2).partial_fit(ROWS[:10]).partial_fit(ROWS[10:15])  # some rows are held, and some wait
    Path("streaming.pickle").write_bytes(pickle.dumps(streaming))
    np.save("streaming", streaming.partial_fit(ROWS[15:]).explained_variance_)


def write_checkpoints():
    """The last of each kind of stage."""
    save = Checkpoint.save

    def save_and_keep(self, run, durably):
        save(self, run, durably)
        Path(f"{self.path.name}.{type(run.state).__name__}.checkpoint").write_bytes(self.path.read_bytes())

    with mock.patch.object(Checkpoint, "save", save_and_keep):
        for name in CHECKPOINTED:
            checkpointed_fit(name, name)


def write_jobs():
    os.mkdir("jobs")
    for name, values in (("rows", ROWS[:300]), ("gappy", GAPPY[:300])):
        np.save(f"jobs/{name}", values)
        os.utime(f"jobs/{name}.npy", (1e9, 1e9))  # whole seconds, which an archive keeps
    for name, text in JOBS.items():
        Path(f"jobs/{name}.toml").write_text(text)
    with mock.patch("platform.node", lambda: "host"):
        emstream.run([f"jobs/{name}.toml" for name in JOBS])


def write(out):
    with tarfile.open(out, "x:gz") as archive, tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        warnings.simplefilter("ignore", emstream.HeywoodWarning)
        write_pickles()
        write_checkpoints()
        write_jobs()
        for name in sorted(os.listdir()):
            archive.add(name)


if __name__ == "__main__":
    write(sys.argv[1])
