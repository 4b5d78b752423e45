"""A vector for an option, from values in memory, a name in the data's store, or a file."""

import os
import re
from contextlib import suppress
from typing import Any

import numpy as np

from emstream.arrays import Vector
from emstream.errors import InputError
from emstream.options import ReadOptions, named
from emstream.sources.joined.side_by_side import OfEachVariable, SideBySide
from emstream.sources.layout import Axis, Labelled, Layout, blocks
from emstream.sources.libraries import is_instance
from emstream.sources.locations import rereadable, suggestion
from emstream.sources.objects.label_values import labelled_axis
from emstream.sources.objects.values import Flattened, plain_values
from emstream.sources.positions import Followed
from emstream.sources.remote import is_url, redact
from emstream.sources.source import Source, SourceView
from emstream.sources.stores.opening import is_store, open_store_vector
from emstream.sources.vectors.alignment import for_features, for_samples, require_size
from emstream.sources.vectors.conversions import Integers, Numbers, OneHot, all_whole


def open_vector(
    spec: object, beside: Source, length: int, what: str, options: ReadOptions, categories: bool = False
) -> Vector:
    """`length` values for the option `what`, from values, a name in the data's store, a file, or FILE:NAME.

    They are numbers, unless they are class labels or may be `categories`.
    """
    of_features, are_labels = "feature" in what, "label" in what
    if categories and is_instance(getattr(spec, "dtype", None), "pandas", "CategoricalDtype"):
        spec = _as_names(spec)
    is_stored = isinstance(spec, str | os.PathLike)
    if isinstance(spec, str | os.PathLike):
        vector, called = _stored(spec, beside, length, what, options), f"{what} {redact(os.fspath(spec))}"
    else:
        vector, called = _given(spec, not (are_labels or what == named("sample_weight")), what), what
    if of_features:
        vector = _of_features(vector, beside, called)
    else:
        vector = _of_samples(vector, beside.layout, called)
        if are_labels and _may_be_one_hot(vector, length):
            return OneHot.checked(vector, length, called)
        require_size(vector, beside.layout.samples, called, "sample", beside.layout.sample_origin)
    kind = vector[0:1].dtype.kind
    if are_labels and kind == "f" and is_stored and all(map(all_whole, blocks(vector))):
        return Integers(vector)  # a table holds every number as a float
    return vector if kind in "biuf" or are_labels or categories else Numbers.checked(vector, called)


def _as_names(categorical: Any) -> Any:
    """Numbered categories are categories all the same."""
    return getattr(categorical, "cat", categorical).rename_categories(str)


def _of_features(vector: Vector, beside: Source, called: str) -> Vector:
    while isinstance(beside, SourceView) and beside.layout is beside.viewed.layout:  # such as a copy in row order
        beside = beside.viewed
    if not isinstance(beside, SideBySide):
        return for_features(_unselected(vector), beside.layout, called)
    # Values that fit each variable's own grid go to each; otherwise they must be those of all the columns.
    own = vector.vectors if isinstance(vector, OfEachVariable) else [None for _ in beside.parts]
    try:
        each = [
            for_features(_unselected(vector if values is None else values), part.layout, f"{called} for {part.name}")
            for values, part in zip(own, beside.parts, strict=True)
        ]
    except InputError:
        with suppress(InputError):
            return for_features(_unselected(vector), beside.layout, called)
        if isinstance(_unselected(vector), Labelled):
            raise
        require_size(vector, beside.layout.features.axes, called, "feature")
        raise
    return np.concatenate([values[:] for values in each])


def _unselected(vector: Vector) -> Vector:
    while isinstance(vector, OfEachVariable | Followed):
        vector = vector.first if isinstance(vector, OfEachVariable) else vector.whole
    return vector


def _of_samples(vector: Vector, layout: Layout, called: str) -> Vector:
    vector = vector.first if isinstance(vector, OfEachVariable) else vector
    return vector.values if isinstance(vector, Followed) else for_samples(vector, layout, called)


def _may_be_one_hot(vector: Vector, rows: int) -> bool:
    shape = [size for size in getattr(vector, "shape", ()) if size != 1]
    return len(vector) > rows and len(vector) % rows == 0 and shape[:1] in ([], [rows])


def _given(values: Any, by_label: bool, what: str) -> Vector:
    """Values in memory. Dimensions go by name; scikit-learn's `y` and `sample_weight` go by position within them."""
    try:
        array = plain_values(values)
    except ValueError as error:
        raise InputError(f"The values of {what} do not form an array ({error}) Give a flat list.") from None
    if not array.ndim:
        raise InputError(f"{what} is {values!r}, but must be an array, a file, or a name in the data's store.")
    vector = array if array.ndim == 1 else Flattened(array)
    if is_instance(values, "xarray", "DataArray"):
        indexes = values.indexes if by_label else {}
        axes = (
            labelled_axis(str(name), indexes[name], values[name].attrs) if name in indexes else Axis(str(name), size)
            for name, size in values.sizes.items()
        )
        return Labelled(vector, tuple(axes))
    if by_label and is_instance(values, "pandas", "Series") and not is_instance(values.index, "pandas", "RangeIndex"):
        return Labelled(vector, (labelled_axis("", values.index),))
    return vector


def _stored(spec: str | os.PathLike[str], beside: Source, length: int, what: str, options: ReadOptions) -> Vector:
    if isinstance(spec, str) and not is_url(spec) and (companion := beside.companion(spec)) is not None:
        return companion
    location, name = _file_and_name(os.fspath(spec), beside, what)
    # The options that describe the data's own file say nothing of this one.
    options = ReadOptions(storage_options=options.storage_options, decimal=options.decimal, encoding=options.encoding)
    if is_store(location, options):
        return open_store_vector(location, name, options)
    from emstream.sources.tables.vector import open_table_vector

    layout = beside.layout
    origin = layout.feature_origin if "feature" in what else layout.sample_origin
    if origin is not None:  # the length tells whether a first line is a header
        with suppress(InputError):
            unselected = int(np.prod([axis.size for axis in origin.axes]))
            if len(whole := open_table_vector(location, name, unselected, options)) == unselected:
                return whole
    return open_table_vector(location, name, length, options)


def _file_and_name(spec: str, beside: Source, what: str) -> tuple[str, str | None]:
    if is_url(spec):
        named = re.fullmatch(r"(.+?://(?:[^/]*@)?[^/]*/[^?]*?\.\w+/?(?:\?.*)?):([^:&=?@]+)", spec)
        return (named[1], named[2]) if named else (spec, None)
    path = os.path.expanduser(spec)
    splits = [(path, None), *((path[: colon.start()], path[colon.end() :]) for colon in re.finditer(":", path))]
    for location, name in splits:
        if os.path.exists(location):
            return rereadable(location), name
    raise InputError(
        f"{what} {spec!r} is neither an array or column of {beside.name} nor a file. "
        f"{suggestion(path.split(':')[0])} `emstream inspect` lists what a store holds."
    )
