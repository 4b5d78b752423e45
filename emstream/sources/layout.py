"""How the axes of a stored array map to rows (samples) and columns (features), with their labels."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from emstream.arrays import Array, Vector

Box: TypeAlias = tuple[slice, ...]


@dataclass(frozen=True, eq=False)
class Axis:
    """One axis. Labels are numbers (coordinates) or str (names); attrs are plain values such as units."""

    name: str
    size: int
    labels: Vector | None = None
    attrs: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Coordinate:
    """A coordinate over feature axes that is not an axis itself, such as the latitude of a curvilinear grid."""

    name: str
    axes: tuple[str, ...]
    values: Array
    attrs: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Features:
    """The axes that flatten, in C order, into columns."""

    axes: tuple[Axis, ...]
    coordinates: tuple[Coordinate, ...] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.size for axis in self.axes)

    @property
    def names(self) -> list[str] | None:
        """Column names, when there is one axis and its labels are text."""
        if len(self.axes) != 1 or self.axes[0].labels is None:
            return None
        labels = self.axes[0].labels[:]
        return [str(label) for label in labels] if labels.dtype.kind in "OUT" else None

    def describe(self, column: int) -> str:
        """A column as a user would look for it: its index, and its name or place when it has one."""
        if names := self.names:
            return f"{column} ({names[column]!r})"
        if len(self.axes) < 2:
            return str(column)
        place = zip(self.axes, np.unravel_index(column, self.shape), strict=True)
        return f"{column} ({', '.join(f'{axis.name}[{index}]' for axis, index in place)})"


@dataclass(frozen=True, eq=False)
class Layout:
    """All axes in the array's own order; `sample_axes` (ascending) flatten into rows, the others into columns."""

    axes: tuple[Axis, ...]
    sample_axes: tuple[int, ...] = (0,)
    coordinates: tuple[Coordinate, ...] = ()
    attrs: Mapping[str, Any] = field(default_factory=dict)  # of the decoded values, such as units

    @classmethod
    def plain(cls, n_samples: int, n_features: int) -> "Layout":
        return cls((Axis("sample", n_samples), Axis("feature", n_features)))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.size for axis in self.axes)

    @property
    def feature_axes(self) -> tuple[int, ...]:
        return tuple(index for index in range(len(self.axes)) if index not in self.sample_axes)

    @property
    def samples(self) -> tuple[Axis, ...]:
        return tuple(self.axes[index] for index in self.sample_axes)

    @property
    def features(self) -> Features:
        return Features(tuple(self.axes[index] for index in self.feature_axes), self.coordinates)

    @property
    def n_samples(self) -> int:
        return math.prod(axis.size for axis in self.samples)

    @property
    def n_features(self) -> int:
        return math.prod(self.features.shape)


def boxes(shape: Sequence[int], start: int, stop: int) -> Iterator[Box]:
    """The few boxes that cover positions start to stop of an array flattened in C order, in that order."""
    if start >= stop:
        return
    if not shape:
        yield ()
        return
    stride = math.prod(shape[1:])
    while start < stop:
        index, offset = divmod(start, stride)
        if offset == 0 and (whole := (stop - start) // stride):
            yield (slice(index, index + whole), *(slice(0, size) for size in shape[1:]))
            start += whole * stride
        else:
            end = min(stride, offset + stop - start)
            yield from ((slice(index, index + 1), *inner) for inner in boxes(shape[1:], offset, end))
            start += end - offset
