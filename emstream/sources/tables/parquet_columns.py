"""Reading the columns of a Parquet file, a few at a time so that neither tall row groups nor width cost memory."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from emstream.arrays import Array, Vector
from emstream.errors import InputError
from emstream.sources.objects.values import LONGEST_NAME
from emstream.sources.tables import arrow_columns
from emstream.sources.tables.origin import Origin
from emstream.sources.tables.parquet_schema import Schema
from emstream.sources.tables.spool import Column, SpooledMatrix, SpooledText
from emstream.sources.tables.table import Deferred

_COLUMNS_AT_ONCE = 16  # each holds a page and a dictionary of about 1 MB
_CELLS_AT_ONCE = 2**18
_TEXTS_AT_ONCE = 2**12
_FIRST_ROWS = 16  # which tell a column's type, and whether its lists are of one length


@contextmanager
def open_columns(stream: BinaryIO, origin: Origin, limit: int) -> Iterator["Columns"]:
    """`limit` is the most bytes to keep in memory."""
    try:
        yield Columns(pq.ParquetFile(stream, buffer_size=2**16, pre_buffer=False), origin, limit)
    except (pa.ArrowException, OSError) as error:
        reason = str(error).splitlines()[0].rstrip(". ")
        raise InputError(
            f"{origin.name} is a truncated or damaged Parquet file ({reason}). Copy or make it again."
        ) from None


class Columns:
    def __init__(self, file: Any, origin: Origin, limit: int) -> None:
        self._file = file
        self._origin = origin
        self._limit = limit
        self.schema = Schema(file.schema_arrow, origin.name)
        self.n_rows: int = file.metadata.num_rows

    def numbers(self, names: list[str]) -> SpooledMatrix:
        """A row for each of these columns."""
        dtype = arrow_columns.float_type([self.schema.types[name] for name in names])
        numbers = SpooledMatrix(self.n_rows, dtype, self._limit, len(names))
        for first in range(0, len(names), _COLUMNS_AT_ONCE):
            band, row = names[first : first + _COLUMNS_AT_ONCE], 0
            for batch in self._batches(band, _CELLS_AT_ONCE // len(band)):
                numbers.write(first, row, np.stack([arrow_columns.floats(batch[name], dtype) for name in band]))
                row += len(batch)
                self._origin.advance((first + len(band) * row / self.n_rows) / len(names))
        return numbers

    def first_sizes(self, name: str) -> list[int]:
        """The lengths of the first lists that hold anything, or else the length that their type fixes."""
        for batch in self._batches([name], _FIRST_ROWS):
            sizes = arrow_columns.vector_sizes(batch[name])
            if sizes.any():
                return list(sizes[sizes > 0].tolist())
        kind = self.schema.types[name]
        return [kind.list_size] if pa.types.is_fixed_size_list(kind) else []

    def holds_documents(self, name: str) -> bool:
        """Whether the first cells are text that is too long to name a row."""
        if self._label_type(name) is not None:
            return False
        return max(map(len, self.labels(name)[:_FIRST_ROWS])) > LONGEST_NAME

    def vectors(self, name: str) -> SpooledMatrix:
        dtype = arrow_columns.float_type([arrow_columns.cell_type(self.schema.types[name])])
        width = next(iter(self.first_sizes(name)), 1)
        numbers = SpooledMatrix(width, dtype, self._limit)
        for batch in self._batches([name], max(1, _CELLS_AT_ONCE // width)):
            numbers.append(arrow_columns.vector_rows(batch[name], width, self._origin.name, name, numbers.height))
            self._origin.advance(numbers.height / self.n_rows)
        return numbers

    def deferred(self, name: str) -> Vector:
        return _DeferredColumn(self._origin, name, self.n_rows, self._limit)

    def labels(self, name: str) -> Vector:
        """Text may be whole documents, which a fit has no use for, so only its first rows are read now."""
        if self._label_type(name) is not None:
            return self.whole(name)
        head = self._text(name, [next(self._batches([name], _FIRST_ROWS))])
        return _DeferredColumn(self._origin, name, self.n_rows, self._limit, head[:])

    def whole(self, name: str) -> Vector:
        """In its own type. Integers among nulls become floats, or text if long, and periods the times they start."""
        dtype = self._label_type(name)
        if dtype is None:
            return self._text(name, self._batches([name], _TEXTS_AT_ONCE))
        if dtype.kind in "biu" and any(batch[name].null_count for batch in self._batches([name], _CELLS_AT_ONCE)):
            if any(arrow_columns.would_round(batch[name]) for batch in self._batches([name], _CELLS_AT_ONCE)):
                return self._text(name, self._batches([name], _TEXTS_AT_ONCE))
            dtype = np.dtype(np.float64)
        values = SpooledMatrix(1, dtype, self._limit // 8)
        for batch in self._batches([name], _CELLS_AT_ONCE):
            values.append(self._typed(name, batch[name], dtype)[:, None])
        return Column(values, 0, self.n_rows)

    def _label_type(self, name: str) -> np.dtype[Any] | None:
        if self.schema.frequency(name) is not None:
            return np.dtype("M8[us]" if find_spec("pandas") else np.int64)
        return arrow_columns.label_type(self.schema.types[name])

    def _typed(self, name: str, column: Any, dtype: np.dtype[Any]) -> Array:
        if isinstance(column, pa.DictionaryArray):
            column = column.dictionary_decode()
        if isinstance(column, pa.ExtensionArray):
            column = column.storage
        frequency = self.schema.frequency(name)
        if frequency is None or dtype.kind != "M":
            return arrow_columns.label_values(column, dtype)
        import pandas as pd

        ordinals = arrow_columns.label_values(column, dtype).view(np.int64)
        return np.asarray(pd.PeriodIndex.from_ordinals(ordinals, freq=frequency).start_time, dtype)

    def _text(self, name: str, batches: Any) -> Vector:
        text = SpooledText(1, self._limit // 8)
        for batch in batches:
            text.append(arrow_columns.as_text(batch[name]))
        return Column(text, 0, text.ends.height)

    def _batches(self, names: list[str], rows: int) -> Iterator[Any]:
        yield from self._file.iter_batches(rows, columns=names, use_threads=False)


class _DeferredColumn(Deferred):
    def __init__(self, origin: Origin, name: str, size: int, limit: int, head: Array | None = None) -> None:
        super().__init__(size, head)
        self._origin = origin
        self._name = name
        self._limit = limit

    def read(self) -> Vector:
        with self._origin.open() as stream, open_columns(stream, self._origin, self._limit) as columns:
            if columns.n_rows != len(self) or self._name not in columns.schema.types:
                raise InputError(f"{self._origin.name} changed while it was being read. Run again.")
            return columns.whole(self._name)
