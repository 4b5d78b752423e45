"""A polars DataFrame or an Arrow table: its numeric columns, or its column of vectors."""

from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from emstream.arrays import Array, Scratch, Vector
from emstream.errors import InputError
from emstream.options import ReadOptions
from emstream.sources.annotations import Metadata
from emstream.sources.dense import DenseSource, arrange
from emstream.sources.grid import ArrayGrid, Grid
from emstream.sources.layout import Axis, Box
from emstream.sources.notices import set_aside_notices
from emstream.sources.objects.checks import require_numbers
from emstream.sources.objects.values import text_array
from emstream.sources.objects.vector_grids import ArrowVectors, ConvertedGrid
from emstream.sources.tables import arrow_columns
from emstream.sources.tables.header import names_rows
from emstream.sources.tables.parquet_schema import Schema
from emstream.sources.vector_columns import choose_vectors, vector_notice

_NAME = "the table"


class ColumnarSource(DenseSource):
    """Every numeric column is a feature, as in pandas. The rows take the labels that a Parquet file would give them."""

    def __init__(self, data: Any, options: ReadOptions) -> None:
        is_polars = hasattr(data, "to_arrow")
        self._table = table = data.to_arrow() if is_polars else pa.table(data)
        require_numbers(table.shape, np.dtype(float))
        self._schema = schema = Schema(table.schema, _NAME)
        numeric = schema.numeric(label=None)
        lists = {name: ArrowVectors(table[name], name, _NAME) for name in schema.lists}
        vectors = choose_vectors({name: grid.width for name, grid in lists.items()}, numeric, options.array_name, _NAME)
        if not vectors and not numeric:
            raise InputError("The table has no numeric columns. Cast some to numbers.")
        features = {vectors} if vectors else set(numeric)
        label = self._label(features, options.row_labels)
        rows = Axis(label, len(table), self._column(label), schema.attrs(label)) if label else Axis("", len(table))
        grid = lists[vectors] if vectors else _numbers(data, table.select(numeric), is_polars)
        layout = arrange((rows, Axis("", grid.shape[1], None if vectors else np.array(numeric, str))), options)
        super().__init__(grid, replace(layout, name=vectors), name=_NAME, format="polars" if is_polars else "Arrow")
        self._others = [name for name in schema.types if name not in features and name != label]
        set_aside = set_aside_notices(self._others)
        self.notices = (vector_notice(vectors), *set_aside) if vectors else set_aside

    def companion(self, name: str) -> Vector | None:
        return self._column(name) if name in self._schema.types and self._schema.is_plain(name) else None

    def metadata(self) -> Metadata:
        schema = self._schema
        others = [(name, self._column(name), schema.attrs(name)) for name in self._others if schema.is_plain(name)]
        return Metadata.of_table(others, self.layout.axes[0].name, list(schema.types), bool(schema.pandas_index))

    def _label(self, features: set[str], wanted: bool | None) -> str | None:
        others = [name for name in self._schema.types if name not in features]
        candidates = [*self._schema.index, *filter(names_rows, others), self._schema.label_column(None)]
        usable = (name for name in candidates if name is not None and name in others and self._schema.is_plain(name))
        return None if wanted is False else next(usable, None)

    def _column(self, name: str) -> Vector:
        return _Column(self._table[name].cast(self._schema.types[name]))


def _numbers(data: Any, numeric: Any, is_polars: bool) -> Grid:
    """A polars frame of numbers alone is the array that polars makes of it, which is often a view."""
    kinds = numeric.schema.types
    if (
        is_polars
        and len(kinds) == data.width
        and all(pa.types.is_floating(each) or pa.types.is_integer(each) for each in kinds)
    ):
        return ArrayGrid(np.asarray(data))
    return _ColumnGrid(numeric)


class _ColumnGrid(ConvertedGrid):
    def __init__(self, table: Any) -> None:
        self._table = table
        self.shape = table.shape
        self.dtype = np.dtype(arrow_columns.float_type(table.schema.types))

    def read(self, box: Box, scratch: Scratch, slot: str) -> Array:
        columns = self._table[box[0]].columns[box[1]]
        cells = scratch.take(slot, (len(columns), box[0].stop - box[0].start), self.dtype)
        for row, column in zip(cells, columns, strict=True):
            row[:] = arrow_columns.floats(column.combine_chunks(), self.dtype.type)
        return cells.T


class _Column:
    def __init__(self, values: Any) -> None:
        self._values = values
        self._dtype = arrow_columns.label_type(values.type)
        if self._dtype is not None and self._dtype.kind in "biu" and values.null_count:
            self._dtype = None if arrow_columns.would_round(values) else np.dtype(np.float64)

    def __len__(self) -> int:
        return len(self._values)

    def __getitem__(self, span: slice, /) -> Array:
        values = self._values[span].combine_chunks()
        if self._dtype is None:
            return text_array([item or "" for item in arrow_columns.as_text(values).to_pylist()])
        return arrow_columns.label_values(values, self._dtype)
