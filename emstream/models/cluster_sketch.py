"""A mixture's complete rows in two parts: those whose cluster is in doubt, and a sketch of each cluster's other rows.

With c a row less its cluster's centre, V a few probes and u = (V c, 1), the sketch holds the sums of u u', u c' and
c^2. Regressing c on u gives Nystrom's approximation of the scatter: exact along the probes, and never too large.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from emstream.arrays import Array, Scratch
from emstream.engine.dataset import Tile
from emstream.engine.statistics import Statistics
from emstream.models.e_step import EStep
from emstream.models.gaussians import Gaussians
from emstream.models.moments import divide
from emstream.models.posterior import Inference
from emstream.models.screened_e_step import ScreenedEStep
from emstream.models.sufficient_statistics import SufficientStatistics

_NEGLIGIBLE = 1e-9  # a responsibility


@dataclass(frozen=True, eq=False)
class Sketched(Statistics, stored_as="Sketched"):
    """What `ClusterSketch` gives. The log-likelihood in `sums` is that of all rows."""

    sums: SufficientStatistics  # of the settled rows, about their clusters' centres
    doubtful: Array  # the other rows
    weights: Array  # theirs
    doubt: Array  # the weight that lies outside a row's likeliest cluster: in settled rows, and in doubtful ones

    def copy(self) -> Self:
        return replace(self, sums=self.sums.copy())

    def merge(self, other: Self) -> Self:
        doubtful, weights = np.vstack([self.doubtful, other.doubtful]), np.append(self.weights, other.weights)
        return type(self)(self.sums.merge(other.sums), doubtful, weights, self.doubt + other.doubt)


@dataclass(frozen=True, eq=False)
class ClusterSketch:
    """The kernel. Its products are in the type of the inference's shift."""

    inference: Inference
    probes: Array  # (M, width, p)
    share: float  # of each tile's rows, that count as doubtful

    def __reduce__(self) -> tuple[object, ...]:
        return ClusterSketch, (self.inference, self.probes, self.share)

    @cached_property
    def _screened(self) -> ScreenedEStep:
        return ScreenedEStep(EStep(self.inference))

    @cached_property
    def _centres(self) -> Array:
        """The clusters' means in the data's units, rounded."""
        given = self.inference
        centres: Array = (given.shift + given.gaussians.mean / given.gain).astype(given.shift.dtype)
        return centres

    @cached_property
    def _projectors(self) -> Array:
        projectors: Array = (self.probes * self.inference.gain).astype(self.inference.shift.dtype)
        return projectors

    def __call__(self, tile: Tile, scratch: Scratch) -> Sketched:
        tile = tile.dense()
        weights = np.ones(len(tile)) if tile.weights is None else tile.weights
        log_joint = self._screened.log_joint(tile, scratch)
        second, best = np.sort(log_joint, axis=1)[:, -2:].T
        shares = np.exp(log_joint - best[:, None])
        total = shares.sum(axis=1)
        doubts = weights * (1 - 1 / total)
        doubtful = np.argsort(best - second, kind="stable")[: int(self.share * len(tile))]
        shares[doubtful] = 0
        shares *= (shares > _NEGLIGIBLE) * (weights / total)[:, None]
        sums = SufficientStatistics(float(weights @ (best + np.log(total))), 0.0, *self._sums(tile, shares, scratch))
        held = doubts[doubtful].sum()
        return Sketched(sums, tile.values[doubtful], weights[doubtful], np.array([doubts.sum() - held, held]))

    def _sums(self, tile: Tile, shares: Array, scratch: Scratch) -> tuple[Array, Array, Array]:
        """`cross` and `squares` are in the data's units."""
        (clusters, width, p), real = self.probes.shape, self.inference.shift.dtype
        latent = np.empty((clusters, width + 1, width + 1))
        cross = scratch.take("sketch.cross", (clusters, width + 1, p), real)
        squares = scratch.take("sketch.squares", (clusters, p), real)
        room = scratch.take("sketch.cells", tile.values.shape, real)
        for m in range(clusters):
            rows = np.flatnonzero(shares[:, m])
            cells = np.subtract(tile.values[rows], self._centres[m], out=room[: len(rows)])
            probed = np.ones((len(rows), width + 1))
            probed[:, :width] = cells @ self._projectors[m].T
            weighted = probed.T * shares[rows, m]
            latent[m] = weighted @ probed
            weighted = weighted.astype(real, copy=False)
            np.matmul(weighted, cells, out=cross[m])
            np.matmul(weighted[-1], np.square(cells, out=cells), out=squares[m])
        return latent, cross, squares

    def settled(self, sums: SufficientStatistics) -> tuple[Gaussians, Array]:
        """The settled rows as noiseless Gaussians whose weights are counts, and their (M, p) sums of squares in z."""
        given, counts = self.inference, sums.cluster_weights[:, None]
        cross, centres = sums.cross * given.gain, (self._centres - given.shift.astype(np.float64)) * given.gain
        squares = sums.squares * given.gain**2 + centres * (2 * cross[:, -1] + counts * centres)
        second, cross = divide(sums.latent, counts[..., None]), divide(cross, counts[..., None])
        mean = second[:, :-1, -1:]
        ridge = np.finfo(given.shift.dtype).eps * np.trace(second, axis1=1, axis2=2) + np.finfo(np.float64).tiny
        spread = second[:, :-1, :-1] - mean * mean.swapaxes(1, 2) + ridge[:, None, None] * np.eye(mean.shape[1])
        factor = np.linalg.inv(np.linalg.cholesky(spread)) @ (cross[:, :-1] - mean * cross[:, -1:])
        return Gaussians(counts[:, 0], centres + cross[:, -1], factor, np.zeros_like(centres)), squares
