"""The papers' EM on complete data, one pass a step. Here W is (k, p), the transpose of the papers' C or W.

PCA (Roweis 1998, section 3):   X = (W W')^-1 W Z'      W <- (X X')^-1 X Z
PPCA (Tipping and Bishop 1999, A.26 and A.27), with M = s I + W W':

    W <- (s I + W S W' M^-1)^-1 W S      s <- (trace S - trace(W_new S W' M^-1)) / p

Either way the span of W becomes that of W S. The answer is the best model within that span, as in Roweis's last step,
so it does not wait for the lengths of W, which PPCA's EM changes very slowly. Any k eigenvectors are a fixed point,
so near one a search rides on the passes, and EM starts again if that finds a better direction.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from emstream.arrays import Array
from emstream.engine.driver import Stage
from emstream.engine.passes import Pass
from emstream.models.linalg import orthonormal_in_order
from emstream.models.moments import divide
from emstream.models.pca_e_step import PcaStatistics
from emstream.models.solution import RESOLUTION, Solution, Spectrum
from emstream.solvers.pca.finish import conclude, good_enough_to_start, interim
from emstream.solvers.pca.operator import CovarianceOperator
from emstream.solvers.pca.ritz import Ritz
from emstream.solvers.pca.search import Findings, Search, searched_on, split_off
from emstream.solvers.problem import Problem

_NEARLY_SETTLED = 1e-2  # the residual from which on a missed direction is searched for


def pca_step(loadings: Array, ritz: Ritz, total: float) -> Array:
    """Written as a correction to W, which leaves a direction without variance where it is."""
    inverse = divide(1.0, np.where(ritz.values > RESOLUTION * total, ritz.values, 0.0))
    stepped: Array = loadings + (loadings @ ritz.vectors.T * inverse) @ ritz.remainders(slice(None))
    return stepped


def ppca_step(loadings: Array, noise: float, ritz: Ritz, total: float) -> tuple[Array, float]:
    """In units of the total variance, since W S W' would hold its square."""
    unit = total or 1.0
    loadings, noise = loadings / math.sqrt(unit), noise / unit
    identity = np.eye(len(loadings))
    images = (loadings @ ritz.vectors.T) @ ritz.images / unit
    inverse = np.linalg.inv(noise * identity + loadings @ loadings.T)
    stepped = np.linalg.solve(noise * identity + images @ loadings.T @ inverse, images)
    left_over = total / unit - np.trace(stepped @ images.T @ inverse)
    return stepped * math.sqrt(unit), max(float(left_over) / loadings.shape[1], RESOLUTION) * unit


@dataclass(frozen=True, eq=False)
class RoweisEM(Stage, stored_as="Roweis"):
    covariance: CovarianceOperator
    probes: Array  # an orthonormal basis of the span of W, and then any that the search asks for
    loadings: Array | None = None  # None at the start, when W is that basis
    noise: float = 0.0
    passes: int = 0
    spectrum: Spectrum | None = None
    search: Search | None = None

    def request(self, problem: Problem) -> Pass:
        return self.covariance.request(problem, self.probes, len(self.probes))

    def step(self, problem: Problem, answer: PcaStatistics) -> Stage | Solution:
        covariance = self.covariance.after(problem, answer)
        scaling, total = covariance.scaling, covariance.total
        passes = self.passes + 1
        k = problem.k_in(scaling)
        own, of_search = split_off(self.search, covariance.products(self.probes, answer.sum_xy))
        ritz = Ritz.empty(scaling.size).extended(*own, k)
        if len(ritz) < k:
            return RoweisEM(covariance, covariance.probes(orthonormal_in_order(ritz.vectors, k)), passes=passes)
        spectrum = covariance.spectrum(problem, ritz.values, ritz.vectors, ritz.errors(k), k)
        # From a random start the values begin far too low, so they say little about precision until they settle.
        settled = spectrum.residuals.max() < 0.1 or spectrum.converged or passes > 8
        found = Findings(ritz, None, np.empty((0, scaling.size)))
        if settled and problem.has_closed_form(scaling) and covariance.too_coarse(problem, ritz.values, k):
            covariance = covariance.in_double()
            spectrum = replace(spectrum, converged=False)
        elif spectrum.converged or spectrum.residuals.max() < _NEARLY_SETTLED:
            found = searched_on(self.search, of_search, problem, covariance, ritz, k, k, passes)
        if found.ritz is not ritz:
            return RoweisEM(covariance, covariance.probes(found.ritz.vectors), passes=passes, spectrum=spectrum)
        if (spectrum.converged and found.is_complete) or good_enough_to_start(problem, scaling, spectrum, passes // 2):
            return conclude(problem, scaling, spectrum)
        loadings, noise = self._em_step(problem, ritz, total, took_in_more=len(own.vectors) > k)
        probes = covariance.probes(np.vstack([orthonormal_in_order(loadings), found.directions]))
        return RoweisEM(covariance, probes, loadings, noise, passes, spectrum, found.search)

    def _em_step(self, problem: Problem, ritz: Ritz, total: float, took_in_more: bool) -> tuple[Array, float]:
        """The next W and noise variance. W starts anew if the span of `ritz` is no longer its own."""
        typical = (total or 1.0) / self.covariance.size
        loadings = math.sqrt(typical) * ritz.vectors if self.loadings is None or took_in_more else self.loadings
        if not problem.options.model.probabilistic:
            return pca_step(loadings, ritz, total), 0.0
        return ppca_step(loadings, self.noise or typical, ritz, total)

    def estimate(self, problem: Problem) -> Solution | None:
        return None if self.spectrum is None else interim(problem, self.covariance.scaling, self.spectrum)

    def progress(self) -> tuple[float, float]:
        return math.nan if self.spectrum is None else float(self.spectrum.residuals.max()), math.nan
