"""The search for a good optimum of a mixture, on a sample in memory.

Restarts from k-means++ are raced. EM cannot move a cluster from where there are too many to where there are too few, so
the winner then goes through rounds: clusters are added where rows fit badly, and after some EM steps as many are merged
away. Entrants are judged by their likelihood, less what they owe to clusters that fit a few rows too well.
"""

import zlib
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from emstream.arrays import Array, Scratch
from emstream.engine.dataset import Tile
from emstream.engine.lending import in_parallel
from emstream.models.centring import centre_densely
from emstream.models.density import Density
from emstream.models.gaussians import Gaussians
from emstream.models.m_step import m_step
from emstream.models.moments import divide
from emstream.models.scaling import Scaling
from emstream.solvers.em.reseeding import noise_floors, on_floor
from emstream.solvers.em.rough import rough_e_step, rough_inference, tiles_of
from emstream.solvers.mixture_init.kmeans import Points, k_means, local_models, neighbourhoods
from emstream.solvers.mixture_init.merging import merged, overfit
from emstream.solvers.mixture_init.priority_sample import misfit
from emstream.solvers.problem import Problem

_STEPS = 8
_SETTLED = 1e-3  # gain in log-likelihood per row, in an EM step
_PROGRESS = 1e-2  # and in a round
_MOST_ADDED = 8
_LEAST_START_NOISE = 1e-4  # of the mean variance


