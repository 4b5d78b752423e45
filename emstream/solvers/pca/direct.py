"""The solver that does not iterate: the p x p covariance in one pass."""

from dataclasses import dataclass

from emstream.engine.driver import Stage
from emstream.engine.passes import Pass
from emstream.models.linalg import falling_eigenpairs, row_norms
from emstream.models.pca_e_step import PcaStatistics
from emstream.models.solution import Solution
from emstream.solvers.em.factors import factors_from_covariance
from emstream.solvers.pca.finish import components_wanted, conclude
from emstream.solvers.pca.operator import CovarianceOperator
from emstream.solvers.pca.passes import basis_width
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
