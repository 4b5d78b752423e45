"""A one-time copy into row order, for matrices whose stored layout makes a block of rows too large to read."""

import itertools
import math
import operator
from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from emstream.arrays import Array, Matrix, Scratch, divide_up
from emstream.errors import InputError
from emstream.options import named
from emstream.sources.decoding.raw import RawGrid
from emstream.sources.decoding.temporary import TemporaryFile, free_bytes, no_room_in, report_progress, scratch_folder
from emstream.sources.dense import DenseSource
from emstream.sources.grid import box_shape
from emstream.sources.layout import Box, Layout
from emstream.sources.source import Source, SourceView
from emstream.sources.sparse import Compressed, SparseSource, runs
from emstream.text import format_bytes

_AMPLE_BYTES = 2**28  # larger tiles are no faster
_FEWEST_CELLS = 2**12  # in a tile that cuts through chunks; with fewer, they would be decoded over and over
_COPIES_OF_STRIP = 3  # of sparse columns while they are gathered: apart, stacked and transposed
_READING_SHARE = 0.8  # of a copy's time, roughly; the rest puts what was read in order
_POINTER = np.dtype(np.int64)


class StagedSource(SourceView):
    """Reads the copy, and answers everything else for the original."""

    def __init__(self, original: Source, copy: Source, file: TemporaryFile) -> None:
        super().__init__(original)
        self._copy = copy
        self._file = file
        self.dtype = copy.dtype
        self.storage = replace(copy.storage, description=f"{original.storage.description}, copied into row order")

    def read(self, rows: slice, columns: slice, scratch: Scratch) -> Matrix:
        return self._copy.read(rows, columns, scratch)

    def read_bytes(self, rows: int, columns: int) -> int:
        return self._copy.read_bytes(rows, columns)

    def locate(self, rows: slice) -> Any:
        return self._copy.locate(rows)

    def prefetch(self, rows: slice) -> None:
        self._copy.prefetch(rows)

    def close(self) -> None:
        self.viewed.close()
        self._file.close()


def restage(source: Source, budget: int, run: Callable[[Callable[[], Source]], Source] = operator.call) -> Source:
    """The same matrix in a temporary file that is cheap to read by rows, copied within `budget` bytes of memory.

    `run` makes the call that copies, here or on a worker.
    """
    tile = _tile(_Cells(source), budget)
    file = TemporaryFile()
    try:
        if (needed := _disk_bytes(source, tile[0])) > (free := free_bytes(scratch_folder())):
            shortage = f"that takes {format_bytes(needed)}, and {format_bytes(free)} is free"
            raise no_room_in(scratch_folder(), f"copy {source.name} into row order", shortage)
        copier = _copy_sparse if source.storage.sparse else _copy_dense
        _report(source, 0.0)
        copy = run(partial(copier, source, file, tile, budget))
    except BaseException:
        file.remove()
        raise
    _report(source, 1.0)
    return StagedSource(source, copy, file)


def _report(source: Source, fraction: float) -> None:
    report_progress(f"copying {source.name}", fraction)


class _Cells:
    """A source with its feature axes kept apart where it can, since a chunk of a map is no run of columns."""

    def __init__(self, source: Source) -> None:
        grid = source.as_grid()
        self.source, self._grid = source, grid if grid and grid.chunks and len(grid.shape) > 2 else None
        self.shape = self._grid.shape if self._grid else source.shape
        chunk = (self._grid and self._grid.chunks) or (source.storage.row_chunk, source.storage.column_chunk)
        self.chunk = tuple(map(min, chunk, self.shape))

    def read(self, box: Box, scratch: Scratch) -> Array:
        cells = (
            self._grid.read(box, scratch, "source.cells") if self._grid else self.source.read(box[0], box[1], scratch)
        )
        return np.asarray(cells, self.source.dtype)

    def read_bytes(self, tile: Sequence[int]) -> int:
        source, cells = self.source, math.prod(tile)
        if self._grid:
            return self._grid.read_bytes(cells) + cells * source.dtype.itemsize * (self._grid.dtype != source.dtype)
        return source.read_bytes(tile[0], tile[1]) + (32 * tile[0] if source.storage.sparse else 0)  # row pointers


