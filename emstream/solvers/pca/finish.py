"""From a spectrum to the answer: PCA's closed form on complete data, otherwise the start of a likelihood fit."""

from dataclasses import replace

import numpy as np

from emstream.arrays import Array
from emstream.engine.driver import Stage
from emstream.models.moments import divide
from emstream.models.scaling import Scaling
from emstream.models.solution import Solution, Spectrum, from_spectrum
from emstream.solvers.em.batch import BatchEM
from emstream.solvers.em.race import Race
from emstream.solvers.em.share import components_exceeding
from emstream.solvers.em.starts import mean_filled_start, without_gap_bias
from emstream.solvers.problem import Problem

_START_RESIDUAL = 1e-2
_START_PASSES = 3


def components_wanted(problem: Problem, scaling: Scaling, values: Array) -> int | None:
    """k, or None when these eigenvalues do not yet reach the share of the variance that was asked for."""
    if problem.options.share is None:
        return problem.k_in(scaling)
    total = scaling.variance.sum()
    count = components_exceeding(problem, divide(np.maximum(without_gap_bias(scaling, values), 0), total))
    most = min(scaling.size, problem.shape[0])
    if count > len(values):
        return most if len(values) >= most else None
    return count if scaling.complete else min(count + 1 + count // 8, most, len(values))  # the fit corrects it


def good_enough_to_start(problem: Problem, scaling: Scaling, spectrum: Spectrum, passes: int) -> bool:
    """EM's own passes improve a start as fast as these do, unless k is still unknown or the vectors began at random."""
    if problem.has_closed_form(scaling):
        return False
    if problem.options.share is None and problem.solver != "em":
        return True
    return passes >= _START_PASSES or (passes > 1 and bool(spectrum.residuals.max() <= _START_RESIDUAL))


def conclude(problem: Problem, scaling: Scaling, spectrum: Spectrum) -> Stage | Solution:
    if problem.has_closed_form(scaling):
        return from_spectrum(scaling, spectrum, problem.solver)
    k = spectrum.k
    start = mean_filled_start(problem, scaling, spectrum.values[:k], spectrum.vectors[:k])
    if k == 0:  # one maximum
        return BatchEM.begin(problem, scaling, start)
    return Race(scaling, start, spectrum.vectors[k:])


def interim(problem: Problem, scaling: Scaling, spectrum: Spectrum) -> Solution | None:
    """The answer when the passes run out. A mere start is none."""
    closed = problem.has_closed_form(scaling)
    return from_spectrum(scaling, replace(spectrum, converged=False), problem.solver) if closed else None
