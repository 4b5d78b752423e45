"""Merging a mixture's clusters in pairs, going by their parameters alone.

Clusters a and b, with shares s and t of their joint weight, have the covariance F'F + s Psi_a + t Psi_b, where F stacks
sqrt(s) W_a, sqrt(t) W_b and sqrt(s t) (mean_a - mean_b). The merged cluster keeps the k leading axes of F, and the rest
raises its noise. A cluster of weight w whose covariance is C adds about w (log w - log|C| / 2) to the log-likelihood.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from emstream.arrays import Array
from emstream.models.gaussians import Gaussians
from emstream.models.linalg import falling_eigenpairs

_LEAST_WEIGHT = 1e-100


def overfit(k: int, p: int, weights: Array | float, rows: Array | float, typical: float) -> Array:
    """By how much a cluster of few distinct rows flatters the log-likelihood.

    This is AICc (Hurvich and Tsai 1989) for a plane, which takes up k + 1 rows. `typical` is the weight of a typical
    row. A rare cluster whose every row was drawn has lighter ones, and so pays less.
    """
    each = np.minimum(np.divide(weights, np.maximum(rows, _LEAST_WEIGHT)), typical)
    excess: Array = each * max(p - k, 1) * (k + 1) * (1 + (k + 2) / np.maximum(np.subtract(rows, k + 2), 0.5))
    return excess


@dataclass(frozen=True, eq=False)
class _Cluster:
    weight: float
    rows: float
    mean: Array
    loadings: Array
    noise: Array

    def joined(self, other: "_Cluster") -> "_Cluster":
        k, p = self.loadings.shape
        weight = self.weight + other.weight
        s, t = self.weight / weight, other.weight / weight
        noise = s * self.noise + t * other.noise
        apart = self.mean - other.mean
        factor = np.vstack([np.sqrt(s) * self.loadings, np.sqrt(t) * other.loadings, np.sqrt(s * t) * apart])
        values, mixes = falling_eigenpairs((factor / noise) @ factor.T)
        noise = noise * (1 + max(values[k:].sum(), 0.0) / max(p - k, 1))
        return _Cluster(weight, self.rows + other.rows, self.mean - t * apart, mixes[:k] @ factor, noise)

    def worth(self, typical: float) -> float:
        k, p = self.loadings.shape
        signal = np.linalg.slogdet(np.eye(k) + (self.loadings / self.noise) @ self.loadings.T).logabsdet
        fit = self.weight * (np.log(self.weight) - (np.log(self.noise).sum() + signal) / 2)
        return float(fit - overfit(k, p, self.weight, self.rows, typical))


def merged(gaussians: Gaussians, rows: Array, typical: float, count: int) -> Gaussians:
    """`count` clusters, by merging the pair that loses least each time. `rows` are each cluster's distinct ones."""
    parts = (np.maximum(gaussians.weights, _LEAST_WEIGHT), rows, gaussians.mean, gaussians.loadings, gaussians.noise)
    clusters = [_Cluster(*each) for each in zip(*parts, strict=True)]
    worth = {cluster: cluster.worth(typical) for cluster in clusters}
    losses: dict[tuple[_Cluster, _Cluster], float] = {}
    while len(worth) > count:
        losses = {
            (a, b): losses[a, b] if (a, b) in losses else worth[a] + worth[b] - a.joined(b).worth(typical)
            for a, b in itertools.combinations(worth, 2)
        }
        first, second = min(losses, key=losses.__getitem__)
        del worth[first], worth[second]
        both = first.joined(second)
        worth[both] = both.worth(typical)
    return Gaussians(
        weights=np.array([cluster.weight for cluster in worth]),
        mean=np.array([cluster.mean for cluster in worth]),
        loadings=np.array([cluster.loadings for cluster in worth]),
        noise=np.array([cluster.noise for cluster in worth]),
    )
