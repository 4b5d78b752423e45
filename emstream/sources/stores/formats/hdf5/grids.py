"""Two ways to read an HDF5 dataset that is not one run of bytes: through h5py, or chunk by chunk outside its lock."""

import itertools
import math
from collections.abc import Callable, Generator, Iterator, Sequence

import h5py
import numpy as np

from emstream.arrays import Array, Scratch, divide_up
from emstream.errors import EmstreamError, InputError
from emstream.sources.decoding.chunked import Chunk, ChunkedGrid, Index, chunk_counts, places
from emstream.sources.decoding.codecs import can_decode
from emstream.sources.decoding.failures import blaming
from emstream.sources.decoding.files import ByteFile, Extent, LocalFile, MemoryFile
from emstream.sources.decoding.handle import Handle
from emstream.sources.grid import ArrayGrid, DerivedGrid, Grid, box_shape, digest
from emstream.sources.layout import Box
from emstream.sources.read_costs import REMOTE, SLOW_CODEC, UNCOMPRESSED
from emstream.sources.stores.formats.hdf5.file import (
    LIBRARY_ERRORS,
    codec_names,
    fill_value,
    filters,
    has_plain_type,
    load_plugins,
)

MAX_INDEXED_CHUNKS = 2**18  # 4 MiB of index; beyond it, HDF5 looks each chunk up
SMALL_CHUNK_BYTES = 2**13  # HDF5 walks uncompressed chunks below this size faster than Python can

_ENTRY = np.dtype([("offset", np.uint64), ("size", np.uint32), ("skipped", np.uint32)])
_SELECTION_BYTES = 2**13  # HDF5's bookkeeping for each chunk that a read touches
_SELECTED_CHUNKS = 256  # in one call
_CONVERSION_BYTES = 2**20
_SHUFFLE = 2
_WINDOW_BYTES = 2**22


