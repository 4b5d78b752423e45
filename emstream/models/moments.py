"""Each feature's count, mean and variance, and the one rule that says which features are constant."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from emstream.arrays import Array
from emstream.engine.records import Record
from emstream.engine.statistics import Sums
from emstream.errors import InputError

EPSILON = float(np.finfo(np.float64).eps)
FAINT_VARIANCE = float(np.finfo(np.float64).tiny)  # stands for a variance that has underflowed
_SHIFT_BITS = 6
_LAST_BITS = 4 * EPSILON  # a deviation of this share of the mean is rounding
_LEAST_VARIANCE = 1e-270  # of the widest feature, so that whatever matters beside it is a normal float64

# Residue is what rounding leaves when a constant is subtracted from itself, as by detrending. Against the largest
# deviation it lies between these two shares: less than the first is too small to be the rounding of such numbers.
_RESIDUE_SHARES = (1e-20, 1e-12)
_LARGEST_RESIDUE = 1e-10  # or one feature in huge units would make residue of ordinary ones
_RESIDUE_GULF = 1e-8  # its share of the least other deviation: features that fade by degrees are data


@dataclass(frozen=True, eq=False)
class ColumnSums(Sums, stored_as="ColumnSums"):
    """Sums about a shift near the mean, so that nothing large cancels. Rows without any value do not count."""

    rows: float
    weight: float
    sums: Array
    squares: Array
    gaps: Array | None = None  # how many in each column
    gap_weight: Array | None = None
    faint: Array | None = None  # not zero where squares have underflowed

    def moments(self, shift: Array) -> "Moments":
        gaps = np.zeros(len(shift)) if self.gaps is None else self.gaps
        lost = 0.0 if self.gap_weight is None else self.gap_weight
        count = np.where(gaps < self.rows, np.maximum(self.weight - lost, EPSILON * self.weight), 0.0)
        offset = divide(self.sums, count)
        variance = divide(self.squares, count) - offset**2
        variance[variance <= 16 * np.finfo(shift.dtype).eps * offset**2] = 0.0  # what the subtraction cannot resolve
        if self.faint is not None:
            variance[(self.faint > 0) & (variance == 0) & (np.abs(offset) < FAINT_VARIANCE**0.5)] = FAINT_VARIANCE
        return Moments.measured(float(self.weight), count, shift + offset, variance, gaps > 0)


def faint_columns(squares: Array, is_not_zero: Callable[[Array], Array]) -> Array | None:
    """Marks the columns that hold values whose squares may have underflowed. None if there is no such column."""
    limits = np.finfo(squares.dtype)
    faint = squares < limits.tiny / limits.eps
    if faint.any():
        faint[faint] = is_not_zero(np.flatnonzero(faint))
    return faint if faint.any() else None


@dataclass(frozen=True, eq=False)
class Bulk(Record, stored_as="Bulk"):
    """Where most cells of each feature lie, whatever a few wild ones do to its mean and variance."""

    centre: Array
    variance: Array


@dataclass(frozen=True, eq=False)
class Moments(Record, stored_as="Moments"):
    """Of the observed cells. The variance has divisor n."""

    weight: float
    count: Array
    mean: Array
    variance: Array
    has_gaps: Array
    residue: Array | None = None  # marks the features that vary, but were taken as constant; None if there are none
    bulk: Bulk | None = None  # set by likelihood fits that find wild cells

    @classmethod
    def measured(cls, weight: float, count: Array, mean: Array, variance: Array, has_gaps: Array) -> "Moments":
        """Of all features at once, with a variance of exactly zero for each that differs only by rounding."""
        variance = without_rounding(mean, variance)
        if 0 < variance.max(initial=0.0) < _LEAST_VARIANCE:
            raise InputError("The values are so small that their squares underflow. Rescale them.")
        underflowed = (variance > 0) & (variance < FAINT_VARIANCE / EPSILON)
        residue = underflowed | _is_residue(mean, variance)
        return cls(weight, count, mean, np.where(residue, 0.0, variance), has_gaps, residue if residue.any() else None)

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
        joined = Moments.measured(self.weight + other.weight, count, mean, variance, self.has_gaps | other.has_gaps)
        return replace(joined, bulk=self.bulk or other.bulk)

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


def anchors(rows: Array, weights: Array | None) -> Array:
    """One of each column's own values, or zero if it has none. Sums about it give a constant no variance at all.

    They come from the heaviest row, as one of tiny weight may lie so far out that those sums would cancel.
    """
    chosen: Array = rows[0 if weights is None else weights.argmax()].astype(np.float64)
    if len(absent := np.flatnonzero(np.isnan(chosen))):
        columns = rows[:, absent]
        observed = columns == columns
        heaviest = (observed if weights is None else observed * weights[:, None]).argmax(axis=0)
        chosen[absent] = columns[heaviest, np.arange(len(absent))]
    chosen[~np.isfinite(chosen)] = 0.0
    return chosen


def without_rounding(mean: Array, variance: Array) -> Array:
    """The variances, with zero for the features whose values differ only in their last bits."""
    return np.where(np.sqrt(variance) <= _LAST_BITS * np.abs(mean), 0.0, variance)


def _is_residue(mean: Array, variance: Array) -> Array:
    deviation = np.sqrt(variance)
    least, most = (share * deviation.max(initial=0.0) for share in _RESIDUE_SHARES)
    least_other = deviation[deviation >= most].min(initial=np.inf)
    limit = min(most, _LARGEST_RESIDUE, _RESIDUE_GULF * least_other)
    residue: Array = (deviation > least) & (np.hypot(mean, deviation) < limit)
    return residue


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
