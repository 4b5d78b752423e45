"""What each tile of rows adds to a portrait, and how those parts merge."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from emstream.arrays import Array, Scratch
from emstream.engine.dataset import Tile
from emstream.engine.statistics import Statistics, Sums
from emstream.workflows.portrait.places import BINS, Locate
from emstream.workflows.portrait.pooling import Mosaic, Timeline

UNUSUAL = 10
FEW_ROWS = 2000  # up to so many, every row's place is kept
POOLED_SCORES = 6  # the leading ones are followed along the samples' own axes
_STRETCHES = 200  # of rows, in which gaps are counted
_TELLING_GAPS = 1 / 3  # of a sample's cells: enough to see the filling, and to see what it starts from


@dataclass(frozen=True, eq=False)
class _Slots(Statistics, stored_as="Slots"):
    """Sums in `size` slots. A tile touches few of them, so it only says which."""

    size: int
    amounts: Array
    slots: Array | None = None

    combine: ClassVar[np.ufunc] = np.add
    empty: ClassVar[float] = 0.0

    @classmethod
    def of_runs(cls, size: int, amounts: Array, slots: Array) -> Self:
        """Quicker to merge, where neighbouring rows tend to share a slot."""
        starts = np.flatnonzero(np.diff(slots, prepend=-1))
        return cls(size, cls.combine.reduceat(amounts, starts), slots[starts])

    def copy(self) -> Self:
        return type(self)(self.size, np.full((self.size, *self.amounts.shape[1:]), self.empty)).merge(self)

    def merge(self, other: Self) -> Self:
        if other.slots is None:
            self.combine(self.amounts, other.amounts, out=self.amounts)
        else:
            self.combine.at(self.amounts, other.slots, other.amounts)
        return self


@dataclass(frozen=True, eq=False)
class _Peaks(_Slots, stored_as="Peaks"):
    """The greatest amount in each slot."""

    combine = np.maximum
    empty = -np.inf


@dataclass(frozen=True, eq=False)
class Leaders(Statistics, stored_as="Leaders"):
    """The rows of most merit; of equals, the earliest. A tile offers any of its own, and merging keeps the best."""

    count: int
    merit: Array  # NaN for a row that does not compete
    rows: Array
    values: Array

    def copy(self) -> Self:
        best = self._best(self.merit)
        return type(self)(self.count, self.merit[best], self.rows[best], self.values[best])

    def merge(self, other: Self) -> Self:
        merit, ours = np.concatenate([self.merit, other.merit]), len(self.rows)
        best = self._best(merit)
        if not (best >= ours).any():
            return self
        values = np.stack([self.values[i] if i < ours else other.values[i - ours] for i in best])
        return type(self)(self.count, merit[best], np.concatenate([self.rows, other.rows])[best], values)

    def _best(self, merit: Array) -> Array:
        order = np.argsort(-merit, kind="stable")[: self.count]
        return order[~np.isnan(merit[order])]


@dataclass(frozen=True, eq=False)
class Totals(Sums, stored_as="Totals"):
    cells: _Slots  # of the plane; last, all that lies beyond
    points: _Slots | None  # by row: place, cluster, and 1 if it holds data
    clusters: Array
    unusual: Leaders  # by surprise
    feature_gaps: Array | None = None  # None if there are no gaps at all
    stretch_gaps: Array | None = None
    with_gaps: Leaders | None = None  # one row to fill, both as it is prepared and as it was read
    by_time: _Slots | None = None  # the scores, and 1 if the row holds data
    peaks_by_time: _Peaks | None = None  # the scores, and then negated
    by_pixel: _Slots | None = None  # as `by_time`

    def progress(self) -> tuple[float, float]:
        return np.nan, np.nan


@dataclass(frozen=True, eq=False)
class Portray:
    """For tiles that keep their stored values."""

    locate: Locate
    n_samples: int
    timeline: Timeline | None = None
    mosaic: Mosaic | None = None

    @cached_property
    def stretch_edges(self) -> Array:
        count = min(_STRETCHES, self.n_samples)
        return np.arange(count + 1) * self.n_samples // count

    def __call__(self, tile: Tile, scratch: Scratch) -> Totals:
        assert tile.rows is not None
        rows, tile = tile.rows, tile.dense()
        found = self.locate(tile, scratch)
        held = ~np.isnan(found["surprise"])
        points = np.column_stack([found["place"], found["cluster"], held])
        totals = Totals(
            _Slots(BINS**2 + 1, held.astype(np.float64), self._cells_of(found["place"])),
            _Slots(self.n_samples, points, rows) if self.n_samples <= FEW_ROWS else None,
            np.bincount(found["cluster"][held], minlength=self.locate.model.n_clusters),
            Leaders(UNUSUAL, found["surprise"], rows, tile.values),
        )
        totals = self._with_pooled(totals, rows, found["scores"][:, :POOLED_SCORES], held)
        may_have_gaps = found["cells"].min() < tile.values.shape[1]
        return self._with_gaps(totals, tile, rows, found["cells"]) if may_have_gaps else totals

    def _cells_of(self, places: Array) -> Array:
        edges = self.locate.plane.edges
        bins = np.stack([np.searchsorted(edges[axis], places[:, axis], side="right") - 1 for axis in range(2)])
        return np.where(((bins >= 0) & (bins < BINS)).all(axis=0), bins[0] * BINS + bins[1], BINS**2)

    def _with_pooled(self, totals: Totals, rows: Array, scores: Array, held: Array) -> Totals:
        if self.timeline is None and self.mosaic is None:
            return totals
        summed = np.column_stack([scores * held[:, None], held])
        if self.mosaic is not None:
            totals = replace(totals, by_pixel=_Slots.of_runs(self.mosaic.size, summed, self.mosaic.slots_of(rows)))
        if self.timeline is not None:
            size, slots = self.timeline.size, self.timeline.slots_of(rows)
            peaks = _Peaks.of_runs(size, np.where(held[:, None], np.hstack([scores, -scores]), -np.inf), slots)
            totals = replace(totals, by_time=_Slots.of_runs(size, summed, slots), peaks_by_time=peaks)
        return totals

    def _with_gaps(self, totals: Totals, tile: Tile, rows: Array, cells: Array) -> Totals:
        """`cells` are those that each row has observed among the features that take part."""
        gaps = np.isnan(tile.values)
        stretch_of = np.searchsorted(self.stretch_edges, rows, side="right") - 1
        shares = 1 - cells / len(self.locate.operators.density.live)
        merit = np.where((shares > 0) & (shares < 1), -np.abs(shares - _TELLING_GAPS), np.nan)
        best = np.argsort(-merit, kind="stable")[:1]
        both = np.stack([tile.values[best], Tile(tile.stored[best]).dense().values], axis=1, dtype=np.float64)
        return replace(
            totals,
            feature_gaps=gaps.sum(axis=0, dtype=np.int32),
            stretch_gaps=np.bincount(stretch_of, gaps.sum(axis=1, dtype=np.int32), len(self.stretch_edges) - 1),
            with_gaps=Leaders(1, merit[best], rows[best], both),
        )
