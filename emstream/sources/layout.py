"""How the axes of a stored array map to rows (samples) and columns (features), with their labels."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from emstream.arrays import Array, Vector
from emstream.sources.annotations import Annotation

Box: TypeAlias = tuple[slice, ...]
Positions: TypeAlias = range | Array  # along one axis

_LABELS_AT_ONCE = 2**16


@dataclass(frozen=True, eq=False)
class Axis:
    """One axis. Labels are numbers (coordinates) or str (names); attrs are plain values such as units."""

    name: str
    size: int
    labels: Vector | None = None
    attrs: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Coordinate:
    """A coordinate over feature axes that is not an axis itself, such as the latitude of a curvilinear grid.

    A scalar one, such as the level of a map, has no axes and a 0-dimensional array.
    """

    name: str
    axes: tuple[str, ...]
    values: Array
    attrs: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Quantity:
    """What the cells measure, as far as the store says."""

    name: str | None = None  # of the variable
    units: str | None = None
    standard_name: str | None = None
    long_name: str | None = None

    @classmethod
    def described(cls, name: str | None, attrs: Mapping[str, Any]) -> "Quantity":
        texts = {key: attrs[key] for key in ("units", "standard_name", "long_name") if isinstance(attrs.get(key), str)}
        return cls(name, **{key: text for key, text in texts.items() if text.strip()})

    @property
    def attrs(self) -> dict[str, str]:
        texts = {"units": self.units, "standard_name": self.standard_name, "long_name": self.long_name}
        return {key: text for key, text in texts.items() if text is not None}


@dataclass(frozen=True, eq=False)
class Variable:
    """One of several variables that lie side by side, on a grid of its own."""

    name: str
    features: "Features"
    columns: slice

    @property
    def attrs(self) -> dict[str, str]:
        return self.features.quantity.attrs


@dataclass(frozen=True, eq=False)
class Features:
    """The axes that flatten, in C order, into columns. Several variables side by side share one plain axis."""

    axes: tuple[Axis, ...]
    coordinates: tuple[Coordinate, ...] = ()
    scalars: tuple[Coordinate, ...] = ()
    quantity: Quantity = Quantity()
    variables: tuple[Variable, ...] = ()  # none, or two and more

    @classmethod
    def side_by_side(cls, parts: Mapping[str, "Features"]) -> "Features":
        variables, start = [], 0
        for name, features in parts.items():
            variables.append(Variable(name, features, slice(start, start + features.size)))
            start += features.size
        return cls((Axis("feature", start, _names_side_by_side(parts)),), variables=tuple(variables))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def units(self) -> str | None:
        return self.quantity.units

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
        for variable in self.variables:
            if column < variable.columns.stop:
                return f"{column} ({variable.name}: {variable.features._place(column - variable.columns.start)})"
        return str(column) if len(self.axes) < 2 else f"{column} ({self._place(column)})"

    def _place(self, column: int) -> str:
        indices = np.unravel_index(column, self.shape) if self.axes else ()
        return ", ".join(f"{axis.name}[{index}]" for axis, index in zip(self.axes, indices, strict=True))


@dataclass(frozen=True, eq=False)
class Origin:
    """The axes that a selection was made from, by which weights and masks for the whole array can follow it."""

    axes: tuple[Axis, ...]
    positions: tuple[Positions, ...]


@dataclass(frozen=True, eq=False)
class Layout:
    """All axes in the array's own order; `sample_axes` (ascending) flatten into rows, the others into columns."""

    axes: tuple[Axis, ...]
    sample_axes: tuple[int, ...] = (0,)
    coordinates: tuple[Coordinate, ...] = ()
    attrs: Mapping[str, Any] = field(default_factory=dict)  # of the decoded values, such as units
    name: str | None = None  # of the variable
    scalars: tuple[Coordinate, ...] = ()
    sample_coordinates: tuple[Annotation, ...] = ()  # over sample axes, in the order of those
    variables: tuple[Variable, ...] = ()
    sample_origin: Origin | None = None
    feature_origin: Origin | None = None

    @classmethod
    def of(cls, samples: Sequence[Axis], features: Features) -> "Layout":
        """The sample axes first, and then the features with all that is known of them."""
        return cls(
            (*samples, *features.axes),
            tuple(range(len(samples))),
            features.coordinates,
            features.quantity.attrs,
            features.quantity.name,
            features.scalars,
            variables=features.variables,
        )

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
        axes = tuple(self.axes[index] for index in self.feature_axes)
        return Features(axes, self.coordinates, self.scalars, Quantity.described(self.name, self.attrs), self.variables)

    @property
    def n_samples(self) -> int:
        return math.prod(axis.size for axis in self.samples)

    @property
    def n_features(self) -> int:
        return self.features.size


@dataclass(frozen=True, eq=False)
class Labelled:
    """Values flattened in C order, with the axes that they had."""

    values: Vector
    axes: tuple[Axis, ...]

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, span: slice, /) -> Array:
        return self.values[span]


def _names_side_by_side(parts: Mapping[str, Features]) -> Array | None:
    """The names of all columns, if all have one; each after its variable's, where they would repeat."""
    if any(features.names is None for features in parts.values()):
        return None
    names = [(variable, name) for variable, features in parts.items() for name in features.names or ()]
    are_distinct = len({name for _, name in names}) == len(set(names))
    return np.array([name if are_distinct else f"{variable}:{name}" for variable, name in names])


def blocks(vector: Vector) -> Iterator[Array]:
    """A vector in pieces that take little memory."""
    size = len(vector)
    return (vector[start : min(start + _LABELS_AT_ONCE, size)] for start in range(0, size, _LABELS_AT_ONCE))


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
        whole = (stop - start) // stride
        if offset == 0 and whole:
            yield (slice(index, index + whole), *(slice(0, size) for size in shape[1:]))
            start += whole * stride
        else:
            end = min(stride, offset + stop - start)
            yield from ((slice(index, index + 1), *inner) for inner in boxes(shape[1:], offset, end))
            start += end - offset