def added_clusters(clusters: int) -> int:
    return min(max(clusters // 2, 3), _MOST_ADDED)


def density_in(problem: Problem, scaling: Scaling, gaussians: Gaussians) -> Density:
    """For tiles of the features that take part, in float32 where that suffices."""
    origin = rough_inference(problem, scaling, gaussians).shift
    return Density(scaling.size, np.arange(scaling.size), origin, scaling.gain, gaussians)


@dataclass(frozen=True, eq=False)
class _Entrant:
    gaussians: Gaussians
    judged: Gaussians  # with no credit for noise that has fallen to its floor
    score: float
    rows: Array  # (M,) distinct rows in each cluster
    errors: Array  # of each row
    cluster_of: Array


class _Verdict(NamedTuple):
    """On some rows."""

    log_likelihood: Array
    shares: Array  # (M, rows)
    errors: Array


@dataclass(frozen=True, eq=False)
class Search:
    """Restarts run side by side, and later the tiles of each step. Their results are always taken in order."""

    problem: Problem
    scaling: Scaling
    sample: Tile  # distinct rows of the features that take part, with weights that sum to 1
    points: Points  # the same rows, scaled

    @classmethod
    def on(cls, problem: Problem, scaling: Scaling, rows: Tile) -> "Search":
        sample = _distinct(rows, scaling)
        centred = centre_densely(sample, scaling.origin, Scratch())
        cells = np.multiply(centred.cells, scaling.gain, out=centred.cells)
        mask = np.ones((1, scaling.size), bool) if centred.observed is None else centred.observed
        return cls(problem, scaling, sample, Points(cells, mask, np.asarray(sample.weights)))

    def race(self) -> Gaussians:
        entrants = in_parallel(self._restart, range(self.problem.options.restarts), Scratch())
        return max(entrants, key=lambda entrant: entrant.score).gaussians

    def _restart(self, number: int, scratch: Scratch) -> _Entrant:
        """A lone cluster has only one k-means cell, so its further starts come from ever fewer rows."""
        rng = self.problem.rng(number)
        members = k_means(self.points, self.problem.options.clusters, rng)
        if len(members) == 1 and number:
            size = max(len(self.sample) >> number, 2 * (self.problem.k + 2))
            members = rng.permutation(len(self.sample))[None] < size
        return self._entrant(self._local_models(members, rng), scratch)

    def improved(self, start: Gaussians) -> Gaussians:
        """`restarts` also sets how long this goes on, and how many rounds in a row may bring nothing."""
        options, scratch = self.problem.options, Scratch()
        rng = self.problem.rng(options.restarts)
        best = self._entrant(start, scratch)
        idle = 0
        for _ in range(2 * options.restarts if options.clusters > 1 else 0):
            more = self._entrant(self._with_more(best, idle, rng), scratch)
            rival = self._entrant(merged(more.judged, more.rows, self._typical, options.clusters), scratch)
            idle = 0 if rival.score > best.score + _PROGRESS else idle + 1
            if rival.score > best.score:
                best = rival
            if 2 * idle >= options.restarts:
                break
        return best.gaussians

    @cached_property
    def _typical(self) -> float:
        """A row's weight, unless it is one of a few that are repeated many times."""
        return float(np.quantile(self.points.weights, 0.95))

    def _local_models(self, members: Array, rng: np.random.Generator) -> Gaussians:
        least_noise = _LEAST_START_NOISE * (self.scaling.bulk_variance.mean() or 1.0)
        local = local_models(self.points, members, self.problem.k_in(self.scaling), least_noise, rng)
        return replace(local, noise=np.maximum(local.noise, noise_floors(self.problem, self.scaling, local)))

    def _with_more(self, best: _Entrant, attempt: int, rng: np.random.Generator) -> Gaussians:
        """New clusters start from neighbourhoods of many sizes, and one from half of a cluster that fits badly."""
        old = best.gaussians
        clusters, k, _ = old.shape
        limits = np.log([2 * (k + 2), max(len(self.sample) / clusters, 2 * (k + 2))])
        sizes = np.exp(rng.uniform(limits[0], limits[1], added_clusters(clusters) - 1)).astype(int)
        spreads = divide(np.bincount(best.cluster_of, best.errors, clusters), best.rows)
        noisy = best.cluster_of == np.argsort(-spreads, kind="stable")[attempt % clusters]
        members = [
            neighbourhoods(self.points, best.errors, np.sort(sizes), rng),
            neighbourhoods(self.points, best.errors * noisy, np.array([max(noisy.sum() // 2, k + 2)]), rng),
        ]
        new = self._local_models(np.vstack(members), rng)
        if self.problem.constraints(self.scaling).shared_noise:
            new = replace(new, noise=np.broadcast_to(old.noise[0], new.noise.shape))
        names = ("weights", "mean", "loadings", "noise")
        return Gaussians(*(np.concatenate([getattr(old, name), getattr(new, name)]) for name in names))

    def _climbed(self, gaussians: Gaussians, scratch: Scratch) -> Gaussians:
        constraints = self.problem.constraints(self.scaling)
        gaussians = replace(gaussians, weights=gaussians.weights / gaussians.weights.sum())
        reached = -np.inf
        for _ in range(_STEPS):
            sums = rough_e_step(self.problem, self.scaling, gaussians, self.sample, scratch)
            assert sums is not None
            gaussians = m_step(gaussians, sums, constraints).expanded(gaussians)
            if abs(sums.log_likelihood - reached) < _SETTLED:
                break
            reached = sums.log_likelihood
        return gaussians

    def _entrant(self, start: Gaussians, scratch: Scratch) -> _Entrant:
        """Where a few EM steps lead from this start, and its score."""
        gaussians = self._climbed(start, scratch)
        _, k, p = gaussians.shape
        floored = on_floor(self.problem, self.scaling, gaussians)
        least = np.where(floored, np.inf, gaussians.noise).min(axis=0)
        raised = np.where(floored & np.isfinite(least), np.maximum(least, gaussians.noise), gaussians.noise)
        judged = replace(gaussians, noise=raised)
        tiles = tiles_of(self.problem, self.scaling, judged, self.sample)
        verdicts = in_parallel(partial(_verdict, density_in(self.problem, self.scaling, judged)), tiles, scratch)
        log_likelihood, shares, errors = (np.concatenate(parts, axis=-1) for parts in zip(*verdicts, strict=True))
        rows = shares.sum(axis=1)
        score = self.points.weights @ log_likelihood - overfit(k, p, gaussians.weights, rows, self._typical).sum()
        score = round(score, 6)  # so that rounding breaks no tie
        return _Entrant(gaussians, judged, score, rows, errors, shares.argmax(axis=0))


def _verdict(density: Density, tile: Tile, scratch: Scratch) -> _Verdict:
    cells, posterior = density.condition(tile, scratch)
    shares, log_likelihood = posterior.responsibilities()
    return _Verdict(log_likelihood, shares, misfit(density.gaussians, cells, posterior).errors)


def _distinct(rows: Tile, scaling: Scaling) -> Tile:
    """Equal rows become one, empty rows go, and their order is forgotten. If none is left, the origin stands in."""
    weights = np.ones(len(rows)) if rows.weights is None else rows.weights
    weights = np.where(np.isnan(rows.values).all(axis=1), 0.0, weights)
    if not weights.any():
        return Tile(scaling.origin[None], np.ones(1))
    keys = [zlib.crc32(row.tobytes()) for row in rows.values]
    _, first, group = np.unique(keys, return_index=True, return_inverse=True)
    weights = np.bincount(group, weights) / weights.sum()
    # Any direction would do to sort by. A checksum would not, as it changes with rounding.
    origin, direction = scaling.origin, np.cos(np.arange(scaling.size)) * scaling.gain
    order = np.argsort([np.nansum((rows.values[row] - origin) * direction) for row in first], kind="stable")
    order = order[weights[order] > 0]
    return Tile(rows.values[first[order]], weights[order])
