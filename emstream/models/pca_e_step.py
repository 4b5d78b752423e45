"""Kernels for complete data: products of the shifted rows Z with themselves. Gaps count as zeros of Z.

With an orthonormal basis Q, the E-step is X = Q Z' and the statistic X Z is n Q S (Roweis 1998, section 2).
PcaStatistics are in the shift's type; the sums across tiles are float64.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from emstream.arrays import Array, Scratch, is_sparse
from emstream.engine.dataset import NotFinite, Tile
from emstream.engine.statistics import Sums
from emstream.models.centring import centre, centre_densely, centre_sparsely
from emstream.models.compiled import sparse
from emstream.models.compiled.dense import DenseRows, Strips
from emstream.models.compiled.loading import enabled
from emstream.models.moments import ColumnSums, divide

_WIDEST_FUSED = 128  # vectors; for more, centring is a small part of the work, and BLAS is as fast


@dataclass(frozen=True, eq=False)
class PcaStatistics(Sums, stored_as="Products", former_fields={"image": "sum_xy"}):
    sum_xy: Array  # (b, p): X Z = basis Z' Z, the transpose of Roweis's Y X'
    columns: ColumnSums | None = None
    peaks: float = 0.0  # with no basis: the sum over tiles of trace(Z' Z)^2 / rows

    def unevenness(self, rows: int) -> float:
        """1 when all tiles hold as much variance, and their number when one holds it all: no rounding averages out."""
        return max(float(divide(self.peaks * rows, self.sum_xy.trace() ** 2)), 1.0)


@dataclass(frozen=True, eq=False)
class PcaEStep:
    """basis Z' Z, where no basis means the identity. With `measure`, the column sums ride along."""

    shift: Array  # (p,)
    basis: Array | None  # (b, p)
    measure: bool = False

    def __reduce__(self) -> tuple[object, ...]:
        return PcaEStep, (self.shift, self.basis, self.measure)

    @cached_property
    def _strips(self) -> Strips:
        return Strips.of(np.asarray(self.basis, self.shift.dtype))

    @cached_property
    def _by_feature(self) -> Array:
        return sparse.by_feature(np.asarray(self.basis, self.shift.dtype))

    def __call__(self, tile: Tile, scratch: Scratch) -> PcaStatistics:
        products = self._scatter(tile, scratch) if self.basis is None else self._project(self.basis, tile, scratch)
        squares = products.sum_xy if products.columns is None else products.columns.squares
        if np.isfinite(products.sum_xy).all() and np.isfinite(squares).all():
            return products
        if self.shift.dtype == np.float64:
            raise NotFinite
        basis = None if self.basis is None else self.basis.astype(np.float64)
        return replace(self, shift=self.shift.astype(np.float64), basis=basis)(tile, scratch)

    def _project(self, basis: Array, tile: Tile, scratch: Scratch) -> PcaStatistics:
        if enabled() and sparse.suits(tile.values):
            stored = centre_sparsely(tile, self.shift)
            image = sparse.multiply(stored.matrix, self.shift, tile.weights, self._by_feature, scratch)
            return PcaStatistics(image[:, : len(basis)].T, stored.column_sums() if self.measure else None)
        if enabled() and not is_sparse(tile.values) and len(basis) <= _WIDEST_FUSED:
            cells = DenseRows.of(tile, self.shift, None, scratch)
            return PcaStatistics(*cells.multiply(self._strips, tile.weights, self.measure))
        rows = centre(tile, self.shift, scratch)
        return PcaStatistics(rows.combine(rows.times(basis)), rows.column_sums() if self.measure else None)

    def _scatter(self, tile: Tile, scratch: Scratch) -> PcaStatistics:
        rows = centre_densely(tile, self.shift, scratch)
        columns, cells = rows.column_sums() if self.measure else None, rows.cells
        if rows.weights is not None:
            cells *= np.sqrt(rows.weights).astype(cells.dtype)[:, None]
        scatter = np.matmul(cells.T, cells, out=scratch.take("scatter", (cells.shape[1],) * 2, cells.dtype))
        columns = None if columns is None else replace(columns, squares=scatter.diagonal())
        return PcaStatistics(scatter, columns, scatter.trace(dtype=np.float64) ** 2 / len(cells))
