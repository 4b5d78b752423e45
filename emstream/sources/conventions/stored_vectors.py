"""Stored arrays as vectors: labels, coordinates and weights, read a slice at a time."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from emstream.arrays import Array, Scratch, Vector
from emstream.errors import InputError
from emstream.options import ReadOptions
from emstream.sources.conventions.cf.attributes import PACKING
from emstream.sources.conventions.cf.decoding import decoded
from emstream.sources.grid import ArrayGrid, Grid, ReversedGrid
from emstream.sources.layout import Box, boxes
from emstream.sources.stores.store import Node, Store

_AS_DETECTED = ReadOptions()


class LazyVector(ABC):
    size: int

    def __len__(self) -> int:
        return self.size

    def __getitem__(self, index: slice, /) -> Array:
        span = range(self.size)[index]
        if not span:
            return self._read(0, min(1, self.size))[:0]
        first, last = sorted((span[0], span[-1]))
        return self._read(first, last + 1)[:: span.step]

    @abstractmethod
    def _read(self, start: int, stop: int) -> Array: ...


class Numbers(LazyVector):
    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        self.shape = grid.shape
        self.size = math.prod(grid.shape)

    def _read(self, start: int, stop: int) -> Array:
        parts = [self._grid.read(box, Scratch(), "vector").reshape(-1) for box in boxes(self._grid.shape, start, stop)]
        return np.concatenate(parts or [np.empty(0)], dtype=self._grid.dtype.newbyteorder("="), casting="unsafe")


class Values(LazyVector):
    """Text, a field of records, or a column of either. A matrix of single characters, as in NetCDF-3, gives strings."""

    def __init__(self, store: Store, node: Node, field: str | None = None, column: int | None = None) -> None:
        self._store = store
        self._node = node
        self._field = field
        self._column = column
        shape = node.shape or ()
        spelled = node.dtype == "S1" and len(shape) == 2
        self._letters: Box = (slice(0, shape[1]),) if spelled else ()
        self._shape = shape[:1] if spelled or column is not None else shape
        self.size = math.prod(self._shape)

    def _read(self, start: int, stop: int) -> Array:
        parts = []
        for box in boxes(self._shape, start, stop):
            values = self._store.values(self._node, box + self._letters)
            if self._letters:
                values = np.ascontiguousarray(values).view(f"S{values.shape[1]}")
            values = values[self._field] if self._field else values
            parts.append(values.ravel() if self._column is None else values.reshape(len(values), -1)[:, self._column])
        values = np.concatenate(parts) if parts else np.empty(0, str)
        return as_text(values) if values.dtype.kind in "OSUT" else values.astype(values.dtype.newbyteorder("="))


class Categories(LazyVector):
    """Codes as their names. A missing value is the empty string, unless `typed` names are numbers or times."""

    def __init__(self, codes: Vector, names: Vector, title: str, typed: bool = False) -> None:
        self._typed = typed
        self._codes = codes
        self._names = names
        self._title = title
        self.size = len(codes)

    @property
    def names(self) -> Array:
        return self._names[:]

    def _read(self, start: int, stop: int) -> Array:
        codes = self._codes[start:stop].astype(np.int64)
        known = codes[codes >= 0]
        first, last = (int(known.min()), int(known.max())) if known.size else (0, -1)
        if last >= len(self._names):
            raise InputError(f"{self._title} is corrupt: it has a code without a category. Write it again.")
        names = self._names[first : last + 1]
        if not self._typed or names.dtype.kind not in "biufMm":
            names = np.append(as_text(names), "")
        elif known.size < codes.size:
            names = np.append(names, np.array("NaT", names.dtype) if names.dtype.kind in "Mm" else np.nan)
        return names[np.where(codes < 0, -1, codes - first)]


class Nullable(LazyVector):
    """A missing number is NaN, and missing text is the empty string."""

    def __init__(self, values: Vector, missing: Vector) -> None:
        self._values = values
        self._missing = missing
        self.size = len(values)

    def _read(self, start: int, stop: int) -> Array:
        values = self._values[start:stop]
        return np.where(self._missing[start:stop], "" if values.dtype.kind == "U" else np.nan, values)


class Times(LazyVector):
    """Integers as a type of NumPy's times, in which `zero` is the start of 1970."""

    def __init__(self, counts: Vector, dtype: str, zero: int = 0) -> None:
        self._counts = counts
        self._dtype = dtype
        self._zero = zero
        self.size = len(counts)

    def _read(self, start: int, stop: int) -> Array:
        return (self._counts[start:stop].astype(np.int64) - self._zero).astype(self._dtype)


