"""A model's features as axes and coordinates in its file, and its arrays as maps over them."""

from typing import Any

import numpy as np

from emstream.arrays import Array
from emstream.outputs.containers.groups import Dimensions, GroupWriter
from emstream.outputs.containers.labels import Names, put_axis, put_coordinate
from emstream.outputs.model_file import schema
from emstream.sources.layout import Features

_MAP_CELLS_AT_ONCE = 1 << 19


def type_name(values: Array) -> str:
    return {"T": "T", "S": "U", "U": "U"}.get(values.dtype.kind, values.dtype.newbyteorder("=").str)


class FeatureGrid:
    """Stores the data's own feature axes and coordinates, and arrays folded back over them."""

    def __init__(self, group: GroupWriter, features: Features) -> None:
        self._group, axes = group, features.axes
        names = Names(schema.reserved_names())
        has_places = len(axes) == 1 and axes[0].labels is not None and axes[0].labels[:1].dtype.kind not in "OSUT"
        self.wants_maps = len(axes) > 1 or has_places or bool(axes and features.coordinates)
        on_feature = len(axes) == 1 and (not has_places or axes[0].name == "feature")
        dimensions = ["feature"] if on_feature else [names.take(axis.name) for axis in axes]
        self._dimensions = dict(zip(dimensions, features.shape, strict=True))
        self.description: dict[str, Any] = {"axes": [], "coordinates": []}
        for axis, dimension in zip(axes, dimensions, strict=True):
            put_axis(group, axis, dimension)
            labels = None if axis.labels is None else {"array": dimension, "dtype": type_name(axis.labels[:1])}
            self.description["axes"].append({"name": axis.name, "size": axis.size, "attrs": axis.attrs, "at": labels})
        for item in features.coordinates:
            put_coordinate(group, name := names.take(item.name), item, axes, dimensions)
            values = {"array": name, "dtype": type_name(item.values)}
            self.description["coordinates"].append(
                {"name": item.name, "axes": item.axes, "attrs": item.attrs, "at": values}
            )

    def put_map(self, name: str, dimensions: Dimensions, values: Array, set_aside: Array) -> None:
        """A few rows at a time, since a whole copy of the components might not fit."""
        leading = {dimension: size for dimension, size in dimensions.items() if dimension != "feature"}
        coordinates = " ".join(item["at"]["array"] for item in self.description["coordinates"])
        links = {"coordinates": coordinates} if coordinates else {}
        stored = self._group.create(name, {**leading, **self._dimensions}, np.dtype(np.float64), links)
        shape = tuple(self._dimensions.values())
        if not leading:
            stored[...] = np.where(set_aside, np.nan, values).reshape(shape)
            return
        step = max(1, _MAP_CELLS_AT_ONCE // len(set_aside))
        for outer in np.ndindex(values.shape[:-2]):
            for start in range(0, values.shape[-2], step):
                rows = (*outer, slice(start, start + step))
                stored[rows] = np.where(set_aside, np.nan, values[rows]).reshape(-1, *shape)
