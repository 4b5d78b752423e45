"""Each row is scaled so that its observed cells sum to a total, which may be the median of the rows' sums."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from emstream.arrays import Array, Matrix, Scratch, is_sparse
from emstream.engine.dataset import Tile
from emstream.engine.memory import Footprint
from emstream.engine.preparation import Lesson, Place, Preparation, Step, by_row, cells_of
from emstream.engine.statistics import Statistics
from emstream.errors import InputError
from emstream.options import named

_DISTINCT_COUNTS = 2**20  # the most sums that are planned for; those of counts repeat


def row_sums(values: Matrix) -> Array:
    """Of the finite cells, in float64."""
    sums = _sums(values, cells_of(values))
    if np.isfinite(sums).all():
        return sums
    return _sums(values, np.where(np.isfinite(cells_of(values)), cells_of(values), 0))


def _sums(values: Matrix, cells: Array) -> Array:
    sums = np.zeros(values.shape[0])
    with np.errstate(invalid="ignore"):
        if not is_sparse(values):
            return cells.sum(axis=1, dtype=np.float64, out=sums)
        occupied = np.diff(values.indptr) > 0
        sums[occupied] = np.add.reduceat(cells, values.indptr[:-1][occupied], dtype=np.float64)
    return sums


@dataclass(frozen=True, eq=False)
class Tally(Statistics, stored_as="Tally"):
    """Distinct numbers, ascending, and the weight of each."""

    values: Array
    weights: Array

    @classmethod
    def of(cls, values: Array, weights: Array) -> Self:
        distinct, places = np.unique(values, return_inverse=True)
        return cls(distinct, np.bincount(places, weights))

    def copy(self) -> Self:
        return self  # the arrays are never changed

    def merge(self, other: Self) -> Self:
        return self.of(np.concatenate([self.values, other.values]), np.concatenate([self.weights, other.weights]))

    def median_of_positive(self) -> float | None:
        """None if no positive number has weight."""
        counted = (self.values > 0) & (self.weights > 0)
        if not counted.any():
            return None
        values, below = self.values[counted], np.cumsum(self.weights[counted])
        low, high = (np.searchsorted(below, below[-1] / 2, side) for side in ("left", "right"))
        return float(values[low] + values[high]) / 2


@dataclass(frozen=True)
class TallyOfSums:
    """The survey of the rows' sums."""

    def __call__(self, tile: Tile, scratch: Scratch) -> Tally:
        return Tally.of(row_sums(tile.values), np.ones(len(tile)) if tile.weights is None else tile.weights)

    def footprint(self, rows: int, row_bytes: int, shape: tuple[int, int], gaps: bool) -> Footprint:
        return Footprint(shared=64 * min(shape[0], _DISTINCT_COUNTS), worker=2 * rows * row_bytes)


@dataclass(frozen=True, eq=False)
class NormalizeTotal(Step):
    """A row of zeros stays as it is, and has no say in the median."""

    total: float | None  # None until the median is known

    option = "normalize_total"
    description = named("normalize_total")
    needs_whole_rows = needs_double = changes_units = True
    put_back = False

    def survey(self) -> TallyOfSums | None:
        return TallyOfSums() if self.total is None else None

    def learnt(self, sums: Tally, so_far: Preparation, data: Lesson) -> Preparation:
        if (median := sums.median_of_positive()) is None:
            raise InputError(
                f"No row has a positive sum, so {named('normalize_total', 'median')} has no total to scale to. "
                f"Choose the raw counts with {named('dataset')}, or drop it."
            )
        return so_far.then(NormalizeTotal(median)).saying(f"Scaled each row to the median sum, {median:.6g}.")

    def apply(self, values: Matrix, place: Place) -> Matrix:
        cells_of(values)[...] *= by_row(self._factors(place), values)
        return values

    def undo(self, values: Array, place: Place) -> tuple[Array, Array]:
        factors = self._factors(place)[:, None]
        return values / factors, 1 / np.abs(factors)

    def _factors(self, place: Place) -> Array:
        assert self.total is not None
        sums = row_sums(place.whole)
        factors: Array = np.divide(self.total, sums, out=np.ones_like(sums), where=sums != 0)
        return factors

    @property
    def setting(self) -> float | None:
        return self.total

    @classmethod
    def from_setting(cls, setting: Any, arrays: Mapping[str, Array]) -> Self:
        if setting == "median":
            return cls(None)
        if not 0 <= float(setting) < math.inf:
            raise ValueError("its normalize_total is negative or not finite")
        return cls(float(setting))
