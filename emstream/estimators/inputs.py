"""A method's `X` as a source, with scikit-learn's refusals, and with the object whose labels the result should take."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any

from emstream.errors import InputError
from emstream.estimators.messages import python_errors
from emstream.estimators.opened_array import OpenedArray
from emstream.models.model import Model
from emstream.options import ReadOptions, Resources
from emstream.sources.layout import Layout
from emstream.sources.libraries import is_instance
from emstream.sources.opening import open_source
from emstream.sources.source import IN_MEMORY, Source
from emstream.sources.vector_columns import as_table
from emstream.workflows.shared.context import Context
from emstream.workflows.shared.reading import opened


@dataclass(frozen=True)
class Input:
    data: Any  # as the caller gave it
    source: Source  # with the model's columns, if there is a model
    context: Context
    unmatched: Any  # the source with all of its own columns, unless `data` names files

    @property
    def nearby(self) -> Context:
        """For a single pass, sending an array in memory to a cluster would cost more than it saves."""
        if self.source.storage.read_cost > IN_MEMORY:
            return self.context
        return replace(self.context, resources=local(self.context.resources))


def local(resources: Resources) -> Resources:
    return Resources(memory=resources.memory, threads=resources.threads)


def is_location(data: object) -> bool:
    return isinstance(data[0] if isinstance(data, list | tuple) and data else data, str | os.PathLike)


def is_xarray(data: object) -> bool:
    return is_instance(data, "xarray", "DataArray", "Dataset")


def is_labelled(data: object, layout: Layout) -> bool:
    """Whether results are xarray's: for its own objects, and for a list of them that lie side by side."""
    if isinstance(data, list | tuple):
        return bool(layout.variables) and all(map(is_xarray, data))
    return is_xarray(data)


@contextmanager
def reading(X: Any, context: Context, model: Model | None = None, owner: str = "the model") -> Iterator[Input]:
    data = X._data if isinstance(X, OpenedArray) else X
    with python_errors():
        if isinstance(X, OpenedArray):
            storage_options = context.read.storage_options or X._read.storage_options
            cache = context.read.cache if X._read.cache == ReadOptions.cache else X._read.cache
            context = replace(context, read=replace(X._read, cache=cache, storage_options=storage_options))
        elif isinstance(X, Iterator):
            raise InputError("This takes an array or a path, not an iterator. Call it for each block.")
        if not is_location(X):
            X = X._source if isinstance(X, OpenedArray) else _open_object(X, context, model)
            for notice in X.notices:
                context.say(notice)
        if model is not None and not is_location(data):
            _require_width(X, model, owner)
        with opened(X, context, model) as source:
            yield Input(data, source, context, X)


def open_blocks(blocks: Iterator[Any], context: Context) -> Iterator[Any]:
    for block in blocks:
        if is_location(block):
            yield block
        elif getattr(block, "shape", ())[:1] != (0,):
            yield _open_object(block, context, None)


def _open_object(data: Any, context: Context, model: Model | None) -> Source:
    _require_rows(data := as_table(data))
    data, read = (data, context.read) if model is None else _arranged_like(model, data, context.read)
    chosen = None if model is None else model.reading.get("dataset")
    if isinstance(chosen, str) and read.dataset is None and not is_xarray(data):  # such as a layer of AnnData
        with suppress(InputError):
            return open_source(data, replace(read, dataset=chosen), context.resources.memory_bytes)
    source = open_source(data, read, context.resources.memory_bytes)
    _require_rows(source.layout)
    return source


def _require_rows(data: Any) -> None:
    if len(getattr(data, "shape", ())) == 1:
        raise InputError(
            "Expected 2D array, got 1D array instead. Reshape your data, with reshape(-1, 1) if it is one feature "
            "or reshape(1, -1) if it is one sample."
        )


def selects(model: Model) -> bool:
    """Whether the model's data was cut by coordinate or position, which it then repeats on other data."""
    reading = model.reading
    return bool(reading.get("sel") or reading.get("isel"))


def _arranged_like(model: Model, data: Any, read: ReadOptions) -> tuple[Any, ReadOptions]:
    """The model's variables and feature axes are found by their names in xarray, and elsewhere by their sizes."""
    if is_instance(data, "xarray", "Dataset"):
        variables = [variable.name for variable in model.features.variables]
        if variables and all(name in data for name in variables):
            return data[variables], read
        if (name := str(model.reading.get("dataset"))) in data:
            data = data[name]
    if is_xarray(data) and not (selects(model) or model.features.variables):
        names = [axis.name for axis in model.features.axes]
        dimensions = [axis.name for axis in open_source(data, read).layout.axes]
        if len(names) > 1 and set(names) == set(dimensions):  # one map
            dimensions.append("time" if "time" in data.coords else "sample")
            data = data.expand_dims(dimensions[-1])
        if set(names) < set(dimensions):
            if [name for name in dimensions if name in names] != names:
                data = data.transpose(..., *names)
            return data, replace(read, sample_axes=[name for name in dimensions if name not in names])
    axes = _saved_sample_axes(model, data)
    return data, read if axes is None else replace(read, sample_axes=axes)


def _saved_sample_axes(model: Model, data: Any) -> list[Any] | None:
    """Those of the fit, if the data is an array of several axes that they suit."""
    reading, shape = model.reading, tuple(getattr(data, "shape", ()))
    axes = [-1] if reading.get("transpose") else reading.get("sample_axes")
    if len(shape) <= 2 or not isinstance(axes, list):
        return None
    if is_xarray(data) and all(axis in data.dims for axis in axes):
        return axes
    if not all(type(axis) is int and abs(axis) < len(shape) for axis in axes):
        return None
    places = {axis % len(shape) for axis in axes}
    features = tuple(size for place, size in enumerate(shape) if place not in places)
    return axes if features == model.features.shape or selects(model) else None


def _require_width(source: Source, model: Model, owner: str) -> None:
    """With scikit-learn's words, where nothing but their position tells the features apart."""
    features = source.layout.features
    by_name = features.names is not None and model.features.names is not None
    by_variable = bool(features.variables or model.features.variables)
    if source.shape[1] != model.n_features and not (by_name or by_variable or source.genotypes or selects(model)):
        raise InputError(
            f"X has {source.shape[1]} features, but {owner} is expecting {model.n_features} features as input. "
            "Check that this is the right data; open_array chooses which axes are samples."
        )
