"""Spare axes for online PCA with gaps: it fits a PPCA of more components than k, and keeps the leading ones.

Later rows may raise an axis that is now just behind the k-th. A past of only k axes would have forgotten it.
"""

import math
from dataclasses import replace

import numpy as np

from emstream.models.gaussians import Gaussians
from emstream.models.linalg import principal_axes, row_norms
from emstream.models.moments import Moments, divide
from emstream.models.solution import Solution, from_gaussians
from emstream.solvers.em.passes import e_step_footprint
from emstream.solvers.problem import EarlierModel, Problem

SPARE_AXES = 16
_SPARE_WITH_MANY_GAPS = 6  # the cost of a row with gaps grows as the square of the components
_FEW_GAPS = 0.05  # for each observed cell
_SMALL_CELLS = 2**23  # up to which that cost goes unnoticed
_MOST_LEVERAGE = 0.1  # of the gaps in a row or a feature, on average over its cells; beyond it, spare axes overfit
_LEAST_NOISE = 1e-3  # of the noise of k components


def most_width(problem: Problem) -> int:
    """The components that the memory allows."""
    k, options = problem.k, problem.options
    if not (k and options.model.spectral) or options.missing == "least-squares":
        return k
    widths = range(min(k + SPARE_AXES, problem.shape[1] - 1), k, -1)
    fitting = (each for each in widths if e_step_footprint(problem, each, True).peak(1, 1) <= problem.allowance // 2)
    return next(fitting, k)


def width_for(problem: Problem, moments: Moments) -> int:
    """The components that data with these moments can determine."""
    scaling = problem.scaling(moments)
    if not scaling.size:
        return problem.k
    gaps_per_cell = float(np.mean(1 / scaling.observed_share - 1))
    limits = [most_width(problem), scaling.size - 1, moments.weight / 2]
    if gaps_per_cell > 0:
        limits.append(_MOST_LEVERAGE * min(moments.weight, scaling.size) / gaps_per_cell)
    if gaps_per_cell > _FEW_GAPS and math.prod(problem.shape) > _SMALL_CELLS:
        limits.append(problem.k + _SPARE_WITH_MANY_GAPS)
    return max(int(min(limits)), problem.k)


def widened(model: EarlierModel, width: int) -> EarlierModel:
    """With its spare axes as components, up to this many in all. They take their variance from the noise."""
    narrow = model.gaussians
    k, unit = narrow.shape[1], np.sqrt(narrow.noise[0])
    seen = int(np.count_nonzero(unit))
    count = min(width, len(model.factor), seen - 1)
    if count <= k:
        return model
    variances, axes = (each[:count] for each in principal_axes(model.factor * divide(1.0, unit)))
    spare, room = variances[k:], seen - k
    if spare.sum() > (most := room - _LEAST_NOISE * (seen - count)):  # with gaps they are only estimates
        spare *= most / spare.sum()
    taken = np.cumsum(np.append(0.0, spare))
    noise = ((room - taken) / (room - np.arange(len(taken)))).min()  # an axis that is weaker than this takes nothing
    loadings = np.sqrt(np.maximum(variances - noise, 0))[:, None] * axes * unit
    return replace(model, gaussians=Gaussians.single(loadings, noise * unit**2, narrow.mean))


def narrowed(wide: Solution, k: int) -> Solution:
    """The PPCA of the leading k axes, with the others as its spare ones."""
    _, width, p = wide.gaussians.shape
    if width <= k:
        return wide
    variances = wide.variances[0]
    noise = (wide.gaussians.noise[0, 0] * (p - width) + variances[k:].sum()) / (p - k)
    shortening = divide(np.sqrt(np.maximum(variances[:k] - noise, 0)), row_norms(wide.gaussians.loadings[0, :k]))
    gaussians = wide.gaussians.turned((shortening[:, None] * np.eye(k, width))[None])
    solution = from_gaussians(wide.scaling, replace(gaussians, noise=np.full((1, p), noise)), "online", True, math.nan)
    return replace(solution, spare=np.sqrt(variances[k:])[:, None] * wide.axes[0, k:])
