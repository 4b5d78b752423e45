"""Factor analysis of complete data from its covariance: EM runs in memory, so the fit takes one pass in all."""

from dataclasses import replace

import numpy as np

from emstream.arrays import Array
from emstream.engine.dataset import Tile
from emstream.models.gaussians import Gaussians
from emstream.models.scaling import Scaling
from emstream.models.solution import Solution
from emstream.solvers.em.batch import BatchEM
from emstream.solvers.em.starts import factor_starts, mean_filled_start, winner
from emstream.solvers.in_memory import advance, on_rows, solve
from emstream.solvers.problem import Problem
from emstream.solvers.warm_start import given_start

_RACE_STEPS, _STEPS = 200, 2000
_TIE = 1e-6  # with noise on its floor, a log-likelihood has no more digits than this
_TIGHTER = 1e-2  # steps in memory are cheap


def factors_from_covariance(problem: Problem, scaling: Scaling, values: Array, vectors: Array) -> Solution:
    """The likelihood has local maxima, so several starts are raced."""
    root = np.sqrt(np.maximum(values, 0))[:, None] * vectors
    # 2p rows with the data's mean and covariance. All that EM takes from complete data is those two.
    spread = np.sqrt(len(root)) * np.vstack([root, -root]) / scaling.gain
    rows = Tile(scaling.widen(scaling.origin + spread), np.full(len(spread), scaling.moments.weight / len(spread)))
    stand_in = replace(on_rows(problem, rows, tol=problem.options.tol * _TIGHTER), single=False, sparse=False)
    states = [  # spare directions would cost more here than the steps that they save
        advance(replace(BatchEM.begin(stand_in, scaling, start), spare=None), stand_in, rows, _RACE_STEPS)
        for start in _starts(problem, scaling, values, vectors)
    ]
    reached = [solve(state, stand_in, rows, 0) for state in states]
    scores = [solution.log_likelihood for solution in reached]
    leader = winner(scores, [bool(np.any(solution.floored)) for solution in reached], _TIE * (1 + abs(max(scores))))
    best: Solution = solve(states[leader], stand_in, rows, _STEPS)
    return replace(best, solver=problem.solver, converged=best.converged or best.residual <= problem.options.tol)


def _starts(problem: Problem, scaling: Scaling, values: Array, vectors: Array) -> list[Gaussians]:
    if (init := given_start(problem, scaling)) is not None:
        return [init]
    k = problem.k_in(scaling)
    usual = mean_filled_start(problem, scaling, values[:k], vectors[:k])
    return [usual] if k in (0, scaling.size) else [usual, *factor_starts(problem, scaling, k, values, vectors)]
