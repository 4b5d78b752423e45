"""A robust centre and scale for each feature, so that a few wild cells set neither a fit's origin nor its noise floors.

The scale comes from a low quantile of the differences between rows, as Rousseeuw and Croux's Qn does. It is that of a
typical cluster, however far apart the clusters lie. A feature whose variance is not far above it keeps its moments.
"""

from dataclasses import replace

import numpy as np

from emstream.arrays import Array
from emstream.engine.dataset import Tile
from emstream.models.gaussians import Gaussians
from emstream.models.moments import Bulk, Moments
from emstream.solvers.problem import Problem

_WILD = 1e3  # a variance over the robust one
_MOST_ROWS = 512
_LEAST_PAIRS = 8  # that differ, to tell a scale from
_QUANTILE = 0.05
_NORMAL_DIFFERENCE = 0.0887  # that quantile, for two independent standard normal values
_OUTLYING_CLUSTER = 0.05  # of the heaviest one's weight


def with_bulk(problem: Problem, moments: Moments, sample: Tile, more_to_come: bool = False) -> Moments:
    """The moments, with their `bulk` if they have wild cells, or if rows that are still to come may have."""
    centre, variance = _robust_moments(problem, sample)
    if problem.past is not None and problem.mixture:
        past_centre, past_variance = _without_outlying_clusters(problem.past.gaussians)
        centre = np.where(past_variance > 0, past_centre, centre)
        variance = np.fmin(variance, np.where(past_variance > 0, past_variance, np.nan))
    if np.isnan(variance).all():
        return moments
    variance = np.nan_to_num(variance, nan=np.nanmax(variance))
    wild = moments.variance / _WILD > variance
    if not (wild.any() or more_to_come):
        return moments
    # A single model has no cluster for wild rows, so its mean must follow them.
    centre = np.where(wild & ~np.isnan(centre) & problem.mixture, centre, moments.mean)
    variance = np.where(wild, variance, moments.variance)
    if not variance.any():
        return moments
    return replace(moments, bulk=Bulk(centre, np.where(variance > 0, variance, variance.mean())))


def _robust_moments(problem: Problem, sample: Tile) -> tuple[Array, Array]:
    """Each feature's median and robust variance; NaN where the sample cannot tell."""
    if not len(sample):
        return np.full(problem.shape[1], np.nan), np.full(problem.shape[1], np.nan)
    chosen = problem.rng(5).permutation(len(sample))[:_MOST_ROWS]
    cells = sample[chosen].dense().values.astype(np.float64)
    median = _quantiles(cells, 0.5, least=1)
    differences = np.abs(np.diff(cells, axis=0))
    differences[differences == 0] = np.nan
    return median, (_quantiles(differences, _QUANTILE, _LEAST_PAIRS) / _NORMAL_DIFFERENCE) ** 2


def _quantiles(cells: Array, share: float, least: int) -> Array:
    """Of each column's values that are not NaN, or NaN if it has fewer than `least`."""
    counts = np.count_nonzero(~np.isnan(cells), axis=0)
    if len(cells) < least:
        return np.full(len(counts), np.nan)
    ordered = np.sort(cells, axis=0)  # NaN goes last
    found = np.take_along_axis(ordered, (share * counts).astype(np.intp)[None], axis=0)[0]
    return np.where(counts >= least, found, np.nan)


def _without_outlying_clusters(gaussians: Gaussians) -> tuple[Array, Array]:
    """The mean and variance of a mixture's larger clusters together."""
    kept = gaussians.weights >= _OUTLYING_CLUSTER * gaussians.weights.max()
    weights = gaussians.weights[kept] / gaussians.weights[kept].sum()
    mean = weights @ gaussians.mean[kept]
    return mean, weights @ (gaussians.variance[kept] + (gaussians.mean[kept] - mean) ** 2)
