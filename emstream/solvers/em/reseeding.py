"""Clusters that empty or collapse onto a few rows, and how they are started again."""

import math

import numpy as np

from emstream.arrays import Array
from emstream.models.gaussians import Gaussians
from emstream.models.linalg import principal_axes, row_norms
from emstream.models.scaling import Scaling
from emstream.solvers.problem import Problem

_EMPTY = 0.5  # rows
ERROR_RESOLUTION = 1e-13
_NEAR_FLOOR = 10.0
_HALF_MEAN = math.sqrt(2 / math.pi)  # of the positive half of a standard normal
_REMOTE = 25.0  # squared Mahalanobis distance per feature


def noise_floors(problem: Problem, scaling: Scaling, gaussians: Gaussians) -> Array:
    """(M, p). A cluster that lies far out has a higher floor: its noise is lost in the rounding of its squares."""
    constraints = problem.constraints(scaling)
    counts = gaussians.weights[:, None] * scaling.observed_share
    rounding = ERROR_RESOLUTION * (gaussians.mean**2 + gaussians.variance)
    return constraints.pooled(counts * rounding, counts, rounding)


def on_floor(problem: Problem, scaling: Scaling, gaussians: Gaussians) -> Array:
    """(M, p) bool: the noise variances that have fallen about as far as they may."""
    floored: Array = gaussians.noise <= _NEAR_FLOOR * noise_floors(problem, scaling, gaussians)
    return floored


def failing_clusters(problem: Problem, scaling: Scaling, gaussians: Gaussians) -> Array:
    """(M,) bool. A k-dimensional plane passes through any k + 1 rows, so a cluster of so few has no noise.

    A cluster of outliers stays: whichever cluster took them over would collapse in its turn.
    """
    clusters, k, _ = gaussians.shape
    rows = gaussians.weights * min(scaling.moments.weight, problem.shape[0])
    collapsed = on_floor(problem, scaling, gaussians).all(axis=1) & (rows < k + 1 + _EMPTY)
    for cluster in np.flatnonzero(collapsed).tolist():
        collapsed[cluster] = not _is_remote(gaussians, cluster)
    failing: Array = (rows < _EMPTY) | collapsed
    failing &= (rows.sum() >= clusters * (k + 2)) & ~failing.all()
    return failing


def _is_remote(gaussians: Gaussians, cluster: int) -> bool:
    """Whether its mean lies far outside every other cluster."""
    offsets = gaussians.mean[cluster] - gaussians.mean
    evidence = np.einsum("mkp,mp->mk", gaussians.loadings, offsets / gaussians.noise)
    explained = np.einsum("mi,mij,mj->m", evidence, gaussians.posterior_covariance(), evidence)
    distances = (offsets**2 / gaussians.noise).sum(axis=1) - explained
    return bool(np.delete(distances, cluster).min(initial=np.inf) > _REMOTE * gaussians.shape[2])


def reseeded(gaussians: Gaussians, failing: Array, rng: np.random.Generator) -> Gaussians:
    """Each failing cluster takes over half of the cluster that holds the most variance, cut across its longest axis."""
    weights = np.where(failing, 0.0, gaussians.weights)
    mean, loadings, noise = gaussians.mean.copy(), gaussians.loadings.copy(), gaussians.noise.copy()
    for cluster in np.flatnonzero(failing):
        donor = int(np.argmax(weights * (row_norms(loadings) ** 2).sum(axis=1) + weights * noise.sum(axis=1)))
        values, axes = principal_axes(loadings[donor])
        longest = np.sqrt(values[:1]) @ axes[:1]
        apart = _HALF_MEAN * (longest + rng.standard_normal(len(longest)) * np.sqrt(noise[donor] / len(longest)))
        mean[cluster], mean[donor] = mean[donor] + apart, mean[donor] - apart
        loadings[donor] -= (1 - math.sqrt(1 - _HALF_MEAN**2)) * (loadings[donor] @ axes[:1].T) @ axes[:1]
        loadings[cluster], noise[cluster] = loadings[donor], noise[donor]
        weights[cluster] = weights[donor] = weights[donor] / 2
    return Gaussians(weights / weights.sum(), mean, loadings, noise)
