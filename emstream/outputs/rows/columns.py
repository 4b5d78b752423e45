"""The columns of an output that is a table: a label for every row, and a name for every value."""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from emstream.arrays import Array, Vector
from emstream.sources.annotations import COLUMN_ORDER, Annotation, Metadata
from emstream.sources.layout import Axis, Features, Layout
from emstream.sources.times import as_iso, as_timedelta64, is_time

_WIDEST_GAP = 1 << 16  # between two labels that are read in one slice
_TEXT_AT_ONCE = 4 << 20  # characters


@dataclass(frozen=True, eq=False)
class Column:
    """A value for each row."""

    name: str
    values: Vector


@dataclass(frozen=True, eq=False)
class RowLabels:
    """For each row, the label that lies along `over`, which are some of the sample axes that flatten into rows."""

    labels: Vector
    sample_shape: tuple[int, ...]
    over: tuple[int, ...]

    def __len__(self) -> int:
        return math.prod(self.sample_shape)

    def __getitem__(self, rows: slice, /) -> Array:
        start, stop, _ = rows.indices(len(self))
        if start >= stop or self.over == tuple(range(len(self.sample_shape))):
            return self.labels[start:stop] if start < stop else self.labels[0:1][:0]
        indices = np.unravel_index(np.arange(start, stop), self.sample_shape)
        shape = [self.sample_shape[axis] for axis in self.over]
        places = np.ravel_multi_index([indices[axis] for axis in self.over], shape)
        needed, order = np.unique(places, return_inverse=True)
        runs = np.split(needed, np.flatnonzero(np.diff(needed) > _WIDEST_GAP) + 1)
        found = [self.labels[int(run[0]) : int(run[-1]) + 1][run - run[0]] for run in runs]
        return np.concatenate(found)[order]


def axis_labels(layout: Layout) -> list[Axis]:
    """Each labelled sample axis, with its label for every row."""
    shape = tuple(axis.size for axis in layout.samples)
    return [
        replace(axis, size=layout.n_samples, labels=RowLabels(axis.labels, shape, (place,)))
        for place, axis in enumerate(layout.samples)
        if axis.labels is not None
    ]


def coordinate_labels(layout: Layout) -> list[Axis]:
    """The samples' other coordinates, such as a station's name, likewise."""
    return [along_rows(coordinate, layout) for coordinate in layout.sample_coordinates]


def other_columns(layout: Layout, original: Metadata | None) -> list[Axis]:
    """Likewise the columns of the `original` table that are neither data nor labels."""
    samples = {axis.name for axis in layout.samples}
    labels = samples | {coordinate.name for coordinate in layout.sample_coordinates}
    columns = [each for each in original.annotations if each.role == "column"] if original else []
    return [along_rows(each, layout) for each in columns if samples.issuperset(each.axes) and each.name not in labels]


def original_order(names: Sequence[str], original: Metadata | None) -> list[int]:
    """The order in which to write these columns: that of the `original` table, with any new ones where they were."""
    rank = {name: place for place, name in enumerate(original.file_attrs.get(COLUMN_ORDER, ()))} if original else {}
    known = [place for place, name in enumerate(names) if name in rank]
    moved = dict(zip(known, sorted(known, key=lambda place: rank[names[place]]), strict=True))
    return [moved.get(place, place) for place in range(len(names))]


def rows_at_once(columns: Iterable[Vector], most: int) -> int:
    """Fewer than `most` if the first rows show that the columns hold long texts."""
    heads = (column[0 : min(16, len(column))] for column in columns)
    longest = sum(max(len(str(cell)) for cell in head) for head in heads if head.size and head.dtype.kind in "OUT")
    return max(1, min(most, _TEXT_AT_ONCE // max(1, longest)))


def along_rows(annotation: Annotation, layout: Layout) -> Axis:
    names = [axis.name for axis in layout.samples]
    over = tuple(names.index(name) for name in annotation.axes)
    labels = RowLabels(annotation.values, tuple(axis.size for axis in layout.samples), over)
    return Axis(annotation.name, layout.n_samples, labels, annotation.attrs)


def as_column(axis: Axis) -> Column:
    """Labels for a format that has no place for units, so with times as text. Without labels, the positions."""
    if axis.labels is None:
        return Column(axis.name, Positions(axis.size))
    durations = as_timedelta64(axis)
    if durations is not None and durations.labels is not None:
        return Column(axis.name, AsText(durations.labels))
    return Column(axis.name, as_iso(axis) if is_time(axis) else axis.labels)


def as_text(values: Array) -> Array:
    """With '' for a missing time."""
    if values.dtype.kind == "m":  # astype would cut a long one short
        return np.where(np.isnat(values), "", np.reshape([str(each) for each in values.flat], values.shape))
    if values.dtype.kind == "M":
        return np.where(np.isnat(values), "", values.astype(str))
    return values if values.dtype.kind in "OSUT" else values.astype(str)


@dataclass(frozen=True, eq=False)
class AsText:
    values: Vector

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, span: slice, /) -> Array:
        return as_text(self.values[span])


@dataclass(frozen=True)
class Positions:
    size: int

    def __len__(self) -> int:
        return self.size

    def __getitem__(self, span: slice, /) -> Array:
        return np.arange(*span.indices(self.size))


def column_names(name: str, features: Features) -> list[str]:
    """The features' own names, or else their places, such as `component_0` or `lat_-5_lon_120`."""
    if features.variables:
        return [
            f"{variable.name}_{column}" if variable.features.axes else variable.name
            for variable in features.variables
            for column in column_names(name, variable.features)
        ]
    if not features.axes:
        return [name]
    return features.names or ["_".join(place) for place in itertools.product(*map(_places, features.axes))]


def distinct(names: Sequence[str]) -> list[str]:
    """With `_2`, `_3` and so on after a name that was used before."""
    taken: dict[str, None] = {}
    for wanted in names:
        candidates = itertools.chain([wanted], (f"{wanted}_{copy}" for copy in itertools.count(2)))
        taken[next(name for name in candidates if name not in taken)] = None
    return list(taken)


def _places(axis: Axis) -> list[str]:
    return [f"{axis.name}_{label}" for label in as_column(axis).values[:]]
