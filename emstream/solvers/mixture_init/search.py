"""The search for a good optimum of a mixture, on a sample in memory.

Restarts from k-means++ are raced. EM cannot move a cluster from where there are too many to where there are too few, so
the winner then goes through rounds: clusters are added where rows fit badly, and after some EM steps as many are merged
away. Entrants are judged by their likelihood, less what they owe to clusters that fit a few rows too well.
"""

import zlib
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from emstream.arrays import Array, Scratch
from emstream.engine.blocks import split_evenly
from emstream.engine.dataset import Tile
from emstream.engine.passes import Pass
from emstream.models.centring import centre_densely
from emstream.models.density import Density
from emstream.models.e_step import EStep
from emstream.models.gaussians import Gaussians
from emstream.models.m_step import m_step
from emstream.models.moments import divide
from emstream.models.posterior import Inference
from emstream.models.scaling import Scaling
from emstream.solvers.em.passes import e_step_pass
from emstream.solvers.em.reseeding import on_floor
from emstream.solvers.in_memory import summarise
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


def density_in(scaling: Scaling, gaussians: Gaussians) -> Density:
    """For tiles of the features that take part."""
    return Density(scaling.size, np.arange(scaling.size), scaling.origin, scaling.gain, gaussians)


@dataclass(frozen=True, eq=False)
class _Entrant:
    gaussians: Gaussians
    judged: Gaussians  # with no credit for noise that has fallen to its floor
    score: float
    rows: Array  # (M,) distinct rows in each cluster
    errors: Array  # of each row
    cluster_of: Array


