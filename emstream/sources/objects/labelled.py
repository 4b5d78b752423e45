"""xarray's arrays, with their dimensions and coordinates. One that is still on disk is read a box at a time."""

import os
from dataclasses import replace
from typing import Any

import xarray as xr

from emstream.arrays import Vector
from emstream.errors import InputError
from emstream.options import ReadOptions
from emstream.sources.dense import DenseSource, arrange
from emstream.sources.grid import ArrayGrid, Grid
from emstream.sources.layout import Axis, Coordinate, Layout
from emstream.sources.libraries import is_instance
from emstream.sources.objects.checks import require_numbers
from emstream.sources.objects.lazy import DaskGrid, DaskSource
from emstream.sources.objects.values import Flattened, plain_values
from emstream.sources.read_costs import FAST_CODEC
from emstream.sources.remote import is_url, redact
from emstream.sources.source import Source
from emstream.text import listed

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
    if packing:
        source.notices = (f"Decoded the values by their attributes {listed(packing)}.",)
    if isinstance(origin := array.encoding.get("source"), str):
        source.paths = (redact(origin) if is_url(origin) else os.path.abspath(origin),)
    return source


class _LabelledSource(DenseSource):
    beside: dict[str, Any]  # xarray variables, by name

    def companion(self, name: str) -> Vector | None:
        if name not in self.beside:
            return None
        return Flattened(self.beside[name].transpose(*self.dimensions, ..., missing_dims="ignore"))

    @property
    def dimensions(self) -> list[str]:
        return [axis.name for axis in self.layout.axes]


class _LabelledDaskSource(_LabelledSource, DaskSource):
    pass


def _choose(dataset: Any, name: str | None) -> Any:
    """The variable asked for, or else the numeric one with the most dimensions, cell boundaries aside."""
    if name is not None and name in dataset.variables:
        return dataset[name]
    described = [{**variable.encoding, **variable.attrs} for variable in dataset.variables.values()]
    bounds = {attrs.get(key) for attrs in described for key in ("bounds", "climatology")}
    numeric = {key: array for key, array in dataset.items() if array.dtype.kind in "biuf" and key not in bounds}
    most = max((array.ndim for array in numeric.values()), default=0)
    widest = [array for array in numeric.values() if array.ndim == most]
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
    features = {array.dims[index] for index in layout.feature_axes}
    coordinates = tuple(
        Coordinate(str(name), tuple(map(str, variable.dims)), plain_values(variable.values), dict(variable.attrs))
        for name, variable in array.coords.variables.items()
        if name not in array.dims and variable.dims and features.issuperset(variable.dims)
    )
    return replace(layout, coordinates=coordinates, attrs=dict(attrs))


def _axis(array: Any, name: Any) -> Axis:
    if name not in array.coords or array.coords[name].dims != (name,):
        return Axis(str(name), array.sizes[name])
    coordinate = array.coords[name]
    return Axis(str(name), array.sizes[name], plain_values(coordinate.values), dict(coordinate.attrs))