def _tile(cells: _Cells, budget: int) -> tuple[int, ...]:
    """The box to read at once: whole chunks if they fit, as wide and then as tall as is useful."""
    tile = list(cells.chunk)
    while (cost := cells.read_bytes(tile)) > budget:
        if math.prod(tile) <= _FEWEST_CELLS:
            raise InputError(
                f"Reading {cells.source.name} ({cells.source.storage.description}) takes at least "
                f"{format_bytes(cost)}, but only {format_bytes(budget)} is left for it. "
                f"Raise {named('memory')}, or write it again in smaller chunks."
            )
        axis = next(axis for axis, size in enumerate(tile) if size > 1)
        tile[axis] = divide_up(tile[axis], 2)

    def fits(axis: int, size: int) -> bool:
        return cells.read_bytes([*tile[:axis], size, *tile[axis + 1 :]]) <= min(budget, max(cost, _AMPLE_BYTES))

    for axis in reversed(range(len(tile))) if tuple(tile) == cells.chunk else ():
        tile[axis] = _largest(tile[axis], cells.shape[axis], partial(fits, axis))
        if tile[axis] < cells.shape[axis]:
            break
    return tuple(tile)


def _largest(unit: int, limit: int, fits: Callable[[int], bool]) -> int:
    """The largest multiple of `unit`, cut off at `limit`, that fits. `unit` itself does."""
    multiples = range(2, divide_up(limit, unit) + 1)
    return min(limit, unit * (1 + bisect_left(multiples, True, key=lambda count: not fits(min(limit, count * unit)))))


def _disk_bytes(source: Source, height: int) -> int:
    if source.storage.nonzeros is None:
        return math.prod(source.shape) * source.dtype.itemsize
    values = source.storage.nonzeros * (source.dtype.itemsize + _index_type(source).itemsize)
    return values + values * height // source.shape[0] + (source.shape[0] + 1) * _POINTER.itemsize


def _spans(start: int, stop: int, step: int) -> Iterator[slice]:
    return (slice(first, min(stop, first + step)) for first in range(start, stop, step))


def _strips(shape: Sequence[int], tile: Sequence[int]) -> Iterator[tuple[Box, int]]:
    """Each tile's box of features, and how many features come before it."""
    before = 0
    for box in itertools.product(*(_spans(0, size, step) for size, step in zip(shape[1:], tile[1:], strict=True))):
        yield box, before
        before += math.prod(box_shape(box))


