"""The fits whose files are kept. `python -m tests.stored.fits NAME.zip FIT...` writes those of a new format."""

import sys
import tempfile
import zipfile
from pathlib import Path
from unittest import mock

import numpy as np

from emstream.engine.checkpoint import Checkpoint
from emstream.engine.driver import Driver
from emstream.engine.records import encode
from emstream.options import FitOptions, Resources
from emstream.workflows.fit import fit
from emstream.workflows.shared.context import Context


def counts(n, p):
    """Whole numbers from a generator that NumPy never changes, so that their digest is the same everywhere."""
    draw = np.random.RandomState(0).randint
    signal = draw(-9, 10, (n, 2)) * [3, 1] @ draw(-3, 4, (2, p))
    return (signal + draw(-2, 3, (n, p)) + 200 * (np.arange(n) % 2)[:, None]).astype(np.float64)


ROWS = counts(4200, 6)
GAPPY = np.where(np.random.RandomState(1).random_sample(ROWS.shape) < 0.1, np.nan, ROWS)
FITS = {
    "pca": (counts(4200, 60), {"k": 3, "solver": "accelerated", "standardize": True}),
    "em": (ROWS, {"solver": "em", "model": "ppca"}),
    "snapshot": (counts(6, 9), {"solver": "snapshot"}),
    "online": (ROWS, {"solver": "online"}),
    "online-gaps": (GAPPY, {"solver": "online"}),
    "fa": (GAPPY, {"model": "fa", "k": 1}),
    "mppca": (ROWS, {"model": "mppca", "clusters": 2}),
    "mfa": (ROWS, {"model": "mfa", "clusters": 2}),
    "classifier": (ROWS, {"labels": np.arange(len(ROWS)) % 2}),
    "bayes": (GAPPY[:300], {"missing": "bayes"}),
    "prepared": (ROWS, {"detrend": True, "standardize": True, "clip": 1.1, "rotation": "varimax"}),
}


def fit_named(name, checkpoint=None, out=None, listener=lambda event: None):
    data, options = FITS[name]
    resources = Resources(memory="1GiB", threads=1, checkpoint=checkpoint, checkpoint_every=1e-9)
    return fit(data, FitOptions(**{"k": 2, **options}), Context(resources=resources, listener=listener), out)


def records_in(encoded):
    """The names of the records in a checkpoint's state."""
    if not isinstance(encoded, dict | list):
        return set()
    own = {encoded["record"]} if isinstance(encoded, dict) and "record" in encoded else set()
    return own.union(*map(records_in, encoded.values() if isinstance(encoded, dict) else encoded))


def write(out, names):
    """Every fit's model, and each checkpoint that holds a kind of record which no earlier one did."""
    seen, save, finish = set(), Checkpoint.save, Driver.finish

    def save_and_keep(self, run, durably):
        save(self, run, durably)
        if not (records := records_in(encode(run, {}))) <= seen:
            seen.update(records)
            archive.writestr(f"{self.path.name}.{len(seen)}.checkpoint", self.path.read_bytes())

    def finish_and_save(self, *arguments):
        """As a signal in the last pass would."""
        run = finish(self, *arguments)
        self._save(run)
        return run

    with (
        tempfile.TemporaryDirectory() as scratch,
        zipfile.ZipFile(out, "x", zipfile.ZIP_DEFLATED) as archive,
        mock.patch.object(Checkpoint, "save", save_and_keep),
        mock.patch.object(Driver, "finish", finish_and_save),
    ):
        for name in names:
            fit_named(name, Path(scratch, name), Path(scratch, f"{name}.h5"))
        fit_named(names[0], out=Path(scratch, f"{names[0]}.zarr"))
        for path in sorted(Path(scratch).rglob("*")):
            archive.write(path, path.relative_to(scratch))


if __name__ == "__main__":
    write(sys.argv[1], sys.argv[2:])
