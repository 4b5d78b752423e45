"""Where a row is drawn in a report, and how surprising it is.

A row's surprise is its squared Mahalanobis distance D^2 from its most probable cluster, over its m observed cells, put
on the scale of a standard normal by Wilson and Hilferty's cube root: ((D^2 / m)^(1/3) - 1 + v) / sqrt(v), v = 2 / 9m.
Unlike a likelihood, it compares rows that have different gaps, and it does not depend on the data's units.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from emstream.arrays import Array, Scratch
from emstream.engine.dataset import Tile
from emstream.models.posterior import Posterior, Scaled
from emstream.models.rowwise import Arrays, Encode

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
class Locate(Encode):
    """Each row's `place` on the plane, its `cluster`, and its `surprise`, which is NaN if nothing was observed."""

    @cached_property
    def plane(self) -> Plane:
        density, gaussians = self.density, self.density.gaussians
        leading = self._own_axes() if self.model.n_clusters == 1 else self._overall_axes()
        axes = np.pad(leading, ((0, 2 - len(leading)), (0, 0)))
        centres, shadows = gaussians.mean @ axes.T, gaussians.loadings @ axes.T
        covariances = shadows.swapaxes(1, 2) @ shadows + (axes * gaussians.noise[:, None]) @ axes.T
        squares = gaussians.weights @ (covariances.diagonal(axis1=1, axis2=2) + centres**2)
        middle = axes @ np.nan_to_num((self.model.feature_mean[density.live] - density.origin) * density.gain)
        spread = np.sqrt(np.maximum(squares - middle**2, 1e-12 * squares))  # an uncentred fit's scores have a mean
        edges = middle[:, None] + np.where(spread > 0, spread, 1.0)[:, None] * _EDGES
        return Plane(int(axes.any(axis=1).sum()), axes, centres, covariances, edges)

    def _own_axes(self) -> Array:
        leading: Array = self.coder.encoder[0, :2]
        return leading[: np.count_nonzero(self.model.explained_variance[0])]

    def _overall_axes(self) -> Array:
        gaussians = self.density.gaussians
        rows = (np.sqrt(gaussians.weights)[:, None, None] * gaussians.coefficients).reshape(-1, gaussians.shape[2])
        _, sizes, axes = np.linalg.svd(rows, full_matrices=False)
        leading: Array = axes[:2][sizes[:2] > 1e-7 * sizes[0]]
        leading *= np.sign(np.take_along_axis(leading, np.abs(leading).argmax(axis=1, keepdims=True), 1))
        return leading

    def _of_complete(self, tile: Tile, live: Tile, scratch: Scratch) -> Arrays:
        return self._of(tile, live, scratch)

    def _of(self, tile: Tile, live: Tile, scratch: Scratch) -> Arrays:
        rows, posterior = self.density.condition(live, scratch)
        cluster_of, axes = posterior.log_joint.argmax(axis=0), self.plane.axes
        place = rows.cells @ axes.T
        if rows.mask is not None:
            latent, gaussians = self._filling(rows, posterior).means, self._filler.gaussians
            for cluster in np.unique(cluster_of):
                members = cluster_of == cluster
                expected = gaussians.mean[cluster] + latent[cluster, members] @ gaussians.loadings[cluster]
                place[members] += (expected * (1 - rows.mask[members])) @ axes.T
        return {"place": place, "cluster": cluster_of, "surprise": self._surprise(rows, posterior, cluster_of)}

    @cached_property
    def _log_noise(self) -> Array:
        """(M, live features), in the data's units."""
        log_noise: Array = np.log(2 * np.pi * self.density.gaussians.noise) - 2 * np.log(self.density.gain)
        return log_noise

    def _surprise(self, rows: Scaled, posterior: Posterior, cluster_of: Array) -> Array:
        """D^2 is what remains of the log density without its constant terms."""
        observed = np.ones((1, rows.cells.shape[1])) if rows.mask is None else rows.mask
        constant = self._log_noise @ observed.T - np.linalg.slogdet(posterior.covariances).logabsdet
        with np.errstate(divide="ignore"):
            distances = 2 * (np.log(self.model.weights)[:, None] - posterior.log_joint) - constant
            distance, cells = distances[cluster_of, np.arange(len(cluster_of))], observed.sum(axis=1)
            variance = 2 / (9 * cells)
            return np.where(cells > 0, (np.cbrt(distance.clip(0) / cells) - 1 + variance) / np.sqrt(variance), np.nan)
