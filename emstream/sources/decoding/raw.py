"""Uncompressed cells in C order, read straight into the result. Never mapped: mapped pages count as resident."""

import math
from typing import Any

import numpy as np

from emstream.arrays import Array, Scratch
from emstream.sources.decoding.files import ByteFile, Extent, LocalFile
from emstream.sources.grid import Grid, box_shape, digest
from emstream.sources.layout import Box

SLAB_BYTES = 2**20  # scattered cells are picked out of slabs of this size; no file's `cheap_gap` is larger

_RUN_BYTES = 4000  # not a power of two, which would make transposing it thrash the cache
_GRAIN_BYTES = 2**25


class RawGrid(Grid):
    """An array that starts at `offset`. `stride` is the bytes from one first index to the next, if there are gaps."""

    def __init__(
        self, file: ByteFile, offset: int, shape: tuple[int, ...], dtype: np.dtype[Any], stride: int | None = None
    ) -> None:
        self.file = file
        self.offset = offset
        self.shape = shape
        self.dtype = dtype
        self.read_cost = file.read_cost
        self._row_bytes = math.prod(shape[1:]) * dtype.itemsize
        self._stride = stride or self._row_bytes
        self.grain = grain(shape, shape, dtype)

    @property
    def end(self) -> int:
        return self.offset + (self.shape[0] - 1) * self._stride + self._row_bytes if self.shape[0] else self.offset

    def read(self, box: Box, scratch: Scratch, slot: str) -> Array:
        out = scratch.take(slot, box_shape(box), self.dtype)
        if out.size:
            read_box(self.file, self.offset, self.shape, self._stride, box, out, scratch)
        return out

    def extent(self, box: Box) -> Extent | None:
        if not isinstance(self.file, LocalFile) or not self._is_one_run(box):
            return None
        return Extent(self.file, self.offset + box[0].start * self._stride, (box[0].stop - box[0].start) * self._stride)

    def read_bytes(self, cells: int) -> int:
        return cells * self.dtype.itemsize + min(SLAB_BYTES, self.shape[0] * self._stride) + self.file.transfer_bytes

    def fingerprint(self) -> str:
        return digest(self.file.stamp(), self.offset, self.shape, self.dtype.str)

    def prefetch(self, box: Box) -> None:
        if self._is_one_run(box):
            self.file.advise(self.offset + box[0].start * self._stride, (box[0].stop - box[0].start) * self._stride)

    def _is_one_run(self, box: Box) -> bool:
        return box_shape(box)[1:] == self.shape[1:] and self._stride == self._row_bytes


def grain(shape: tuple[int, ...], tile: tuple[int, ...], dtype: np.dtype[Any]) -> tuple[int, ...] | None:
    """A run along the last axis that is worth a system call, unless one for each other index would fill the memory."""
    if len(shape) < 2:
        return None
    run = min(_RUN_BYTES, _GRAIN_BYTES // max(1, math.prod(shape[:-1]))) // max(1, dtype.itemsize)
    leading = (1,) * (len(shape) - 1)
    return (*leading, max(1, min(run, tile[-1])))


def read_box(
    file: ByteFile, offset: int, shape: tuple[int, ...], stride: int, box: Box, out: Array, scratch: Scratch
) -> None:
    """Fill `out` with a box of the array at `offset`, in as few reads as pays."""
    start = offset + box[0].start * stride
    if out.nbytes == len(out) * stride and out.flags.c_contiguous:
        file.read_into(out, start)
        return
    row_bytes = math.prod(shape[1:]) * out.itemsize
    if stride > SLAB_BYTES or stride - out.nbytes // len(out) > file.cheap_gap:
        if len(shape) == 1 or (out.shape[2:] == shape[2:] and out[0].flags.c_contiguous):
            within = box[1].start * row_bytes // shape[1] if shape[1:] else 0
            file.read_strided(out, start + within, stride)
            return
        for row in range(len(out)):
            read_box(file, start + row * stride, shape[1:], row_bytes // shape[1], box[1:], out[row], scratch)
        return
    step = SLAB_BYTES // stride
    for row in range(0, len(out), step):
        part = out[row : row + step]
        slab = scratch.take("source.slab", (len(part), stride), np.uint8)
        file.read_into(slab.reshape(-1)[: slab.size - stride + row_bytes], start + row * stride)
        part[...] = slab[:, :row_bytes].view(out.dtype).reshape(len(part), *shape[1:])[(slice(None), *box[1:])]
