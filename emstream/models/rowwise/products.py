"""The products with a tile's cells that applying a model comes down to. NumPy stands in for absent compiled kernels."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from emstream.arrays import Array, Scratch, is_sparse, padded
from emstream.engine.dataset import NotFinite, Tile
from emstream.models.centring import centre_densely, centre_sparsely
from emstream.models.compiled.dense import DenseRows, Strips, plain
from emstream.models.compiled.loading import enabled, library
from emstream.models.compiled.masks import Mask

Real: TypeAlias = np.dtype[Any]
Observed: TypeAlias = Mask | Array  # which cells have a value

SINGLE = np.dtype(np.float32)
DOUBLE = np.dtype(np.float64)
_UNIT_BYTES = 256  # padded rows suit every build of the kernels


class Projection(NamedTuple):
    values: Array  # (rows, k) in float64, and the caller's to keep
    has_gaps: bool
    observed: Observed | None = None  # for a dense tile with gaps; in the scratch


@dataclass(frozen=True, eq=False)
class Projector:
    """(row - mean) @ vectors', multiplied in `real`. A gap counts as the mean."""

    mean: Array
    vectors: Array  # (k, p)
    real: Real

    def __call__(self, tile: Tile, scratch: Scratch) -> Projection:
        if is_sparse(tile.values):
            sparse = centre_sparsely(tile, self.mean)
            return Projection(self._checked(sparse.times(self._by_feature)), sparse.gaps is not None)
        observed: Observed | None
        if enabled():
            found = DenseRows.of(tile, self._shift, None, scratch).project(self._strips, find_gaps=True)
            products, observed = found.of_cells, found.mask
        else:
            rows = centre_densely(tile, self._shift, scratch)
            products, observed = rows.times(self._narrowed), rows.observed
        return Projection(self._checked(products - self._lost), observed is not None, observed)

    def _checked(self, products: Array) -> Array:
        return finite(products)[:, : len(self.vectors)]

    @cached_property
    def _some_vectors(self) -> Array:
        """At least one, so that an infinite cell is noticed."""
        return self.vectors if len(self.vectors) else np.zeros((1, len(self.mean)))

    @cached_property
    def _shift(self) -> Array:
        return self.mean.astype(self.real)

    @cached_property
    def _lost(self) -> Array:
        """What rounding the mean adds to a complete row's products."""
        lost: Array = self._some_vectors @ (self.mean - self._shift)
        return lost

    @cached_property
    def _narrowed(self) -> Array:
        return self._some_vectors.astype(self.real, copy=False)

    @cached_property
    def _strips(self) -> Strips:
        return Strips.of(self._some_vectors.astype(self.real, copy=False))

    @cached_property
    def _by_feature(self) -> Array:
        return np.asfortranarray(self._some_vectors)


@dataclass(frozen=True, eq=False)
class Patterns:
    """Makes rows: mean + coefficients @ vectors."""

    table: Array  # (k + 1, p): the vectors, then the mean

    @classmethod
    def of(cls, mean: Array, vectors: Array, real: Real) -> "Patterns":
        return cls(np.concatenate([vectors, mean[None]], dtype=real, casting="same_kind"))

    def __call__(self, coefficients: Array, scratch: Scratch, buffer: str) -> Array:
        rows = scratch.take(buffer, (len(coefficients), self.table.shape[1]), self.table.dtype)
        return np.matmul(_with_ones(coefficients, self.table.dtype), self.table, out=rows)


@dataclass(frozen=True, eq=False)
class Residuals:
    """Weighted sums of the squares of row - mean - coefficients @ vectors, over each row's observed cells."""

    shift: Array
    patterns: Array  # the vectors, then what the shift lacks of the mean; padded, as are the weights
    weights: Array

    @classmethod
    def of(cls, mean: Array, vectors: Array, weights: Array, real: Real) -> "Residuals":
        shift = mean.astype(real)
        return cls(shift, _padded(np.vstack([vectors, mean - shift]), real), _padded(weights, real))

    def __call__(self, tile: Tile, coefficients: Array, scratch: Scratch) -> Array:
        """(kinds of weight, rows), for a dense tile."""
        coefficients = _with_ones(coefficients, self.shift.dtype)
        if not enabled():
            return finite(self._by_numpy(tile, coefficients, scratch))
        rows = DenseRows.of(tile, self.shift, None, scratch)
        sums = np.empty((len(self.weights), len(tile)))
        rows.kernels.sum_residuals(rows.values, rows.shift, coefficients, self.patterns, self.weights, out=sums)
        return finite(sums)

    def _by_numpy(self, tile: Tile, coefficients: Array, scratch: Scratch) -> Array:
        p = len(self.shift)
        rows = centre_densely(tile, self.shift, scratch)
        residuals = np.subtract(rows.cells, coefficients @ self.patterns[:, :p], out=rows.cells)
        if rows.observed is not None:
            residuals *= rows.observed
        sums: Array = self.weights[:, :p] @ np.square(residuals, out=residuals).T
        return sums.astype(np.float64)


def over_observed(table: Array, observed: Observed | None, rows: int, scratch: Scratch) -> Array:
    """(len(table), rows): the sums of the table's columns over each row's observed features."""
    if observed is None:
        return np.repeat(table.sum(axis=1, keepdims=True), rows, axis=1)
    if isinstance(observed, Mask):
        return observed.transposed(scratch).premultiplied(table, scratch, "rowwise.sums")
    sums: Array = table @ observed.T.astype(table.dtype)
    return sums


def keep_observed(values: Array, estimates: Array, deviations: Array | None = None) -> None:
    """Where there is a value, it replaces the estimate, and its deviation becomes zero."""
    if enabled():
        library(estimates.dtype).keep_observed(plain(values.astype(estimates.dtype, copy=False)), estimates, deviations)
        return
    observed = ~np.isnan(values)
    np.copyto(estimates, values, where=observed, casting="same_kind")
    if deviations is not None:
        np.copyto(deviations, 0, where=observed)


def finite(values: Array) -> Array:
    if not np.isfinite(values).all():
        raise NotFinite
    return values


def _with_ones(coefficients: Array, real: Real) -> Array:
    extended = np.ones((len(coefficients), coefficients.shape[1] + 1), real)
    extended[:, :-1] = coefficients
    return extended


def _padded(rows: Array, real: Real) -> Array:
    """Aligned, and an odd number of units long, so that the rows do not crowd one set of the cache."""
    count, p = rows.shape
    unit = _UNIT_BYTES // real.itemsize
    wide = Scratch().take("padded", (count, unit * (padded(p, unit) // unit | 1)), real)
    wide[:, :p] = rows
    wide[:, p:] = 0
    return wide
