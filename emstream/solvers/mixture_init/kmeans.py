"""Rough clusters from rows in memory: k-means cells or neighbourhoods, and a PPCA in each."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from emstream.arrays import Array
from emstream.models.gaussians import Gaussians
from emstream.models.linalg import orthonormal_in_order, principal_axes
from emstream.models.moments import divide

_LLOYD_STEPS = 10
_POWER_STEPS = 3


@dataclass(frozen=True, eq=False)
class Points:
    cells: Array  # (rows, p) in the model's scaling; gaps are zeros
    mask: Array  # (rows, p) bool, or (1, p) when there are no gaps
    weights: Array

    @cached_property
    def _squares(self) -> Array:
        squares: Array = np.einsum("ij,ij->i", self.cells, self.cells)[:, None]
        return squares

    def distances(self, centres: Array, known: Array) -> Array:
        """(rows, centres) mean squared differences over the features that both have; infinite if there are none."""
        cells = self.cells
        known = np.broadcast_to(known, centres.shape).astype(np.float64)
        own = self._squares if known.all() else np.einsum("ij,ij,cj->ic", cells, cells, known)
        squares = own - 2 * (cells @ centres.T) + np.einsum("ij,cj->ic", self.mask, centres**2)
        shared = np.einsum("ij,cj->ic", self.mask, known)
        return np.where(shared > 0, np.maximum(divide(squares, shared), 0), np.inf)

    def distances_to_rows(self, rows: Array) -> Array:
        """Rows with no feature in common count as the farthest."""
        distances = self.distances(self.cells[rows], np.broadcast_to(self.mask, self.cells.shape)[rows])
        return distances.clip(max=distances.max(where=np.isfinite(distances), initial=0.0))

    def means(self, members: Array) -> Array:
        """(cells, p) from (cells, rows) bool."""
        shares = members * self.weights
        complete = len(self.mask) == 1
        counts = shares.sum(axis=1, keepdims=True) if complete else np.einsum("ci,ij->cj", shares, self.mask)
        return divide(shares @ self.cells, counts)


def k_means(points: Points, clusters: int, rng: np.random.Generator) -> Array:
    """(clusters, rows) bool, after greedy k-means++ (Arthur and Vassilvitskii 2007) and Lloyd's steps."""
    weights = points.weights
    nearest = np.full(len(weights), np.inf)  # each row's distance to a centre
    cell_of = np.zeros(len(weights), np.intp)
    tries = 2 + int(np.log(clusters))
    for cluster in range(clusters):
        odds = weights * nearest if cluster and (weights @ nearest) > 0 else weights
        distances = points.distances_to_rows(rng.choice(len(odds), tries, p=odds / odds.sum()))
        best = distances[:, np.argmin(weights @ np.minimum(distances, nearest[:, None]))]
        cell_of[best < nearest] = cluster
        nearest = np.minimum(best, nearest)
    numbers = np.arange(clusters)[:, None]
    for _ in range(_LLOYD_STEPS):
        previous = cell_of
        cell_of = points.distances(points.means(cell_of == numbers), np.ones(1)).argmin(axis=1)
        if (cell_of == previous).all():
            break
    members: Array = cell_of == numbers
    return members


def neighbourhoods(points: Points, errors: Array, sizes: Array, rng: np.random.Generator) -> Array:
    """(len(sizes), rows) bool: the nearest rows to some that have large errors.

    Odds that go by the squared error find a few rows that fit very badly; the plain error finds many that fit badly.
    """
    members = np.zeros((len(sizes), len(errors)), bool)
    errors = errors / (errors.max() or 1.0)
    for number, size in enumerate(sizes):
        power = 1 if number % 2 else 2
        taken = members.any(axis=0)
        odds = points.weights * (np.where(taken, 0.0, errors**power) + 1e-30)
        distances = points.distances_to_rows(rng.choice(len(odds), 1, p=odds / odds.sum()))[:, 0]
        members[number, np.argsort(distances, kind="stable")[:size]] = True
    return members


def local_models(points: Points, members: Array, k: int, least_noise: float, rng: np.random.Generator) -> Gaussians:
    """Each weight is the cell's share of all rows, plus a trifle so that none is zero."""
    clusters, p = len(members), points.cells.shape[1]
    mean = points.means(members)
    loadings = np.empty((clusters, k, p))
    noise = np.empty((clusters, p))
    for cluster, inside in enumerate(members):
        observed = np.broadcast_to(points.mask, points.cells.shape)[inside]
        weights = points.weights[inside]
        spread = points.cells[inside]
        spread -= mean[cluster]
        spread *= observed
        spread *= np.sqrt(weights / (weights.sum() or 1.0))[:, None]
        values, axes = _leading_axes(spread, k, rng)
        share = observed.mean() if observed.any() else 1.0
        level = max((np.vdot(spread, spread) - values.sum()) / max(p - k, 1) / share, least_noise)
        loadings[cluster] = np.sqrt(np.maximum(values / share - level, level / 10))[:, None] * axes
        noise[cluster] = level
    sizes = members @ points.weights + 1e-3 * points.weights.min()
    return Gaussians(sizes / points.weights.sum(), mean, loadings, noise)


def _leading_axes(rows: Array, k: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Roughly, by subspace iteration."""
    basis = rng.standard_normal((min(k + 8, rows.shape[1]), rows.shape[1]))
    for _ in range(_POWER_STEPS):
        basis = orthonormal_in_order((basis @ rows.T) @ rows)
    values, mixes = principal_axes(np.vstack([rows @ basis.T, np.zeros((len(basis),) * 2)]))
    return values[:k], mixes[:k] @ basis
