"""The covariance S of z as an operator: one pass multiplies it by a set of vectors."""

from dataclasses import dataclass, replace

import numpy as np

from emstream.arrays import Array
from emstream.engine.passes import Pass
from emstream.engine.records import Record
from emstream.models.moments import ColumnSums, divide
from emstream.models.pca_e_step import PcaStatistics
from emstream.models.scaling import Scaling
from emstream.models.solution import RESOLUTION, Spectrum
from emstream.solvers.pca.passes import pca_e_step_pass
from emstream.solvers.problem import Problem, single_rounding, steepness


@dataclass(frozen=True, eq=False)
class CovarianceOperator(Record, stored_as="Covariance", former_fields={"frame": "scaling"}):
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

    @property
    def total(self) -> float:
        return float(self.scaling.variance @ self.scaling.observed_share)

    @property
    def single(self) -> bool:
        return bool(self.shift.dtype == np.float32)

    def in_double(self) -> "CovarianceOperator":
        """Where float32 is too coarse for the products, it is so for the mean and the total variance as well."""
        return replace(self, shift=self.shift.astype(np.float64), remeasure=True)

    def probes(self, vectors: Array) -> Array:
        """What the kernel multiplies rows by, for vectors in z."""
        return self.scaling.widen(vectors * self.scaling.gain).astype(self.shift.dtype, copy=False)

    def products(self, probes: Array, image: Array) -> tuple[Array, Array]:
        """Vectors V in z, exactly as they were rounded, and V S."""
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
        return probes, images

    def matrix(self, scatter: Array) -> Array:
        """S itself, from the kernel's Z' Z."""
        scaling = self.scaling
        matrix: Array = scatter[np.ix_(scaling.live, scaling.live)] / scaling.moments.weight
        matrix -= np.outer(self.offset, self.offset)
        if not scaling.centred:
            matrix += np.outer(scaling.moments.mean[scaling.live], scaling.moments.mean[scaling.live])
        matrix *= np.outer(scaling.gain, scaling.gain)
        return matrix

    def steepness(self, problem: Problem, values: Array, k: int) -> float:
        """Sparse rows are centred after the product, so there the mean's size counts too."""
        scaling = self.scaling
        steep = steepness(values, k, self.total, scaling.size)
        if not problem.sparse:
            return steep
        squared_mean = ((scaling.moments.mean[scaling.live] * scaling.gain) ** 2).sum()
        return steep * float(1 + squared_mean / (self.total or 1.0))

    def too_coarse(self, problem: Problem, values: Array, k: int, unevenness: float = 1.0) -> bool:
        return self.single and not problem.single_suffices(self.steepness(problem, values, k) * unevenness)

    def spectrum(self, problem: Problem, values: Array, vectors: Array, errors: Array, k: int) -> Spectrum:
        """The first k pairs are judged by their absolute `errors`. A zero eigenvalue is converged too."""
        resolved = RESOLUTION * self.total
        residuals = divide(errors[:k], np.where(values[:k] > resolved, values[:k], 0.0))
        if self.single:  # the products' own rounding does not show in a remainder
            residuals = np.maximum(residuals, single_rounding(divide(self.total, values[:k])))
        converged = (errors[:k] <= np.maximum(problem.options.tol * values[:k], resolved)).all()
        return Spectrum(values, vectors, residuals, bool(converged))
