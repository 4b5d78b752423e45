"""The solvers that do not iterate: the p x p covariance in one pass, or the n x n Gram matrix in two."""

from dataclasses import dataclass, replace

import numpy as np

from emstream.arrays import Array
from emstream.engine.driver import Stage
from emstream.engine.passes import Pass
from emstream.models.gram import GramSums, Pieces, Snapshot
from emstream.models.linear import falling_eigenpairs, orthonormal_in_order, row_norms
from emstream.models.moments import Frame, divide
from emstream.models.products import Products
from emstream.models.solution import RESOLUTION, Solution, Spectrum
from emstream.solvers.conclude import components_wanted, conclude
from emstream.solvers.covariance import Covariance
from emstream.solvers.factors import factors_from_covariance
from emstream.solvers.problem import Problem
from emstream.solvers.requests import basis_width, snapshot_pass


@dataclass(frozen=True, eq=False)
class WholeCovariance(Stage):
    """The first pass hands its statistics to `step`. A second is made only if float32 turns out too coarse."""

    covariance: Covariance

    def request(self, problem: Problem) -> Pass:
        return self.covariance.request(problem, None)

    def step(self, problem: Problem, answer: Products) -> Stage | Solution:
        covariance = self.covariance.after(problem, answer)
        frame, matrix = covariance.frame, covariance.matrix(answer.image)
        values, vectors = falling_eigenpairs(matrix)
        k = components_wanted(problem, frame, values) or problem.k_in(frame)
        needed = k if problem.isotropic else frame.size
        unevenness = answer.unevenness(problem.shape[0]) if covariance.single else 1.0
        if frame.complete and covariance.too_coarse(problem, values, needed, unevenness):
            return WholeCovariance(covariance.in_double())
        width = basis_width(problem, k)
        errors = row_norms(vectors[:k] @ matrix - values[:k, None] * vectors[:k])
        spectrum = covariance.spectrum(problem, values[:width], vectors[:width].copy(), errors, k)
        if frame.complete and not problem.isotropic:
            return factors_from_covariance(problem, frame, values, vectors)
        return conclude(problem, frame, spectrum)


@dataclass(frozen=True, eq=False)
class Gram(Stage):
    def request(self, problem: Problem) -> Pass:
        return snapshot_pass(problem, _kernel(problem))

    def step(self, problem: Problem, answer: GramSums) -> Stage:
        frame = problem.checked_frame(answer.moments())
        matrix = answer.gram / frame.moments.weight
        values, vectors = falling_eigenpairs(matrix)
        k = components_wanted(problem, frame, values) or min(problem.k_in(frame), len(values))
        count = min(k + 6, len(values), frame.size)
        values, vectors = values[:count], vectors[:count].copy()
        # With v = Z' u / |Z' u|, the remainder S v - lambda v is Z' (G u - lambda u) / |Z' u|.
        errors = row_norms(vectors[:k] @ matrix - values[:k, None] * vectors[:k])
        resolved = np.where(values[:k] > RESOLUTION * matrix.trace(), values[:k], 0.0)
        return GramAxes(frame, values, vectors, divide(errors, resolved) * np.sqrt(divide(values[0], resolved)))


@dataclass(frozen=True, eq=False)
class GramAxes(Stage):
    frame: Frame
    values: Array
    coefficients: Array
    residuals: Array

    def request(self, problem: Problem) -> Pass:
        kernel = replace(_kernel(problem), coefficients=self.coefficients)
        return snapshot_pass(replace(problem, k=len(self.values)), kernel)

    def step(self, problem: Problem, answer: Pieces) -> Stage | Solution:
        vectors = orthonormal_in_order(answer.joined()[:, self.frame.live])
        return conclude(problem, self.frame, Spectrum(self.values, vectors, self.residuals, converged=True))


def _kernel(problem: Problem) -> Snapshot:
    return Snapshot(problem.options.center, problem.options.standardize, problem.feature_weight)
