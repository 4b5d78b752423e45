"""From a spectrum to the answer: PCA's closed form on complete data, otherwise the start of a likelihood fit."""

from dataclasses import replace

import numpy as np

from emstream.arrays import Array
from emstream.engine.driver import Stage
from emstream.models.gaussians import Gaussians
from emstream.models.moments import Frame
from emstream.models.solution import Solution, Spectrum, from_spectrum
from emstream.solvers.likelihood import Likelihood
from emstream.solvers.problem import Problem

_START_RESIDUAL = 1e-2
_START_PASSES = 3
_LEAST_START_NOISE = 1e-2  # of that with mean-filled gaps: too much noise is soon corrected, too little is a trap
_LEAST_SHARE = 0.05


def without_gap_bias(frame: Frame, values: Array) -> Array:
    """Filling gaps with the mean shrinks covariances by the observed share twice over, but variances only once."""
    share = frame.observed_share
    unbiased: Array = (values - np.mean(frame.variance * share * (1 - share))) / np.mean(share) ** 2
    return unbiased


def components_wanted(problem: Problem, frame: Frame, values: Array) -> int | None:
    """k, or None when these eigenvalues do not yet reach the share of the variance that was asked for."""
    share = problem.options.share
    if share is None:
        return problem.k_in(frame)
    explained = np.cumsum(np.maximum(without_gap_bias(frame, values), 0))
    count = int(np.searchsorted(explained, share * frame.variance.sum(), side="right")) + 1
    most = min(frame.size, problem.shape[0])
    if count > len(values):
        return most if len(values) >= most else None
    return count if frame.complete else min(count + 1 + count // 8, most, len(values))  # the fit trims the excess


def good_enough_to_start(problem: Problem, frame: Frame, spectrum: Spectrum, passes: int) -> bool:
    if problem.has_closed_form(frame) or passes < 2:
        return False
    return bool(spectrum.residuals.max() <= _START_RESIDUAL) or (passes >= _START_PASSES)


def starting_gaussians(problem: Problem, frame: Frame, values: Array, vectors: Array) -> Gaussians:
    """PPCA of the mean-filled data, corrected for the filling."""
    variance, share = frame.variance, frame.observed_share
    typical, filled, values = variance.mean() or 1.0, values, without_gap_bias(frame, values)
    noise = max(
        _left_over(variance.sum(), values, frame.size),
        _LEAST_START_NOISE * _left_over(float(variance @ share), filled, frame.size),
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


def conclude(problem: Problem, frame: Frame, spectrum: Spectrum) -> Stage | Solution:
    if problem.has_closed_form(frame):
        return from_spectrum(frame, spectrum, problem.solver)
    start = starting_gaussians(problem, frame, spectrum.values[: spectrum.k], spectrum.vectors[: spectrum.k])
    return Likelihood.begin(problem, frame, start)


def interim(problem: Problem, frame: Frame, spectrum: Spectrum) -> Solution | None:
    """The answer when the passes run out. A mere start is none."""
    closed = problem.has_closed_form(frame)
    return from_spectrum(frame, replace(spectrum, converged=False), problem.solver) if closed else None
