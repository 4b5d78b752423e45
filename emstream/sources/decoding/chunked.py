"""An array in equal chunks, each found by the format and decoded here."""

import itertools
import math
from abc import abstractmethod
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from emstream.arrays import Array, Scratch, divide_up
from emstream.errors import InputError
from emstream.sources.decoding.codecs import ALLOCATING, decode, decoding_buffers, decoding_cost
from emstream.sources.decoding.files import Extent
from emstream.sources.decoding.raw import SLAB_BYTES, grain, read_box
from emstream.sources.grid import Grid, box_shape
from emstream.sources.layout import Box

Index: TypeAlias = tuple[int, ...]

_FRAMING_BYTES = 2**12  # what a codec may add to a chunk that does not compress, besides a share of its size


class Chunk(NamedTuple):
    place: Index  # in the grid of chunks
    extent: Extent | None  # None when it is not stored
    codecs: Sequence[str]


class _Undecodable(Exception):
    """A chunk is in a variant of its codec that is not decoded here, or else is corrupt."""


class ChunkedGrid(Grid):
    """Edge chunks are stored at full size, as in HDF5 and Zarr."""

    def __init__(
        self, name: str, shape: tuple[int, ...], dtype: np.dtype[Any], tile: tuple[int, ...], codecs: Sequence[str]
    ) -> None:
        self.name = name
        self.shape = shape
        self.dtype = dtype
        self.tile = tile
        self.codecs = tuple(codecs)
        self.chunks = tile if codecs else None
        self.grain = grain(shape, tile, dtype)
        self.read_cost = decoding_cost(codecs)
        self._tile_bytes = math.prod(tile) * dtype.itemsize
        self._packed_bytes = self._tile_bytes + self._tile_bytes // 16 + _FRAMING_BYTES

    @abstractmethod
    def locate(self, spans: Sequence[range]) -> Generator[Chunk, None, None]:
        """Every chunk in these ranges of the chunk grid. An extent is valid until the next is asked for."""

    @abstractmethod
    def read_absent(self, box: Box, out: Array) -> None:
        """Fill `out` with a box inside a chunk that has no extent."""

    @abstractmethod
    def read_by_library(self, box: Box, out: Array) -> None:
        """Fill `out` with a box inside a chunk that could not be decoded here."""

    def read(self, box: Box, scratch: Scratch, slot: str) -> Array:
        out = scratch.take(slot, box_shape(box), self.dtype)
        with closing(self.locate(self._spans(box))) as chunks:
            for chunk in chunks:
                inner, outer = self._overlap(chunk.place, box)
                target = out[outer]
                if chunk.extent is None:
                    self.read_absent(_shifted(outer, [side.start for side in box]), target)
                elif not chunk.codecs:
                    self._read_plain(chunk.place, chunk.extent, inner, target, scratch)
                else:
                    try:
                        cells = self._decode(chunk, chunk.extent, target, scratch)
                    except _Undecodable:
                        self.read_by_library(_shifted(outer, [side.start for side in box]), target)
                        continue
                    if out.shape == target.shape == self.tile and chunk.codecs[0] in ALLOCATING:
                        return cells  # which lie in no shared buffer
                    if cells is not target:
                        target[...] = cells[inner]
        return out

    def read_bytes(self, cells: int) -> int:
        slab = min(SLAB_BYTES, self._tile_bytes)
        decoding = decoding_buffers(self.codecs) * self._packed_bytes
        return cells * self.dtype.itemsize + (decoding if self.chunks else slab)

    def prefetch(self, box: Box) -> None:
        if self.chunks or box_shape(box)[0] >= self.tile[0]:  # otherwise most of each chunk is not wanted yet
            self.advise(self._spans(box))

    def advise(self, spans: Sequence[range]) -> None:
        for chunk in self.locate(spans):
            if chunk.extent:
                chunk.extent.file.advise(chunk.extent.offset, chunk.extent.size)

    def corrupt(self, place: Index, reason: object) -> InputError:
        return InputError(
            f"Chunk {place} of {self.name} is corrupt ({reason}). Restore the store from a copy, or write it again."
        )

    def _spans(self, box: Box) -> list[range]:
        return [
            range(side.start // size, divide_up(side.stop, size) if side.stop > side.start else 0)
            for side, size in zip(box, self.tile, strict=True)
        ]

    def _overlap(self, place: Index, box: Box) -> tuple[Box, Box]:
        """Where a chunk meets the box: within the chunk, and within the box."""
        inner, outer = [], []
        for number, size, side in zip(place, self.tile, box, strict=True):
            origin = number * size
            start, stop = max(side.start, origin), min(side.stop, origin + size)
            inner.append(slice(start - origin, stop - origin))
            outer.append(slice(start - side.start, stop - side.start))
        return tuple(inner), tuple(outer)

    def _read_plain(self, place: Index, extent: Extent, inner: Box, target: Array, scratch: Scratch) -> None:
        if extent.size != self._tile_bytes:
            raise self.corrupt(place, f"it holds {extent.size:,} bytes, not {self._tile_bytes:,}")
        read_box(extent.file, extent.offset, self.tile, self._tile_bytes // self.tile[0], inner, target, scratch)

    def _decode(self, chunk: Chunk, extent: Extent, target: Array, scratch: Scratch) -> Array:
        """The whole chunk: in `target`, if that is just its shape."""
        if extent.size > 2 * self._packed_bytes:
            raise self.corrupt(chunk.place, f"it is stored in {extent.size:,} bytes, but holds {self._tile_bytes:,}")
        if target.shape != self.tile or not target.flags.c_contiguous:
            target = scratch.take("source.chunk", self.tile, self.dtype)
        data = scratch.take("source.packed", (max(extent.size, self._packed_bytes),), np.uint8)[: extent.size]
        extent.file.read_into(data, extent.offset)
        try:
            return decode(chunk.codecs, data, target, scratch)
        except ValueError as error:
            raise self.corrupt(chunk.place, error) from None
        except MemoryError:
            raise
        except Exception as error:  # each codec has errors of its own
            raise _Undecodable from error


def places(spans: Sequence[range]) -> Iterator[Index]:
    return itertools.product(*spans)


def chunk_counts(shape: Sequence[int], tile: Sequence[int]) -> tuple[int, ...]:
    return tuple(divide_up(size, step) for size, step in zip(shape, tile, strict=True))


def _shifted(box: Box, origin: Sequence[int]) -> Box:
    return tuple(slice(side.start + start, side.stop + start) for side, start in zip(box, origin, strict=True))
