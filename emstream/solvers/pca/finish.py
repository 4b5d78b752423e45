"""From a spectrum to the answer: PCA's closed form on complete data, otherwise the start of a likelihood fit."""

from dataclasses import replace

import numpy as np

from emstream.arrays import Array
from emstream.engine.driver import Stage
from emstream.models.gaussians import Gaussians
from emstream.models.scaling import Scaling
from emstream.models.solution import Solution, Spectrum, from_spectrum
from emstream.solvers.em.batch import BatchEM
from emstream.solvers.problem import Problem

_START_RESIDUAL = 1e-2
_START_PASSES = 3
_LEAST_START_NOISE = 1e-2  # of that with mean-filled gaps: too much noise is soon corrected, too little is a trap
_LEAST_SHARE = 0.05


def without_gap_bias(scaling: Scaling, values: Array) -> Array:
    """Filling gaps with the mean shrinks covariances by the observed share twice over, but variances only once."""
    share = scaling.observed_share
    unbiased: Array = (values - np.mean(scaling.variance * share * (1 - share))) / np.mean(share) ** 2
    return unbiased


def components_wanted(problem: Problem, scaling: Scaling, values: Array) -> int | None:
    """k, or None when these eigenvalues do not yet reach the share of the variance that was asked for."""
    share = problem.options.share
    if share is None:
        return problem.k_in(scaling)
    explained = np.cumsum(np.maximum(without_gap_bias(scaling, values), 0))
    count = int(np.searchsorted(explained, share * scaling.variance.sum(), side="right")) + 1
    most = min(scaling.size, problem.shape[0])
    if count > len(values):
        return most if len(values) >= most else None
    return count if scaling.complete else min(count + 1 + count // 8, most, len(values))  # the fit trims the excess


def good_enough_to_start(problem: Problem, scaling: Scaling, spectrum: Spectrum, passes: int) -> bool:
    if problem.has_closed_form(scaling) or passes < 2:
        return False
    return bool(spectrum.residuals.max() <= _START_RESIDUAL) or (passes >= _START_PASSES)


def starting_gaussians(problem: Problem, scaling: Scaling, values: Array, vectors: Array) -> Gaussians:
    """PPCA of the mean-filled data, corrected for the filling."""
    variance, share = scaling.variance, scaling.observed_share
    typical = variance.mean() or 1.0
    filled = values
    values = without_gap_bias(scaling, filled)
    noise = max(
        _left_over(variance.sum(), values, scaling.size),
        _LEAST_START_NOISE * _left_over(float(variance @ share), filled, scaling.size),
        _LEAST_START_NOISE**3 * typical,
    )
    lengths = np.sqrt(np.maximum(values - noise, noise / 10))
    loadings = lengths[:, None] * vectors * (np.mean(share) / np.maximum(share, _LEAST_SHARE * np.mean(share)))
    if problem.isotropic:
        return Gaussians.single(loadings, noise)
    return Gaussians.single(loadings, np.maximum(variance - (loadings**2).sum(axis=0), min(noise, typical / 10)))


def _left_over(total: float, values: Array, p: int) -> float:
    """In each remaining direction; when there is none, half the least variance serves as noise."""
    return float((total - values.sum()) / (p - len(values)) if len(values) < p else values[-1] / 2)


def conclude(problem: Problem, scaling: Scaling, spectrum: Spectrum) -> Stage | Solution:
    if problem.has_closed_form(scaling):
        return from_spectrum(scaling, spectrum, problem.solver)
    start = starting_gaussians(problem, scaling, spectrum.values[: spectrum.k], spectrum.vectors[: spectrum.k])
    return BatchEM.begin(problem, scaling, start)


def interim(problem: Problem, scaling: Scaling, spectrum: Spectrum) -> Solution | None:
    """The answer when the passes run out. A mere start is none."""
    closed = problem.has_closed_form(scaling)
    return from_spectrum(scaling, replace(spectrum, converged=False), problem.solver) if closed else None
