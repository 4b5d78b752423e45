"""Array types, sizes in whole units, and buffers that a thread reuses from block to block."""

import math
import mmap
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np
from numpy.typing import DTypeLike, NDArray

Array: TypeAlias = NDArray[Any]
Matrix: TypeAlias = Any  # a 2-D NumPy array or a SciPy CSR array; SciPy is imported only for sparse data

EXACT_INTEGERS = 2**53  # float64 holds every integer up to this size
CACHE_LINE = 64
_HOLE_BYTES = range(2**23, 2**25)  # malloc maps larger arrays itself, and smaller holes matter little


class Vector(Protocol):
    """Values along one axis, read a slice at a time so that n of them never need to be in memory."""

    def __len__(self) -> int: ...

    def __getitem__(self, index: slice, /) -> Array: ...


class FileRows(NamedTuple):
    """Whole rows that lie end to end in an open file, for a kernel that reads them itself."""

    descriptor: int
    offset: int
    shape: tuple[int, int]
    dtype: np.dtype[Any]


def is_sparse(matrix: Matrix) -> bool:
    return not isinstance(matrix, np.ndarray)


def divide_up(amount: int, unit: int) -> int:
    return -(-amount // unit)


def padded(size: int, unit: int) -> int:
    return divide_up(size, unit) * unit


def copied_apart(array: Array) -> Array:
    """A copy which, if it is large, has pages of its own, and so leaves no hole in the heap when it is freed."""
    if array.nbytes not in _HOLE_BYTES:
        return array.copy()
    copy = np.frombuffer(mmap.mmap(-1, array.nbytes, access=mmap.ACCESS_COPY), array.dtype).reshape(array.shape)
    copy[...] = array
    return copy


class Scratch:
    """One thread's named buffers. Reuse keeps page faults out of the inner loop."""

    def __init__(self) -> None:
        self._buffers: dict[str, Array] = {}

    def take(self, name: str, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
        """An uninitialised, aligned C-order array, valid until `name` is taken again."""
        size = math.prod(shape) * np.dtype(dtype).itemsize
        if name not in self._buffers or self._buffers[name].size < size:
            self._buffers.pop(name, None)
            raw = np.empty(size + CACHE_LINE, np.uint8)
            self._buffers[name] = raw[-raw.ctypes.data % CACHE_LINE :]
        return self._buffers[name][:size].view(dtype).reshape(shape)
