"""A model's features as axes and coordinates in its file, and its arrays as maps over them."""

from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from emstream.arrays import Array
from emstream.outputs.containers.groups import Attrs, Dimensions, GroupWriter
from emstream.outputs.containers.labels import Names, put_axis, put_coordinate
from emstream.outputs.model_file import schema
from emstream.sources.layout import Axis, Coordinate, Features

Rows: TypeAlias = tuple[Any, ...]  # an index along every axis but the features'

_MAP_CELLS_AT_ONCE = 1 << 17
_IN_DATA_UNITS = ("mean_map", "scale_map", "regression_maps")


def type_name(values: Array) -> str:
    return {"T": "T", "S": "U", "U": "U"}.get(values.dtype.kind, values.dtype.newbyteorder("=").str)


@dataclass(frozen=True)
class _StoredGrid:
    """Where the maps of one variable go."""

    columns: slice
    dimensions: Dimensions
    links: Attrs  # the attribute that names its coordinates
    units: str | None
    variable: str | None = None  # its name, when there are several


class FeatureGrid:
    """Stores the data's own feature axes and coordinates, and arrays folded back over them.

    `in_data_units` says that no preparation changed the units, so that maps of means and deviations may carry them.
    """

    def __init__(self, group: GroupWriter, features: Features, in_data_units: bool = False) -> None:
        self._group = group
        self._in_data_units = in_data_units
        self._names = Names(schema.reserved_names())
        self._stored_axes: list[tuple[Axis, str]] = []
        self.wants_maps = bool(features.variables) or _is_spatial(features)
        self.description, grid = self._store(features, on_feature=_fits_feature_dimension(features))
        self._grids = [] if features.variables else [grid]
        for variable in features.variables:
            described, grid = self._store(variable.features, on_feature=False)
            self.description["variables"].append({"name": variable.name, **described})
            self._grids.append(replace(grid, columns=variable.columns, variable=variable.name))

    def put_map(self, name: str, dimensions: Dimensions, rows_at: Callable[[Rows], Array], set_aside: Array) -> None:
        """An array whose last axis is the features, as `name`; with several variables, as `name_VARIABLE` for each.

        `rows_at` is asked for a few rows at a time, since a whole copy of the components might not fit.
        """
        leading = {dimension: size for dimension, size in dimensions.items() if dimension != "feature"}
        maps = [(grid, self._create_map(name, leading, grid)) for grid in self._grids]
        for rows in _few_rows(tuple(leading.values()), len(set_aside)):
            values = np.where(set_aside, np.nan, rows_at(rows))
            for grid, stored in maps:
                stored[*rows, ...] = values[..., grid.columns].reshape(*values.shape[:-1], *grid.dimensions.values())

    def _create_map(self, name: str, leading: Dimensions, grid: _StoredGrid) -> Any:
        attrs = dict(grid.links)
        if self._in_data_units and grid.units and name in _IN_DATA_UNITS:
            attrs["units"] = grid.units
        stored_name = name if grid.variable is None else self._names.take(f"{name}_{grid.variable}")
        return self._group.create(stored_name, {**leading, **grid.dimensions}, np.dtype(np.float64), attrs)

    def _store(self, features: Features, on_feature: bool) -> tuple[dict[str, Any], _StoredGrid]:
        """The description from which the features are read back, and the place of their maps."""
        if on_feature:
            dimensions = ["feature"]
            put_axis(self._group, features.axes[0], "feature")
        else:
            shared = list(self._stored_axes)
            dimensions = [self._dimension(axis, shared) for axis in features.axes]
        coordinates = [self._coordinate(each, features, dimensions) for each in features.coordinates]
        description = {
            "axes": [_describe_axis(axis, name) for axis, name in zip(features.axes, dimensions, strict=True)],
            "coordinates": coordinates,
            "scalars": [self._coordinate(each, features, dimensions) for each in features.scalars],
            "quantity": asdict(features.quantity),
            "variables": [],
        }
        links = {"coordinates": " ".join(each["at"]["array"] for each in coordinates)} if coordinates else {}
        sizes = dict(zip(dimensions, features.shape, strict=True))
        return description, _StoredGrid(slice(0, features.size), sizes, links, features.units)

    def _dimension(self, axis: Axis, shared: list[tuple[Axis, str]]) -> str:
        """That of an earlier variable's identical axis, which is taken out of `shared`, or else a new one."""
        for place, (earlier, dimension) in enumerate(shared):
            if _identical(axis, earlier):
                del shared[place]
                return dimension
        dimension = self._names.take(axis.name)
        put_axis(self._group, axis, dimension)
        self._stored_axes.append((axis, dimension))
        return dimension

    def _coordinate(self, coordinate: Coordinate, features: Features, dimensions: list[str]) -> dict[str, Any]:
        name = self._names.take(coordinate.name)
        put_coordinate(self._group, name, coordinate, features.axes, dimensions)
        place = {"array": name, "dtype": type_name(coordinate.values)}
        return {"name": coordinate.name, "axes": coordinate.axes, "attrs": coordinate.attrs, "at": place}


def _describe_axis(axis: Axis, dimension: str) -> dict[str, Any]:
    place = None if axis.labels is None else {"array": dimension, "dtype": type_name(axis.labels[:1])}
    return {"name": axis.name, "size": axis.size, "attrs": axis.attrs, "at": place}


def _has_places(axis: Axis) -> bool:
    """Whether its labels are coordinates, rather than names."""
    return axis.labels is not None and axis.labels[:1].dtype.kind not in "OSUT"


def _is_spatial(features: Features) -> bool:
    if len(features.axes) != 1:
        return bool(features.axes)
    return _has_places(features.axes[0]) or bool(features.coordinates)


def _fits_feature_dimension(features: Features) -> bool:
    return len(features.axes) == 1 and (features.axes[0].name == "feature" or not _has_places(features.axes[0]))


def _identical(axis: Axis, other: Axis) -> bool:
    if (axis.name, axis.size) != (other.name, other.size):
        return False
    if axis.labels is None or other.labels is None:
        return axis.labels is other.labels
    labels, other_labels = axis.labels[:], other.labels[:]
    same_units = str(axis.attrs.get("units")) == str(other.attrs.get("units"))
    return same_units and labels.dtype == other_labels.dtype and np.array_equal(labels, other_labels)


def _few_rows(shape: tuple[int, ...], width: int) -> Iterator[Rows]:
    """Indices that cover an array of `shape` such rows."""
    if not shape:
        yield ()
        return
    step = max(1, _MAP_CELLS_AT_ONCE // width)
    for outer in np.ndindex(shape[:-1]):
        for start in range(0, shape[-1], step):
            yield (*outer, slice(start, start + step))