class LibraryGrid(Grid):
    """Any dataset, one thread at a time. Without `files` it lives in memory, and is hashed."""

    def __init__(
        self, name: str, dataset: Callable[[], h5py.Dataset], files: Sequence[ByteFile], chunks: tuple[int, ...] | None
    ) -> None:
        self.name = name
        self.dataset = dataset
        self.files = files
        self.chunks = chunks
        opened = dataset()
        self.shape = opened.shape
        self.dtype = opened.dtype
        self._fill = fill_value(opened)
        self._tile = tuple(max(1, side) for side in chunks or opened.chunks or self.shape)
        self._tile_cells = math.prod(self._tile)
        self.read_cost = max([SLOW_CODEC if chunks else UNCOMPRESSED, *(file.read_cost for file in files)])

    def read(self, box: Box, scratch: Scratch, slot: str) -> Array:
        out = scratch.take(slot, box_shape(box), self.dtype)
        out[...] = self._fill  # HDF5 leaves unwritten cells untouched when the fill time is "never"
        for rows in self._runs(box) if out.size else ():
            with blaming(unreadable, self.name):
                self.dataset().read_direct(out[rows.start - box[0].start : rows.stop - box[0].start], (rows, *box[1:]))
        return out

    def read_bytes(self, cells: int) -> int:
        decoding = 3 * self._tile_cells * self.dtype.itemsize if self.chunks else 0
        touched = cells // max(1, self._tile_cells) + 1
        across = math.prod(chunk_counts(self.shape[1:], self._tile[1:]))
        selections = _SELECTION_BYTES * min(touched, max(_SELECTED_CHUNKS, 2 * across))
        return cells * self.dtype.itemsize + decoding + selections + _CONVERSION_BYTES

    def fingerprint(self) -> str:
        if not self.files:
            return ArrayGrid(self.dataset()).fingerprint()
        return digest([file.stamp() for file in self.files], self.shape, self.dtype.str)

    def _runs(self, box: Box) -> Iterator[slice]:
        """The box's rows, cut between chunks so that HDF5's bookkeeping stays small."""
        across = math.prod(chunk_counts(box_shape(box)[1:], self._tile[1:]))
        step = self._tile[0] * max(1, _SELECTED_CHUNKS // across)
        for start in range(box[0].start - box[0].start % step, box[0].stop, step):
            yield slice(max(start, box[0].start), min(start + step, box[0].stop))


class ArrayCellsGrid(DerivedGrid):
    """A dataset whose cells are arrays themselves, with their axes after its own."""

    def __init__(self, stored: LibraryGrid) -> None:
        super().__init__(stored)
        self._library = stored
        self._inner = stored.dtype.shape
        self.shape = stored.shape + self._inner
        self.dtype = stored.dtype.base
        self.chunks = stored.chunks + self._inner if stored.chunks else None

    def read(self, box: Box, scratch: Scratch, slot: str) -> Array:
        outer = len(self.stored.shape)
        with blaming(unreadable, self._library.name):
            return np.asarray(self._library.dataset()[box[:outer]][..., *box[outer:]])

    def read_bytes(self, cells: int) -> int:
        return 2 * self.stored.read_bytes(min(math.prod(self.stored.shape), divide_up(cells, math.prod(self._inner))))

    def prefetch(self, box: Box) -> None:
        """The library reads ahead by itself."""


class RawChunkGrid(ChunkedGrid):
    """Reads stored chunks from `file` and decodes them on the calling thread."""

    def __init__(self, library: LibraryGrid, file: ByteFile) -> None:
        dataset = library.dataset()
        super().__init__(library.name, dataset.shape, dataset.dtype, dataset.chunks, codec_names(dataset))
        self._library = library
        self._file = file
        self._counts = chunk_counts(self.shape, self.tile)
        self._index: Handle[Array] = Handle()
        self._indexed = self._can_index(dataset)
        if not self._indexed:
            self.chunks = self.tile
        self.read_cost = max(self.read_cost, file.read_cost)

    @classmethod
    def supports(cls, dataset: h5py.Dataset) -> bool:
        if not dataset.chunks or not has_plain_type(dataset) or not can_decode(codecs := codec_names(dataset)):
            return False
        by_cell = all(number != _SHUFFLE or sizes == (dataset.dtype.itemsize,) for number, sizes in filters(dataset))
        small = math.prod(dataset.chunks) * dataset.dtype.itemsize < SMALL_CHUNK_BYTES
        in_runs = dataset.chunks[1:] == dataset.shape[1:] and cls._can_index(dataset)
        return by_cell and (bool(codecs) or in_runs or not small)

    @staticmethod
    def _can_index(dataset: h5py.Dataset) -> bool:
        # Some versions of HDF5 list wrong addresses after a user block, or wrong places when a later axis can grow.
        listable = hasattr(dataset.id, "chunk_iter") and not dataset.file.userblock_size
        count = math.prod(chunk_counts(dataset.shape, dataset.chunks))
        return listable and None not in dataset.maxshape[1:] and count <= MAX_INDEXED_CHUNKS

    def read(self, box: Box, scratch: Scratch, slot: str) -> Array:
        """Uncompressed chunks of whole rows are read a run of neighbours at a time."""
        shape = box_shape(box)
        if self.chunks or not shape[0] or not shape[1:] == self.tile[1:] == self.shape[1:]:
            return super().read(box, scratch, slot)
        entries = self._entries(spans := self._spans(box))
        if (entries["size"] != self._tile_bytes).any():
            return super().read(box, scratch, slot)
        out = scratch.take(slot, shape, self.dtype)
        offsets = entries["offset"]
        height = self.tile[0]
        breaks = np.flatnonzero(np.diff(offsets) != self._tile_bytes) + 1
        for first, last in itertools.pairwise([0, *breaks.tolist(), len(offsets)]):
            top = (spans[0].start + first) * height - box[0].start  # in `out`, so negative if the box cuts the chunk
            offset = int(offsets[first]) + max(0, -top) * self._tile_bytes // height
            self._file.read_into(out[max(0, top) : top + (last - first) * height], offset)
        return out

    def extent(self, box: Box) -> Extent | None:
        """Uncompressed chunks of whole rows often lie end to end."""
        shape = box_shape(box)
        if self.chunks or not shape[0] or not shape[1:] == self.tile[1:] == self.shape[1:]:
            return None
        entries = self._entries(self._spans(box))
        adjacent = (entries["size"] == self._tile_bytes).all() and (
            np.diff(entries["offset"]) == self._tile_bytes
        ).all()
        if not adjacent or not isinstance(self._file, LocalFile):
            return None
        row_bytes = self._tile_bytes // self.tile[0]
        offset = int(entries["offset"][0]) + box[0].start % self.tile[0] * row_bytes
        return Extent(self._file, offset, shape[0] * row_bytes)

    def locate(self, spans: Sequence[range]) -> Generator[Chunk, None, None]:
        found = self._look_up(spans) if self._indexed else map(self._fetch, places(spans))
        for place, (extent, skipped) in zip(places(spans), found, strict=True):
            if extent and self.codecs and extent.size == self._tile_bytes and self._is_edge(place):
                extent = None  # a writer may leave edge chunks unfiltered, and only HDF5 knows whether this one did
            yield Chunk(place, extent, self._applied_codecs(skipped))

    def read_absent(self, box: Box, out: Array) -> None:
        out[...] = self._library.read(box, Scratch(), "absent")

    def read_by_library(self, box: Box, out: Array) -> None:
        load_plugins(self._library.dataset(), self.name)
        out[...] = self._library.read(box, Scratch(), "chunk")

    def read_bytes(self, cells: int) -> int:
        fetched = 0 if self._indexed else self._packed_bytes
        if self._file.read_cost >= REMOTE:
            fetched += 2 * _WINDOW_BYTES
        return super().read_bytes(cells) + fetched + self._file.transfer_bytes

    def fingerprint(self) -> str:
        return self._library.fingerprint()

    def advise(self, spans: Sequence[range]) -> None:
        if not self._indexed:
            return
        if run := _one_run(self._entries(spans)):
            self._file.advise(run.start, len(run))
        else:
            super().advise(spans)

    def _applied_codecs(self, skipped: int) -> Sequence[str]:
        """Each bit of `skipped` stands for a filter that the writer left out for one chunk."""
        if not skipped:
            return self.codecs
        return [codec for step, codec in enumerate(self.codecs) if not skipped & (1 << step)]

    def _is_edge(self, place: Index) -> bool:
        return any((number + 1) * step > size for number, step, size in zip(place, self.tile, self.shape, strict=True))

    def _entries(self, spans: Sequence[range]) -> Array:
        return self._index.get(self._list_chunks)[tuple(slice(span.start, span.stop) for span in spans)].reshape(-1)

    def _look_up(self, spans: Sequence[range]) -> Iterator[tuple[Extent | None, int]]:
        """From a URL, small chunks that lie together are fetched many to a request."""
        entries = self._entries(spans)
        held = self._file
        window = range(0)
        run = _one_run(entries) if self._file.read_cost >= REMOTE else None
        for offset, size, skipped in map(np.void.item, entries):
            if not (run and 0 < size <= _WINDOW_BYTES // 4):
                yield Extent(self._file, offset, size) if size else None, skipped
                continue
            if offset not in window or offset + size > window.stop:
                start = offset - (offset - run.start) % (_WINDOW_BYTES * 3 // 4)
                window = range(start, min(run.stop, start + _WINDOW_BYTES))
                held = MemoryFile(self.name, self._file.read(start, len(window)))
            yield Extent(held, offset - window.start, size), skipped

    def _fetch(self, place: Index) -> tuple[Extent | None, int]:
        origin = tuple(number * step for number, step in zip(place, self.tile, strict=True))
        room = np.empty(self._packed_bytes, np.uint8)  # HDF5 reports any size at all when no chunk was ever written
        try:
            skipped, data = self._library.dataset().id.read_direct_chunk(origin, out=room)
        except EmstreamError:
            raise
        except LIBRARY_ERRORS:
            return None, 0  # unwritten or unreadable: the library's own read tells which
        return Extent(MemoryFile(self.name, data), 0, len(data)), skipped

    def _list_chunks(self) -> Array:
        index = np.zeros(self._counts, _ENTRY)

        def note(chunk: h5py.h5d.StoreInfo) -> None:
            place = tuple([start // step for start, step in zip(chunk.chunk_offset, self.tile, strict=True)])
            index[place] = chunk.byte_offset, chunk.size, chunk.filter_mask

        with blaming(unreadable, self.name):
            self._library.dataset().id.chunk_iter(note)
        return index


def _one_run(entries: Array) -> range | None:
    """The bytes from the first of these chunks to the last, if most of them are theirs."""
    if not (stored := entries[entries["size"] > 0]).size:
        return None
    start, stop = int(stored["offset"].min()), int((stored["offset"] + stored["size"]).max())
    return range(start, stop) if stop - start <= 2 * int(stored["size"].sum()) else None


def unreadable(name: str, error: Exception) -> InputError:
    return InputError(
        f"{name} has a corrupt chunk or index ({error}). Restore the file from a copy, or write it again."
    )
