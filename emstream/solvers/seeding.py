"""A mixture's start: k-means++ on a sample of the whole store, a PPCA in each cell, and a race between restarts."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from emstream.arrays import Array, Scratch
from emstream.engine.dataset import Tile
from emstream.engine.driver import Stage
from emstream.engine.passes import Study
from emstream.models.centring import centre_densely
from emstream.models.gaussians import Gaussians
from emstream.models.linear import orthonormal_in_order, principal_axes
from emstream.models.moments import Frame, divide
from emstream.models.solution import Solution
from emstream.solvers.in_memory import on_rows, solve
from emstream.solvers.likelihood import Likelihood
from emstream.solvers.problem import Problem
from emstream.solvers.requests import dense_sample_study

_LLOYD_STEPS = 10
_RACE_STEPS = 10
_WINNER_STEPS = 30
_POWER_STEPS = 3


@dataclass(frozen=True, eq=False)
class Seeding(Stage):
    frame: Frame

    def request(self, problem: Problem) -> Study:
        return dense_sample_study(problem, partial(_race, problem, self.frame))


def _race(problem: Problem, frame: Frame, sample: Tile) -> Likelihood:
    sample = sample.dense()
    weight = len(sample) if sample.weights is None else sample.weights.sum()
    weights = (np.ones(len(sample)) if sample.weights is None else sample.weights) * (frame.moments.weight / weight)
    rows = centre_densely(sample.columns(frame.columns, Scratch(), "live"), frame.origin, Scratch())
    cells = np.multiply(rows.cells, frame.gain, out=rows.cells)
    mask = np.ones((1, frame.size), bool) if rows.observed is None else rows.observed
    local, sample = replace(on_rows(problem, sample), solver="accelerated"), replace(sample, weights=weights)
    entrants = []
    for restart in range(problem.options.restarts if problem.options.clusters > 1 else 1):
        cell_of = _k_means(cells, mask, weights, problem.options.clusters, problem.rng(restart))
        start = _local_models(problem, frame, cells, mask, weights, cell_of)
        entrants.append(solve(Likelihood.begin(local, frame, start), local, sample, _RACE_STEPS))
    winner = max(entrants, key=lambda entrant: (not entrant.floored.all(axis=1).any(), entrant.log_likelihood))
    if not winner.converged:
        winner = solve(_resumed(local, frame, winner), local, sample, _WINNER_STEPS)
    return _resumed(problem, frame, winner)


def _resumed(problem: Problem, frame: Frame, solution: Solution) -> Likelihood:
    return Likelihood.begin(
        problem, frame, solution.gaussians.rescaled(frame.gain / solution.frame.gain), solution.reseeds
    )


def _distances(cells: Array, mask: Array, centres: Array, known: Array) -> Array:
    """(rows, centres) mean squared differences over the features that both have."""
    known = np.broadcast_to(known, centres.shape).astype(np.float64)
    own = (
        np.einsum("ij,ij->i", cells, cells)[:, None] if known.all() else np.einsum("ij,ij,cj->ic", cells, cells, known)
    )
    squares = own - 2 * cells @ centres.T + np.einsum("ij,cj->ic", mask, centres**2)
    return np.maximum(divide(squares, np.einsum("ij,cj->ic", mask, known)), 0)


def _k_means(cells: Array, mask: Array, weights: Array, clusters: int, rng: np.random.Generator) -> Array:
    """Each row's cell, after greedy k-means++ (Arthur and Vassilvitskii 2007) and Lloyd's steps."""
    every_mask = np.broadcast_to(mask, cells.shape)
    weights = weights * every_mask.any(axis=1) + np.finfo(np.float64).tiny
    nearest, cell_of = np.full(len(cells), np.inf), np.zeros(len(cells), np.intp)
    for cluster in range(clusters):
        odds = weights * nearest if cluster and (weights @ nearest) > 0 else weights
        tried = rng.choice(len(cells), 2 + int(np.log(clusters)), p=odds / odds.sum())
        distances = _distances(cells, mask, cells[tried], every_mask[tried])
        best = distances[:, np.argmin(weights @ np.minimum(distances, nearest[:, None]))]
        cell_of[best < nearest], nearest = cluster, np.minimum(best, nearest)
    for _ in range(_LLOYD_STEPS):
        centres = _cell_means(cells, mask, (cell_of == np.arange(clusters)[:, None]) * weights)
        cell_of, previous = _distances(cells, mask, centres, np.ones(1, bool)).argmin(axis=1), cell_of
        if (cell_of == previous).all():
            break
    return cell_of


def _cell_means(cells: Array, mask: Array, membership: Array) -> Array:
    counts = membership.sum(axis=1, keepdims=True) if len(mask) == 1 else np.einsum("ci,ij->cj", membership, mask)
    return divide(membership @ cells, counts)


def _local_models(
    problem: Problem, frame: Frame, cells: Array, mask: Array, weights: Array, cell_of: Array
) -> Gaussians:
    clusters, k, p = problem.options.clusters, problem.k_in(frame), frame.size
    membership, rng = (cell_of == np.arange(clusters)[:, None]) * weights, problem.rng(0)
    mean, loadings, noise = _cell_means(cells, mask, membership), np.empty((clusters, k, p)), np.empty((clusters, p))
    least_noise = 1e-4 * (frame.variance.mean() or 1.0)
    for cluster, members in enumerate(membership):
        inside = np.flatnonzero(members)
        observed = np.broadcast_to(mask, cells.shape)[inside]
        spread = (cells[inside] - mean[cluster]) * observed * np.sqrt(members[inside] / (members.sum() or 1.0))[:, None]
        values, axes = _leading_axes(spread, k, rng)
        share = observed.mean() if observed.any() else 1.0
        level = max(((spread**2).sum() - values.sum()) / max(p - k, 1) / share, least_noise)
        loadings[cluster], noise[cluster] = (
            np.sqrt(np.maximum(values / share - level, level / 10))[:, None] * axes,
            level,
        )
    sizes = membership.sum(axis=1) + weights.mean()
    return Gaussians(sizes / sizes.sum(), mean, loadings, noise)


def _leading_axes(rows: Array, k: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Roughly, by subspace iteration."""
    basis = rng.standard_normal((min(k + 8, rows.shape[1]), rows.shape[1]))
    for _ in range(_POWER_STEPS):
        basis = orthonormal_in_order((basis @ rows.T) @ rows)
    values, mixes = principal_axes(np.vstack([rows @ basis.T, np.zeros((len(basis),) * 2)]))
    return values[:k], mixes[:k] @ basis
