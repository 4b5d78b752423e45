"""A pass that draws a weighted sample in which the rows that a mixture explains badly are well represented.

A cluster that is rare, or that lies between the places that the first sample was read from, is found this way. The
draw is the union of two priority samples (Duffield, Lund and Thorup 2007): one alike from each cluster, and one by
surprise. Dividing each row's weight by its chance of being drawn makes the sample stand for all rows.
"""

import zlib
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from emstream.arrays import Array, Scratch
from emstream.engine.dataset import Tile
from emstream.engine.statistics import Statistics
from emstream.models.density import Density
from emstream.models.gaussians import Gaussians
from emstream.models.posterior import Posterior, Scaled


class Misfit(NamedTuple):
    """Of each row in its most probable cluster, per observed cell."""

    errors: Array  # squared
    distances: Array  # Mahalanobis's, squared


def misfit(gaussians: Gaussians, rows: Scaled, posterior: Posterior) -> Misfit:
    cluster_of, real = posterior.log_joint.argmax(axis=0), rows.cells.dtype
    errors, distances = np.empty((2, len(cluster_of)))
    for cluster in np.unique(cluster_of):
        members = np.flatnonzero(cluster_of == cluster)
        latent = posterior.means[cluster, members]
        squares = rows.cells[members]
        squares -= gaussians.mean[cluster].astype(real)
        squares -= latent.astype(real) @ gaussians.loadings[cluster].astype(real)
        squares *= squares if rows.mask is None else squares * rows.mask[members]
        errors[members] = squares.sum(axis=1)
        distances[members] = squares @ (1 / gaussians.noise[cluster]).astype(real) + (latent**2).sum(axis=1)
    observed = rows.cells.shape[1] if rows.mask is None else np.maximum(rows.mask.sum(axis=1), 1)
    return Misfit(errors / observed, distances / observed)


@dataclass(frozen=True, eq=False)
class Drawn(Statistics, stored_as="Drawn"):
    """The rows that lead in either priority. The last of each only sets the threshold."""

    each: int  # rows kept for each priority
    values: Array  # of the features that take part
    weights: Array
    claims: Array  # (rows, 2)
    priorities: Array  # (rows, 2): claims over a uniform random number

    def copy(self) -> Self:
        kept = self._leading(self.priorities)
        return type(self)(self.each, self.values[kept], self.weights[kept], self.claims[kept], self.priorities[kept])

    def merge(self, other: Self) -> Self:
        """New rows take the places of those they displace, so that a tile costs no copy of the sample."""
        weights = np.concatenate([self.weights, other.weights])
        claims = np.concatenate([self.claims, other.claims])
        priorities = np.concatenate([self.priorities, other.priorities])
        held = len(self.values)
        kept = self._leading(priorities)
        new = kept[kept >= held]
        free = np.setdiff1d(np.arange(held), kept)
        placed, extra = new[: len(free)], new[len(free) :]
        order = np.arange(held)
        order[free[: len(placed)]] = placed
        self.values[free[: len(placed)]] = other.values[placed - held]
        values = np.concatenate([self.values, other.values[extra - held]]) if len(extra) else self.values
        order = np.concatenate([order, extra])
        return type(self)(self.each, values, weights[order], claims[order], priorities[order])

    def _leading(self, priorities: Array) -> Array:
        return np.unique(np.argsort(-priorities, axis=0, kind="stable")[: self.each])

    def sample(self) -> Tile:
        if len(self.values) < self.each:
            return Tile(self.values, self.weights)
        thresholds = np.maximum(np.sort(self.priorities, axis=0)[-self.each], np.finfo(np.float64).tiny)
        kept = (self.priorities > thresholds).any(axis=1)
        chances = (np.minimum(self.claims[kept], thresholds) / thresholds).max(axis=1)
        return Tile(self.values[kept], self.weights[kept] / chances)


@dataclass(frozen=True, eq=False)
class Draw:
    density: Density
    each: int
    seed: int

    def __call__(self, tile: Tile, scratch: Scratch) -> Drawn:
        """A kernel does not know where its tile lies, so the tile's own values seed its random numbers."""
        values = np.ascontiguousarray(tile.dense().values, np.result_type(tile.values.dtype, np.float32))
        gaussians = self.density.gaussians
        rows, posterior = self.density.condition(Tile(values), scratch)
        distances = misfit(gaussians, rows, posterior).distances
        rarity = 1 / gaussians.weights[posterior.log_joint.argmax(axis=0)]
        weights = np.ones(len(tile)) if tile.weights is None else tile.weights
        surprise = np.log(np.maximum(distances, 1.0)) ** 2
        claims = np.column_stack([weights * rarity * ~np.isnan(values).all(axis=1), weights * surprise])
        luck = 1 - np.random.default_rng([self.seed, zlib.crc32(values.data)]).random((len(tile), 1))
        return Drawn(self.each, values, weights, claims, claims / luck)
