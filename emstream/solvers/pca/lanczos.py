"""The accelerated solver: thick-restarted block Lanczos on the statistic that EM computes.

EM replaces its basis Q by Q S. This solver keeps a bounded history of (Q, Q S), takes the best subspace in it
(Rayleigh-Ritz), and goes on from the remainders S v - lambda v of the pairs that have not converged. It stops when
the k leading pairs have converged and a search has ruled out that another belongs among them.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from emstream.arrays import Array
from emstream.engine.driver import Stage
from emstream.engine.passes import Pass
from emstream.models.linalg import orthonormal_beyond
from emstream.models.solution import Solution, Spectrum
from emstream.solvers.pca.finish import components_wanted, good_enough_to_start
from emstream.solvers.pca.operator import Operator
from emstream.solvers.pca.ritz import Ritz
from emstream.solvers.pca.search import SEARCH_VECTORS, Search, overtaking_value, searched_on, split_off
from emstream.solvers.problem import Problem

_SET_ASIDE = 0.1  # a pair this far inside the tolerance gets no new direction
_NEARLY_THERE = 0.5  # of the tolerance


@dataclass(frozen=True, eq=False)
class Lanczos(Stage, stored_as="Accelerated"):
    covariance: Operator
    ritz: Ritz
    probes: Array  # for the next pass
    passes: int = 0
    residuals: Array | None = None
    search: Search | None = None

    def request(self, problem: Problem) -> Pass:
        return self.covariance.request(problem, self.probes, self._history(problem))

    def step(self, problem: Problem, answer: Any) -> Stage | Solution:
        covariance = self.covariance.after(problem, answer)
        passes = self.passes + 1
        keep = self._history(problem)
        own, of_search = split_off(self.search, covariance.products(self.probes, answer.sum_xy))
        ritz = self.ritz.extended(*own, keep)
        k = self._k(problem, ritz)
        width = self._followed(problem, k)
        if problem.has_closed_form(covariance.scaling) and covariance.too_coarse(problem, ritz.values, k):
            covariance = covariance.in_double()
            return Lanczos(covariance, Ritz.empty(covariance.size), covariance.probes(ritz.vectors[:width]), passes)
        if len(ritz) < k:
            directions = self._directions(problem, ritz, ritz.errors(width), k)
            return Lanczos(covariance, ritz, covariance.probes(directions), passes)

        found = searched_on(self.search, of_search, problem, covariance, ritz, k, keep, passes)
        ritz = found.ritz
        k = min(self._k(problem, ritz), k)  # what it found may reach a share of the variance sooner
        errors = ritz.errors(width)
        spectrum = covariance.spectrum(problem, ritz.values[:width], ritz.vectors[:width], errors, k)
        limit = overtaking_value(problem, covariance, ritz, k)
        challenged = len(ritz) < covariance.size and (spectrum.values + errors)[k:].max(initial=0.0) > limit
        converged = spectrum.converged and found.is_complete and not challenged
        if converged or good_enough_to_start(problem, covariance.scaling, spectrum, passes):
            return covariance.conclude(problem, spectrum)
        if covariance.must_conclude(problem, passes):
            return covariance.conclude(problem, replace(spectrum, converged=False))
        directions = np.empty((0, covariance.size))
        if not challenged and found.is_complete and self._is_last_lap(problem, spectrum):
            lagging = np.flatnonzero(spectrum.residuals > _NEARLY_THERE * problem.options.tol)
            directions = orthonormal_beyond(ritz.remainders(lagging), ritz.vectors)
        if not len(directions) and (challenged or not spectrum.converged):
            directions = self._directions(problem, ritz, errors, k)
        probes = covariance.probes(np.vstack([directions, found.directions]))
        return Lanczos(covariance, ritz, probes, passes, spectrum.residuals, found.search)

    def _is_last_lap(self, problem: Problem, spectrum: Spectrum) -> bool:
        """Whether one more pass at the last one's rate will do. Only the pairs that lag need a direction then."""
        if self.residuals is None or len(self.residuals) != len(spectrum.residuals):
            return False
        return bool(spectrum.residuals.max() ** 2 < _NEARLY_THERE * problem.options.tol * self.residuals.max())

    def _k(self, problem: Problem, ritz: Ritz) -> int:
        """While a share of the variance is not reached, more than there are."""
        wanted = components_wanted(problem, self.covariance.scaling, ritz.values)
        if wanted is None:
            wanted = max(len(ritz) + 1, problem.k)
        return min(wanted, self.covariance.size)

    def _history(self, problem: Problem) -> int:
        return self.covariance.history(problem, self._k(problem, self.ritz))

    def _followed(self, problem: Problem, k: int) -> int:
        """How many pairs may get a new direction: the basis's width, less the search's part of it."""
        width = self.covariance.width(problem, k)
        return self.covariance.size if width >= self.covariance.size else width - SEARCH_VECTORS

    def _directions(self, problem: Problem, ritz: Ritz, errors: Array, k: int) -> Array:
        """Remainders of the unconverged pairs, and random vectors while the subspace is too small or has stalled."""
        width, size = self._followed(problem, k), self.covariance.size
        errors = errors[:width]
        scale = np.maximum(ritz.values[: len(errors)], ritz.values[:k].min(initial=np.inf))
        unconverged = np.flatnonzero(errors > _SET_ASIDE * problem.options.tol * scale)
        directions = orthonormal_beyond(ritz.remainders(unconverged), ritz.vectors)
        lacking = width - len(ritz) if len(directions) else width
        wanted = min(lacking, size - len(ritz))
        if wanted <= 0:
            return directions
        random = problem.rng(self.passes).standard_normal((wanted, size))
        return orthonormal_beyond(np.vstack([directions, random]), ritz.vectors)

    def estimate(self, problem: Problem) -> Solution | None:
        if self.residuals is None:
            return None
        width = self._followed(problem, len(self.residuals))
        spectrum = Spectrum(self.ritz.values[:width], self.ritz.vectors[:width], self.residuals, converged=False)
        return self.covariance.interim(problem, spectrum)

    def progress(self) -> tuple[float, float]:
        return math.nan if self.residuals is None else float(self.residuals.max()), math.nan
