"""Whether sources can be joined along their samples, and the layout that they then have."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from emstream.arrays import Vector
from emstream.errors import InputError
from emstream.options import named
from emstream.sources.layout import Axis, Features, Layout
from emstream.sources.matching import axis_difference, disagreement
from emstream.sources.source import Source
from emstream.sources.times import clock_of, in_units_of
from emstream.text import counted

__all__ = ["LayoutJoiner", "clock_of"]

_COMPARED_LABELS = 1024


class LayoutJoiner:
    """Takes the parts in turn, refusing any whose features are not the first's."""

    def __init__(self) -> None:
        self.notices: dict[str, str] = {}  # one for each topic
        self._leading: list[Axis] = []  # each part's first sample axis
        self._n_samples = 0
        self._stacks = True  # the parts differ in nothing but that axis

    def add(self, source: Source) -> None:
        layout = source.layout
        features = _loaded(layout.features)
        if not self._leading:
            self._first, self._features, self._first_name = layout, features, source.name
        elif problem := self._problem(layout, features):
            raise InputError(
                f"{source.name} cannot be joined to {self._first_name}: {problem}. "
                "Leave it out or make it match; "
                f"{named('dataset')} and {named('sample_axes')} choose how each file is read."
            )
        if (features.names is None) != (self._features.names is None):
            self.notices.setdefault(
                "names",
                f"Only one of {self._first_name} and {source.name} names its columns; they are joined by position.",
            )
        if len(self._leading) == 1 and _same_places(layout.samples[0], self._leading[0]):
            self.notices["places"] = (
                f"The samples lie along {layout.samples[0].name!r}, which has the same values in {self._first_name} "
                f"and {source.name}. If each file is one sample, give the files a leading axis such as time."
            )
        self._stacks = self._stacks and self._same_other_axes(layout)
        self._leading.append(layout.samples[0])
        self._n_samples += layout.n_samples

    def layout(self, join: Callable[[Sequence[Vector], Sequence[int]], Vector]) -> Layout:
        """`join` puts the parts' labels, of the given sizes, end to end."""
        first = self._first
        if not self._stacks:
            name = "sample" + "_" * sum(axis.name.startswith("sample") for axis in first.features.axes)
            return replace(first, axes=(Axis(name, self._n_samples), *first.features.axes), sample_axes=(0,))
        sizes, labels = [axis.size for axis in self._leading], self._labels()
        joined = replace(self._leading[0], size=sum(sizes), labels=None if labels is None else join(labels, sizes))
        place = first.sample_axes[0]
        return replace(first, axes=(*first.axes[:place], joined, *first.axes[place + 1 :]))

    def _problem(self, layout: Layout, features: Features) -> str | None:
        first = self._first
        if layout.n_features != first.n_features:
            return f"it has {counted(layout.n_features, 'feature')} instead of {first.n_features:,}"
        units, expected = layout.attrs.get("units"), first.attrs.get("units")
        if units and expected and str(units) != str(expected):
            return f"its units are {units!r} instead of {expected!r}"
        return disagreement(features, self._features)

    def _same_other_axes(self, layout: Layout) -> bool:
        ours, theirs = layout.samples[1:], self._first.samples[1:]
        return [axis.size for axis in ours] == [axis.size for axis in theirs] and not any(
            map(axis_difference, ours, theirs)
        )

    def _labels(self) -> list[Vector] | None:
        labels = [in_units_of(axis, self._leading[0].attrs) for axis in self._leading]
        usable = [each for each in labels if each is not None]
        if len(usable) == len(labels):
            return usable
        if any(axis.labels is not None for axis in self._leading):
            self.notices["labels"] = "Dropped the sample labels: some inputs have none, or count in other units."
        return None


def _loaded(features: Features) -> Features:
    axes = (axis if axis.labels is None else replace(axis, labels=axis.labels[:]) for axis in features.axes)
    return replace(features, axes=tuple(axes))


def _same_places(axis: Axis, other: Axis) -> bool:
    """Whether both have the same coordinates, and not times, which the runs of an ensemble share."""
    units = str(axis.attrs.get("units", ""))
    if not units or " since " in units or axis.labels is None or other.labels is None or axis.size != other.size:
        return False
    head = slice(0, min(axis.size, _COMPARED_LABELS))
    return np.array_equal(axis.labels[head], other.labels[head])
