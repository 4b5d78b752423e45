"""Where a row is drawn in a report, and how surprising it is.

A row's surprise is its squared Mahalanobis distance D^2 from its most probable cluster, over its m observed cells, put
on the scale of a standard normal by Wilson and Hilferty's cube root: ((D^2 / m)^(1/3) - 1 + v) / sqrt(v), v = 2 / 9m.
Unlike a likelihood, it compares rows that have different gaps, and it does not depend on the data's units.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from emstream.arrays import Array
from emstream.engine.dataset import Tile
from emstream.models.gaussians import Gaussians
from emstream.models.rowwise import Arrays, Rowwise
from emstream.models.rowwise.products import DOUBLE, SINGLE, Projector, Real
from emstream.models.rowwise.rows import Rows, RowsWithGaps

BINS = 400
# In standard deviations: 0.05 wide in the middle and wider in the tails, since the range is not known in advance.
_EDGES = 2 * np.sinh(np.linspace(-5, 5, BINS + 1))


@dataclass(frozen=True, eq=False)
class Plane:
    """Where rows are drawn: at their first two scores, or for a mixture on the principal axes of all its clusters."""

    rank: int  # axes that have any variance; the others are zero
    axes: Array  # (2, live features), in z
    centres: Array  # (M, 2) of the clusters
    covariances: Array  # (M, 2, 2)
    edges: Array  # (2, bins + 1)


@dataclass(frozen=True, eq=False)
class Locate(Rowwise):
    """Each row's `scores`, `place` on the plane, `cluster`, observed `cells`, and `surprise`: NaN without any cell."""

    @cached_property
    def _gaussians(self) -> Gaussians:
        """About the mean of all clusters together."""
        gaussians = self.operators.density.gaussians
        return replace(gaussians, mean=gaussians.mean - gaussians.weights @ gaussians.mean)

    @cached_property
    def _origin(self) -> Array:
        origin: Array = self.model.weights @ self.model.mean[:, self.operators.density.live]
        return origin

    @cached_property
    def plane(self) -> Plane:
        density, gaussians = self.operators.density, self._gaussians
        leading = self._own_axes() if self.model.n_clusters == 1 else self._overall_axes()
        axes = np.pad(leading, ((0, 2 - len(leading)), (0, 0)))
        centres, shadows = gaussians.mean @ axes.T, gaussians.loadings @ axes.T
        covariances = shadows.swapaxes(1, 2) @ shadows + (axes * gaussians.noise[:, None]) @ axes.T
        squares = gaussians.weights @ (covariances.diagonal(axis1=1, axis2=2) + centres**2)
        middle = axes @ np.nan_to_num((self.model.feature_mean[density.live] - self._origin) * density.gain)
        spread = np.sqrt(np.maximum(squares - middle**2, 1e-12 * squares))  # an uncentred fit's scores have a mean
        edges = middle[:, None] + np.where(spread > 0, spread, 1.0)[:, None] * _EDGES
        return Plane(int(axes.any(axis=1).sum()), axes, centres, covariances, edges)

    def _own_axes(self) -> Array:
        coder = self.operators.clusters(DOUBLE)[0].coder
        leading: Array = coder.scores(coder.encoder.T).T[:2]
        return leading[: np.count_nonzero(self.model.explained_variance[0])]

    def _overall_axes(self) -> Array:
        gaussians = self._gaussians
        rows = (np.sqrt(gaussians.weights)[:, None, None] * gaussians.coefficients).reshape(-1, gaussians.shape[2])
        _, sizes, axes = np.linalg.svd(rows, full_matrices=False)
        leading: Array = axes[:2][sizes[:2] > 1e-7 * sizes[0]]
        leading *= np.sign(np.take_along_axis(leading, np.abs(leading).argmax(axis=1, keepdims=True), 1))
        return leading

    @cached_property
    def _projectors(self) -> dict[Real, Projector]:
        density = self.operators.density
        return {real: Projector(self._origin, self.plane.axes * density.gain, real) for real in (SINGLE, DOUBLE)}

    def _of(self, tile: Tile, rows: Rows) -> Arrays:
        cluster_of = rows.assigned()
        if self.model.n_clusters == 1:
            scores = rows.clusters[0].coder.scores(rows.coordinates(0))
        else:
            scores = self._on_overall_axes(rows, cluster_of)
        place = np.zeros((len(tile), 2))
        place[:, : self.plane.rank] = scores[:, : self.plane.rank]
        distance = rows.in_own_cluster(cluster_of, lambda cluster: rows.deviances[cluster].distance)
        surprise = _surprise(distance, rows.cells)
        return {"place": place, "scores": scores, "cluster": cluster_of, "cells": rows.cells, "surprise": surprise}

    def _on_overall_axes(self, rows: Rows, cluster_of: Array) -> Array:
        def place_in(cluster: int) -> Array:
            return self._projectors[rows.clusters[0].real](rows.completed(cluster), rows.scratch).values

        return rows.in_own_cluster(cluster_of, place_in) if isinstance(rows, RowsWithGaps) else place_in(0)


def _surprise(distance: Array, cells: Array) -> Array:
    counts = np.where(cells > 0, cells, np.nan)
    variance = 2 / (9 * counts)
    surprise: Array = (np.cbrt(distance / counts) - 1 + variance) / np.sqrt(variance)
    return surprise
