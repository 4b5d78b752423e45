"""Kernels for complete data: products of the shifted rows Z with themselves. Gaps count as zeros of Z.

With an orthonormal basis Q, the E-step is X = Q Z' and the statistic X Z is n Q S (Roweis 1998, section 3).
Products are in the shift's type; the sums across tiles are float64.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from emstream.arrays import Array, FileRows, Scratch, is_sparse
from emstream.engine.dataset import NotFinite, Tile
from emstream.engine.statistics import Sums
from emstream.models.centring import centre, centre_densely, centre_sparsely
from emstream.models.compiled import sparse
from emstream.models.compiled.fused import FusedRows, ShortRead, padded_basis
from emstream.models.compiled.loading import enabled
from emstream.models.moments import ColumnSums, divide

_SINGLE_WEIGHTS = (1e-20, 1e20)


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
    def _padded_basis(self) -> Array:
        return padded_basis(np.asarray(self.basis, self.shift.dtype))

    @cached_property
    def _by_feature(self) -> Array:
        return sparse.by_feature(np.asarray(self.basis, self.shift.dtype))

    def __call__(self, tile: Tile, scratch: Scratch) -> PcaStatistics:
        if self.shift.dtype == np.float64 or tile.weights is None or _suit_single(tile.weights):
            products = self._scatter(tile, scratch) if self.basis is None else self._project(self.basis, tile, scratch)
            if self._in_range(products):
                return products
        if self.shift.dtype == np.float64:
            raise NotFinite
        basis = None if self.basis is None else self.basis.astype(np.float64)
        return replace(self, shift=self.shift.astype(np.float64), basis=basis)(tile, scratch)

    def from_file(self, rows: FileRows, scratch: Scratch) -> PcaStatistics | None:
        """The same bits as from these rows' tile, without holding it. None means that it takes the tile after all."""
        if self.basis is None or not (enabled() and np.can_cast(rows.dtype, self.shift.dtype)):
            return None
        try:
            image, columns = FusedRows.of(rows, self.shift, None, scratch).multiply(self._padded_basis, self.measure)
        except ShortRead:
            return None
        products = PcaStatistics(image, columns)
        return products if self._in_range(products) else None

    def _in_range(self, products: PcaStatistics) -> bool:
        """Whether nothing has overflowed, and nothing has underflowed that float64 would hold."""
        columns = products.columns
        if columns is not None:
            underflowed = columns.faint is not None and self.shift.dtype == np.float32
            if underflowed or not np.isfinite(columns.squares).all():
                return False
        return bool(np.isfinite(products.sum_xy).all())

    def _project(self, basis: Array, tile: Tile, scratch: Scratch) -> PcaStatistics:
        if enabled() and sparse.suits(tile.values):
            stored = centre_sparsely(tile, self.shift)
            image = sparse.multiply(stored.matrix, stored.shift, tile.weights, self._by_feature, scratch)
            return PcaStatistics(image[:, : len(basis)].T, stored.column_sums() if self.measure else None)
        if enabled() and not is_sparse(tile.values):
            fused = FusedRows.of(tile.values, self.shift, tile.weights, scratch)
            return PcaStatistics(*fused.multiply(self._padded_basis, self.measure))
        rows = centre(tile, self.shift, scratch)
        return PcaStatistics(rows.combine(rows.times(basis)), rows.column_sums() if self.measure else None)

    def _scatter(self, tile: Tile, scratch: Scratch) -> PcaStatistics:
        if enabled():
            cells, columns = FusedRows.of(tile.dense().values, self.shift, tile.weights, scratch).centre(self.measure)
        else:
            rows = centre_densely(tile, self.shift, scratch)
            cells = rows.cells
            columns = rows.column_sums() if self.measure else None
        if tile.weights is not None:
            cells *= np.sqrt(tile.weights).astype(cells.dtype)[:, None]
        scatter = np.matmul(cells.T, cells, out=scratch.take("scatter", (cells.shape[1],) * 2, cells.dtype))
        if columns is not None:
            columns = replace(columns, squares=scatter.diagonal())
        return PcaStatistics(scatter, columns, scatter.trace(dtype=np.float64) ** 2 / len(cells))


def _suit_single(weights: Array) -> bool:
    least, most = _SINGLE_WEIGHTS
    return bool(((weights == 0) | ((weights > least) & (weights < most))).all())
