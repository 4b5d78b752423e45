"""Some of a source's columns, in any order."""

from dataclasses import replace

import numpy as np

from emstream.arrays import Array, Matrix, Scratch, is_sparse
from emstream.sources.grid import digest
from emstream.sources.positions import span_of
from emstream.sources.source import Source, SourceView, fingerprint_of


class PickedColumns(SourceView):
    """Only the cells: a subclass says what the layout then is.

    A negative column is absent, and reads as a gap; in a sparse matrix, as zero. `flipped` columns read as 2 - g.
    """

    def __init__(self, viewed: Source, columns: Array, flipped: Array | None = None) -> None:
        super().__init__(viewed)
        self.columns = columns
        self._flipped = flipped if flipped is not None and flipped.any() else None
        self._ascends = bool((np.diff(columns) > 0).all()) and bool(columns[0] >= 0)
        self.shape = (viewed.shape[0], len(columns))
        if columns.min() < 0 and not viewed.storage.sparse:
            self.dtype = np.result_type(viewed.dtype, np.float32)
        by_feature = viewed.storage.by_feature and self._ascends and self._flipped is None
        column_chunk = min(viewed.storage.column_chunk, len(columns)) if self._ascends else len(columns)
        self.storage = replace(viewed.storage, column_chunk=column_chunk, by_feature=by_feature)

    def read(self, rows: slice, columns: slice, scratch: Scratch) -> Matrix:
        wanted = self.columns[columns]
        present = wanted >= 0
        span = span_of(wanted[present]) if present.any() else slice(0, 1)
        cells = self.viewed.read(rows, span, scratch)
        if is_sparse(cells):
            return _spread(cells[:, wanted[present] - span.start].sorted_indices(), present)
        slot = f"picked.{self.depth}"
        picked = scratch.take(slot, (len(cells), len(wanted)), cells.dtype)
        np.take(cells, wanted - span.start, axis=1, out=picked, mode="clip")
        if picked.dtype != self.dtype:
            narrow, picked = picked, scratch.take(f"{slot}.float", picked.shape, self.dtype)
            picked[...] = narrow
        if self._flipped is not None:
            np.subtract(2, picked, out=picked, where=self._flipped[columns])
        if not present.all():
            picked[:, ~present] = np.nan
        return picked

    def read_transposed(self, columns: slice, scratch: Scratch) -> Matrix | None:
        wanted = self.columns[columns]
        cells = self.viewed.read_transposed(span_of(wanted), scratch) if self.storage.by_feature else None
        return None if cells is None else cells[wanted - wanted[0]]

    def read_bytes(self, rows: int, columns: int) -> int:
        width = self.viewed.shape[1]
        if self._ascends and 0 < columns < self.shape[1]:
            width = int((self.columns[columns - 1 :] - self.columns[: self.shape[1] - columns + 1]).max()) + 1
        stored = self.viewed.read_bytes(rows, width)
        if self.storage.sparse:
            return 2 * stored
        converted = 0 if self.dtype == self.viewed.dtype else self.viewed.dtype.itemsize
        return stored + rows * columns * (self.dtype.itemsize + converted)

    def fingerprint(self) -> str:
        flips = () if self._flipped is None else (self._flipped.tobytes(),)
        return digest(fingerprint_of(self.viewed), self.columns.tobytes(), *flips)


def _spread(matrix: Matrix, present: Array) -> Matrix:
    """A CSR matrix with empty columns put in where `present` is false."""
    if present.all():
        return matrix
    indices = np.flatnonzero(present).astype(matrix.indices.dtype)[matrix.indices]
    return type(matrix)((matrix.data, indices, matrix.indptr), shape=(matrix.shape[0], len(present)))