class Head(LazyVector):
    def __init__(self, vector: Vector, size: int) -> None:
        self._vector = vector
        self.size = size

    def _read(self, start: int, stop: int) -> Array:
        return self._vector[start:stop]


class Kept(LazyVector):
    """The values at which a mask is true."""

    def __init__(self, vector: Vector, mask: Array) -> None:
        self._vector = vector
        self._places = np.flatnonzero(mask)
        self.size = len(self._places)

    def _read(self, start: int, stop: int) -> Array:
        places = self._places[start:stop]
        kept: Array = self._vector[places[0] : places[-1] + 1][places - places[0]]
        return kept


class Transposed(LazyVector):
    """An array of this shape, flattened with its axes in another order."""

    def __init__(self, vector: Vector, shape: tuple[int, ...], order: list[int]) -> None:
        self._vector = vector
        self._shape = shape
        self._order = order
        self.size = len(vector)

    def _read(self, start: int, stop: int) -> Array:
        return self._vector[:].reshape(self._shape).transpose(self._order).flat[start:stop]


class Steps(LazyVector):
    """Evenly spaced coordinates."""

    def __init__(self, size: int, first: float, step: float) -> None:
        self.size = size
        self._first = first
        self._step = step

    def _read(self, start: int, stop: int) -> Array:
        return self._first + self._step * np.arange(start, stop)


def find_vector(store: Store, *parts: str, masked: bool = True, options: ReadOptions = _AS_DETECTED) -> Vector | None:
    """The array, AnnData column or field of records at a path. Coordinates have no gaps, so are not `masked`."""
    node = store.node(*parts)
    if node is None:
        return _field(store, "/".join(parts))
    if node.is_group:
        return _encoded_column(store, node)
    store.readable(node)
    if node.dtype.kind in "OSUTMm":
        return Values(store, node)
    if node.dtype.kind not in "biuf" or not node.shape or node.text("MATLAB_class") == "char":
        return None
    attrs = node.attrs if masked else _packing_attrs(node)
    default_fill = store.netcdf and masked and node.dtype.kind == "f"
    grid = decoded(store.grid(node), attrs, store.title(node.path), options, default_fill)
    numbers = Numbers(ReversedGrid(grid) if "MATLAB_class" in node.attrs else grid)
    names = find_vector(store, node.parent, "__categories", node.name) if "categories" in node.attrs else None
    return Categories(numbers, names, store.title(node.path)) if names else numbers


def single_value(store: Store, node: Node) -> Array | None:
    """A number or a text as an array without axes. NetCDF-3 spells a text along one."""
    values = np.asarray(store.values(node, tuple(slice(0, size) for size in node.shape or ()))).reshape(-1)
    if node.dtype == "S1":
        values = np.array([values.tobytes()])
    if values.size != 1 or values.dtype.kind not in "biufMmOSUT":
        return None
    if values.dtype.kind in "OSUT":
        return as_text(values).reshape(())
    grid = decoded(ArrayGrid(values), _packing_attrs(node), store.title(node.path), _AS_DETECTED)
    return Numbers(grid)[:].reshape(())


def _packing_attrs(node: Node) -> dict[str, Any]:
    return {key: node.attrs[key] for key in PACKING if key in node.attrs}


def as_text(values: Array) -> Array:
    if values.dtype.kind in "Mm":
        return values.astype(str)
    return np.array([text_of(value) for value in values.tolist()], dtype=str)


def text_of(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _encoded_column(store: Store, group: Node) -> Vector | None:
    kind = group.text("encoding-type")
    if kind == "categorical":
        return Categories(_part(store, group, "codes"), _part(store, group, "categories"), store.title(group.path))
    if kind.startswith("nullable-"):
        return Nullable(_part(store, group, "values"), _part(store, group, "mask"))
    return None


def _part(store: Store, group: Node, name: str) -> Vector:
    vector = find_vector(store, group.path, name)
    if vector is None:
        raise InputError(f"{store.title(group.path)} is incomplete: it has no array {name!r}. Write it again.")
    return vector


def _field(store: Store, path: str) -> Vector | None:
    """A column of a table of records, as the oldest AnnData files keep them, with their categories under uns."""
    parent, _, field = path.rpartition("/")
    table = store.node(parent)
    if table is None or field not in (table.dtype.names or ()) or table.dtype[field].shape not in ((), (1,)):
        return None
    values = Values(store, table, field)
    names = store.node(table.parent, "uns", f"{field}_categories") if table.dtype[field].kind in "iu" else None
    return Categories(values, Values(store, names), store.title(path)) if names else values
