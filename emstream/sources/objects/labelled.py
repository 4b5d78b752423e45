"""xarray's arrays, with their dimensions and coordinates. One that is still on disk is read a box at a time."""

import os
import re
from dataclasses import replace
from typing import Any

import xarray as xr

from emstream.arrays import Vector
from emstream.errors import InputError
from emstream.options import ReadOptions
from emstream.sources.annotations import Annotation, Metadata
from emstream.sources.dense import DenseSource, arrange
from emstream.sources.grid import ArrayGrid, Grid
from emstream.sources.layout import Axis, Coordinate, Labelled, Layout
from emstream.sources.libraries import is_instance
from emstream.sources.objects.checks import require_numbers
from emstream.sources.objects.label_values import labelled_axis
from emstream.sources.objects.lazy import DaskGrid, DaskSource
from emstream.sources.objects.values import Flattened
from emstream.sources.read_costs import FAST_CODEC
from emstream.sources.remote import is_url, redact
from emstream.sources.source import Source
from emstream.text import listed

_ROLES = (
    "bounds",
    "climatology",
    "coordinates",
    "grid_mapping",
    "ancillary_variables",
    "cell_measures",
    "formula_terms",
)
_PACKING = {"_FillValue", "missing_value", "scale_factor", "add_offset"}  # attributes until xarray has applied them


def open_labelled(data: Any, options: ReadOptions) -> Source:
    array = data if isinstance(data, xr.DataArray) else _choose(data, options.array_name)
    if options.dataset not in (None, array.name):
        raise InputError(f"A DataArray has no array called {options.dataset!r} inside it. Drop `dataset`.")
    require_numbers(array.shape, array.dtype)
    variable, packing = array.variable, sorted(_PACKING & set(array.attrs))
    if packing:
        variable = xr.decode_cf(xr.Dataset({"": variable}), decode_times=False, decode_coords=False)[""].variable
    grid = _grid(variable)
    kind = _LabelledDaskSource if isinstance(grid, DaskGrid) else _LabelledSource
    name = "the DataArray" if array.name is None else f"the variable {array.name!r}"
    source = kind(grid, _layout(array, variable.attrs, options), name=name, format="xarray")
    source.beside = dict(data.coords.variables if array is data else data.variables)
    source.data_variable = array.variable
    source.file_attrs = {} if array is data else dict(data.attrs)
    if packing:
        source.notices = (f"Decoded the values by their attributes {listed(packing)}.",)
    if isinstance(origin := array.encoding.get("source"), str):
        source.paths = (redact(origin) if is_url(origin) else os.path.abspath(origin),)
    return source


class _LabelledSource(DenseSource):
    beside: dict[str, Any]  # xarray variables, by name
    data_variable: Any
    file_attrs: dict[str, Any]

    def companion(self, name: str) -> Vector | None:
        if name not in self.beside:
            return None
        axes = {axis.name: axis for axis in self.layout.axes}
        variable = self.beside[name].transpose(*axes, ..., missing_dims="ignore")
        values = Flattened(variable)
        has_own_axes = not set(variable.dims) <= set(axes)
        return values if has_own_axes else Labelled(values, tuple(axes[dimension] for dimension in variable.dims))

    def metadata(self) -> Metadata:
        annotations = []
        for name, variable in self.beside.items():
            described = _described(variable)
            bounds = described.get("bounds", described.get("climatology"))
            if bounds in self.beside:
                edges = self.beside[bounds].transpose(*variable.dims, ...)
                annotations.append(replace(_annotation(bounds, edges), role="bounds", describes=str(name)))
        for name in re.findall(r"\w+", str(_described(self.data_variable).get("grid_mapping", ""))):
            if name in self.beside and not self.beside[name].dims:
                annotations.append(replace(_annotation(name, self.beside[name]), role="grid_mapping"))
        return Metadata(self.layout.attrs, self.file_attrs, tuple(annotations))


class _LabelledDaskSource(_LabelledSource, DaskSource):
    pass


def _choose(dataset: Any, name: str | None) -> Any:
    """The variable asked for, or else the numeric one with the most dimensions among those that describe no other."""
    if name is None and dataset.attrs.get("emstream_output") in dataset.variables:
        name = dataset.attrs["emstream_output"]
    if name is not None and name in dataset.variables:
        return dataset[name]
    auxiliary = {
        name
        for variable in dataset.variables.values()
        for role in _ROLES
        for name in str(_described(variable).get(role, "")).replace(":", " ").split()
    }
    candidates = [
        array for key, array in dataset.items() if array.dtype.kind in "biuf" and array.ndim and key not in auxiliary
    ]
    most = max((array.ndim for array in candidates), default=0)
    widest = [array for array in candidates if array.ndim == most]
    if name is None and len(widest) == 1:
        return widest[0]
    problem = "no one obvious variable" if name is None else f"no variable called {name!r}"
    raise InputError(f"The Dataset has {problem}. Choose with dataset= among: {listed(dataset.data_vars) or 'none'}.")


def _grid(variable: Any) -> Grid:
    if variable.chunks is not None and is_instance(variable.data, "dask.array", "Array"):
        return DaskGrid(variable.data)
    if getattr(variable, "_in_memory", False):
        return ArrayGrid(variable.values)
    stored = variable.encoding.get("preferred_chunks") or {}
    grid = ArrayGrid(variable, tuple(int(stored.get(name, 1)) for name in variable.dims), FAST_CODEC)
    grid.description = "read through xarray"
    return grid


def _layout(array: Any, attrs: dict[str, Any], options: ReadOptions) -> Layout:
    layout = arrange([_axis(array, name) for name in array.dims], options)
    samples = [array.dims[index] for index in layout.sample_axes]
    coordinates, scalars, sample_coordinates = [], [], []
    for name, variable in array.coords.variables.items():
        if name in array.dims:
            continue
        if not variable.dims:
            scalars.append(_coordinate(name, variable))
        elif set(variable.dims).isdisjoint(samples):
            coordinates.append(_coordinate(name, variable))
        elif set(variable.dims).issubset(samples):
            sample_coordinates.append(_annotation(name, variable.transpose(*samples, missing_dims="ignore")))
    return replace(
        layout,
        coordinates=tuple(coordinates),
        attrs=dict(attrs),
        name=None if array.name is None else str(array.name),
        scalars=tuple(scalars),
        sample_coordinates=tuple(sample_coordinates),
    )


def _axis(array: Any, name: Any) -> Axis:
    if name not in array.coords or array.coords[name].dims != (name,):
        return Axis(str(name), array.sizes[name])
    return _labels(name, array.coords[name].variable)


def _labels(name: Any, variable: Any) -> Axis:
    is_pandas_time = type(variable.dtype).__name__ in ("DatetimeTZDtype", "PeriodDtype")
    return labelled_axis(str(name), variable.to_index() if is_pandas_time else variable.values, variable.attrs)


def _coordinate(name: Any, variable: Any) -> Coordinate:
    flat = _labels(name, variable)
    assert flat.labels is not None
    return Coordinate(str(name), tuple(map(str, variable.dims)), flat.labels[:].reshape(variable.shape), flat.attrs)


def _annotation(name: Any, variable: Any) -> Annotation:
    each = _coordinate(name, variable)
    return Annotation(each.name, each.axes, each.values.shape, each.values.ravel(), each.attrs)


def _described(variable: Any) -> dict[str, Any]:
    """xarray moves the attributes that it has acted on into `encoding`."""
    return {**variable.encoding, **variable.attrs}
