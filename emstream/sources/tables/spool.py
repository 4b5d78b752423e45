"""Where a parsed table is kept: its numbers as a binary matrix, and its text beside them."""

import math
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from emstream.arrays import Array
from emstream.sources.decoding.temporary import BorrowedFile, TemporaryFile
from emstream.sources.layout import Box
from emstream.sources.objects.values import text_array
from emstream.sources.tables.cells import Cells

_CELLS_AT_ONCE = 2**18


class Spool:
    """Bytes that stay in memory up to a limit, and beyond it go to a temporary file. It holds no handle."""

    def __init__(self, limit: int) -> None:
        self.limit = limit
        self._bytes = bytearray()
        self._file: TemporaryFile | None = None

    @property
    def in_memory(self) -> bool:
        return self._file is None

    def borrowed(self) -> BorrowedFile | None:
        """The file for someone else to read, if there is one."""
        return None if self._file is None else BorrowedFile(self._file.name)

    def write(self, pieces: Array, offset: int, stride: int = 0) -> None:
        """Store each row of `pieces`, `stride` bytes after the one before."""
        end = offset + stride * (len(pieces) - 1) + pieces[0].nbytes
        if self._file is None and end > self.limit:
            self._file, held, self._bytes = TemporaryFile(), self._bytes, bytearray()
            self.write(np.frombuffer(held, np.uint8)[None], 0)
        if self._file is None:
            self._bytes.extend(bytes(max(0, end - len(self._bytes))))
            self._view(pieces, offset, stride)[...] = pieces
            return
        for index, piece in enumerate(pieces):
            self._file.write(piece, offset + index * stride)

    def read(self, pieces: Array, offset: int, stride: int = 0) -> None:
        """Fill each row of `pieces`, from `stride` bytes after the one before."""
        if self._file is None:
            pieces[...] = self._view(pieces, offset, stride)
            return
        with closing(BorrowedFile(self._file.name)) as file:
            for index, piece in enumerate(pieces):
                file.read_into(piece, offset + index * stride)

    def _view(self, pieces: Array, offset: int, stride: int) -> Array:
        return np.ndarray(pieces.shape, pieces.dtype, self._bytes, offset, (stride, pieces.itemsize))


class SpooledMatrix:
    """A row-major matrix that grows by rows."""

    def __init__(self, width: int, dtype: DTypeLike, limit: int, height: int = 0) -> None:
        self.height, self.width, self.dtype = height, width, np.dtype(dtype)
        self.spool = Spool(limit)

    @property
    def shape(self) -> tuple[int, int]:
        return self.height, self.width

    def __getitem__(self, box: Box) -> Array:
        return self.read(box[0], box[1])

    def append(self, rows: Array) -> None:
        self.write(self.height, 0, rows)
        self.height += len(rows)

    def write(self, row: int, column: int, cells: Array) -> None:
        if cells.size:
            self.spool.write(*self._placed(row, column, np.ascontiguousarray(cells, self.dtype)))

    def read(self, rows: slice, columns: slice, out: Array | None = None) -> Array:
        if out is None:
            out = np.empty((rows.stop - rows.start, columns.stop - columns.start), self.dtype)
        if out.size:
            self.spool.read(*self._placed(rows.start, columns.start, out))
        return out

    def column(self, index: int, rows: slice) -> Array:
        if self.width > 2**10:
            return self.read(rows, slice(index, index + 1))[:, 0]
        parts = [self.read(band, slice(0, self.width))[:, index].copy() for band in self.bands(rows)]
        return np.concatenate([np.empty(0, self.dtype), *parts])

    def bands(self, rows: slice) -> Iterator[slice]:
        return _spans(rows.start, rows.stop, max(1, _CELLS_AT_ONCE // max(1, self.width)))

    def with_columns(self, columns: Array) -> "SpooledMatrix":
        if len(columns) == self.width:
            return self
        chosen = SpooledMatrix(len(columns), self.dtype, self.spool.limit)
        for band in self.bands(slice(0, self.height)):
            chosen.append(self.read(band, slice(0, self.width))[:, columns])
        return chosen

    def transposed(self) -> "SpooledMatrix":
        """Copied in tiles that are as square as the shape allows, which needs the fewest reads and writes."""
        across = min(self.width, _CELLS_AT_ONCE // min(self.height, math.isqrt(_CELLS_AT_ONCE)))
        result = SpooledMatrix(self.height, self.dtype, self.spool.limit, self.width)
        for columns in _spans(0, self.width, across):
            for rows in _spans(0, self.height, _CELLS_AT_ONCE // across):
                result.write(columns.start, rows.start, self.read(rows, columns).T)
        return result

    def _placed(self, row: int, column: int, cells: Array) -> tuple[Array, int, int]:
        pieces = cells.reshape(1, -1) if cells.shape[1] == self.width else cells
        return pieces, (row * self.width + column) * self.dtype.itemsize, self.width * self.dtype.itemsize


class SpooledText:
    """Columns of text that grow by rows: their bytes, and where each cell ends. `tidy` maps a cell as it is read."""

    def __init__(self, width: int, limit: int, tidy: Callable[[str], str] = str) -> None:
        self._tidy = tidy
        self.ends = SpooledMatrix(width, np.int64, limit)
        self._bytes, self._size = Spool(limit), 0

    def append(self, cells: Cells) -> None:
        if not len(cells):
            return
        offsets = np.frombuffer(cells.buffers()[1], np.int64)[cells.offset : cells.offset + len(cells) + 1]
        self.ends.append((offsets[1:] - offsets[0] + self._size).reshape(-1, self.ends.width))
        if size := int(offsets[-1] - offsets[0]):
            self._bytes.write(np.frombuffer(cells.buffers()[2], np.uint8, size, offsets[0])[None], self._size)
            self._size += size

    def column(self, index: int, rows: slice) -> Array:
        width, texts = self.ends.width, list[str]()
        for band in self.ends.bands(rows):
            ends = self.ends.read(slice(max(0, band.start - 1), band.stop), slice(0, width)).ravel()
            bounds = ends[width - 1 :] if band.start else np.concatenate([[0], ends])
            stored = np.empty((1, bounds[-1] - bounds[0]), np.uint8)
            self._bytes.read(stored, int(bounds[0]))
            raw, bounds = stored.tobytes(), bounds - bounds[0]
            spans = zip(bounds[index:-1:width].tolist(), bounds[index + 1 :: width].tolist(), strict=True)
            texts += [self._tidy(raw[start:stop].decode(errors="replace")) for start, stop in spans]
        return text_array(texts)


@dataclass(frozen=True)
class Column:
    """One column, as a vector."""

    columns: SpooledMatrix | SpooledText
    index: int
    size: int

    def __len__(self) -> int:
        return self.size

    def __getitem__(self, rows: slice, /) -> Array:
        start, stop, _ = rows.indices(self.size)
        return self.columns.column(self.index, slice(start, max(start, stop)))


@dataclass(frozen=True)
class Row:
    """One row, as a vector."""

    matrix: SpooledMatrix
    index: int

    def __len__(self) -> int:
        return self.matrix.width

    def __getitem__(self, columns: slice, /) -> Array:
        start, stop, _ = columns.indices(len(self))
        values: Array = self.matrix.read(slice(self.index, self.index + 1), slice(start, max(start, stop)))[0]
        return values


def _spans(start: int, stop: int, step: int) -> Iterator[slice]:
    return (slice(first, min(first + step, stop)) for first in range(start, stop, step))
