"""What each tile of rows adds to a portrait, and how those parts merge."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from emstream.arrays import Array, Scratch
from emstream.engine.dataset import Tile
from emstream.engine.statistics import Statistics, Sums
from emstream.workflows.portrait.places import BINS, Locate

UNUSUAL = 10
FEW_ROWS = 2000  # up to so many, every row's place is kept
_STRETCHES = 200  # of rows, in which gaps are counted


@dataclass(frozen=True, eq=False)
class _Slots(Statistics, stored_as="Slots"):
    """Sums in `size` slots. A tile touches few of them, so it only says which."""

    size: int
    amounts: Array
    slots: Array | None = None

    def copy(self) -> Self:
        return type(self)(self.size, np.zeros((self.size, *self.amounts.shape[1:]))).merge(self)

    def merge(self, other: Self) -> Self:
        if other.slots is None:
            np.add(self.amounts, other.amounts, out=self.amounts)
        else:
            np.add.at(self.amounts, other.slots, other.amounts)
        return self


@dataclass(frozen=True, eq=False)
class Leaders(Statistics, stored_as="Leaders"):
    """The most surprising rows; of equals, the earliest. A tile offers all of its own, and merging keeps the best."""

    surprise: Array
    rows: Array
    values: Array

    def copy(self) -> Self:
        best = self._best(self.surprise)
        return type(self)(self.surprise[best], self.rows[best], self.values[best])

    def merge(self, other: Self) -> Self:
        surprise, ours = np.concatenate([self.surprise, other.surprise]), len(self.rows)
        best = self._best(surprise)
        if not (best >= ours).any():
            return self
        values = np.stack([self.values[i] if i < ours else other.values[i - ours] for i in best])
        return type(self)(surprise[best], np.concatenate([self.rows, other.rows])[best], values)

    @staticmethod
    def _best(surprise: Array) -> Array:
        order = np.argsort(-surprise, kind="stable")[:UNUSUAL]
        return order[~np.isnan(surprise[order])]


@dataclass(frozen=True, eq=False)
class Totals(Sums, stored_as="Totals"):
    cells: _Slots  # of the plane; last, all that lies beyond
    points: _Slots | None  # by row: place, cluster, and 1 if it holds data
    clusters: Array
    feature_gaps: Array
    stretch_gaps: Array
    leaders: Leaders

    def progress(self) -> tuple[float, float]:
        return np.nan, np.nan


@dataclass(frozen=True, eq=False)
class Portray:
    locate: Locate
    n_samples: int

    @cached_property
    def stretch_edges(self) -> Array:
        count = min(_STRETCHES, self.n_samples)
        return np.arange(count + 1) * self.n_samples // count

    def __call__(self, tile: Tile, scratch: Scratch) -> Totals:
        assert tile.labels is not None
        rows, tile = tile.labels, tile.dense()
        found, gaps = self.locate(tile, scratch), np.isnan(tile.values)
        held = ~np.isnan(found["surprise"])
        points = np.column_stack([found["place"], found["cluster"], held])
        stretch_of = np.searchsorted(self.stretch_edges, rows, side="right") - 1
        gaps = gaps if gaps.any() else gaps[:0]
        return Totals(
            _Slots(BINS**2 + 1, held.astype(np.float64), self._cells_of(found["place"])),
            _Slots(self.n_samples, points, rows) if self.n_samples <= FEW_ROWS else None,
            np.bincount(found["cluster"][held], minlength=self.locate.model.n_clusters),
            gaps.sum(axis=0),
            np.bincount(stretch_of[: len(gaps)], gaps.sum(axis=1), len(self.stretch_edges) - 1),
            Leaders(found["surprise"], rows, tile.values),
        )

    def _cells_of(self, places: Array) -> Array:
        edges = self.locate.plane.edges
        bins = np.stack([np.searchsorted(edges[axis], places[:, axis], side="right") - 1 for axis in range(2)])
        return np.where(((bins >= 0) & (bins < BINS)).all(axis=0), bins[0] * BINS + bins[1], BINS**2)
