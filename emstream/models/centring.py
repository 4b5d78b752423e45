"""A tile minus a shift, with its gaps set to zero. Sparse tiles stay sparse: their shift is implicit."""

from dataclasses import dataclass

import numpy as np

from emstream.arrays import Array, Matrix, Scratch, is_sparse
from emstream.engine.dataset import NotFinite, Tile
from emstream.models.compiled import sparse
from emstream.models.compiled.loading import enabled
from emstream.models.moments import ColumnSums, faint_columns

_FAR_SPREAD = 1e-4  # of a column's mean


@dataclass(frozen=True, eq=False)
class DenseCentred:
    cells: Array  # (rows, p), in the scratch
    observed: Array | None  # (rows, p) bool; None when the tile is complete
    weights: Array | None

    def times(self, vectors: Array) -> Array:
        """(rows, b) from (b, p)."""
        products: Array = self.cells @ vectors.T
        return products

    def combine(self, coefficients: Array) -> Array:
        """(b, p) weighted combinations of the rows, from (rows, b)."""
        combinations: Array = _weighted(coefficients, self.weights).T @ self.cells
        return combinations

    def column_sums(self) -> ColumnSums:
        cells, weights = self.cells, self.weights
        sums = self.combine(np.ones((len(cells), 1), cells.dtype))[0]
        if weights is None:
            squares = np.einsum("ij,ij->j", cells, cells)
        else:
            squares = np.einsum("i,ij,ij->j", weights.astype(cells.dtype), cells, cells)
        faint = faint_columns(squares, lambda columns: np.count_nonzero(cells[:, columns], axis=0) > 0)
        if self.observed is None:
            return ColumnSums(len(cells), len(cells) if weights is None else weights.sum(), sums, squares, faint=faint)
        occupied = self.observed.any(axis=1)
        rows = int(occupied.sum())
        absent = rows - self.observed.view(np.uint8).sum(axis=0, dtype=np.int32)
        if weights is None:
            return ColumnSums(rows, rows, sums, squares, absent, absent, faint)
        lost = np.einsum("i,ij->j", weights * occupied, ~self.observed)
        return ColumnSums(rows, weights[occupied].sum(), sums, squares, absent, lost, faint)


@dataclass(frozen=True, eq=False)
class SparseCentred:
    matrix: Matrix  # CSR; a gap holds its column's shift
    shift: Array  # what is still to be subtracted
    gaps: Array | None  # positions in matrix.data
    weights: Array | None

    def times(self, vectors: Array) -> Array:
        products: Array = self.matrix @ vectors.T - vectors @ self.shift
        return products

    def combine(self, coefficients: Array) -> Array:
        coefficients = _weighted(coefficients, self.weights)
        combinations: Array = self.matrix.T @ coefficients
        combinations -= np.outer(self.shift, coefficients.sum(axis=0, dtype=np.float64).astype(self.shift.dtype))
        return combinations.T

    def column_sums(self) -> ColumnSums:
        rows, p = self.matrix.shape
        shift = self.shift.astype(np.float64)
        weight = rows if self.weights is None else self.weights.sum()
        stored, stored_weight, sums, squares = self._stored_sums()
        zeros = np.where(stored < rows, weight - stored_weight, 0)
        sums = sums - zeros * shift
        squares = squares + zeros * shift**2
        faint = faint_columns(squares, lambda columns: sums[columns] != 0)
        if self.gaps is None:
            return ColumnSums(rows, weight, sums, squares, faint=faint)
        columns = self.matrix.indices[self.gaps]
        gap_rows = np.searchsorted(self.matrix.indptr, self.gaps, "right") - 1
        occupied = np.bincount(gap_rows, minlength=rows) < p
        weights = np.where(occupied, 1.0 if self.weights is None else self.weights, 0.0)
        absent = np.bincount(columns[occupied[gap_rows]], minlength=p)
        lost = np.bincount(columns, weights[gap_rows], p)
        return ColumnSums(int(occupied.sum()), weights.sum(), sums, squares, absent, lost, faint)

    def _stored_sums(self) -> Array:
        """(4, p): the count and weight of each column's stored values, their deviations from the shift, and squares."""
        if enabled() and sparse.suits(self.matrix):
            return sparse.stored_sums(self.matrix, self.shift, self.weights)
        columns = self.matrix.indices.astype(np.intp)
        each = None if self.weights is None else np.repeat(self.weights, np.diff(self.matrix.indptr))
        deviations = self.matrix.data - self.shift.astype(np.float64)[columns]
        weighted = deviations if each is None else deviations * each
        terms = (None, each, weighted, weighted * deviations)
        return np.array([np.bincount(columns, term, len(self.shift)) for term in terms])


def _weighted(coefficients: Array, weights: Array | None) -> Array:
    return coefficients if weights is None else coefficients * weights.astype(coefficients.dtype)[:, None]


def centre(tile: Tile, shift: Array, scratch: Scratch) -> DenseCentred | SparseCentred:
    """In the shift's type."""
    return centre_sparsely(tile, shift) if is_sparse(tile.values) else centre_densely(tile, shift, scratch)


def centre_sparsely(tile: Tile, shift: Array) -> SparseCentred:
    values = tile.values
    cells = values.data.astype(shift.dtype, copy=False)
    gaps = None
    if values.dtype.kind == "f" and not np.isfinite(cells).all():
        if np.isinf(cells).any():
            raise NotFinite
        cells = cells.copy()
        gaps = np.flatnonzero(np.isnan(cells))
        cells[gaps] = shift[values.indices[gaps]]
    if shift.dtype == np.float64 and (far := _far_columns(values, cells, shift)) is not None:
        cells, shift = cells - np.where(far, shift, 0.0)[values.indices], np.where(far, 0.0, shift)
    matrix = values if cells is values.data else type(values)((cells, values.indices, values.indptr), values.shape)
    return SparseCentred(matrix, shift, gaps, tile.weights)


def _far_columns(values: Matrix, cells: Array, shift: Array) -> Array | None:
    """Marks those, such as a time stamp, that lie so far from zero that centring their products would cancel.

    They have a value in every row, so they can be centred where they are. Two rows rule out nearly all others.
    """

    def near_shift(row: int) -> Array:
        span = slice(values.indptr[row], values.indptr[row + 1])
        columns: Array = values.indices[span]
        own = shift.take(columns, mode="clip")  # the products refuse a corrupt index
        near: Array = columns[np.abs(cells[span] - own) < _FAR_SPREAD * np.abs(own)]
        return near

    rows, p = values.shape
    if not rows or not len(candidates := np.intersect1d(near_shift(0), near_shift(rows - 1), assume_unique=True)):
        return None
    far = np.zeros(p, bool)
    far[candidates] = np.bincount(values.indices, minlength=p)[candidates] == rows
    return far


def centre_densely(tile: Tile, shift: Array, scratch: Scratch) -> DenseCentred:
    values = tile.dense().values
    cells = np.subtract(values, shift, out=scratch.take("centred", values.shape, shift.dtype), casting="same_kind")
    if values.dtype.kind != "f" or np.isfinite(np.ones(len(cells), cells.dtype) @ cells).all():
        return DenseCentred(cells, None, tile.weights)
    observed = np.equal(cells, cells, out=scratch.take("observed", cells.shape, bool))
    # Multiplying the bits by 0 or 1 is several times faster than a masked assignment, which branches on every cell.
    bits = cells.view(f"i{cells.itemsize}")
    np.multiply(bits, observed, out=bits)
    if np.isinf(cells.max(initial=0)) or np.isinf(cells.min(initial=0)):
        raise NotFinite
    return DenseCentred(cells, observed, tile.weights)
