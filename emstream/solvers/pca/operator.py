"""The covariance S of z as an operator: one pass multiplies it by a set of vectors."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from emstream.arrays import Array
from emstream.engine.driver import Stage
from emstream.engine.passes import Pass
from emstream.engine.records import Record
from emstream.models.moments import ColumnSums, divide
from emstream.models.pca_e_step import PcaStatistics
from emstream.models.scaling import Scaling
from emstream.models.solution import RESOLUTION, Solution, Spectrum
from emstream.solvers.pca.finish import conclude, interim
from emstream.solvers.pca.passes import basis_width, history_length, pca_e_step_pass
from emstream.solvers.pca.ritz import Products
from emstream.solvers.problem import Problem, single_rounding, steepness

_SINGLE_RANGE = 1e12  # numbers beyond this, or below its inverse, have squares that float32 cannot sum


def within_single_range(scaling: Scaling) -> bool:
    """Whether float32 holds every factor of the products: the cells, the features' gains and the rows' weights."""
    moments = scaling.moments
    squares = np.append(moments.variance, [scaling.variance.max(initial=0.0), moments.weight])
    sizes = np.append(np.sqrt(squares[squares > 0]), scaling.gain)
    return bool(((sizes > 1 / _SINGLE_RANGE) & (sizes < _SINGLE_RANGE)).all())


class Operator(Record):
    """A symmetric matrix with the eigenvalues of S, which iterative solvers know only by its products."""

    scaling: Scaling

    @property
    @abstractmethod
    def size(self) -> int: ...

    @property
    @abstractmethod
    def single(self) -> bool:
        """Whether the products are made in float32."""

    @abstractmethod
    def in_double(self) -> Self: ...

    @abstractmethod
    def width(self, problem: Problem, k: int) -> int:
        """Vectors in a pass."""

    @abstractmethod
    def history(self, problem: Problem, k: int) -> int:
        """Ritz vectors to keep from pass to pass."""

    @abstractmethod
    def probes(self, vectors: Array) -> Array:
        """What the kernel is given for these vectors."""

    @abstractmethod
    def request(self, problem: Problem, probes: Array, history: int = 0) -> Pass: ...

    @abstractmethod
    def products(self, probes: Array, image: Array) -> Products:
        """The vectors, exactly as they were rounded, and their products. The kernel's `image` is used up."""

    @abstractmethod
    def conclude(self, problem: Problem, spectrum: Spectrum) -> Stage | Solution:
        """What follows once its leading eigenpairs are known."""

    def after(self, problem: Problem, answer: Any) -> "Operator":
        """With whatever else the pass has measured."""
        return self

    def interim(self, problem: Problem, spectrum: Spectrum) -> Solution | None:
        """The answer so far, if it takes no further pass."""
        return None

    def must_conclude(self, problem: Problem, passes: int) -> bool:
        """Whether the passes that are left are needed to make an answer."""
        return False

    @property
    def diagonal(self) -> Array | None:
        """If it is known."""
        return None

    @property
    def total(self) -> float:
        return float(self.scaling.variance @ self.scaling.observed_share)

    def steepness(self, problem: Problem, values: Array, k: int) -> float:
        """Sparse rows are centred after the product, so there the mean's size counts too."""
        scaling = self.scaling
        steep = steepness(values, k, self.total, scaling.size)
        if not problem.sparse:
            return steep
        squared_mean = ((scaling.moments.mean[scaling.live] * scaling.gain) ** 2).sum()
        return steep * float(1 + squared_mean / (self.total or 1.0))

    def too_coarse(self, problem: Problem, values: Array, k: int, unevenness: float = 1.0) -> bool:
        if not self.single:
            return False
        precise = problem.single_suffices(self.steepness(problem, values, k) * unevenness)
        return not (precise and within_single_range(self.scaling))

    def spectrum(self, problem: Problem, values: Array, vectors: Array, errors: Array, k: int) -> Spectrum:
        """The first k pairs are judged by their absolute `errors`. A zero eigenvalue is converged too."""
        resolved = RESOLUTION * self.total
        residuals = divide(errors[:k], np.where(values[:k] > resolved, values[:k], 0.0))
        if self.single:  # the products' own rounding does not show in a remainder
            residuals = np.maximum(residuals, single_rounding(divide(self.total, values[:k])))
        converged = (errors[:k] <= np.maximum(problem.options.tol * values[:k], resolved)).all()
        return Spectrum(values, vectors, residuals, bool(converged))


@dataclass(frozen=True, eq=False)
class CovarianceOperator(Operator, stored_as="Covariance", former_fields={"frame": "scaling"}):
    """Kernels multiply by rows minus `shift`; a rank-one term moves the products to the mean. Gaps hold the shift."""

    scaling: Scaling
    shift: Array  # (all columns,), in the type of the products
    offset: Array  # (live,): mean minus shift
    remeasure: bool = False  # whether the next pass must sum the columns again

    @classmethod
    def of(cls, problem: Problem, shift: Array, columns: ColumnSums) -> "CovarianceOperator":
        scaling = problem.checked_scaling(columns.moments(shift))
        return cls(scaling, shift, columns.sums[scaling.live] / scaling.moments.weight)

    def request(self, problem: Problem, probes: Array | None, history: int = 0) -> Pass:
        return pca_e_step_pass(problem, self.shift, probes, history, self.remeasure)

    def after(self, problem: Problem, answer: PcaStatistics) -> "CovarianceOperator":
        return CovarianceOperator.of(problem, self.shift, answer.columns) if self.remeasure and answer.columns else self

    def conclude(self, problem: Problem, spectrum: Spectrum) -> Stage | Solution:
        return conclude(problem, self.scaling, spectrum)

    def interim(self, problem: Problem, spectrum: Spectrum) -> Solution | None:
        return interim(problem, self.scaling, spectrum)

    def width(self, problem: Problem, k: int) -> int:
        return basis_width(problem, k)

    def history(self, problem: Problem, k: int) -> int:
        return history_length(problem, basis_width(problem, k))

    @property
    def size(self) -> int:
        return self.scaling.size

    @property
    def diagonal(self) -> Array | None:
        return self.scaling.variance if self.scaling.complete else None

    @property
    def single(self) -> bool:
        return bool(self.shift.dtype == np.float32)

    def in_double(self) -> "CovarianceOperator":
        """Where float32 is too coarse for the products, it is so for the mean and the total variance as well."""
        return replace(self, shift=self.shift.astype(np.float64), remeasure=True)

    def probes(self, vectors: Array) -> Array:
        return self.scaling.widen(vectors * self.scaling.gain).astype(self.shift.dtype, copy=False)

    def products(self, probes: Array, image: Array) -> Products:
        scaling = self.scaling
        probes = probes[:, scaling.live].astype(np.float64, copy=False)
        images = image[:, scaling.live]
        images /= scaling.moments.weight
        images -= np.outer(probes @ self.offset, self.offset)
        if not scaling.centred:
            mean = scaling.moments.mean[scaling.live]
            images += np.outer(probes @ mean, mean)
        probes /= scaling.gain
        images *= scaling.gain
        return Products(probes, images)

    def matrix(self, scatter: Array) -> Array:
        """S itself, from the kernel's Z' Z."""
        scaling = self.scaling
        matrix: Array = scatter[np.ix_(scaling.live, scaling.live)] / scaling.moments.weight
        matrix -= np.outer(self.offset, self.offset)
        if not scaling.centred:
            matrix += np.outer(scaling.moments.mean[scaling.live], scaling.moments.mean[scaling.live])
        matrix *= np.outer(scaling.gain, scaling.gain)
        return matrix
