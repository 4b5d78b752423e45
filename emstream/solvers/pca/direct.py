"""The solvers that do not iterate: the p x p covariance in one pass, or the n x n Gram matrix in two."""

from dataclasses import dataclass, replace

import numpy as np

from emstream.arrays import Array
from emstream.engine.driver import Stage
from emstream.engine.passes import Pass
from emstream.models.linalg import falling_eigenpairs, orthonormal_in_order, row_norms
from emstream.models.moments import divide
from emstream.models.pca_e_step import PcaStatistics
from emstream.models.scaling import Scaling
from emstream.models.snapshot import GramSums, Pieces, Snapshot
from emstream.models.solution import RESOLUTION, Solution, Spectrum
from emstream.solvers.em.factors import factors_from_covariance
from emstream.solvers.pca.finish import components_wanted, conclude
from emstream.solvers.pca.operator import CovarianceOperator
from emstream.solvers.pca.passes import basis_width, snapshot_pass
from emstream.solvers.problem import Problem


@dataclass(frozen=True, eq=False)
class WholeCovariance(Stage, stored_as="WholeCovariance"):
    """The first pass hands its statistics to `step`. A second is made only if float32 turns out too coarse."""

    covariance: CovarianceOperator

    def request(self, problem: Problem) -> Pass:
        return self.covariance.request(problem, None)

    def step(self, problem: Problem, answer: PcaStatistics) -> Stage | Solution:
        covariance = self.covariance.after(problem, answer)
        scaling = covariance.scaling
        matrix = covariance.matrix(answer.sum_xy)
        values, vectors = falling_eigenpairs(matrix)
        k = components_wanted(problem, scaling, values) or problem.k_in(scaling)
        needed = k if problem.isotropic else scaling.size
        unevenness = answer.unevenness(problem.shape[0]) if covariance.single else 1.0
        if scaling.complete and covariance.too_coarse(problem, values, needed, unevenness):
            return WholeCovariance(covariance.in_double())
        width = basis_width(problem, k)
        errors = row_norms(vectors[:k] @ matrix - values[:k, None] * vectors[:k])
        spectrum = covariance.spectrum(problem, values[:width], vectors[:width].copy(), errors, k)
        if scaling.complete and not problem.isotropic:
            return factors_from_covariance(problem, scaling, values, vectors)
        return conclude(problem, scaling, spectrum)


@dataclass(frozen=True, eq=False)
class GramMatrix(Stage, stored_as="Gram"):
    def request(self, problem: Problem) -> Pass:
        return snapshot_pass(problem, _kernel(problem))

    def step(self, problem: Problem, answer: GramSums) -> Stage:
        scaling = problem.checked_scaling(answer.moments())
        matrix = answer.gram / scaling.moments.weight
        values, vectors = falling_eigenpairs(matrix)
        k = components_wanted(problem, scaling, values) or min(problem.k_in(scaling), len(values))
        count = min(k + 6, len(values), scaling.size)
        values, vectors = values[:count], vectors[:count].copy()
        # With v = Z' u / |Z' u|, the remainder S v - lambda v is Z' (G u - lambda u) / |Z' u|.
        errors = row_norms(vectors[:k] @ matrix - values[:k, None] * vectors[:k])
        resolved = np.where(values[:k] > RESOLUTION * matrix.trace(), values[:k], 0.0)
        return GramAxes(scaling, values, vectors, divide(errors, resolved) * np.sqrt(divide(values[0], resolved)))


@dataclass(frozen=True, eq=False)
class GramAxes(Stage, stored_as="GramAxes", former_fields={"frame": "scaling"}):
    scaling: Scaling
    values: Array
    coefficients: Array
    residuals: Array

    def request(self, problem: Problem) -> Pass:
        kernel = replace(_kernel(problem), coefficients=self.coefficients)
        return snapshot_pass(replace(problem, k=len(self.values)), kernel)

    def step(self, problem: Problem, answer: Pieces) -> Stage | Solution:
        vectors = orthonormal_in_order(answer.joined()[:, self.scaling.live])
        return conclude(problem, self.scaling, Spectrum(self.values, vectors, self.residuals, converged=True))


def _kernel(problem: Problem) -> Snapshot:
    return Snapshot(problem.options.center, problem.options.standardize, problem.feature_weight)
