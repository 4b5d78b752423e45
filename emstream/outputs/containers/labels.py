"""Axes, labels and coordinates, stored by the conventions that xarray and netCDF share."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from emstream.arrays import Array, Vector
from emstream.outputs.containers.interface import TEXT, Attrs, Dimensions, GroupWriter, storable
from emstream.sources.clocks import NUMPY_CALENDAR, numpy_unit
from emstream.sources.layout import Axis, Coordinate, boxes

LABEL_ROWS = 1 << 16  # labels copied at a time

# Attributes that would make a reader mask or rescale decoded values, or that point at arrays which are not copied.
_NOT_CARRIED = {
    *("missing_value", "scale_factor", "add_offset", "valid_range", "valid_min", "valid_max", "actual_range", "dtype"),
    *("coordinates", "bounds", "climatology", "grid_mapping", "cell_measures", "ancillary_variables", "formula_terms"),
    *("CLASS", "NAME", "DIMENSION_LIST", "DIMENSION_LABELS", "REFERENCE_LIST"),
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
    if str(attrs.get("dtype")).startswith("timedelta64"):  # by which xarray knows a length of time
        kept["dtype"] = attrs["dtype"]
    return {names.take(key): value for key, value in kept.items()}


def stored_type(dtype: np.dtype[Any]) -> tuple[np.dtype[Any], dict[str, Any]]:
    """The type in which such values are stored, and the attributes from which xarray restores them."""
    if dtype.kind == "M":
        return np.dtype(np.int64), {
            "units": f"{numpy_unit(dtype).name} since 1970-01-01",
            "calendar": NUMPY_CALENDAR,
        }
    if dtype.kind == "m":
        return np.dtype(np.int64), {"units": numpy_unit(dtype).name, "dtype": "timedelta64[ns]"}
    if dtype.kind == "b":
        return np.dtype(np.int8), {"dtype": "bool"}
    if dtype.kind == "f":
        return np.dtype(np.float32 if dtype.itemsize <= 4 else np.float64), {}
    return (dtype.newbyteorder("=") if dtype.kind in "iu" else TEXT), {}


def to_stored(values: Array) -> Array:
    if values.dtype.kind in "Mm":
        return values.astype(f"{values.dtype.kind}8[{numpy_unit(values.dtype).code}]").astype(np.int64)
    dtype, _ = stored_type(values.dtype)
    if dtype != TEXT:
        return values.astype(dtype, copy=False)
    text = [item.decode(errors="replace") if isinstance(item, bytes) else str(item) for item in values.ravel().tolist()]
    return np.array([storable(item) for item in text], TEXT).reshape(values.shape)


def from_stored(values: Array, dtype: np.dtype[Any]) -> Array:
    """The inverse of `to_stored`, for values that were of this type."""
    if dtype.kind in "Mm":
        values = values.astype(f"{dtype.kind}8[{numpy_unit(dtype).code}]")
    return values.astype(dtype, copy=False)


def put(group: GroupWriter, name: str, dimensions: Dimensions, values: Array, attrs: Attrs) -> None:
    """Store a whole array."""
    dtype, encoding = stored_type(values.dtype)
    group.create(name, dimensions, dtype, {**attrs, **encoding})[...] = to_stored(values)


def put_vector(group: GroupWriter, name: str, dimensions: Dimensions, values: Vector, attrs: Attrs) -> None:
    """Store an array a slice at a time, from its values in C order."""
    size, shape = len(values), tuple(dimensions.values())
    dtype, encoding = stored_type(values[0 : min(1, size)].dtype)
    chunks = (LABEL_ROWS,) if shape == (size,) and size > LABEL_ROWS else None
    stored = group.create(name, dimensions, dtype, {**attrs, **encoding}, chunks)
    for start in range(0, size, LABEL_ROWS):
        stop = min(start + LABEL_ROWS, size)
        for box in boxes(shape, start, stop):
            sides = [side.stop - side.start for side in box]
            stored[box] = to_stored(values[start : start + math.prod(sides)]).reshape(sides)
            start += math.prod(sides)


def put_axis(group: GroupWriter, axis: Axis, dimension: str) -> None:
    if axis.labels is not None:
        put_vector(group, dimension, {dimension: axis.size}, axis.labels, carried(axis.attrs))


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
