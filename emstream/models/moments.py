"""Each feature's count, mean and variance."""

from dataclasses import dataclass, replace

import numpy as np

from emstream.arrays import Array
from emstream.engine.records import Record
from emstream.engine.statistics import Sums

EPSILON = float(np.finfo(np.float64).eps)
_SHIFT_BITS = 6


@dataclass(frozen=True, eq=False)
class ColumnSums(Sums, stored_as="ColumnSums"):
    """Sums about a shift near the mean, so that nothing large cancels. Rows without any value do not count."""

    rows: float
    weight: float
    sums: Array
    squares: Array
    gaps: Array | None = None  # how many in each column
    gap_weight: Array | None = None

    def moments(self, shift: Array) -> "Moments":
        gaps = np.zeros(len(shift)) if self.gaps is None else self.gaps
        lost = 0.0 if self.gap_weight is None else self.gap_weight
        count = np.where(gaps < self.rows, np.maximum(self.weight - lost, EPSILON * self.weight), 0.0)
        offset = divide(self.sums, count)
        variance = divide(self.squares, count) - offset**2
        mean = shift + offset
        variance[variance <= 4 * EPSILON * (offset**2 + EPSILON * mean**2)] = 0.0  # a constant, up to rounding
        return Moments(float(self.weight), count, mean, variance, gaps > 0)


@dataclass(frozen=True, eq=False)
class Moments(Record, stored_as="Moments"):
    """Of the observed cells. The variance has divisor n."""

    weight: float
    count: Array
    mean: Array
    variance: Array
    has_gaps: Array

    @classmethod
    def empty(cls, p: int) -> "Moments":
        return cls(0.0, np.zeros(p), np.zeros(p), np.zeros(p), np.zeros(p, bool))

    def joined(self, other: "Moments") -> "Moments":
        """Chan, Golub and LeVeque's pairwise update."""
        count = self.count + other.count
        share = divide(other.count, count)
        step = other.mean - self.mean
        mean = np.where(self.count > 0, self.mean + share * step, other.mean)
        variance = (1 - share) * self.variance + share * other.variance + share * (1 - share) * step**2
        return Moments(self.weight + other.weight, count, mean, variance, self.has_gaps | other.has_gaps)

    def reweighted(self, factor: float) -> "Moments":
        return replace(
            self, weight=self.weight * factor, count=self.count * factor, has_gaps=self.has_gaps & (factor > 0)
        )

    @property
    def scale(self) -> Array:
        """Standard deviations with divisor n - 1; one for a constant."""
        unbiased = self.variance * np.where(self.count > 1, divide(self.count, self.count - 1), 1.0)
        return np.where(unbiased > 0, np.sqrt(unbiased), 1.0)

    def shift(self) -> Array:
        """The mean, rounded to a small part of the deviation. Counts then stay exact when it is subtracted."""
        step = np.ldexp(1.0, np.frexp(np.sqrt(self.variance))[1] - _SHIFT_BITS)
        return np.where(self.variance > 0, np.round(self.mean / step) * step, self.mean)


def widen(values: Array, columns: Array | None, width: int, fill: float = 0.0) -> Array:
    if columns is None or len(columns) == width:
        return values
    wide = np.full((*values.shape[:-1], width), fill)
    wide[..., columns] = values
    return wide


def divide(numerator: Array | float, denominator: Array) -> Array:
    """Zero where the denominator is not positive."""
    shape = np.broadcast_shapes(np.shape(numerator), denominator.shape)
    quotient: Array = np.divide(numerator, denominator, out=np.zeros(shape), where=denominator > 0)
    return quotient
