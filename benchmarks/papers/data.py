"""The experiments' data: generated, bundled with a library, or found through EMSTREAM_SAMPLES."""

import os
from pathlib import Path

import numpy as np

from benchmarks.inputs.stores import Array

BLOCK = 8


class Unavailable(Exception):
    """An experiment's data is not on this machine."""


def outside(name: str, shape: tuple[int, int]) -> Array:
    """A table of numbers that is not ours to distribute."""
    folder = os.environ.get("EMSTREAM_SAMPLES")
    if not folder or not (path := Path(folder, name)).is_file():
        raise Unavailable(f"{name} was not found. Set EMSTREAM_SAMPLES to a folder that holds it.")
    try:
        return np.array(path.read_text(encoding="ascii").split(), float).reshape(shape)
    except ValueError:
        raise Unavailable(f"{path} is not a table of {shape[0]} x {shape[1]} numbers. Replace it.") from None


def gaussian(features: int, rng: np.random.Generator, lead: float | None = None) -> Array:
    """Roweis's footnote 5: 10 p rows, uniform eigenvalues, random axes. `lead` sets the first over the second."""
    variances = np.sort(rng.random(features))[::-1]
    if lead is not None:
        variances[0] = lead * variances[1]
    axes = np.linalg.qr(rng.standard_normal((features, features))).Q
    return np.asarray(rng.standard_normal((10 * features, features)) @ (axes * np.sqrt(variances)).T)


def hemisphere(rows: int, rng: np.random.Generator) -> Array:
    points = rng.standard_normal((rows, 3))
    points[:, 2] = np.abs(points[:, 2])
    return rng.normal(points / np.linalg.norm(points, axis=1, keepdims=True), 0.03, (rows, 3))


def spiral(rows: int, rng: np.random.Generator) -> Array:
    """Two turns of radius 1 around the first axis, along which it is 4 long."""
    turns = rng.uniform(0, 2, rows)
    curve = np.column_stack([2 * turns, np.cos(2 * np.pi * turns), np.sin(2 * np.pi * turns)])
    return rng.normal(curve, 0.1, (rows, 3))


def photograph() -> Array:
    """512 x 512 grey levels from 0 to 255. The file is inside the package."""
    try:
        from skimage.data import camera
    except ImportError:
        raise Unavailable("scikit-image is missing. Install it with: pip install -e '.[benchmark]'") from None
    return np.asarray(camera(), float)  # type: ignore[no-untyped-call]


def blocks(image: Array) -> Array:
    """(n, 64): the image cut into squares, row by row."""
    return image.reshape(len(image) // BLOCK, BLOCK, -1, BLOCK).swapaxes(1, 2).reshape(-1, BLOCK**2)


def tiled(rows: Array, height: int) -> Array:
    """The image that `blocks` cut up."""
    return rows.reshape(height // BLOCK, -1, BLOCK, BLOCK).swapaxes(1, 2).reshape(height, -1)
