"""The accelerated solver: thick-restarted block Lanczos on the statistic that EM computes.

EM replaces its basis Q by Q S. This solver keeps a bounded history of (Q, Q S), takes the best subspace in it
(Rayleigh-Ritz), and goes on from the remainders S v - lambda v of the pairs that have not converged.
"""

import math
from dataclasses import dataclass

import numpy as np

from emstream.arrays import Array
from emstream.engine.driver import Stage
from emstream.engine.passes import Pass
from emstream.models.linalg import orthonormal_beyond
from emstream.models.pca_e_step import PcaStatistics
from emstream.models.solution import RESOLUTION, Solution, Spectrum
from emstream.solvers.pca.finish import components_wanted, conclude, good_enough_to_start, interim
from emstream.solvers.pca.operator import CovarianceOperator
from emstream.solvers.pca.passes import basis_width, history_length
from emstream.solvers.pca.ritz import Ritz
from emstream.solvers.problem import Problem

_SET_ASIDE = 0.1  # a pair this far inside the tolerance gets no new direction


@dataclass(frozen=True, eq=False)
class Lanczos(Stage, stored_as="Accelerated"):
    covariance: CovarianceOperator
    ritz: Ritz
    probes: Array  # for the next pass
    passes: int = 0
    residuals: Array | None = None

    def request(self, problem: Problem) -> Pass:
        history = history_length(problem, basis_width(problem, self._k(problem, self.ritz)))
        return self.covariance.request(problem, self.probes, history)

    def _k(self, problem: Problem, ritz: Ritz) -> int:
        wanted = components_wanted(problem, self.covariance.scaling, ritz.values)
        return min(max(len(ritz) + 1, problem.k), self.covariance.scaling.size) if wanted is None else wanted

    def step(self, problem: Problem, answer: PcaStatistics) -> Stage | Solution:
        covariance, passes, p = self.covariance.after(problem, answer), self.passes + 1, self.covariance.scaling.size
        keep = history_length(problem, basis_width(problem, self._k(problem, self.ritz)))
        ritz = self.ritz.extended(*covariance.products(self.probes, answer.sum_xy), keep)
        k = self._k(problem, ritz)
        width = min(basis_width(problem, k), p)
        if problem.has_closed_form(covariance.scaling) and covariance.too_coarse(problem, ritz.values, k):
            covariance = covariance.in_double()
            return Lanczos(covariance, Ritz.empty(p), covariance.probes(ritz.vectors[:width]), passes)
        errors, residuals = ritz.errors(width), None
        if len(ritz) >= k:
            spectrum = covariance.spectrum(problem, ritz.values[:width], ritz.vectors[:width], errors, k)
            searched = len(ritz) == p or (passes > 1 and not self._challenged(problem, spectrum, errors))
            if (spectrum.converged and searched) or good_enough_to_start(problem, covariance.scaling, spectrum, passes):
                return conclude(problem, covariance.scaling, spectrum)
            residuals = spectrum.residuals
        directions = self._directions(problem, ritz, errors, k, width)
        return Lanczos(covariance, ritz, covariance.probes(directions), passes, residuals)

    def _challenged(self, problem: Problem, spectrum: Spectrum, errors: Array) -> bool:
        """Whether a spare pair might yet overtake the k-th, as a direction that the sample missed would."""
        k, reach = spectrum.k, spectrum.values + errors
        limit = spectrum.values[k - 1] * (1 + problem.options.tol) + 2 * RESOLUTION * self.covariance.total
        return bool((reach[k:] > limit).any())

    def _directions(self, problem: Problem, ritz: Ritz, errors: Array, k: int, width: int) -> Array:
        """Remainders of the unconverged pairs, and random vectors while the subspace is too small or has stalled."""
        scale = np.maximum(ritz.values[:width], ritz.values[:k].min(initial=np.inf))
        unconverged = np.flatnonzero(errors > _SET_ASIDE * problem.options.tol * scale)
        directions = orthonormal_beyond(ritz.remainders(unconverged), ritz.vectors)
        wanted = min(width - len(ritz) if len(directions) else width, ritz.vectors.shape[1] - len(ritz))
        if wanted <= 0:
            return directions
        random = problem.rng(self.passes).standard_normal((wanted, ritz.vectors.shape[1]))
        return orthonormal_beyond(np.vstack([directions, random]), ritz.vectors)

    def estimate(self, problem: Problem) -> Solution | None:
        if self.residuals is None:
            return None
        width = basis_width(problem, len(self.residuals))
        spectrum = Spectrum(self.ritz.values[:width], self.ritz.vectors[:width], self.residuals, converged=False)
        return interim(problem, self.covariance.scaling, spectrum)

    def progress(self) -> tuple[float, float]:
        return math.nan if self.residuals is None else float(self.residuals.max()), math.nan
