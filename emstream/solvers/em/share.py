"""k as a share of the variance. With gaps it is known only once a model has been fitted, so fits follow one another."""

import math

import numpy as np

from emstream.arrays import Array
from emstream.models.gaussians import Gaussians
from emstream.models.linalg import orthonormal_beyond
from emstream.models.solution import Solution
from emstream.solvers.problem import Problem

_TIE = 1e-12  # solvers round differently, so a share that is met so nearly is not exceeded
_SINGLE_TIE = 1e-6


def components_exceeding(problem: Problem, ratios: Array) -> int:
    """The fewest whose ratios add up to more than the share, as in scikit-learn; one too many if none do."""
    assert problem.options.share is not None
    tie = _SINGLE_TIE if problem.single else _TIE
    return int(np.searchsorted(np.cumsum(ratios), problem.options.share + tie, side="right")) + 1


def resized(problem: Problem, solution: Solution, too_few: int, guesses: Array) -> tuple[Gaussians, int] | None:
    """The start of the next fit and the largest k that has fallen short, or None if this k is the answer."""
    if problem.options.share is None:
        return None
    gaussians = solution.gaussians.certain()
    _, k, p = gaussians.shape
    ratios = solution.variances[0] / (solution.total_variance[0] or 1.0)
    enough = max(components_exceeding(problem, ratios), too_few + 1)
    if enough < k:
        return gaussians.turned(np.eye(enough, k)[None]), too_few
    room = min(p, problem.shape[0]) - k
    if enough == k or room <= 0 or not ratios[-1]:
        return None
    more = min(max(math.ceil((problem.options.share - ratios.sum()) / ratios[-1]), 1), room, k)
    candidates = np.vstack([guesses[:more], problem.rng(k).standard_normal((max(more - len(guesses), 0), p))])
    added = orthonormal_beyond(candidates, solution.axes[0]) * np.sqrt(solution.variances[0, -1] / 2)
    return Gaussians.single(np.vstack([gaussians.loadings[0], added]), gaussians.noise[0], gaussians.mean[0]), k
