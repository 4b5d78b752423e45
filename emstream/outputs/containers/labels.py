"""Axes, labels and coordinates, stored by the conventions that xarray and netCDF share."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from emstream.arrays import Array, Vector
from emstream.outputs.containers.interface import TEXT, Attrs, Dimensions, GroupWriter, storable
from emstream.sources.layout import Axis, Coordinate

LABEL_ROWS = 1 << 16  # labels copied at a time

# Attributes that would make a reader mask or rescale decoded values, or that point at arrays which are not copied.
_NOT_CARRIED = {
    *("missing_value", "scale_factor", "add_offset", "valid_range", "valid_min", "valid_max", "actual_range", "dtype"),
    *("coordinates", "bounds", "climatology", "grid_mapping", "cell_measures", "ancillary_variables", "formula_terms"),
    *("CLASS", "NAME", "DIMENSION_LIST", "DIMENSION_LABELS", "REFERENCE_LIST"),
}
_TIME_UNITS = {
    "D": "days",
    "h": "hours",
    "m": "minutes",
    "s": "seconds",
    "ms": "milliseconds",
    "us": "microseconds",
    "ns": "nanoseconds",
}


class Names:
    """Hands out names that HDF5, netCDF and Zarr all accept, no two alike even where case is ignored."""

    def __init__(self, taken: Iterable[str] = ()) -> None:
        self._taken = {name.casefold() for name in ("zarr.json", *taken)}

    def take(self, wanted: str) -> str:
        safe = re.sub(r"[^\w.+@-]", "_", unicodedata.normalize("NFC", wanted)[:60]).lstrip("_.+@-").rstrip(".")
        name, copies = safe or "axis", 1
        while name.casefold() in self._taken:
            copies += 1
            name = f"{safe or 'axis'}_{copies}"
        self._taken.add(name.casefold())
        return name


def carried(attrs: Attrs) -> dict[str, Any]:
    """The attributes of an input that still hold for its decoded values."""
    names = Names()
    kept = {str(key): value for key, value in attrs.items() if not str(key).startswith("_") and key not in _NOT_CARRIED}
    return {names.take(key): value for key, value in kept.items()}


def stored_type(dtype: np.dtype[Any]) -> tuple[np.dtype[Any], dict[str, Any]]:
    """The type in which such values are stored, and the attributes from which xarray restores them."""
    if dtype.kind == "M":
        return np.dtype(np.int64), {
            "units": f"{_TIME_UNITS[_time_unit(dtype)]} since 1970-01-01",
            "calendar": "proleptic_gregorian",
        }
    if dtype.kind == "m":
        return np.dtype(np.int64), {"units": _TIME_UNITS[_time_unit(dtype)], "dtype": "timedelta64[ns]"}
    if dtype.kind == "b":
        return np.dtype(np.int8), {"dtype": "bool"}
    if dtype.kind == "f":
        return np.dtype(np.float32 if dtype.itemsize <= 4 else np.float64), {}
    return (dtype.newbyteorder("=") if dtype.kind in "iu" else TEXT), {}


def to_stored(values: Array) -> Array:
    if values.dtype.kind in "Mm":
        return values.astype(f"{values.dtype.kind}8[{_time_unit(values.dtype)}]").astype(np.int64)
    dtype, _ = stored_type(values.dtype)
    if dtype != TEXT:
        return values.astype(dtype, copy=False)
    text = [item.decode(errors="replace") if isinstance(item, bytes) else str(item) for item in values.ravel().tolist()]
    return np.array([storable(item) for item in text], TEXT).reshape(values.shape)


def from_stored(values: Array, dtype: np.dtype[Any]) -> Array:
    """The inverse of `to_stored`, for values that were of this type."""
    if dtype.kind in "Mm":
        values = values.astype(f"{dtype.kind}8[{_time_unit(dtype)}]")
    return values.astype(dtype, copy=False)


def _time_unit(dtype: np.dtype[Any]) -> str:
    unit = np.datetime_data(dtype)[0]
    return unit if unit in _TIME_UNITS else "D" if unit in ("Y", "M", "W") else "ns"


def put(group: GroupWriter, name: str, dimensions: Dimensions, values: Array, attrs: Attrs) -> None:
    """Store a whole array."""
    dtype, encoding = stored_type(values.dtype)
    group.create(name, dimensions, dtype, {**attrs, **encoding})[...] = to_stored(values)


def put_labels(group: GroupWriter, name: str, dimension: str, labels: Vector, attrs: Attrs) -> None:
    """Store labels a slice at a time."""
    size = len(labels)
    dtype, encoding = stored_type(labels[0 : min(1, size)].dtype)
    chunks = (LABEL_ROWS,) if size > LABEL_ROWS else None
    stored = group.create(name, {dimension: size}, dtype, {**carried(attrs), **encoding}, chunks)
    for start in range(0, size, LABEL_ROWS):
        rows = slice(start, min(start + LABEL_ROWS, size))
        stored[rows] = to_stored(labels[rows])


def put_axis(group: GroupWriter, axis: Axis, dimension: str) -> None:
    if axis.labels is not None:
        put_labels(group, dimension, dimension, axis.labels, axis.attrs)


def put_coordinate(
    group: GroupWriter, name: str, coordinate: Coordinate, axes: Sequence[Axis], dimensions: Sequence[str]
) -> None:
    """Store a coordinate over some of `axes`, which are stored as `dimensions`. Axes of one name are taken in turn."""
    unused = list(zip(axes, dimensions, strict=True))
    over = {}
    for wanted in coordinate.axes:
        axis, dimension = unused.pop([axis.name for axis, _ in unused].index(wanted))
        over[dimension] = axis.size
    put(group, name, over, np.asarray(coordinate.values), carried(coordinate.attrs))


@dataclass(frozen=True)
class FlattenedLabels:
    """One axis's label for each row, when several axes flatten into rows."""

    labels: Vector
    repeats: int  # consecutive rows that share a label
    n_rows: int

    def __len__(self) -> int:
        return self.n_rows

    def __getitem__(self, rows: slice, /) -> Array:
        start, stop, _ = rows.indices(self.n_rows)
        steps, size = np.arange(start, stop) // self.repeats, len(self.labels)
        first, count = start // self.repeats % size, int(steps[-1] - steps[0]) + 1 if len(steps) else 0
        window = self.labels[first : min(first + count, size)]
        if wrapped := min(count - len(window), first):
            window = np.concatenate([window, self.labels[0:wrapped]])
        return window[(steps - start // self.repeats) % size]


def row_labels(samples: Sequence[Axis]) -> list[tuple[Axis, Vector]]:
    """Each labelled sample axis, with its label for every row."""
    sizes = [axis.size for axis in samples]
    return [
        (axis, FlattenedLabels(axis.labels, int(np.prod(sizes[index + 1 :])), int(np.prod(sizes))))
        for index, axis in enumerate(samples)
        if axis.labels is not None
    ]
