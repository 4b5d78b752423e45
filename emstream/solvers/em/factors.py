"""Factor analysis of complete data from its covariance: EM runs in memory, so the fit takes one pass in all."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from emstream.arrays import Array
from emstream.engine.dataset import Tile
from emstream.models.gaussians import Gaussians
from emstream.models.linalg import falling_eigenpairs
from emstream.models.scaling import Scaling
from emstream.models.solution import Solution
from emstream.solvers.em.batch import BatchEM
from emstream.solvers.in_memory import advance, on_rows, solve
from emstream.solvers.pca.finish import starting_gaussians
from emstream.solvers.problem import Problem
from emstream.solvers.warm_start import given_start

_RACE_STEPS, _STEPS = 200, 2000
_USUAL_STARTS = 2
_TIE = 1e-6  # with noise on its floor, a log-likelihood has no more digits than this
_TIGHTER = 1e-2  # steps in memory are cheap


def factors_from_covariance(problem: Problem, scaling: Scaling, values: Array, vectors: Array) -> Solution:
    """The likelihood has local maxima, so several starts are raced."""
    root = np.sqrt(np.maximum(values, 0))[:, None] * vectors
    # 2p rows with the data's mean and covariance. All that EM takes from complete data is those two.
    spread = np.sqrt(len(root)) * np.vstack([root, -root]) / scaling.gain
    rows = Tile(scaling.widen(scaling.origin + spread), np.full(len(spread), scaling.moments.weight / len(spread)))
    stand_in = replace(on_rows(problem, rows, tol=problem.options.tol * _TIGHTER), single=False, sparse=False)
    states = [
        advance(BatchEM.begin(stand_in, scaling, start), stand_in, rows, _RACE_STEPS)
        for start in _starts(problem, scaling, values, vectors, root)
    ]
    best: Solution = solve(
        states[_winner([solve(state, stand_in, rows, 0) for state in states])], stand_in, rows, _STEPS
    )
    return replace(best, solver=problem.solver, converged=best.converged or best.residual <= problem.options.tol)


def _winner(solutions: list[Solution]) -> int:
    """The likeliest, except that a restart with a Heywood case never displaces a usual start that has none.

    Such a maximum takes a feature itself for a factor, and its likelihood is often the higher.
    """

    def likeliest(entrants: Sequence[int]) -> int:
        best = max(solutions[number].log_likelihood for number in entrants)
        return next(number for number in entrants if solutions[number].log_likelihood >= best - _TIE * (1 + abs(best)))

    everyone = range(len(solutions))
    proper = [number for number, solution in enumerate(solutions) if not np.any(solution.floored)]
    return likeliest(proper if likeliest(everyone[:_USUAL_STARTS]) in proper else everyone)


def _starts(problem: Problem, scaling: Scaling, values: Array, vectors: Array, root: Array) -> list[Gaussians]:
    k = problem.k_in(scaling)
    variance = np.where(scaling.variance > 0, scaling.variance, 1.0)
    if (init := given_start(problem, scaling)) is not None:
        return [init]
    starts = [starting_gaussians(problem, scaling, values[:k], vectors[:k])]
    if k in (0, scaling.size):
        return starts
    # What the other features leave unexplained bounds each noise variance from above (Joreskog 1967).
    unexplained = 1 / ((vectors**2).T @ (1 / np.maximum(values, 1e-4 * variance.mean())))
    guesses = [
        np.minimum(scaling.gain**2 / np.mean(scaling.gain**2 / variance) / 2, variance),  # equal in the data's units
        unexplained * (1 - k / (2 * scaling.size)),
    ]
    guesses += [
        variance * problem.rng(restart).uniform(0.05, 0.95, scaling.size)
        for restart in range(2, problem.options.restarts)
    ]
    for noise in guesses[: problem.options.restarts - 1]:
        whitened = root / np.sqrt(noise)
        signal, axes = falling_eigenpairs(whitened.T @ whitened)
        starts.append(
            Gaussians.single(np.sqrt(np.maximum(signal[:k] - 1, 0.1))[:, None] * axes[:k] * np.sqrt(noise), noise)
        )
    return starts