@dataclass(frozen=True, eq=False)
class Search:
    problem: Problem
    scaling: Scaling
    sample: Tile  # distinct rows of the features that take part, with weights that sum to 1
    scratch: Scratch

    @classmethod
    def on(cls, problem: Problem, scaling: Scaling, rows: Tile) -> "Search":
        """Equal rows become one, empty rows go, and their order is forgotten. If none is left, the mean stands in."""
        weights = (np.ones(len(rows)) if rows.weights is None else rows.weights) * ~np.isnan(rows.values).all(axis=1)
        if not weights.any():
            rows, weights = Tile(scaling.origin[None]), np.ones(1)
        keys = [zlib.crc32(row.tobytes()) for row in rows.values]
        _, first, group = np.unique(keys, return_index=True, return_inverse=True)
        weights = np.bincount(group, weights) / weights.sum()
        direction = (
            np.cos(np.arange(scaling.size)) * scaling.gain
        )  # any would do; a checksum would change with rounding
        order = np.argsort([np.nansum((rows.values[row] - scaling.origin) * direction) for row in first], kind="stable")
        order = order[weights[order] > 0]
        return cls(problem, scaling, Tile(rows.values[first[order]], weights[order]), Scratch())

    def race(self) -> Gaussians:
        options = self.problem.options
        entrants = map(self._restart, range(options.restarts if options.clusters > 1 else 1))
        return max(entrants, key=lambda entrant: entrant.score).gaussians

    def _restart(self, number: int) -> _Entrant:
        rng = self.problem.rng(number)
        members = k_means(self._points, self.problem.options.clusters, rng)
        return self._entrant(self._climbed(self._local_models(members, rng)))

    def improved(self, start: Gaussians) -> Gaussians:
        """`restarts` also sets how long this goes on, and how many rounds in a row may bring nothing."""
        options, rng = self.problem.options, self.problem.rng(self.problem.options.restarts)
        best, idle = self._entrant(self._climbed(start)), 0
        for _ in range(2 * options.restarts if options.clusters > 1 else 0):
            more = self._entrant(self._climbed(self._with_more(best, idle, rng)))
            rival = self._entrant(self._climbed(merged(more.judged, more.rows, self._typical, options.clusters)))
            idle = 0 if rival.score > best.score + _PROGRESS else idle + 1
            best = rival if rival.score > best.score else best
            if 2 * idle >= options.restarts:
                break
        return best.gaussians

    @cached_property
    def _points(self) -> Points:
        rows = centre_densely(self.sample, self.scaling.origin, Scratch())
        mask = np.ones((1, self.scaling.size), bool) if rows.observed is None else rows.observed
        return Points(np.multiply(rows.cells, self.scaling.gain, out=rows.cells), mask, np.asarray(self.sample.weights))

    @cached_property
    def _typical(self) -> float:
        """A row's weight, unless it is one of a few that are repeated many times."""
        return float(np.quantile(self._points.weights, 0.95))

    def _local_models(self, members: Array, rng: np.random.Generator) -> Gaussians:
        least_noise = _LEAST_START_NOISE * (self.scaling.variance.mean() or 1.0)
        return local_models(self._points, members, self.problem.k_in(self.scaling), least_noise, rng)

    def _with_more(self, best: _Entrant, attempt: int, rng: np.random.Generator) -> Gaussians:
        """New clusters start from neighbourhoods of many sizes, and one from half of a cluster that fits badly."""
        old, (clusters, k, _) = best.gaussians, best.gaussians.shape
        limits = np.log([2 * (k + 2), max(len(self.sample) / clusters, 2 * (k + 2))])
        sizes = np.exp(rng.uniform(limits[0], limits[1], added_clusters(clusters) - 1)).astype(int)
        spreads = divide(np.bincount(best.cluster_of, best.errors, clusters), best.rows)
        noisy = best.cluster_of == np.argsort(-spreads, kind="stable")[attempt % clusters]
        members = [
            neighbourhoods(self._points, best.errors, np.sort(sizes), rng),
            neighbourhoods(self._points, best.errors * noisy, np.array([max(noisy.sum() // 2, k + 2)]), rng),
        ]
        new = self._local_models(np.vstack(members), rng)
        if self.problem.constraints(self.scaling).shared_noise:
            new = replace(new, noise=np.broadcast_to(old.noise[0], new.noise.shape))
        names = ("weights", "mean", "loadings", "noise")
        return Gaussians(*(np.concatenate([getattr(old, name), getattr(new, name)]) for name in names))

    def _pass(self, gaussians: Gaussians) -> Pass:
        inference = Inference(gaussians, self.scaling.origin, self.scaling.gain)
        return replace(e_step_pass(self.problem, self.scaling, inference), kernel=EStep(inference))

    def _climbed(self, gaussians: Gaussians) -> Gaussians:
        constraints, reached = self.problem.constraints(self.scaling), -np.inf
        gaussians = replace(gaussians, weights=gaussians.weights / gaussians.weights.sum())
        for _ in range(_STEPS):
            sums = summarise(self._pass(gaussians), self.sample, self.scratch)
            gaussians = m_step(gaussians, sums, constraints).expanded(gaussians)
            if abs(sums.log_likelihood - reached) < _SETTLED:
                break
            reached = sums.log_likelihood
        return gaussians

    def _entrant(self, gaussians: Gaussians) -> _Entrant:
        floored, (clusters, k, p) = on_floor(self.problem, self.scaling, gaussians), gaussians.shape
        least = np.where(floored, np.inf, gaussians.noise).min(axis=0)
        judged = replace(gaussians, noise=np.where(floored & np.isfinite(least), least, gaussians.noise))
        density, score = density_in(self.scaling, judged), 0.0
        rows, errors, cluster_of = np.zeros(clusters), np.empty(len(self.sample)), np.empty(len(self.sample), np.intp)
        for span in split_evenly(len(self.sample), self._pass(judged).tile):
            cells, posterior = density.condition(self.sample[span], self.scratch)
            shares, log_likelihood = posterior.responsibilities()
            score += self._points.weights[span] @ log_likelihood
            rows += shares.sum(axis=1)
            errors[span], cluster_of[span] = misfit(judged, cells, posterior)[0], shares.argmax(axis=0)
        score -= overfit(k, p, gaussians.weights, rows, self._typical).sum()
        return _Entrant(gaussians, judged, round(score, 6), rows, errors, cluster_of)  # so rounding breaks no tie
