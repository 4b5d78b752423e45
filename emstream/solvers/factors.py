"""Factor analysis of complete data from its covariance: EM runs in memory, so the fit takes one pass in all."""

from dataclasses import replace

import numpy as np

from emstream.arrays import Array
from emstream.engine.dataset import Tile
from emstream.models.gaussians import Gaussians
from emstream.models.linear import falling_eigenpairs
from emstream.models.moments import Frame
from emstream.models.solution import Solution
from emstream.solvers.conclude import starting_gaussians
from emstream.solvers.in_memory import on_rows, solve
from emstream.solvers.likelihood import Likelihood
from emstream.solvers.problem import Problem

_STEPS = 2000
_TIGHTER = 1e-2  # steps in memory are cheap


def factors_from_covariance(problem: Problem, frame: Frame, values: Array, vectors: Array) -> Solution:
    """The likelihood has local maxima, so the best of several starts is kept."""
    root = np.sqrt(np.maximum(values, 0))[:, None] * vectors
    # 2p rows with the data's mean and covariance. All that EM takes from complete data is those two.
    spread = np.sqrt(len(root)) * np.vstack([root, -root]) / frame.gain
    rows = Tile(frame.widen(frame.origin + spread), np.full(len(spread), frame.moments.weight / len(spread)))
    stand_in = replace(on_rows(problem, rows, tol=problem.options.tol * _TIGHTER), single=False, sparse=False)
    solutions: list[Solution] = [
        solve(Likelihood.begin(stand_in, frame, start), stand_in, rows, _STEPS)
        for start in _starts(problem, frame, values, vectors, root)
    ]
    best = max(solutions, key=lambda solution: round(solution.log_likelihood, 7))
    return replace(best, solver=problem.solver, converged=best.converged or best.residual <= problem.options.tol)


def _starts(problem: Problem, frame: Frame, values: Array, vectors: Array, root: Array) -> list[Gaussians]:
    k, variance = problem.k_in(frame), np.where(frame.variance > 0, frame.variance, 1.0)
    starts = [starting_gaussians(problem, frame, values[:k], vectors[:k])]
    if k in (0, frame.size):
        return starts
    # What the other features leave unexplained bounds each noise variance from above (Joreskog 1967).
    unexplained = 1 / ((vectors**2).T @ (1 / np.maximum(values, 1e-4 * variance.mean())))
    guesses = [
        unexplained * (1 - k / (2 * frame.size)),
        np.minimum(frame.gain**2 / np.mean(frame.gain**2 / variance) / 2, variance),
    ]
    guesses += [
        variance * problem.rng(restart).uniform(0.05, 0.95, frame.size)
        for restart in range(2, problem.options.restarts)
    ]
    for noise in guesses[: problem.options.restarts - 1]:
        whitened = root / np.sqrt(noise)
        signal, axes = falling_eigenpairs(whitened.T @ whitened)
        starts.append(
            Gaussians.single(np.sqrt(np.maximum(signal[:k] - 1, 0.1))[:, None] * axes[:k] * np.sqrt(noise), noise)
        )
    return starts
