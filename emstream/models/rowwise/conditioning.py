"""The posterior of x in one cluster, for rows that each have gaps of their own. The symbols are those of posterior.py.

It is always computed in float64: a row with few cells has an ill-conditioned precision.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from emstream.arrays import Array, Scratch
from emstream.engine.dataset import Tile
from emstream.errors import RunError
from emstream.models import packed
from emstream.models.rowwise.products import DOUBLE, Projector, over_observed
from emstream.options import named


class Latent(NamedTuple):
    means: Array  # (rows, k)
    covariances: Array  # (pairs, rows), packed
    constant: Array  # (rows,): log |P|, and the sum of log(2 pi psi) in the data's units
    cells: Array  # (rows,) that were observed


@dataclass(frozen=True, eq=False)
class Conditioner:
    """Over the live features. The mean is in the data's units, and the other parameters in those of z."""

    mean: Array
    gain: Array
    loadings: Array  # (k, p)
    noise: Array
    covariance: Array | None = None  # (pairs, p) of uncertain loadings and mean
    prior: float = 1.0  # the precision of x before any cell is seen

    def __call__(self, tile: Tile, scratch: Scratch) -> Latent:
        """For a dense tile."""
        k = len(self.loadings)
        pairs = k * (k + 1) // 2
        evidence, _, observed = self._projector(tile, scratch)
        sums = over_observed(self._terms, observed, len(tile), scratch)
        log_noise, cells = sums[-2], sums[-1].copy()
        if not k:
            return Latent(evidence, np.empty((0, len(tile))), log_noise.copy(), cells)
        if self.covariance is not None:
            evidence -= sums[pairs : pairs + k].T
        precisions = sums[:pairs]
        precisions[packed.pair_positions(k).diagonal()] += self.prior
        covariances, log_determinants = _inverted(precisions)
        return Latent(packed.times(covariances, evidence.T).T, covariances, log_determinants + log_noise, cells)

    def of_complete(self, rows: Array) -> Array:
        """The posterior means of complete rows of z, less the cluster's mean, with the parameters taken as known."""
        weighted = self.loadings / self.noise
        precision = weighted @ self.loadings.T + self.prior * np.eye(len(weighted))
        means: Array = np.linalg.solve(precision, weighted @ rows.T).T
        return means

    @cached_property
    def _projector(self) -> Projector:
        return Projector(self.mean, self.loadings * (self.gain / self.noise), DOUBLE)

    @cached_property
    def _terms(self) -> Array:
        """Each feature's part of the sums over O: E[w w'] / psi, any cov(w, mean) / psi, log(2 pi psi), and 1."""
        k, p = self.loadings.shape
        pairs = k * (k + 1) // 2
        terms = np.empty((pairs + (0 if self.covariance is None else k) + 2, p))
        pair_products(self.loadings, out=terms[:pairs])
        if self.covariance is not None:
            for position, among_all in enumerate(packed.leading(k + 1, k)):
                terms[position] += self.covariance[among_all]
            terms[pairs:-2] = self.covariance[packed.pair_positions(k + 1)[:k, k]]
        terms[:-2] /= self.noise
        terms[-2] = np.log(2 * np.pi * self.noise) - 2 * np.log(self.gain)
        terms[-1] = 1
        return terms


def pair_products(vectors: Array, out: Array) -> Array:
    """(pairs, p): each column's outer product with itself, packed."""
    start = 0
    for index, vector in enumerate(vectors):
        stop = start + len(vectors) - index
        np.multiply(vectors[index:], vector, out=out[start:stop], casting="same_kind")
        start = stop
    return out


def _inverted(precisions: Array) -> tuple[Array, Array]:
    try:
        covariances, log_determinants = packed.inverted(precisions)
        if (packed.diagonals(covariances) > 0).all():
            return covariances, log_determinants
    except np.linalg.LinAlgError:
        pass
    raise RunError(
        "A row's posterior is singular: the noise is too small beside the signal for float64. "
        f"Lower {named('k')}, or use {named('standardize')} if the features differ greatly in size."
    )
