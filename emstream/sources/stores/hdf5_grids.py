"""Two ways to read an HDF5 dataset that is not one run of bytes: through h5py, or chunk by chunk outside its lock."""

import math
from collections.abc import Callable, Generator, Sequence

import h5py
import numpy as np

from emstream.arrays import Array, Scratch
from emstream.errors import EmstreamError, InputError
from emstream.sources.decoding.chunked import Chunk, ChunkedGrid, Index, chunk_counts, places
from emstream.sources.decoding.codecs import can_decode
from emstream.sources.decoding.files import ByteFile, Extent, MemoryFile
from emstream.sources.decoding.handle import Handle
from emstream.sources.grid import ArrayGrid, Grid, box_shape, digest
from emstream.sources.layout import Box
from emstream.sources.source import SLOW_CODEC, UNCOMPRESSED
from emstream.sources.stores.hdf5_file import LIBRARY_ERRORS, codec_names, fill_value, filters, has_plain_type

MAX_INDEXED_CHUNKS = 2**17  # 2 MiB of index; beyond it, HDF5 looks each chunk up

_ENTRY = np.dtype([("offset", np.uint64), ("size", np.uint32), ("skipped", np.uint32)])
_SELECTION_BYTES = 2**13  # HDF5's bookkeeping for each chunk that a read touches
_CONVERSION_BYTES = 2**20
_SHUFFLE = 2


class LibraryGrid(Grid):
    """Any dataset, one thread at a time. Without `files` it lives in memory, and is hashed."""

    def __init__(
        self, name: str, dataset: Callable[[], h5py.Dataset], files: Sequence[ByteFile], chunks: tuple[int, ...] | None
    ) -> None:
        self.name, self.dataset, self.files, self.chunks = name, dataset, files, chunks
        opened = dataset()
        self.shape, self.dtype, self._fill = opened.shape, opened.dtype, fill_value(opened)
        self._tile_cells = math.prod(chunks or opened.chunks or self.shape)
        self.read_cost = max([SLOW_CODEC if chunks else UNCOMPRESSED, *(file.read_cost for file in files)])

    def read(self, box: Box, scratch: Scratch, slot: str) -> Array:
        out = scratch.take(slot, box_shape(box), self.dtype)
        out[...] = self._fill  # HDF5 leaves unwritten cells untouched when the fill time is "never"
        try:
            if out.size:
                self.dataset().read_direct(out, box)
        except EmstreamError:
            raise
        except LIBRARY_ERRORS as error:
            raise unreadable(self.name, error) from None
        return out

    def read_bytes(self, cells: int) -> int:
        decoding = 3 * self._tile_cells * self.dtype.itemsize if self.chunks else 0
        selections = _SELECTION_BYTES * (cells // max(1, self._tile_cells) + 1)
        return cells * self.dtype.itemsize + decoding + selections + _CONVERSION_BYTES

    def fingerprint(self) -> str:
        if not self.files:
            return ArrayGrid(self.dataset()).fingerprint()
        return digest([file.stamp() for file in self.files], self.shape, self.dtype.str)


class RawChunkGrid(ChunkedGrid):
    """Reads stored chunks from `file` and decodes them on the calling thread."""

    def __init__(self, library: LibraryGrid, file: ByteFile) -> None:
        dataset = library.dataset()
        super().__init__(library.name, dataset.shape, dataset.dtype, dataset.chunks, codec_names(dataset))
        self._library, self._file = library, file
        self._counts = chunk_counts(self.shape, self.tile)
        self._index: Handle[Array] = Handle()
        # Some versions of HDF5 list wrong addresses after a user block, or wrong places when a later axis can grow.
        listable = hasattr(dataset.id, "chunk_iter") and not dataset.file.userblock_size
        self._indexed = listable and None not in dataset.maxshape[1:] and math.prod(self._counts) <= MAX_INDEXED_CHUNKS
        if not self._indexed:
            self.chunks = self.tile
        self.read_cost = max(self.read_cost, file.read_cost)

    @staticmethod
    def supports(dataset: h5py.Dataset) -> bool:
        by_cell = all(number != _SHUFFLE or sizes == (dataset.dtype.itemsize,) for number, sizes in filters(dataset))
        return bool(dataset.chunks) and by_cell and has_plain_type(dataset) and can_decode(codec_names(dataset))

    def locate(self, spans: Sequence[range]) -> Generator[Chunk, None, None]:
        for place in places(spans):
            extent, skipped = self._look_up(place) if self._indexed else self._fetch(place)
            if extent and self.codecs and extent.size == self._tile_bytes and self._is_edge(place):
                extent = None  # a writer may leave edge chunks unfiltered, and only HDF5 knows whether this one did
            yield Chunk(place, extent, [codec for step, codec in enumerate(self.codecs) if not skipped >> step & 1])

    def read_absent(self, box: Box, out: Array) -> None:
        out[...] = self._library.read(box, Scratch(), "absent")

    def read_bytes(self, cells: int) -> int:
        fetched = 0 if self._indexed else self._packed_bytes
        return super().read_bytes(cells) + fetched + self._file.transfer_bytes

    def fingerprint(self) -> str:
        return self._library.fingerprint()

    def prefetch(self, box: Box) -> None:
        if self._indexed:
            super().prefetch(box)

    def _is_edge(self, place: Index) -> bool:
        return any((number + 1) * step > size for number, step, size in zip(place, self.tile, self.shape, strict=True))

    def _look_up(self, place: Index) -> tuple[Extent | None, int]:
        offset, size, skipped = self._index.get(self._list_chunks)[place].item()
        return Extent(self._file, offset, size) if size else None, skipped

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

        try:
            self._library.dataset().id.chunk_iter(note)
        except EmstreamError:
            raise
        except (*LIBRARY_ERRORS, IndexError, OverflowError) as error:
            raise unreadable(self.name, error) from None
        return index


def unreadable(name: str, error: Exception) -> InputError:
    return InputError(
        f"{name} has a corrupt chunk or index ({error}). Restore the file from a copy, or write it again."
    )
