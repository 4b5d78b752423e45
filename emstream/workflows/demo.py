"""A store with a known answer, and its fit."""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from emstream.arrays import Array
from emstream.engine.blocks import split
from emstream.errors import InputError
from emstream.models.linalg import orthonormal_in_order, principal_angles
from emstream.models.model import Model
from emstream.options import FitOptions
from emstream.sources.remote import is_url
from emstream.workflows.fit import fit
from emstream.workflows.shared.context import Context

_SHAPE = (2**15, 2**10)
_BLOCK = 2**11
_VARIANCES = 100.0 / np.arange(1, 6) ** 2  # of the components that are sought
_FURTHER = 0.5 * 0.9 ** np.arange(27)
_MEAN = 100.0


@dataclass(frozen=True)
class Demo:
    data_path: str
    model_path: str
    model: Model
    planted_variance: list[float]
    angle: float  # the largest between the planted subspace and the fitted one, in degrees


def demo(folder: str | os.PathLike[str], context: Context) -> Demo:
    if is_url(os.fspath(folder)):
        raise InputError(f"The demo writes to a local folder, but {folder} is a URL. Name a folder.")
    try:
        Path(folder).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot make the folder {folder}: {error.strerror}. Give one that you can write to."
        ) from None
    data, out = str(Path(folder, "demo-data.h5")), str(Path(folder, "demo-model.h5"))
    rng, variances = np.random.default_rng(0), np.concatenate([_VARIANCES, _FURTHER])
    axes = orthonormal_in_order(rng.standard_normal((len(variances), _SHAPE[1])))
    with context.claim(data, size=4 * _SHAPE[0] * _SHAPE[1]) as target:
        assert target is not None
        _plant(target.temporary, np.sqrt(variances)[:, None] * axes, rng)
    model = fit(data, FitOptions(k=len(_VARIANCES)), context, out)
    angle = np.degrees(principal_angles(model.components[0], axes[: len(_VARIANCES)]).max())
    return Demo(data, out, model, _VARIANCES.tolist(), float(angle))


def _plant(path: str, factor: Array, rng: np.random.Generator) -> None:
    """Scores are made exactly centred and uncorrelated, so the data's covariance is factor' factor to rounding."""
    import h5py

    n, p = _SHAPE
    scores = orthonormal_in_order(np.vstack([np.ones(n), rng.standard_normal((len(factor), n))]))[1:].T * np.sqrt(n - 1)
    with h5py.File(path, "w") as file:
        stored = file.create_dataset("data", (n, p), np.float32)
        for rows in split(slice(0, n), _BLOCK):
            stored[rows] = (_MEAN + scores[rows] @ factor).astype(np.float32)
