"""A compressed sparse matrix in three stored arrays, read as CSR. Zeros that are not stored are data."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from emstream.arrays import Array, Matrix, Scratch, divide_up
from emstream.errors import InputError
from emstream.sources.dense import matrix_shape, readable_dtype
from emstream.sources.grid import Grid, digest
from emstream.sources.layout import Layout
from emstream.sources.source import Source, Storage

_SCANNED_LINES = 2**16
_SCANNED_VALUES = 2**18
_MILESTONES = 1024


class Compressed(NamedTuple):
    """A line is a row of a CSR matrix (`axis` 0) or a column of a CSC one (`axis` 1)."""

    data: Grid
    indices: Grid
    indptr: Grid
    axis: int
    kept: Array | None = None  # whether each place along a line is read, if not all are


class SparseSource(Source):
    """Reads give sorted indices without duplicates. When lines are features, any read scans all of its columns."""

    def __init__(self, stored: Compressed, layout: Layout, *, name: str, format: str) -> None:
        if len(layout.sample_axes) != 1:
            raise InputError(f"{name} is a sparse matrix, so one of its two axes indexes samples. Name only that one.")
        self._stored = stored
        self._layout = layout
        self.name = name
        self.format = format
        self.shape = matrix_shape(layout, name)
        dtype = readable_dtype(stored.data.dtype, name)
        self.dtype = dtype if dtype.itemsize >= 4 else np.dtype(np.float32)  # narrow sums of duplicates would overflow
        self._by_row = layout.sample_axes == (stored.axis,)
        self._lines, self._width = self.shape if self._by_row else self.shape[::-1]
        self._stored_width = self._width if stored.kept is None else len(stored.kept)
        self._step = divide_up(self._lines, _MILESTONES)
        self._longest, self._milestones = self._survey()
        self.storage = self._storage()

    @property
    def layout(self) -> Layout:
        return self._layout

    def read(self, rows: slice, columns: slice, scratch: Scratch) -> Matrix:
        import scipy.sparse

        lines, across = (rows, columns) if self._by_row else (columns, rows)
        if across.stop - across.start == self._width or lines.start == lines.stop:
            matrix = self._read_lines(lines, scratch)
            if lines.start == lines.stop:
                matrix = matrix[:, across]
        else:
            parts = [self._read_lines(part, scratch)[:, across] for part in self._scan(lines)]
            matrix = scipy.sparse.vstack(parts, format="csr")
        return matrix if self._by_row else matrix.T.tocsr()

    def read_bytes(self, rows: int, columns: int) -> int:
        lines, across = (rows, columns) if self._by_row else (columns, rows)
        values = self._most_values(lines)
        if across == self._width:
            reading = self._reading_bytes(lines, values)
            copies = 0 if self._by_row else 2
        else:
            scanned = min(values, max(_SCANNED_VALUES, self._longest))
            reading = self._reading_bytes(lines, scanned)
            copies = 4
            values = min(values, rows * columns)
        # Copies count the previous result, which the caller still holds.
        return reading + copies * (values * (self.dtype.itemsize + self._index_type(values).itemsize) + 8 * rows)

    def fingerprint(self) -> str:
        stored = self._stored
        selection = [] if stored.kept is None else [np.packbits(stored.kept).tobytes()]
        arrays = (stored.data, stored.indices, stored.indptr)
        return digest([grid.fingerprint() for grid in arrays], self.shape, *selection)

    def prefetch(self, rows: slice) -> None:
        if self._by_row:
            pointers = self._pointers(rows, Scratch())
            for grid in (self._stored.data, self._stored.indices):
                grid.prefetch((slice(int(pointers[0]), int(pointers[-1])),))

    def _read_lines(self, lines: slice, scratch: Scratch) -> Matrix:
        pointers = self._pointers(lines, scratch)
        span = (slice(int(pointers[0]), int(pointers[-1])),)
        index_type = self._index_type(span[0].stop - span[0].start)
        indices = self._stored.indices.read(span, scratch, "source.indices")
        # SciPy's kernels trust their indices. Seen as unsigned, a negative one is too large as well.
        unsigned = indices.view(indices.dtype.str.replace("i", "u"))
        if indices.size and unsigned.max() >= min(self._stored_width, np.iinfo(indices.dtype).max + 1):
            raise self._corrupt("an index lies outside the matrix")
        matrix = csr(
            _as_type(self._stored.data.read(span, scratch, "source.data"), self.dtype, scratch, "source.cast_data"),
            _as_type(indices, index_type, scratch, "source.cast_indices"),
            (pointers - pointers[0]).astype(index_type),
            self._stored_width,
        )
        matrix.sum_duplicates()  # one quick scan when the indices already ascend
        return matrix if self._stored.kept is None else matrix[:, self._stored.kept]

    def _pointers(self, lines: slice, scratch: Scratch) -> Array:
        box = (slice(lines.start, lines.stop + 1),)
        pointers = self._stored.indptr.read(box, scratch, "source.indptr").astype(np.int64)
        stored = min(self._stored.data.shape[0], self._stored.indices.shape[0])
        if pointers[0] < 0 or pointers[-1] > stored or (pointers[1:] < pointers[:-1]).any():
            raise self._corrupt("its index pointers fall, or point beyond its values")
        return pointers

    def _scan(self, lines: slice) -> Iterator[slice]:
        """Runs of lines that hold a bounded number of values."""
        for start in range(lines.start, lines.stop, _SCANNED_LINES):
            pointers = self._pointers(slice(start, min(lines.stop, start + _SCANNED_LINES)), Scratch())
            yield from (slice(start + run.start, start + run.stop) for run in runs(pointers, _SCANNED_VALUES))

    def _survey(self) -> tuple[int, Array]:
        """The longest line, and the pointer at every `_step` lines: enough to bound the values in any run of lines."""
        data, indices, indptr, *_ = self._stored
        if indptr.shape != (self._lines + 1,) or len(data.shape) != 1 or len(indices.shape) != 1:
            raise self._corrupt("the sizes of its arrays do not match its shape")
        if indices.dtype.kind not in "iu" or indptr.dtype.kind not in "iu":
            raise self._corrupt("its indices are not integers")
        longest = 0
        milestones = []
        scratch = Scratch()
        for start in range(0, self._lines, _SCANNED_LINES):
            pointers = self._pointers(slice(start, min(self._lines, start + _SCANNED_LINES)), scratch)
            longest = max(longest, int(np.diff(pointers).max()))
            milestones += pointers[-start % self._step : -1 : self._step].tolist()
        if milestones[0]:
            raise self._corrupt("its index pointers do not start at zero")
        return longest, np.array([*milestones, pointers[-1]])

    def _storage(self) -> Storage:
        data, indices, *_ = self._stored
        nonzeros = int(self._milestones[-1])
        # Lines do not end where chunks do; a read of about a chunk's worth wastes at most the two at its ends.
        chunk = max((grid.chunks or (0,))[0] for grid in (data, indices))
        lines = min(self._lines, max(1, math.ceil(chunk * self._lines / max(1, nonzeros))))
        row_chunk, column_chunk = (lines, self._width) if self._by_row else (self._width, lines)
        description = f"{'CSR' if self._by_row else 'CSC'}, {data.description}"
        return Storage(row_chunk, column_chunk, max(data.read_cost, indices.read_cost), nonzeros, description)

    def _most_values(self, lines: int) -> int:
        reach = min(divide_up(lines, self._step) + 1, len(self._milestones) - 1)
        return min(lines * self._longest, int((self._milestones[reach:] - self._milestones[:-reach]).max()))

    def _reading_bytes(self, lines: int, values: int) -> int:
        data, indices, indptr, *_ = self._stored
        types = ((data, self.dtype), (indices, self._index_type(values)))
        casts = sum(values * dtype.itemsize for grid, dtype in types if grid.dtype != dtype)
        if self._stored.kept is not None:  # the selection, and the previous one that the caller still holds
            casts += 2 * values * (self.dtype.itemsize + self._index_type(values).itemsize)
        sorting = 16 * self._longest
        return (
            data.read_bytes(values)
            + indices.read_bytes(values)
            + indptr.read_bytes(lines + 1)
            + casts
            + sorting
            + 32 * lines
        )

    def _index_type(self, values: int) -> np.dtype[Any]:
        return np.dtype(np.int32 if max(values, *self.shape) < 2**31 else np.int64)

    def _corrupt(self, reason: str) -> InputError:
        return InputError(f"The sparse matrix {self.name} is corrupt: {reason}. Restore it, or write it again.")


def csr(data: Array, indices: Array, indptr: Array, width: int) -> Matrix:
    """A CSR array over these very buffers. SciPy would copy any array that is a small view of a larger one."""
    import scipy.sparse

    data, indices = (np.frombuffer(part.data, part.dtype) for part in (data, indices))
    matrix = scipy.sparse.csr_array((len(indptr) - 1, width), dtype=data.dtype)
    matrix.data = data
    matrix.indices = indices
    matrix.indptr = indptr
    return matrix


def runs(pointers: Array, values: int) -> Iterator[slice]:
    """Consecutive runs of lines, each a single line or at most so many values."""
    start = 0
    while start < len(pointers) - 1:
        stop = max(start + 1, int(np.searchsorted(pointers, pointers[start] + values, "right")) - 1)
        yield slice(start, stop)
        start = stop


def _as_type(values: Array, dtype: np.dtype[Any], scratch: Scratch, slot: str) -> Array:
    if values.dtype == dtype and values.flags.carray:
        return values
    cast = scratch.take(slot, values.shape, dtype)
    np.copyto(cast, values, casting="unsafe")
    return cast
