"""Kernels of the snapshot method (Sirovich 1987). A tile is all rows of some columns, so it centres itself exactly."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from emstream.arrays import Array, Scratch
from emstream.engine.dataset import NotFinite, Tile
from emstream.engine.statistics import Statistics, Sums
from emstream.models.centring import centre_densely
from emstream.models.moments import Moments
from emstream.models.scaling import Scaling


@dataclass(frozen=True, eq=False)
class Pieces(Statistics, stored_as="Pieces"):
    """Arrays that lie side by side along the features."""

    arrays: tuple[Array, ...]

    def copy(self) -> Self:
        return self  # the arrays are never changed

    def merge(self, other: Self) -> Self:
        return replace(self, arrays=self.arrays + other.arrays)

    def joined(self) -> Array:
        return np.concatenate(self.arrays, axis=-1)


@dataclass(frozen=True, eq=False)
class GramSums(Sums, stored_as="GramSums"):
    gram: Array  # (n, n): Z Z'
    columns: Pieces  # rows: observed cells, their weight, mean, variance
    occupied: Array  # (n,) observed cells in each row
    occupied_weight: Array

    def moments(self) -> Moments:
        cells, count, mean, variance = self.columns.joined()
        rows = self.occupied > 0
        weight = (self.occupied_weight[rows] / self.occupied[rows]).sum()
        return Moments(float(weight), count, mean, variance, cells < rows.sum())


@dataclass(frozen=True, eq=False)
class Snapshot:
    """The Gram matrix of the scaled rows Z or, given its eigenvectors, their combinations of those rows."""

    centred: bool
    standardize: bool
    feature_weight: Array | None
    coefficients: Array | None = None  # (k, n)

    def at(self, columns: slice) -> "Snapshot":
        return self if self.feature_weight is None else replace(self, feature_weight=self.feature_weight[columns])

    def __call__(self, tile: Tile, scratch: Scratch) -> GramSums | Pieces:
        tile = tile.dense()
        weights = np.ones(len(tile)) if tile.weights is None else tile.weights
        shift = np.nan_to_num(np.fmax.reduce(tile.values, axis=0).astype(np.float64), posinf=0.0, neginf=0.0)
        rows = centre_densely(tile, shift, scratch)
        cells, observed = rows.cells, rows.observed
        present = np.broadcast_to(True, cells.shape) if observed is None else observed & (weights > 0)[:, None]
        count = np.full(len(shift), weights.sum()) if observed is None else weights @ observed
        offset = weights @ cells / np.where(count > 0, count, 1.0)
        cells -= offset if observed is None else offset * observed
        cells *= np.sqrt(weights)[:, None]
        variance = np.einsum("ij,ij->j", cells, cells) / np.where(count > 0, count, 1.0)
        if not np.isfinite(variance).all():
            raise NotFinite
        moments = Moments(weights.sum(), count, shift + offset, variance, np.zeros(len(shift), bool))
        scaling = Scaling.of(moments, self.centred, moments.scale if self.standardize else None, self.feature_weight)
        if not self.centred:
            cells += np.outer(np.sqrt(weights) * present.any(axis=1), moments.mean)
        cells *= scaling.widen(scaling.gain)
        if self.coefficients is not None:
            return Pieces((self.coefficients @ cells,))
        in_row = (weights > 0) * (len(shift) if observed is None else present.sum(axis=1))
        in_column = np.full(len(shift), np.count_nonzero(weights)) if observed is None else present.sum(axis=0)
        columns = Pieces((np.stack([in_column, count, moments.mean, variance]),))
        return GramSums(cells @ cells.T, columns, in_row, in_row * weights)
