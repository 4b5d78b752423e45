"""Spans of a matrix in a scratch file. Any number of threads may put and get at once."""

import math
import threading
from abc import ABC, abstractmethod
from bisect import bisect_left, bisect_right
from typing import Any, NamedTuple

import numpy as np

from emstream.arrays import Array, Matrix, Scratch
from emstream.sources.decoding.files import Extent
from emstream.sources.decoding.raw import read_box
from emstream.sources.decoding.temporary import TemporaryFile
from emstream.sources.sparse import csr

_POINTER = np.dtype(np.int64)


class _Piece(NamedTuple):
    """A span that is held, and where in the file it begins."""

    start: int
    stop: int
    offset: int
    values: int = 0  # that a sparse piece stores


class Shelf(ABC):
    """Holds spans that are like `first`. Results go into the buffers that the source's own read would fill."""

    def __init__(self, file: TemporaryFile, first: Matrix) -> None:
        self._file = file
        self._shape: tuple[int, int] = first.shape
        self._dtype: np.dtype[Any] = first.dtype
        self._pieces: list[_Piece] = []  # in order, and apart
        self._lock = threading.RLock()

    def missing(self, span: slice) -> list[slice]:
        """The parts of the span that are not held."""
        parts, position = [], span.start
        for piece in (*self._within(span), _Piece(span.stop, span.stop, 0)):
            if position < piece.start:
                parts.append(slice(position, piece.start))
            position = piece.stop
        return parts

    def put(self, span: slice, cells: Matrix) -> None:
        """Readers see a span only once all of it is written."""
        piece = self._write(span, cells)
        with self._lock:
            if not self._within(span):
                self._insert(bisect_left(self._pieces, piece), piece)

    @abstractmethod
    def get(self, span: slice, scratch: Scratch) -> Matrix:
        """A span of which nothing is missing."""

    @abstractmethod
    def _write(self, span: slice, cells: Matrix) -> _Piece: ...

    def _insert(self, place: int, piece: _Piece) -> None:
        self._pieces.insert(place, piece)

    def _within(self, span: slice) -> list[_Piece]:
        with self._lock:
            first = bisect_right(self._pieces, span.start, key=lambda piece: piece.stop)
            return self._pieces[first : bisect_left(self._pieces, span.stop, key=lambda piece: piece.start)]


class RowShelf(Shelf):
    """Dense rows, each at its place in a contiguous matrix. The holes between them take no room on disk."""

    def get(self, span: slice, scratch: Scratch, columns: slice | None = None) -> Array:
        """Whole rows, or these columns of them."""
        columns = columns or slice(0, self._shape[1])
        out = scratch.take("source.cells", (span.stop - span.start, columns.stop - columns.start), self._dtype)
        read_box(self._file, 0, (span.stop, self._shape[1]), self._row_bytes, (span, columns), out, scratch)
        return out

    def extent(self, span: slice) -> Extent:
        """Where the rows lie."""
        return Extent(self._file, span.start * self._row_bytes, (span.stop - span.start) * self._row_bytes)

    @property
    def _row_bytes(self) -> int:
        return self._shape[1] * self._dtype.itemsize

    def _write(self, span: slice, cells: Array) -> _Piece:
        self._file.write(cells, offset := span.start * self._row_bytes)
        return _Piece(span.start, span.stop, offset)

    def _insert(self, place: int, piece: _Piece) -> None:
        """Neighbours merge, so that the list stays short however many rows there are."""
        pieces = self._pieces
        if place < len(pieces) and pieces[place].start == piece.stop:
            piece = piece._replace(stop=pieces.pop(place).stop)
        if place and pieces[place - 1].stop == piece.start:
            pieces[place - 1] = pieces[place - 1]._replace(stop=piece.stop)
        else:
            pieces.insert(place, piece)


class StripShelf(Shelf):
    """All rows of some columns. Each strip lies as it was read, so that it comes back in one read."""

    def get(self, span: slice, scratch: Scratch, rows: slice | None = None) -> Array:
        """Whole columns, or these rows of them."""
        rows = rows or slice(0, self._shape[0])
        out = scratch.take("source.cells", (rows.stop - rows.start, span.stop - span.start), self._dtype)
        for piece in self._within(span):
            start, stop = max(span.start, piece.start), min(span.stop, piece.stop)
            shape = (self._shape[0], piece.stop - piece.start)
            box = (rows, slice(start - piece.start, stop - piece.start))
            target = out[:, start - span.start : stop - span.start]
            read_box(self._file, piece.offset, shape, shape[1] * self._dtype.itemsize, box, target, scratch)
        return out

    def _write(self, span: slice, cells: Array) -> _Piece:
        self._file.write(cells, offset := span.start * self._shape[0] * self._dtype.itemsize)
        return _Piece(span.start, span.stop, offset)


class SparseShelf(Shelf):
    """Rows of a CSR matrix. Each piece is its pointers, indices and values, and follows the last that was written."""

    def __init__(self, file: TemporaryFile, first: Matrix) -> None:
        super().__init__(file, first)
        self._index = np.dtype(np.int32 if first.shape[1] < 2**31 else np.int64)
        self._end = 0

    def get(self, span: slice, scratch: Scratch) -> Matrix:
        pieces = self._within(span)
        pointers = [self._pointers(piece, span) for piece in pieces]
        indptr = np.cumsum(np.concatenate([[0], *map(np.diff, pointers)]))
        indices = scratch.take("source.indices", (int(indptr[-1]),), self._index)
        data = scratch.take("source.data", indices.shape, self._dtype)
        filled = 0
        for piece, own in zip(pieces, pointers, strict=True):
            first, count = int(own[0]), int(own[-1] - own[0])
            for array, offset in zip((indices, data), self._offsets(piece), strict=True):
                self._file.read_into(array[filled : filled + count], offset + first * array.itemsize)
            filled += count
        index = np.promote_types(self._index, np.int32 if max(filled, len(indptr)) < 2**31 else np.int64)
        return csr(data, indices.astype(index, copy=False), indptr.astype(index), self._shape[1])

    def _pointers(self, piece: _Piece, span: slice) -> Array:
        start, stop = max(span.start, piece.start), min(span.stop, piece.stop)
        pointers = np.empty(stop - start + 1, _POINTER)
        self._file.read_into(pointers, piece.offset + (start - piece.start) * _POINTER.itemsize)
        return pointers

    def _offsets(self, piece: _Piece) -> tuple[int, int]:
        """Of the indices, and of the values."""
        indices = piece.offset + (piece.stop - piece.start + 1) * _POINTER.itemsize
        return indices, indices + piece.values * self._index.itemsize

    def _write(self, span: slice, cells: Matrix) -> _Piece:
        with self._lock:
            piece = _Piece(span.start, span.stop, self._end, cells.nnz)
            indices, data = self._offsets(piece)
            self._end = data + piece.values * self._dtype.itemsize
        self._file.write(cells.indptr.astype(_POINTER), piece.offset)
        self._file.write(cells.indices[: piece.values].astype(self._index, copy=False), indices)
        self._file.write(cells.data[: piece.values], data)
        return piece


def bytes_of(shape: tuple[int, int], dtype: np.dtype[Any], nonzeros: int | None) -> int:
    """What a matrix takes on a shelf."""
    if nonzeros is None:
        return math.prod(shape) * dtype.itemsize
    return nonzeros * (dtype.itemsize + (4 if shape[1] < 2**31 else 8)) + shape[0] * _POINTER.itemsize
