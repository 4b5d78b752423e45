"""Two ways to read a Zarr array: through zarr, or straight from the chunk files of a local directory."""

import math
import posixpath
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing
from typing import Any

import numpy as np

from emstream.arrays import Array, Scratch, divide_up
from emstream.errors import InputError
from emstream.sources.decoding.chunked import Chunk, ChunkedGrid, Index, chunk_counts, places
from emstream.sources.decoding.codecs import decoding_cost
from emstream.sources.decoding.failures import blaming
from emstream.sources.decoding.files import Extent, LocalFile
from emstream.sources.grid import Grid
from emstream.sources.layout import Box
from emstream.sources.read_costs import FAST_CODEC
from emstream.sources.stores.folders import LocalFolder
from emstream.sources.stores.formats.zarr.encoding import NOT_STORED, Encoding, Sharding

_CONCURRENT_CHUNKS = 10  # zarr's default


class LibraryGrid(Grid):
    """Any array in any folder. It asks for whole shards: zarr fetches part of one a chunk at a time."""

    def __init__(self, name: str, array: Callable[[], Any], fingerprint: Callable[[], str], read_cost: float) -> None:
        self.name = name
        self.array = array
        self._fingerprint = fingerprint
        opened = array()
        self.shape = opened.shape
        self.dtype = opened.dtype
        self.chunks = opened.shards or opened.chunks
        self.read_cost = max(read_cost, 2 * FAST_CODEC)

    def read(self, box: Box, scratch: Scratch, slot: str) -> Array:
        with blaming(self._corrupt):
            return np.asarray(self.array()[box])

    def read_bytes(self, cells: int) -> int:
        tile = self.chunks or self.shape
        per_row = math.prod(chunk_counts(self.shape, tile)[1:])
        at_once = min(_CONCURRENT_CHUNKS, math.prod(chunk_counts(self.shape, tile)), cells // math.prod(tile) + per_row)
        return (2 * cells + 3 * at_once * math.prod(tile)) * self.dtype.itemsize  # the last result is still held

    def fingerprint(self) -> str:
        return self._fingerprint()

    def _corrupt(self, error: Exception) -> InputError:
        return InputError(
            f"{self.name} has a corrupt chunk ({error}). Restore the store from a copy, or write it again."
        )


class ChunkFileGrid(ChunkedGrid):
    """The array as it is stored: with reversed axes if it is in Fortran order."""

    def __init__(self, library: LibraryGrid, folder: LocalFolder, path: str, encoding: Encoding) -> None:
        self._order = slice(None, None, -1 if encoding.fortran else 1)
        shape = library.shape[self._order]
        tile = encoding.tile[self._order]
        super().__init__(library.name, shape, encoding.dtype, tile, encoding.codecs)
        self._library = library
        self._folder = folder
        self._path = path
        self._encoding = encoding
        fill = library.array().fill_value
        self._fill = 0 if fill is None else fill
        self._per_shard = encoding.sharding.per_shard if encoding.sharding else (1,) * len(tile)
        self.read_cost = decoding_cost(encoding.codecs)

    def locate(self, spans: Sequence[range]) -> Generator[Chunk, None, None]:
        steps = self._per_shard
        for outer in places([range(s.start // n, divide_up(s.stop, n)) for s, n in zip(spans, steps, strict=True)]):
            sides = zip(spans, outer, steps, strict=True)
            wanted = places([range(max(s.start, i * n), min(s.stop, (i + 1) * n)) for s, i, n in sides])
            name = self._encoding.separator.join([*self._encoding.key_prefix, *map(str, outer[self._order])])
            if not self._folder.holds(key := posixpath.join(self._path, name)):
                yield from (Chunk(place, None, ()) for place in wanted)
                continue
            with closing(LocalFile(self._folder.path(key))) as file:
                if self._encoding.sharding:
                    yield from self._in_shard(file, self._encoding.sharding, outer, wanted)
                else:
                    yield Chunk(outer, Extent(file, 0, file.size()), self.codecs)

    def read_absent(self, box: Box, out: Array) -> None:
        out[...] = self._fill

    def read_by_library(self, box: Box, out: Array) -> None:
        cells = self._library.read(box[self._order], Scratch(), "chunk")
        out[...] = cells.T if self._encoding.fortran else cells

    def read_bytes(self, cells: int) -> int:
        return super().read_bytes(cells) + 32 * math.prod(self._per_shard)

    def fingerprint(self) -> str:
        return self._library.fingerprint()

    def _in_shard(self, file: LocalFile, sharding: Sharding, outer: Index, wanted: Iterator[Index]) -> Iterator[Chunk]:
        length = file.size()
        span = range(length)[sharding.index_span]
        try:
            index = sharding.decode_index(file.read(span.start, len(span)))
        except ValueError as error:
            raise self.corrupt(outer, f"in the shard's index, {error}") from None
        for place in wanted:
            offset, size = index[tuple(i % n for i, n in zip(place, self._per_shard, strict=True))].tolist()
            if offset == size == NOT_STORED:
                yield Chunk(place, None, ())
            elif offset + size > length:
                raise self.corrupt(place, "it lies beyond the end of its shard")
            else:
                yield Chunk(place, Extent(file, offset, size), self.codecs)
