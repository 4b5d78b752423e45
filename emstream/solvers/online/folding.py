"""EM steps in which an earlier model stands in for the rows that it was fitted to."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from emstream.arrays import Scratch
from emstream.engine.dataset import Tile
from emstream.engine.statistics import accumulate
from emstream.models.bayes import bayes_step
from emstream.models.e_step import statistics_of_model
from emstream.models.gaussians import Gaussians
from emstream.models.leverage import needs_prior
from emstream.models.m_step import Constraints, m_step
from emstream.models.moments import Moments
from emstream.models.posterior import Inference
from emstream.models.scaling import Scaling
from emstream.models.solution import from_gaussians
from emstream.models.sufficient_statistics import SufficientStatistics
from emstream.solvers.em.anderson import distance
from emstream.solvers.em.passes import e_step_pass
from emstream.solvers.in_memory import summarise
from emstream.solvers.online.sequential_bayes import BayesianPast
from emstream.solvers.problem import EarlierModel, Problem
from emstream.solvers.warm_start import earlier_model_of, in_scaling

_FEW_ROWS = 0.5  # as a share of the past's; more of them may turn the axes further than its posterior allows


class Effort(NamedTuple):
    """When a fold stops."""

    steps: int
    last_step: float  # as a share of the way from the start


QUICK = Effort(steps=20, last_step=0.1)
THOROUGH = Effort(steps=100, last_step=0.003)


def fold_in(problem: Problem, past: EarlierModel, rows: Tile, moments: Moments, effort: Effort) -> EarlierModel:
    """The model of the past and of some rows in memory, whose moments these are."""
    scaling = problem.checked_scaling(joined(past.moments, moments))
    start = current = fitted = starting_point(problem, past, scaling)
    bayesian, scratch = None, Scratch()
    if start.covariance is not None and moments.weight < _FEW_ROWS * past.moments.weight:
        bayesian = _as_prior(problem, past, scaling)
    if bayesian is not None:
        start = current = bayesian.gaussians
    for _ in range(effort.steps if moments.weight else 0):
        request = e_step_pass(problem, scaling, Inference(current, scaling.origin, scaling.gain))
        previous, sums = current, summarise(request, rows, scratch)
        if bayesian is None:
            current = fitted = maximised(problem, scaling, past, current, sums)
        else:
            regression = bayesian.step(current, sums)
            current, fitted = regression.gaussians, regression.expanded(start)
        if distance(previous, current) <= max(problem.options.tol, effort.last_step * distance(start, current)):
            break
    return as_earlier_model(scaling, fitted)


def _as_prior(problem: Problem, past: EarlierModel, scaling: Scaling) -> BayesianPast | None:
    """None if the past has grown so large that it needs no prior any more."""
    gaussians, constraints = in_scaling(past, scaling), problem.constraints(scaling)
    if not _wants_prior(problem, _statistics_of(past, scaling, gaussians), constraints):
        return None
    counts = past.moments.count[scaling.live]
    return BayesianPast.of(gaussians, past.moments.weight, counts, constraints, problem.prior_units(scaling))


def joined(past: Moments, new: Moments) -> Moments:
    """A feature that only one side saw has gaps."""
    both = past.joined(new)
    if not (past.weight and new.weight):
        return both
    return replace(both, has_gaps=both.has_gaps | ((past.count > 0) != (new.count > 0)))


def starting_point(problem: Problem, model: EarlierModel, scaling: Scaling) -> Gaussians:
    """EM never moves a loading that is zero or missing, so such ones start small and random."""
    gaussians = in_scaling(model, scaling)
    clusters, k, p = gaussians.shape
    noise = problem.constraints(scaling).pooled(gaussians.noise, np.ones((clusters, p)), gaussians.noise)
    loadings = np.pad(gaussians.loadings, ((0, 0), (0, problem.k_in(scaling) - k), (0, 0)))
    if loadings.shape[1] > k:
        gaussians = gaussians.certain()
    small = problem.rng(4).standard_normal(loadings.shape) * np.sqrt(noise / (100 * p))[:, None]
    return replace(gaussians, loadings=np.where(loadings.any(axis=2, keepdims=True), loadings, small), noise=noise)


def maximised(
    problem: Problem, scaling: Scaling, past: EarlierModel, current: Gaussians, sums: SufficientStatistics
) -> Gaussians:
    """The M-step from new rows' statistics under `current`, together with those that the past would give."""
    together, constraints = accumulate(_statistics_of(past, scaling, current), sums), problem.constraints(scaling)
    if _wants_prior(problem, together, constraints):
        return bayes_step(current, together, constraints, problem.prior_units(scaling))
    return m_step(current, together, constraints).expanded(current)


def _statistics_of(past: EarlierModel, scaling: Scaling, current: Gaussians) -> SufficientStatistics:
    observed_share = past.moments.count[scaling.live] / past.moments.weight
    return statistics_of_model(in_scaling(past, scaling), past.moments.weight, observed_share, current)


def _wants_prior(problem: Problem, sums: SufficientStatistics, constraints: Constraints) -> bool:
    if sums.by_feature is None or not constraints.free(sums.cross.shape[1] - 1):
        return False
    return problem.options.missing == "bayes" or (problem.options.missing == "auto" and needs_prior(sums))


def as_earlier_model(scaling: Scaling, gaussians: Gaussians) -> EarlierModel:
    return earlier_model_of(from_gaussians(scaling, gaussians, "online", True, math.nan))
