"""The covariance S of z as an operator, and what a set of its products says about its eigenpairs."""

from dataclasses import dataclass, replace

import numpy as np

from emstream.arrays import Array
from emstream.engine.passes import Pass
from emstream.engine.records import Record
from emstream.models.linear import falling_eigenpairs, orthonormaliser, row_norms
from emstream.models.moments import ColumnSums, Frame, divide
from emstream.models.products import Products
from emstream.models.solution import RESOLUTION, Spectrum
from emstream.solvers.problem import Problem, single_rounding, steepness
from emstream.solvers.requests import products_pass

_WELL_CONDITIONED = 1e-4  # mixing products of nearly dependent vectors would magnify their rounding


@dataclass(frozen=True, eq=False)
class Covariance(Record):
    """Kernels multiply by rows minus `shift`; a rank-one term moves the products to the mean. Gaps hold the shift."""

    frame: Frame
    shift: Array  # (all columns,), in the type of the products
    offset: Array  # (live,): mean minus shift
    remeasure: bool = False  # whether the next pass must sum the columns again

    @classmethod
    def of(cls, problem: Problem, shift: Array, columns: ColumnSums) -> "Covariance":
        frame = problem.checked_frame(columns.moments(shift))
        return cls(frame, shift, columns.sums[frame.live] / frame.moments.weight)

    def request(self, problem: Problem, probes: Array | None, history: int = 0) -> Pass:
        return products_pass(problem, self.shift, probes, history, self.remeasure)

    def after(self, problem: Problem, answer: Products) -> "Covariance":
        return Covariance.of(problem, self.shift, answer.columns) if self.remeasure and answer.columns else self

    @property
    def total(self) -> float:
        return float(self.frame.variance @ self.frame.observed_share)

    @property
    def single(self) -> bool:
        return bool(self.shift.dtype == np.float32)

    def in_double(self) -> "Covariance":
        """Where float32 is too coarse for the products, it is so for the mean and the total variance as well."""
        return replace(self, shift=self.shift.astype(np.float64), remeasure=True)

    def probes(self, vectors: Array) -> Array:
        """What the kernel multiplies rows by, for vectors in z."""
        return self.frame.widen(vectors * self.frame.gain).astype(self.shift.dtype, copy=False)

    def products(self, probes: Array, image: Array) -> tuple[Array, Array]:
        """Vectors V in z, exactly as they were rounded, and V S."""
        frame = self.frame
        probes, images = probes[:, frame.live].astype(np.float64, copy=False), image[:, frame.live]
        images /= frame.moments.weight
        images -= np.outer(probes @ self.offset, self.offset)
        if not frame.centred:
            mean = frame.moments.mean[frame.live]
            images += np.outer(probes @ mean, mean)
        probes /= frame.gain
        images *= frame.gain
        return probes, images

    def matrix(self, scatter: Array) -> Array:
        """S itself, from the kernel's Z' Z."""
        frame = self.frame
        matrix: Array = scatter[np.ix_(frame.live, frame.live)] / frame.moments.weight
        matrix -= np.outer(self.offset, self.offset)
        if not frame.centred:
            matrix += np.outer(frame.moments.mean[frame.live], frame.moments.mean[frame.live])
        matrix *= np.outer(frame.gain, frame.gain)
        return matrix

    def steepness(self, problem: Problem, values: Array, k: int) -> float:
        """Sparse rows are centred after the product, so there the mean's size counts too."""
        frame = self.frame
        uncentred = ((frame.moments.mean[frame.live] * frame.gain) ** 2).sum() * problem.sparse / (self.total or 1.0)
        return steepness(values, k, self.total, frame.size) * float(1 + uncentred)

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


@dataclass(frozen=True, eq=False)
class Ritz(Record):
    """The best approximate eigenpairs within a subspace, by falling value, with each vector's product with S."""

    values: Array
    vectors: Array
    images: Array

    @classmethod
    def empty(cls, p: int) -> "Ritz":
        return cls(np.empty(0), np.empty((0, p)), np.empty((0, p)))

    def __len__(self) -> int:
        return len(self.values)

    def remainders(self, chosen: slice | Array) -> Array:
        """S v - lambda v."""
        remainders: Array = self.images[chosen] - self.values[chosen, None] * self.vectors[chosen]
        return remainders

    def errors(self, count: int) -> Array:
        return row_norms(self.remainders(slice(count)))

    def extended(self, vectors: Array, images: Array, keep: int) -> "Ritz":
        """Rayleigh-Ritz on this subspace and the new vectors, keeping the leading pairs. The arguments are used up."""
        overlap = vectors @ self.vectors.T
        vectors -= overlap @ self.vectors
        images -= overlap @ self.images
        transform = orthonormaliser(vectors, _WELL_CONDITIONED)
        across = transform @ (vectors @ self.images.T)
        within = transform @ (vectors @ images.T) @ transform.T
        values, mixes = falling_eigenpairs(np.block([[np.diag(self.values), across.T], [across, within]]))
        old, new = mixes[:keep, : len(self)], mixes[:keep, len(self) :] @ transform
        return Ritz(values[:keep], _mixed(old, self.vectors, new, vectors), _mixed(old, self.images, new, images))


def _mixed(first_mix: Array, first: Array, second_mix: Array, second: Array) -> Array:
    mixed: Array = second_mix @ second
    if len(first):
        mixed += first_mix @ first
    return mixed
