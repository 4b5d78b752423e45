"""A Model as arrays and attributes."""

import json
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from emstream.arrays import Array
from emstream.models.model import Model
from emstream.outputs.containers.groups import CONTENTS, Dimensions, GroupWriter, plain, storable
from emstream.outputs.containers.labels import Names, put, put_axis, put_coordinate
from emstream.outputs.model_file import schema
from emstream.outputs.model_file.schema import Entry
from emstream.sources.layout import Features

_FLOAT = np.dtype(np.float64)
_MAP_CELLS_AT_ONCE = 1 << 19


def store(model: Model, group: GroupWriter) -> None:
    grid = _FeatureGrid(group, model.features)
    set_aside = np.isnan(model.mean[0])
    for name, entry, values in _arrays(model):
        if "cluster" in entry.dimensions and not model.is_mixture:
            values = values[0, ...]
        names = [dimension for dimension in entry.dimensions if model.is_mixture or dimension != "cluster"]
        dimensions = dict(zip(names, values.shape, strict=True))
        put(group, name, dimensions, values, {})
        # Isotropic loadings are only the components, rescaled.
        if entry.map_name and grid.wants_maps and not (name == "loadings" and model.isotropic):
            grid.put_map(entry.map_name, dimensions, values, set_aside)
    group.finish(_attrs(model, grid.description))


def _arrays(model: Model) -> Iterator[tuple[str, Entry, Array]]:
    for name, entry in schema.MODEL_ARRAYS.items():
        if (values := getattr(model, name)) is not None and (model.is_mixture or name != "weights"):
            yield name, entry, np.asarray(values, _FLOAT)
    entry = schema.noise_entry(model.kind, model.noise, model.classes is not None)
    noise = np.asarray(model.noise_variance, _FLOAT)
    if "feature" not in entry.dimensions:
        noise = np.fmax.reduce(noise, axis=1)  # skips the NaN of features set aside
    yield "noise_variance", entry, noise if "cluster" in entry.dimensions else noise[0]
    for name, entry in schema.REPORT_ARRAYS.items():
        if len(values := getattr(model.report, name)):
            yield name, entry, np.asarray(values)
    for name, values in (("feature_mask", model.preprocessing.feature_mask), ("classes", model.classes)):
        if values is not None:
            yield name, schema.OTHER_ARRAYS[name], np.asarray(values)


def _attrs(model: Model, features: Mapping[str, Any]) -> dict[str, Any]:
    attrs = {"format_version": schema.FORMAT_VERSION, "model": str(model.kind)}
    attrs |= {name: getattr(model.report, name) for name in schema.REPORT_ATTRS}
    provenance = {}
    names = Names([*attrs, schema.DETAILS, CONTENTS, "emstream_output", "coordinates"])
    for key, value in plain(model.provenance).items():
        provenance[key] = {"attribute": (name := names.take(key)), "json": not _is_plain_scalar(value)}
        attrs[name] = value if _is_plain_scalar(value) else json.dumps(value)
    if math.isnan(model.report.log_likelihood):
        del attrs["log_likelihood"]
    details = {name: getattr(model, name) for name in ("center", "missing", "noise", "rotation")}
    details |= {name: getattr(model.preprocessing, name) for name in ("missing_value", "normalize_total", "log1p")}
    details |= {"notices": model.report.notices, "features": features, "provenance": provenance}
    details["classes_dtype"] = None if model.classes is None else _type_name(np.asarray(model.classes))
    return attrs | {schema.DETAILS: json.dumps(plain(details))}


def _is_plain_scalar(value: object) -> bool:
    """Whether an attribute gives the value back as it was, in both formats."""
    if isinstance(value, str):
        return storable(value) == value
    return (type(value) is int and abs(value) < 2**63) or (type(value) is float and math.isfinite(value))


def _type_name(values: Array) -> str:
    return {"T": "T", "S": "U", "U": "U"}.get(values.dtype.kind, values.dtype.newbyteorder("=").str)


class _FeatureGrid:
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
            labels = None if axis.labels is None else {"array": dimension, "dtype": _type_name(axis.labels[:1])}
            self.description["axes"].append({"name": axis.name, "size": axis.size, "attrs": axis.attrs, "at": labels})
        for item in features.coordinates:
            put_coordinate(group, name := names.take(item.name), item, axes, dimensions)
            values = {"array": name, "dtype": _type_name(item.values)}
            self.description["coordinates"].append(
                {"name": item.name, "axes": item.axes, "attrs": item.attrs, "at": values}
            )

    def put_map(self, name: str, dimensions: Dimensions, values: Array, set_aside: Array) -> None:
        """A few rows at a time, since a whole copy of the components might not fit."""
        leading = {dimension: size for dimension, size in dimensions.items() if dimension != "feature"}
        coordinates = " ".join(item["at"]["array"] for item in self.description["coordinates"])
        links = {"coordinates": coordinates} if coordinates else {}
        stored = self._group.create(name, {**leading, **self._dimensions}, _FLOAT, links)
        shape = tuple(self._dimensions.values())
        if not leading:
            stored[...] = np.where(set_aside, np.nan, values).reshape(shape)
            return
        step = max(1, _MAP_CELLS_AT_ONCE // len(set_aside))
        for outer in np.ndindex(values.shape[:-2]):
            for start in range(0, values.shape[-2], step):
                rows = (*outer, slice(start, start + step))
                stored[rows] = np.where(set_aside, np.nan, values[rows]).reshape(-1, *shape)
