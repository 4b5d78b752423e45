"""Arrays that lie in a file as plain bytes, written without a library's lock or copies, by any number of threads."""

import math
import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from emstream.arrays import Array
from emstream.sources.layout import Box

_LEAST_FLUSHED = 1 << 18  # bytes; smaller writes are left for the system to gather
_LAG = 96 << 20  # bytes; what was written so long ago has usually reached the disk


@dataclass(frozen=True)
class RawArray:
    """Holds no handle, so a thread that outlives a failed run cannot write to a descriptor that was reused."""

    path: str
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    fortran_order: bool = False

    def __setitem__(self, box: Box, values: Array) -> None:
        if not values.size:
            return
        shape = self.shape
        if self.fortran_order:
            shape, box, values = shape[::-1], box[::-1], values.T
        values = np.ascontiguousarray(values, self.dtype)
        strides = [self.dtype.itemsize * math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
        corner = self.offset + sum(side.start * stride for side, stride in zip(box, strides, strict=True))
        # Each run that is unbroken in the file starts at the last axis that the box does not span.
        cut = max((axis for axis, size in enumerate(shape) if values.shape[axis] != size), default=0)
        descriptor = os.open(self.path, os.O_WRONLY)
        try:
            for run in np.ndindex(values.shape[:cut]):
                start = corner + sum(index * stride for index, stride in zip(run, strides, strict=False))
                _write(descriptor, values[run], start)
        finally:
            os.close(descriptor)


def write_file(path: str, values: Array) -> None:
    """A file of these values alone. It is not truncated first, so writing it twice at once does no harm."""
    descriptor = os.open(path, os.O_WRONLY | os.O_CREAT, 0o666)
    try:
        _write(descriptor, np.ascontiguousarray(values), 0)
    finally:
        os.close(descriptor)


def _write(descriptor: int, values: Array, offset: int) -> None:
    content = values.reshape(-1).view(np.uint8).data
    done = 0
    while done < len(content):
        done += os.pwrite(descriptor, content[done:], offset + done)
    if done >= _LEAST_FLUSHED and hasattr(os, "posix_fadvise"):
        # Linux starts to write these pages out, so the disk works during the run and not only at the final sync.
        os.posix_fadvise(descriptor, offset, done, os.POSIX_FADV_DONTNEED)
        if offset >= _LAG:  # and it frees those that are out, which would else push the input from memory
            os.posix_fadvise(descriptor, offset - _LAG, done, os.POSIX_FADV_DONTNEED)
