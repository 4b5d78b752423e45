"""Kernels on the samples' side, as in the snapshot method (Sirovich 1987). They take blocks of features.

With Z the (n, p) matrix of weighted rows in z, the Gram matrix G = Z Z' has the eigenvalues of Z' Z, and Z' u is a
principal axis for each of its eigenvectors u. Both G and its products with vectors are sums over the features.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from emstream.arrays import Array, Matrix, Scratch, is_sparse
from emstream.engine.dataset import NotFinite, Tile
from emstream.engine.feature_tiles import FeatureTile
from emstream.models.compiled.fused import FusedRows, padded_basis
from emstream.models.compiled.loading import enabled
from emstream.models.feature_sums import FeatureSums, Pieces, centred, weights_of
from emstream.models.moments import Moments, without_rounding
from emstream.models.pca_e_step import PcaEStep, PcaStatistics
from emstream.models.scaling import Scaling


@dataclass(frozen=True, eq=False)
class Snapshot:
    """G itself, with the moments that it was centred and scaled by."""

    centred: bool
    standardize: bool
    feature_weight: Array | None
    constant: Array | None = None  # (p,) marks features that are known to vary only by rounding

    def __call__(self, tile: FeatureTile, scratch: Scratch) -> FeatureSums:
        cells, measures = centred(tile, scratch)
        variance = without_rounding(measures.mean, measures.variance)
        if self.constant is not None:
            variance[self.constant[tile.features]] = 0.0
        cells[variance == 0] = 0.0
        moments = Moments(0.0, measures.count, measures.mean, variance, np.zeros(len(tile), bool))
        weight = None if self.feature_weight is None else self.feature_weight[tile.features]
        scaling = Scaling.of(moments, self.centred, moments.scale if self.standardize else None, weight)
        if not self.centred:
            cells += np.outer(measures.mean, measures.occupied)
        cells *= scaling.widen(scaling.gain)[:, None]
        if tile.weights is not None:
            cells *= np.sqrt(tile.weights)
        return FeatureSums.of(tile, measures, cells.T @ cells)


@dataclass(frozen=True, eq=False)
class GramStep:
    """basis Y' diag(gain^2) Y, for the features' rows Y = values - shift. A gap counts as the shift."""

    shift: Array  # (p,), in the type of the products
    gain: Array  # (p,)
    basis: Array  # (b, n)

    def __reduce__(self) -> tuple[object, ...]:
        return GramStep, (self.shift, self.gain, self.basis)

    @cached_property
    def _padded_basis(self) -> Array:
        return padded_basis(self.basis)

    @cached_property
    def _of_rows(self) -> PcaEStep:
        return PcaEStep(np.zeros(self.basis.shape[1], self.shift.dtype), self.basis)

    def __call__(self, tile: FeatureTile, scratch: Scratch) -> PcaStatistics:
        """A sparse tile keeps its shift, which the caller removes by centring the basis and the image."""
        shift, weights = self.shift[tile.features], self.gain[tile.features] ** 2
        if is_sparse(tile.values):
            return self._of_rows(Tile(_filled(tile.values, shift), weights), scratch)
        if _suits_c(tile, shift):
            image, _ = _fused(tile, shift, weights, scratch).multiply(self._padded_basis)
        else:
            cells = _shifted(tile, shift)
            image = ((self.basis @ cells.T) * weights.astype(shift.dtype)) @ cells
        if np.isfinite(image).all():
            return PcaStatistics(image)
        if self.shift.dtype == np.float64:
            raise NotFinite
        return replace(self, shift=self.shift.astype(np.float64), basis=self.basis.astype(np.float64))(tile, scratch)


@dataclass(frozen=True, eq=False)
class AxesStep:
    """coefficients Z: the combinations of the samples that are the principal axes, before they are normalised."""

    scaling: Scaling
    coefficients: Array  # (b, n), in the type of the products

    def __call__(self, tile: FeatureTile, scratch: Scratch) -> Pieces:
        real = self.coefficients.dtype
        coefficients = (self.coefficients * np.sqrt(weights_of(tile))).astype(real)
        mean = self.scaling.moments.mean[tile.features]
        shift = mean.astype(real)
        if is_sparse(tile.values):
            combined = _filled(tile.values, shift) @ coefficients.T.astype(np.float64)
            shift = np.zeros_like(shift)
        elif _suits_c(tile, shift):
            combined = _fused(tile, shift, None, scratch).project(padded_basis(coefficients))
        else:
            combined = _shifted(tile, shift) @ coefficients.T
        offset = shift - mean if self.scaling.centred else shift
        axes = combined.T + np.outer(coefficients.sum(axis=1, dtype=np.float64), offset)
        return Pieces((axes * self._gain[tile.features],))

    @cached_property
    def _gain(self) -> Array:
        return varying_gain(self.scaling)


def varying_gain(scaling: Scaling) -> Array:
    """For all columns, with zero for the features that add nothing."""
    return scaling.widen(np.where(scaling.variance > 0, scaling.gain, 0.0))


def _suits_c(tile: FeatureTile, shift: Array) -> bool:
    values = tile.values
    return enabled() and values.strides[1] == values.itemsize and np.can_cast(values.dtype, shift.dtype)


def _fused(tile: FeatureTile, shift: Array, weights: Array | None, scratch: Scratch) -> FusedRows:
    zeros = np.zeros(tile.samples, shift.dtype)
    if tile.tables is None:
        return FusedRows(tile.values, zeros, weights, scratch, row_shift=shift)
    tables = np.nan_to_num(tile.tables - shift[:, None], posinf=0.0, neginf=0.0).astype(shift.dtype)
    return FusedRows(tile.values, zeros, weights, scratch, tables=tables)


def _shifted(tile: FeatureTile, shift: Array) -> Array:
    cells: Array = np.subtract(tile.dense(), shift[:, None], dtype=shift.dtype)
    np.copyto(cells, 0.0, where=np.isnan(cells))
    return cells


def _filled(matrix: Matrix, shift: Array) -> Matrix:
    """With each gap set to its feature's shift."""
    if not (is_gap := np.isnan(matrix.data)).any():
        return matrix
    filled = np.where(is_gap, np.repeat(shift, np.diff(matrix.indptr)), matrix.data)
    return type(matrix)((filled, matrix.indices, matrix.indptr), matrix.shape)
