"""A Parquet table written a row group at a time: the rows' labels, and then the columns of every field."""

import contextlib
import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from emstream.arrays import Array
from emstream.engine.blocks import split_evenly
from emstream.outputs.containers.interface import Attrs, plain, storable
from emstream.outputs.containers.labels import to_stored
from emstream.outputs.rows import arrow
from emstream.outputs.rows.arrays import FieldArray, field_arrays
from emstream.outputs.rows.columns import (
    as_column,
    axis_labels,
    column_names,
    coordinate_labels,
    distinct,
    original_order,
    other_columns,
    rows_at_once,
)
from emstream.outputs.rows.fields import Field
from emstream.sources.annotations import HAS_INDEX, Metadata
from emstream.sources.layout import Axis, Layout
from emstream.sources.tables.parquet_schema import OWN_METADATA
from emstream.sources.times import TIME_ZONE, as_datetime64, as_timedelta64, calendar_of

_GROUP_BYTES, _GROUP_ROWS = 8 << 20, 1 << 17  # a row group ends at either


class ParquetTable:
    """Features without names, such as those of an embedding, share one column of vectors."""

    def __init__(
        self, file: BinaryIO, fields: Sequence[Field], source: Layout, attrs: Attrs, original: Metadata | None
    ) -> None:
        self._arrays = field_arrays(fields, source, original, maps=False)
        has_index = original is not None and original.file_attrs.get(HAS_INDEX)
        labels = [*axis_labels(source), *coordinate_labels(source)]
        if has_index and source.sample_coordinates:  # the levels of an index stand for themselves
            labels = coordinate_labels(source)
        self._labels = [_typed(axis) for axis in (*labels, *other_columns(source, original))]
        self._group_rows = rows_at_once((axis.labels for axis in self._labels if axis.labels is not None), _GROUP_ROWS)
        self._waiting: list[Mapping[str, Array]] = []
        self._start = self._n_rows = self._n_bytes = 0  # of the waiting blocks
        described = self._arrow_fields()
        names = [field.name for field in described]
        own = {"labels": names[: len(labels)], "set_aside": names[len(labels) : len(self._labels)]}
        metadata = {OWN_METADATA: json.dumps({**own, "attributes": plain(attrs)})}
        if has_index and labels:
            metadata[b"pandas"] = _pandas_index(own["labels"])
        self._order = original_order(names, original)
        self._schema = pa.schema([described[place] for place in self._order], metadata)
        self._writer = pq.ParquetWriter(file, self._schema, use_dictionary=False)

    def write(self, start: int, values: Mapping[str, Array]) -> None:
        self._waiting.append({name: rows.copy() for name, rows in values.items()})  # the caller may reuse its own
        self._n_rows += len(next(iter(values.values())))
        self._n_bytes += sum(rows.nbytes for rows in values.values())
        if self._n_bytes >= _GROUP_BYTES or self._n_rows >= self._group_rows:
            self.flush()

    def flush(self) -> None:
        if not self._n_rows:
            return
        values = {name: np.concatenate([block[name] for block in self._waiting]) for name in self._waiting[0]}
        self._waiting = []
        for part in split_evenly(self._n_rows, self._group_rows):
            rows = slice(self._start + part.start, self._start + part.stop)
            columns = self._columns(rows, {name: cells[part] for name, cells in values.items()})
            self._writer.write_table(
                pa.Table.from_arrays([columns[place] for place in self._order], schema=self._schema)
            )
        self._start += self._n_rows
        self._n_rows = self._n_bytes = 0

    def close(self) -> None:
        self._writer.close()

    def _columns(self, rows: slice, values: Mapping[str, Array]) -> list[pa.Array]:
        columns = [_column(axis.labels[rows], axis.attrs.get(TIME_ZONE)) for axis in self._labels if axis.labels]
        for array in self._arrays:
            cells = values[array.field.name].reshape(rows.stop - rows.start, -1)[:, array.columns]
            columns += [arrow.vectors(cells)] if _is_vector(array) else map(_column, np.ascontiguousarray(cells.T))
        return columns

    def _arrow_fields(self) -> list[pa.Field]:
        """The types are those that a first row of zeros gets."""
        described = [(axis.name, axis.attrs) for axis in self._labels]
        for array in self._arrays:
            described += [(name, array.layout.attrs) for name in self._names(array)]
        width = {array.field.name: array.columns.stop or array.layout.n_features for array in self._arrays}
        zeros = {array.field.name: np.zeros((1, width[array.field.name]), array.field.dtype) for array in self._arrays}
        names = distinct([storable(name) for name, _ in described])
        return [
            pa.field(name, column.type, metadata=_units(own_attrs))
            for name, column, (_, own_attrs) in zip(names, self._columns(slice(0, 1), zeros), described, strict=True)
        ]

    def _names(self, array: FieldArray) -> list[str]:
        if _is_vector(array):
            return [array.name]
        names = column_names(array.name, array.layout.features)
        is_only = array is self._arrays[0] and array.columns.stop is None
        return names if is_only or not array.layout.features.axes else [f"{array.name}_{name}" for name in names]


@contextlib.contextmanager
def create(
    path: str, fields: Sequence[Field], source: Layout, attrs: Attrs, original: Metadata | None
) -> Iterator[ParquetTable]:
    with open(path, "wb") as file:
        table = ParquetTable(file, fields, source, attrs, original)
        try:
            yield table
            table.flush()
        except BaseException:
            with contextlib.suppress(OSError, pa.ArrowException):  # the first failure is the one to report
                table.close()
            raise
        table.close()


def read_attrs(path: str) -> dict[str, Any]:
    """The attributes that `create` was given; none for another file."""
    try:
        return dict(json.loads(pq.read_schema(path).metadata[OWN_METADATA])["attributes"])
    except (OSError, pa.ArrowException, KeyError, TypeError, ValueError):
        return {}


def _pandas_index(names: Sequence[str]) -> str:
    """The least metadata from which pandas makes an index of these columns."""
    untyped = {"pandas_type": "object", "numpy_type": "object", "metadata": None}
    columns = [{"name": name, "field_name": name, **untyped} for name in names]
    return json.dumps({"index_columns": names, "column_indexes": [], "columns": columns})


def _is_vector(array: FieldArray) -> bool:
    features = array.layout.features
    return array.field.like_input and bool(features.axes) and features.names is None


def _typed(axis: Axis) -> Axis:
    """With times as NumPy's. Parquet has only the Gregorian calendar, so the dates of another are text."""
    if typed := as_datetime64(axis) or as_timedelta64(axis):
        return typed
    calendar = calendar_of(axis)
    return replace(axis, labels=as_column(axis).values, attrs={"calendar": calendar}) if calendar else axis


def _column(values: Array, time_zone: str | None = None) -> pa.Array:
    if values.dtype.kind in "Mm":
        return arrow.times(values, time_zone)
    if values.dtype.kind == "b":
        return arrow.truths(values)
    stored = to_stored(values)
    return arrow.numbers(stored) if values.dtype.kind in "iuf" else arrow.text(stored)


def _units(attrs: Attrs) -> dict[str, str] | None:
    return {key: storable(str(attrs[key])) for key in ("units", "calendar") if key in attrs} or None
