"""The samples' side: eigenvectors of the n x n Gram matrix, from passes over blocks of features, and then the axes.

With few samples the matrix is formed (the snapshot method). With many, in a store that lies feature by feature,
Lanczos works from its products, so that the store need not be copied into row order.
"""

from dataclasses import dataclass, replace

import numpy as np

from emstream.arrays import Array
from emstream.engine.driver import Stage
from emstream.engine.passes import Pass
from emstream.models.feature_sums import FeatureSums, Pieces
from emstream.models.linalg import falling_eigenpairs, orthonormal_beyond, orthonormal_in_order, row_norms
from emstream.models.moments import divide
from emstream.models.scaling import Scaling
from emstream.models.snapshot import AxesStep, GramStep, Snapshot, varying_gain
from emstream.models.solution import RESOLUTION, Solution, Spectrum
from emstream.solvers.pca.finish import components_wanted, conclude
from emstream.solvers.pca.lanczos import Lanczos
from emstream.solvers.pca.operator import Operator, within_single_range
from emstream.solvers.pca.passes import (
    axes_pass,
    feature_moments_pass,
    gram_history,
    gram_step_pass,
    gram_width,
    snapshot_pass,
)
from emstream.solvers.pca.ritz import Products, Ritz
from emstream.solvers.problem import Problem

_SPARE = 6  # axes beyond the k-th that the snapshot method keeps
_OTHER_PASSES = 2  # than those of Lanczos: one for the moments and one for the axes


class RowsNeeded(Exception):
    """The data has gaps, which only passes over rows can fit. Pose the problem again, `by_rows`."""


@dataclass(frozen=True, eq=False)
class GramMatrix(Stage, stored_as="Gram"):
    constant: Array | None = None  # features that only a view of all of them showed to be constant

    def request(self, problem: Problem) -> Pass:
        options = problem.options
        return snapshot_pass(
            problem, Snapshot(options.center, options.standardize, problem.feature_weight, self.constant)
        )

    def step(self, problem: Problem, answer: FeatureSums) -> Stage:
        assert answer.gram is not None
        scaling = problem.checked_scaling(answer.moments())
        if problem.options.standardize and self.constant is None and scaling.moments.residue is not None:
            return GramMatrix(scaling.moments.residue)
        matrix = answer.gram / scaling.moments.weight
        values, vectors = falling_eigenpairs(matrix)
        k = components_wanted(problem, scaling, values) or min(problem.k_in(scaling), len(values))
        count = min(k + _SPARE, len(values), scaling.size)
        values, vectors = values[:count], vectors[:count].copy()
        # With v = Z' u / |Z' u|, the remainder S v - lambda v is Z' (G u - lambda u) / |Z' u|.
        errors = row_norms(vectors[:k] @ matrix - values[:k, None] * vectors[:k])
        resolved = np.where(values[:k] > RESOLUTION * matrix.trace(), values[:k], 0.0)
        return GramAxes(scaling, values, vectors, divide(errors, resolved) * np.sqrt(divide(values[0], resolved)))


@dataclass(frozen=True, eq=False)
class GramAxes(Stage, stored_as="GramAxes", former_fields={"frame": "scaling"}):
    scaling: Scaling
    values: Array
    coefficients: Array  # the eigenvectors, in the type of the products
    residuals: Array
    converged: bool = True

    def request(self, problem: Problem) -> Pass:
        return axes_pass(problem, AxesStep(self.scaling, self.coefficients))

    def step(self, problem: Problem, answer: Pieces) -> Stage | Solution:
        vectors = orthonormal_in_order(answer.joined()[:, self.scaling.live])
        return conclude(problem, self.scaling, Spectrum(self.values, vectors, self.residuals, self.converged))


@dataclass(frozen=True, eq=False)
class GramStart(Stage, stored_as="GramStart"):
    """Measures the features, and starts Lanczos on the samples' side from random vectors."""

    def request(self, problem: Problem) -> Pass:
        return feature_moments_pass(problem)

    def step(self, problem: Problem, answer: FeatureSums) -> Stage:
        scaling = problem.checked_scaling(answer.moments())
        if not problem.has_closed_form(scaling):
            raise RowsNeeded
        root_shares = np.sqrt(answer.weights / scaling.moments.weight)
        gram = GramOperator(scaling, root_shares, problem.single and within_single_range(scaling))
        empty = Ritz.empty(gram.size)
        random = problem.rng(1).standard_normal((gram.width(problem, problem.k), gram.size))
        return Lanczos(gram, empty, gram.probes(orthonormal_beyond(random, empty.vectors)))


@dataclass(frozen=True, eq=False)
class GramOperator(Operator, stored_as="GramOperator"):
    """G over the total weight. Kernels subtract only a rounded mean: projecting the vectors centres them exactly."""

    scaling: Scaling
    root_shares: Array  # (n,) the square root of each sample's share of the weight
    in_float32: bool

    @property
    def size(self) -> int:
        return len(self.root_shares)

    @property
    def single(self) -> bool:
        return self.in_float32

    @property
    def _real(self) -> type[np.floating]:
        return np.float32 if self.single else np.float64

    def in_double(self) -> "GramOperator":
        return replace(self, in_float32=False)

    def width(self, problem: Problem, k: int) -> int:
        return gram_width(problem, k)

    def history(self, problem: Problem, k: int) -> int:
        return gram_history(problem, gram_width(problem, k))

    def probes(self, vectors: Array) -> Array:
        return vectors

    def request(self, problem: Problem, probes: Array, history: int = 0) -> Pass:
        mean = self.scaling.moments.mean
        shift = mean if self.scaling.centred else np.zeros_like(mean)
        basis = self._centred(probes) * self.root_shares
        kernel = GramStep(shift.astype(self._real), varying_gain(self.scaling), basis.astype(self._real))
        return gram_step_pass(problem, kernel, len(probes), history, kernel.shift.itemsize)

    def products(self, probes: Array, image: Array) -> Products:
        """Rounding the vectors does no more than the products' own rounding, so they count as exact."""
        return Products(probes.copy(), self._centred(image * self.root_shares))

    def _centred(self, vectors: Array) -> Array:
        if not self.scaling.centred:
            return vectors
        centred: Array = vectors - np.outer(vectors @ self.root_shares, self.root_shares)
        return centred

    def must_conclude(self, problem: Problem, passes: int) -> bool:
        return passes + _OTHER_PASSES >= problem.options.max_passes

    def conclude(self, problem: Problem, spectrum: Spectrum) -> Stage:
        """The axes' residuals are no larger than these, as the remainders lie beyond the k leading eigenvectors."""
        count = self.scaling.size
        coefficients = spectrum.vectors[:count].astype(self._real)
        return GramAxes(self.scaling, spectrum.values[:count], coefficients, spectrum.residuals, spectrum.converged)


def goes_by_features(state: object) -> bool:
    """Whether a checkpoint's stage asks for passes over blocks of features."""
    if isinstance(state, Lanczos):
        return isinstance(state.covariance, GramOperator)
    return isinstance(state, GramStart | GramMatrix | GramAxes)
