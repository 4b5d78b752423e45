"""Clusters that empty or collapse onto a few rows, and how they are started again."""

import numpy as np

from emstream.arrays import Array
from emstream.models.gaussians import Gaussians
from emstream.models.linear import row_norms
from emstream.models.moments import Frame
from emstream.solvers.problem import Problem

_EMPTY = 0.5  # rows
_NEAR_FLOOR = 10.0


def failing_clusters(problem: Problem, frame: Frame, gaussians: Gaussians) -> Array:
    """(M,) bool. A k-dimensional plane passes through any k + 1 rows, so a cluster of so few has no noise."""
    clusters, k, _ = gaussians.shape
    rows = gaussians.weights * min(frame.moments.weight, problem.shape[0])
    noiseless = (gaussians.noise <= _NEAR_FLOOR * problem.constraints(frame).noise_floor).all(axis=1)
    failing: Array = (rows < _EMPTY) | (noiseless & (rows < k + 1 + _EMPTY))
    return failing & (rows.sum() >= clusters * (k + 2)) & ~failing.all()


def reseeded(gaussians: Gaussians, failing: Array, rng: np.random.Generator) -> Gaussians:
    """Each failing cluster takes over half of the cluster that holds the most variance."""
    weights, mean = np.where(failing, 0.0, gaussians.weights), gaussians.mean.copy()
    loadings, noise = gaussians.loadings.copy(), gaussians.noise.copy()
    for cluster in np.flatnonzero(failing):
        donor = int(np.argmax(weights * (row_norms(loadings) ** 2).sum(axis=1) + weights * noise.sum(axis=1)))
        draw = rng.standard_normal(loadings.shape[1]) @ loadings[donor]
        apart = (draw + rng.standard_normal(mean.shape[1]) * np.sqrt(noise[donor] / mean.shape[1])) / 2
        mean[cluster], mean[donor] = mean[donor] + apart, mean[donor] - apart
        loadings[cluster], noise[cluster] = loadings[donor], noise[donor]
        weights[cluster] = weights[donor] = weights[donor] / 2
    return Gaussians(weights / weights.sum(), mean, loadings, noise)
