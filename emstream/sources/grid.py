"""An N-dimensional array that is read a box at a time, whatever holds it."""

import hashlib
import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from emstream.arrays import Array, Scratch
from emstream.sources.decoding.files import Extent
from emstream.sources.layout import Box, boxes
from emstream.sources.read_costs import IN_MEMORY, UNCOMPRESSED

_HASHED_CELLS = 2**20


class Grid(ABC):
    """Cells as they are stored: any type, any byte order. Any number of threads may read at once."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    chunks: tuple[int, ...] | None = None  # the box that is decoded whole; None when partial reads cost no more
    grain: tuple[int, ...] | None = None  # without chunks, the box below which reads are too short to be quick
    read_cost: float = UNCOMPRESSED
    description: str = "contiguous"
    fortran: bool = False  # whether the first axis varies fastest in the store

    @abstractmethod
    def read(self, box: Box, scratch: Scratch, slot: str) -> Array:
        """The cells of `box`, with any strides, valid until the scratch buffer `slot` is taken again."""

    @abstractmethod
    def read_bytes(self, cells: int) -> int:
        """The most memory that reading a box of so many cells takes, result included."""

    @abstractmethod
    def fingerprint(self) -> str:
        """A digest that changes when the cells do."""

    def prefetch(self, box: Box) -> None:  # noqa: B027
        """A hint that this box comes next."""

    def extent(self, box: Box) -> Extent | None:
        """The run of a local file that holds the box just as `read` gives it, if there is one."""
        return None


class ArrayGrid(Grid):
    """Anything with a shape, a dtype and NumPy's slicing. `chunks` are the boxes that it computes whole."""

    def __init__(self, array: Any, chunks: tuple[int, ...] | None = None, read_cost: float = IN_MEMORY) -> None:
        self.array = array
        self.shape = tuple(int(size) for size in array.shape)
        self.dtype = np.dtype(array.dtype)
        self.chunks = chunks
        self.read_cost = read_cost
        self.description = describe_chunks(chunks) if chunks else "in memory"

    def read(self, box: Box, scratch: Scratch, slot: str) -> Array:
        return np.asarray(self.array[box])

    def read_bytes(self, cells: int) -> int:
        if isinstance(self.array, np.ndarray):
            return cells * self.dtype.itemsize  # a view, which a reader may have to copy
        return 2 * (cells + math.prod(self.chunks or (0,))) * self.dtype.itemsize

    def fingerprint(self) -> str:
        hashed = hashlib.sha256(repr((self.shape, self.dtype.str)).encode())
        size = math.prod(self.shape)
        for start in range(0, size, _HASHED_CELLS):
            for box in boxes(self.shape, start, min(size, start + _HASHED_CELLS)):
                hashed.update(np.ascontiguousarray(self.array[box]).view(np.uint8).data)
        return hashed.hexdigest()


class DerivedGrid(Grid):
    """A view of another grid. Subclasses override what differs."""

    def __init__(self, stored: Grid) -> None:
        self.stored = stored
        self.shape = stored.shape
        self.dtype = stored.dtype
        self.chunks = stored.chunks
        self.grain = stored.grain
        self.read_cost = stored.read_cost
        self.description = stored.description
        self.fortran = stored.fortran

    def read_bytes(self, cells: int) -> int:
        return self.stored.read_bytes(cells)

    def fingerprint(self) -> str:
        return self.stored.fingerprint()

    def prefetch(self, box: Box) -> None:
        self.stored.prefetch(box)


class ReversedGrid(DerivedGrid):
    """The axes in the opposite order: an array that is stored in Fortran order."""

    def __init__(self, stored: Grid) -> None:
        super().__init__(stored)
        self.shape = stored.shape[::-1]
        self.fortran = not stored.fortran
        self.chunks = stored.chunks[::-1] if stored.chunks else None
        self.grain = stored.grain[::-1] if stored.grain else None
        self.description = f"{stored.description}, Fortran order"

    def read(self, box: Box, scratch: Scratch, slot: str) -> Array:
        return self.stored.read(box[::-1], scratch, slot).T

    def read_bytes(self, cells: int) -> int:
        return self.stored.read_bytes(cells) + cells * self.dtype.itemsize  # a reader copies it into C order

    def prefetch(self, box: Box) -> None:
        self.stored.prefetch(box[::-1])


def box_shape(box: Box) -> tuple[int, ...]:
    return tuple([side.stop - side.start for side in box])


def whole(shape: tuple[int, ...]) -> Box:
    return tuple(slice(0, size) for size in shape)


def describe_chunks(chunks: tuple[int, ...]) -> str:
    return f"chunks {' x '.join(map(str, chunks))}"


def digest(*parts: object) -> str:
    """A fingerprint of plain values."""
    return hashlib.sha256(repr(parts).encode()).hexdigest()
