"""The values that an option gives for each sample or feature: weights, masks and labels."""

import os
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from emstream.arrays import Array, Vector
from emstream.errors import InputError
from emstream.options import ReadOptions
from emstream.sources import alignment
from emstream.sources.alignment import Labelled
from emstream.sources.in_memory import is_instance
from emstream.sources.latitude import coslat
from emstream.sources.layout import Axis
from emstream.sources.locations import rereadable, suggestion
from emstream.sources.objects.values import Flattened, plain_values
from emstream.sources.remote import is_url, redact
from emstream.sources.source import Source
from emstream.sources.stores.opening import is_store, open_store_vector
from emstream.text import counted

__all__ = ["coslat", "open_vector"]

_CHECKED_AT_ONCE = 2**16
_TRUTHS = {"true": 1.0, "false": 0.0, "t": 1.0, "f": 0.0, "yes": 1.0, "no": 0.0}


def open_vector(spec: object, beside: Source, length: int, what: str, options: ReadOptions) -> Vector:
    """`length` values for the flag `what`, from values, a name in the data's store, a file, or FILE:NAME.

    Labels may be text; anything else is numbers.
    """
    for_features, for_labels = "feature" in what, "label" in what
    axes = beside.layout.features.axes if for_features else beside.layout.samples
    if isinstance(spec, str | os.PathLike):
        vector, called = _stored(spec, beside, length, what, options), f"{what} {redact(os.fspath(spec))}"
    else:
        vector, called = _given(spec, axes, for_features, what), what
    if isinstance(vector, Labelled):
        vector = (alignment.for_features if for_features else alignment.for_samples)(vector, axes, called)
    shape = tuple(size for size in getattr(vector, "shape", ()) if size != 1)
    if for_labels and len(vector) > length and len(vector) % length == 0 and shape[:1] in ((), (length,)):
        return _OneHot.checked(vector, length, called)
    _check_size(len(vector), shape, length, axes, called, "feature" if for_features else "sample")
    kind = vector[0:1].dtype.kind
    if not for_labels:
        return vector if kind in "biuf" else _Numbers.checked(vector, called)
    if kind == "f" and isinstance(spec, str | os.PathLike) and all(map(_all_whole, alignment.blocks(vector))):
        return _Integers(vector)  # a table holds every number as a float
    return vector


def _check_size(size: int, shape: tuple[int, ...], length: int, axes: tuple[Axis, ...], called: str, noun: str) -> None:
    if size != length:
        raise InputError(
            f"{called} has {counted(size, 'value')}, but the data have {counted(length, noun)}. "
            f"Give one value for each {noun}."
        )
    expected = tuple(axis.size for axis in axes if axis.size != 1)
    if len(shape) > 1 and len(expected) > 1 and shape != expected:
        raise InputError(f"{called} has the shape {shape}, but the {noun}s have {expected}. Transpose or reshape it.")


def _given(values: Any, axes: tuple[Axis, ...], for_features: bool, what: str) -> Vector:
    """Values in memory. Those of samples go by position, as in scikit-learn."""
    names = [axis.name for axis in axes]
    if is_instance(values, "xarray", "DataArray") and set(values.dims) == set(names):
        values = values.transpose(*names)
    try:
        array = plain_values(values)
    except ValueError as error:
        raise InputError(f"The values of {what} do not form an array ({error}) Give a flat list.") from None
    if not array.ndim:
        raise InputError(f"{what} is {values!r}, but must be an array, a file, or a name in the data's store.")
    vector = array if array.ndim == 1 else Flattened(array)
    own = _own_axes(values) if for_features else ()
    return Labelled(vector, own) if own else vector


def _own_axes(values: Any) -> tuple[Axis, ...]:
    if is_instance(values, "xarray", "DataArray"):
        labels = {name: plain_values(index) for name, index in values.indexes.items()}
        return tuple(Axis(str(name), size, labels.get(name)) for name, size in values.sizes.items())
    if is_instance(values, "pandas", "Series") and not is_instance(values.index, "pandas", "RangeIndex"):
        return (Axis("", len(values), plain_values(values.index)),)
    return ()


def _stored(spec: str | os.PathLike[str], beside: Source, length: int, what: str, options: ReadOptions) -> Vector:
    if isinstance(spec, str) and not is_url(spec) and (companion := beside.companion(spec)) is not None:
        return companion
    location, name = _file_and_name(os.fspath(spec), beside, what)
    # The options that describe the data's own file say nothing of this one.
    options = ReadOptions(storage_options=options.storage_options, decimal=options.decimal, encoding=options.encoding)
    if is_store(location, options):
        return open_store_vector(location, name, options)
    from emstream.sources.tables.vector import open_table_vector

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


def _all_whole(values: Array) -> bool:
    return bool(((values == np.round(values)) & (np.abs(values) < 2**53)).all())


@dataclass(frozen=True, eq=False)
class _Integers:
    values: Vector

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, span: slice, /) -> Array:
        return self.values[span].astype(np.int64)


@dataclass(frozen=True, eq=False)
class _Numbers:
    """Text that spells numbers, or true and false."""

    texts: Vector
    called: str

    @classmethod
    def checked(cls, texts: Vector, called: str) -> "_Numbers":
        numbers = cls(texts, called)
        numbers[0:_CHECKED_AT_ONCE]
        return numbers

    def __len__(self) -> int:
        return len(self.texts)

    def __getitem__(self, span: slice, /) -> Array:
        first = span.indices(len(self))[0]
        return np.array([self._number(str(text), place) for place, text in enumerate(self.texts[span], first)], float)

    def _number(self, text: str, place: int) -> float:
        try:
            return _TRUTHS[text.lower()] if text.lower() in _TRUTHS else float(text)
        except ValueError:
            raise InputError(
                f"{self.called}: value {place + 1:,} is {text!r}, not a number. Give numbers, or true and false."
            ) from None


@dataclass(frozen=True, eq=False)
class _OneHot:
    """The place of the 1 in each row of a flattened matrix."""

    cells: Vector
    size: int
    called: str

    @classmethod
    def checked(cls, cells: Vector, size: int, called: str) -> "_OneHot":
        classes = cls(cells, size, called)
        classes[0 : max(1, _CHECKED_AT_ONCE * size // len(cells))]
        return classes

    def __len__(self) -> int:
        return self.size

    def __getitem__(self, span: slice, /) -> Array:
        (start, stop, _), width = span.indices(self.size), len(self.cells) // self.size
        rows = self.cells[start * width : max(start, stop) * width].reshape(-1, width)
        hot = rows == 1
        wrong = (hot.sum(axis=1) != 1) | ~(hot | (rows == 0)).all(axis=1)
        if wrong.any():
            raise InputError(
                f"{self.called} has {len(self.cells):,} values for {counted(self.size, 'sample')}, and row "
                f"{start + int(wrong.argmax()) + 1:,} is not one-hot. Give one label for each sample, or one row of "
                "zeros with a single 1."
            )
        classes: Array = hot.argmax(axis=1)
        return classes