def _copy_dense(source: Source, file: TemporaryFile, tile: tuple[int, ...], budget: int) -> Source:
    """Strips of features are laid side by side within bands of rows, then each band is put in order where it lies.
    So every write is long, however narrow the strips."""
    cells, scratch = _Cells(source), Scratch()
    (n, p), dtype = source.shape, source.dtype
    band_rows = max(1, min(budget, _AMPLE_BYTES) // (2 * p * dtype.itemsize))

    def place(band: slice, before: int) -> int:
        return int((band.start * p + (band.stop - band.start) * before) * dtype.itemsize)

    for rows in _spans(0, n, tile[0]):
        for box, before in _strips(cells.shape, tile):
            _report(source, _READING_SHARE * place(rows, before) / place(slice(0, n), p))
            strip = cells.read((rows, *box), scratch)
            for band in _spans(rows.start, rows.stop, band_rows):
                file.write(strip[band.start - rows.start : band.stop - rows.start], place(band, before))
            del strip
    scratch = Scratch()
    for rows in _spans(0, n, tile[0]) if tile[1:] != cells.shape[1:] else ():
        for band in _spans(rows.start, rows.stop, band_rows):
            _report(source, _READING_SHARE + (1 - _READING_SHARE) * band.start / n)
            ordered = scratch.take("band", (band.stop - band.start, *cells.shape[1:]), dtype)
            for box, before in _strips(cells.shape, tile):
                strip = scratch.take("strip", (len(ordered), *box_shape(box)), dtype)
                file.read_into(strip, place(band, before))
                ordered[:, *box] = strip
            file.write(ordered, place(band, 0))
    return DenseSource(RawGrid(file, 0, (n, p), dtype), Layout.plain(n, p), name=source.name, format=source.format)


def _copy_sparse(source: Source, file: TemporaryFile, tile: tuple[int, ...], budget: int) -> Source:
    (n, p), (height, width) = source.shape, tile
    copy = _CsrWriter(source, file, 0, (n, p), source.storage.nonzeros or 0)
    for rows in _spans(0, n, height):
        _report(source, rows.start / n)
        if width == p:
            copy.append(source.read(rows, slice(0, p), Scratch()))
            continue
        spill = TemporaryFile(str(Path(file.name).parents[1]))
        try:
            _merge_strips(source, rows, width, spill, copy, budget)
        finally:
            spill.remove()
    return copy.written()


def _merge_strips(
    source: Source, rows: slice, width: int, spill: TemporaryFile, copy: "_CsrWriter", budget: int
) -> None:
    """Spill each strip of columns as CSR, then join the strips a run of rows at a time."""
    import scipy.sparse

    strips, offset, pointers = [], 0, np.zeros(rows.stop - rows.start + 1, _POINTER)
    spare = min(budget, _AMPLE_BYTES) - source.read_bytes(rows.stop - rows.start, width) // 2
    for tile in _sparse_strips(source, rows, width, spare // (_COPIES_OF_STRIP * (source.dtype.itemsize + 4))):
        writer = _CsrWriter(source, spill, offset, tile.shape, tile.nnz)
        writer.append(tile)
        pointers += tile.indptr
        del tile
        strips.append(writer.written())
        offset = writer.end
    room = min(budget, _AMPLE_BYTES) // 6  # the strips' parts, SciPy's joined copies of them, and the result
    for band in _spans(0, len(pointers) - 1, max(1, room // (8 * len(strips)))):
        for run in runs(pointers[band.start : band.stop + 1], room // (source.dtype.itemsize + 8)):
            part = slice(band.start + run.start, band.start + run.stop)
            parts = [strip.read(part, slice(0, strip.shape[1]), Scratch()) for strip in strips]
            copy.append(scipy.sparse.hstack(parts, format="csr"))


def _sparse_strips(source: Source, rows: slice, width: int, most: int) -> Iterator[Matrix]:
    """These rows as CSR, in strips of up to `most` values, or of one read if that holds more.

    `width` suits the fullest columns. Others are gathered, since every strip costs a pointer for each row.
    """
    import scipy.sparse

    n, p = source.shape
    gathered: list[Matrix] = []  # features by samples
    values = 0

    def strip() -> Matrix:
        stacked = scipy.sparse.vstack(gathered, format="csr")
        gathered.clear()
        return stacked.T.tocsr()

    for columns in _spans(0, p, width):
        _report(source, (rows.start + _READING_SHARE * (rows.stop - rows.start) * columns.start / p) / n)
        features = source.read_transposed(columns, Scratch())
        if features is None:
            features = source.read(rows, columns, Scratch()).T.tocsr()
        elif rows != slice(0, n):
            features = features[:, rows]
        if gathered and values + features.nnz > most:
            yield strip()
            values = 0
        gathered.append(features)
        values += features.nnz
        del features
    yield strip()


def _index_type(source: Source) -> np.dtype[np.signedinteger]:
    return np.dtype(np.int32 if source.shape[1] < 2**31 else np.int64)


class _CsrWriter:
    """Pointers, indices and values, one after another from `offset`, with room for `capacity` values."""

    def __init__(self, source: Source, file: TemporaryFile, offset: int, shape: tuple[int, int], capacity: int) -> None:
        self._source, self._file, self._shape = source, file, shape
        self._indptr = RawGrid(file, offset, (shape[0] + 1,), _POINTER)
        self._indices = RawGrid(file, self._indptr.end, (capacity,), _index_type(source))
        self._data = RawGrid(file, self._indices.end, (capacity,), source.dtype)
        self.end = self._data.end
        self._rows = self._values = 0

    def append(self, matrix: Matrix) -> None:
        self._write(self._indptr, self._rows, matrix.indptr.astype(_POINTER) + self._values)
        self._write(self._indices, self._values, matrix.indices[: matrix.nnz])
        self._write(self._data, self._values, matrix.data[: matrix.nnz])
        self._rows += matrix.shape[0]
        self._values += matrix.nnz

    def written(self) -> Source:
        stored = Compressed(self._data, self._indices, self._indptr, 0)
        return SparseSource(stored, Layout.plain(*self._shape), name=self._source.name, format=self._source.format)

    def _write(self, grid: RawGrid, start: int, values: Array) -> None:
        self._file.write(values.astype(grid.dtype, copy=False), grid.offset + start * grid.dtype.itemsize)
