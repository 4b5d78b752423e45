"""Scores along the samples' own axes: against time, and as maps. Neighbours are pooled, so the size is bounded."""

import math
from dataclasses import dataclass, replace

import numpy as np

from emstream.arrays import Array, divide_up
from emstream.preparation.design import time_axis
from emstream.sources import times
from emstream.sources.layout import Axis, Features
from emstream.sources.source import Source

MOST_TIMES = 2000
MOST_PIXELS = 256**2
_LONGEST_SIDE = 1024
_TIMES_AT_ONCE = 2**16


@dataclass(frozen=True, eq=False)
class Series:
    """Scores at each time, or in each interval of time, that has any."""

    axis: Axis  # for its name and attributes, and its first label
    times: Array  # ascending: days since 1970 for dates, and otherwise the axis's own numbers
    means: Array  # (scores, times)
    lowest: Array
    highest: Array


@dataclass(frozen=True, eq=False)
class Maps:
    """Scores on the samples' grid."""

    grid: Features
    means: Array  # (scores, pixels); NaN where no sample holds data


@dataclass(frozen=True, eq=False)
class Timeline:
    """A slot for each time or, if they are many, for each of some equal intervals. The last is for missing times."""

    axis: Axis
    stride: int  # rows that one step of the axis spans
    starts: Array

    @classmethod
    def of(cls, source: Source) -> "Timeline | None":
        """None unless the samples have two different times."""
        if (found := time_axis(source)) is None:
            return None
        axis, stride = found
        distinct, are_many = np.empty(0), False
        for start in range(0, axis.size, _TIMES_AT_ONCE):
            some = _times_of(axis, slice(start, min(start + _TIMES_AT_ONCE, axis.size)))
            distinct = np.union1d(distinct, some[np.isfinite(some)])
            if are_many := are_many or len(distinct) > MOST_TIMES:
                distinct = distinct[[0, -1]]
        if len(distinct) < 2:
            return None
        if are_many:
            distinct = np.linspace(distinct[0], distinct[-1], MOST_TIMES, endpoint=False)
        return cls(axis, stride, distinct)

    @property
    def size(self) -> int:
        return len(self.starts) + 1

    def slots_of(self, rows: Array) -> Array:
        places = rows // self.stride % self.axis.size
        first = int(places.min())
        found = _times_of(self.axis, slice(first, int(places.max()) + 1))[places - first]
        return np.where(np.isfinite(found), np.searchsorted(self.starts, found, side="right") - 1, self.size - 1)

    def series(self, sums: Array, peaks: Array) -> Series:
        """From each slot's sums of the scores, then its count; and its greatest scores, then greatest negated ones."""
        held = np.flatnonzero(sums[:-1, -1])
        highest, negated = np.split(peaks[held].T, 2)
        assert self.axis.labels is not None
        axis = replace(self.axis, size=1, labels=self.axis.labels[0:1])
        return Series(axis, self.starts[held], _means(sums[held]), -negated, highest)


def _times_of(axis: Axis, span: slice) -> Array:
    assert axis.labels is not None
    return times.days(axis, span) if times.is_time(axis) else np.asarray(axis.labels[span], np.float64)


@dataclass(frozen=True, eq=False)
class Mosaic:
    """A slot for each square of samples along their two longest axes, time aside. Any other axis is pooled."""

    sizes: tuple[int, ...]
    strides: tuple[int, ...]
    side: int  # of a square

    @classmethod
    def of(cls, source: Source) -> "Mosaic | None":
        """None unless the samples lie on a grid."""
        samples, places = source.layout.samples, _mapped_axes(source)
        if len(places) < 2:
            return None
        sizes = tuple(samples[place].size for place in places)
        strides = tuple(math.prod(axis.size for axis in samples[place + 1 :]) for place in places)
        side = max(math.ceil(math.sqrt(math.prod(sizes) / MOST_PIXELS)), divide_up(max(sizes), _LONGEST_SIDE))
        return cls(sizes, strides, side)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(divide_up(size, self.side) for size in self.sizes)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def slots_of(self, rows: Array) -> Array:
        indices = [rows // stride % size // self.side for size, stride in zip(self.sizes, self.strides, strict=True)]
        return np.asarray(np.ravel_multi_index(indices, self.shape))

    def maps(self, sums: Array, source: Source) -> Maps:
        """From each slot's sums of the scores, then its count."""
        axes = (source.layout.samples[place] for place in _mapped_axes(source))
        thinned = (
            replace(axis, size=size, labels=None if axis.labels is None else axis.labels[0 : axis.size][:: self.side])
            for axis, size in zip(axes, self.shape, strict=True)
        )
        return Maps(Features(tuple(thinned)), _means(sums))


def _mapped_axes(source: Source) -> list[int]:
    samples, timed = source.layout.samples, time_axis(source)
    spatial = [place for place, axis in enumerate(samples) if axis.size > 1 and not (timed and axis is timed[0])]
    return sorted(sorted(spatial, key=lambda place: samples[place].size)[-2:])


def _means(sums: Array) -> Array:
    counts = sums[:, -1]
    means: Array = sums[:, :-1].T / np.where(counts > 0, counts, np.nan)
    return means
