"""Grey patches of the photographs inside the scikit-image package, with or without gaps."""

from collections.abc import Iterator
from importlib.resources import as_file, files

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from benchmarks.inputs.stores import Array, Blocks

PHOTOGRAPHS = (
    "astronaut.png", "brick.png", "camera.png", "cell.png", "chelsea.png", "clock_motion.png", "coffee.png",
    "coins.png", "grass.png", "gravel.png", "hubble_deep_field.jpg", "ihc.png", "moon.png", "motorcycle_left.png",
    "motorcycle_right.png", "page.png", "retina.jpg", "rocket.jpg", "text.png", "microaneurysms.png",
)  # fmt: skip
SIDE = 64
_BLOCK_CELLS = 2**23


def patches(rows: int, shape: tuple[int, int] = (SIDE, SIDE), seed: int = 0) -> Blocks:
    """Equally many from each photograph that is large enough, one photograph after another, in [0, 1]."""
    rng = np.random.default_rng(seed)
    photographs = [grey for grey in _photographs() if np.all(np.greater_equal(grey.shape, shape))]
    counts = np.diff(np.linspace(0, rows, len(photographs) + 1).round().astype(int))
    step = _BLOCK_CELLS // (shape[0] * shape[1])
    for grey, count in zip(photographs, counts, strict=True):
        windows = sliding_window_view(grey, shape)
        corners = rng.integers(windows.shape[:2], size=(count, 2))
        for start in range(0, count, step):
            top, left = corners[start : start + step].T
            yield windows[top, left].reshape(len(top), -1)


def byte_patches(rows: int, shape: tuple[int, int]) -> Blocks:
    for block in patches(rows, shape):
        yield (255 * block).round().astype(np.uint8)


def grown_patches(rows: int, growth: float) -> Blocks:
    """The patches as they were before growing to `rows`, then fresh ones."""
    before = round(rows / (1 + growth))
    yield from patches(before)
    yield from patches(rows - before, seed=1)


def scattered_gaps(rows: int, share: float) -> Blocks:
    rng = np.random.default_rng(2)
    for block in patches(rows):
        yield np.where(rng.random(block.shape, np.float32) < share, np.nan, block)


def square_holes(rows: int, side: int) -> Blocks:
    """One hole in each patch. It wraps around the edges, so that every pixel is missing equally often."""
    rng = np.random.default_rng(3)
    for block in patches(rows):
        down, across = (np.arange(SIDE) - rng.integers(SIDE, size=(2, len(block), 1))) % SIDE < side
        yield np.where((down[:, :, None] & across[:, None, :]).reshape(block.shape), np.nan, block)


def _photographs() -> Iterator[Array]:
    from skimage.color import rgb2gray
    from skimage.io import imread

    for name in PHOTOGRAPHS:
        with as_file(files("skimage.data") / name) as path:
            image = imread(path) * np.float32(1 / 255)
        yield rgb2gray(image[..., :3]) if image.ndim == 3 else image
