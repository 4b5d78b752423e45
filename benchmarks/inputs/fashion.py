"""The training images of Fashion-MNIST (Xiao, Rasul and Vollgraf 2017), from Debian's dataset-fashion-mnist."""

import gzip
from pathlib import Path

import numpy as np

from benchmarks.inputs.folder import Recipe
from benchmarks.inputs.stores import Blocks

IMAGES = Path("/usr/share/datasets/fashion-mnist/train-images-idx3-ubyte.gz")

_HEADER_BYTES = 16
_PIXELS = 28 * 28


def _images(rows: int) -> Blocks:
    """Beyond the last image, they start again."""
    pixels = np.frombuffer(gzip.decompress(IMAGES.read_bytes()), np.uint8, offset=_HEADER_BYTES)
    yield np.resize(pixels, (rows, _PIXELS))


FASHION = Recipe("fashion", 60_000, _PIXELS, _images)
