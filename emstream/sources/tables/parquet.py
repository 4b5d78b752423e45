"""Parquet, read a few columns at a time so that neither tall row groups nor many columns cost memory."""

import ast
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from emstream.arrays import Array, Vector
from emstream.errors import InputError
from emstream.options import ReadOptions, named
from emstream.sources.objects.values import Levels
from emstream.sources.tables.cells import as_numpy
from emstream.sources.tables.header import names_rows
from emstream.sources.tables.spool import Column, SpooledMatrix, SpooledText
from emstream.sources.tables.table import Table, column_notices
from emstream.text import listed

_COLUMNS_AT_ONCE = 16  # each holds a page and a dictionary of about 1 MB
_CELLS_AT_ONCE = 2**18


def parse_parquet(stream: BinaryIO, name: str, options: ReadOptions, limit: int) -> Table:
    """`limit` is the most bytes to keep in memory."""
    try:
        return _Parquet(pq.ParquetFile(stream, buffer_size=2**16, pre_buffer=False), name, limit).table(options)
    except (pa.ArrowException, OSError) as error:
        reason = str(error).splitlines()[0].rstrip(". ")
        raise InputError(f"{name} is a truncated or damaged Parquet file ({reason}). Copy or make it again.") from None


class _Parquet:
    def __init__(self, file: Any, name: str, limit: int) -> None:
        self.file, self.name, self.limit = file, name, limit
        self.schema, self.n_rows = file.schema_arrow, file.metadata.num_rows
        self.types = {field.name: _value_type(field.type) for field in self.schema}
        self.pandas = self.schema.pandas_metadata or {}
        if len(self.types) < len(self.schema):
            raise InputError(f"{name} has columns that share a name. Give each a name of its own.")

    def table(self, options: ReadOptions) -> Table:
        index = [name for name in self.pandas.get("index_columns", []) if isinstance(name, str)]
        label = self._label_column(index, options.row_labels)
        columns = [name for name in self.types if name != label and name not in index]
        coded = self._coded()
        numeric = [name for name in columns if _is_number(self.types[name]) and name not in coded]
        vectors = self._vector_column(numeric, options.array_name)
        features = {vectors} if vectors else set(numeric)
        others = [name for name in self.types if name not in features and name != label]
        readable = [(name, self._text(name)) for name in [*([] if label is None else [label]), *others]]
        texts = [
            ("" if name.startswith("__index_level") else name, text) for name, text in readable if text is not None
        ]
        labels = None if label is None else 0
        if options.row_labels is not False and (whole := self._whole_index(index, dict(readable), label)):
            labels, others = len(texts), [name for name in others if name not in index]
            texts.append(("", whole))
        notices = column_notices(label, others)
        if vectors:
            notices = (f"Took the lists in column {vectors!r} as the rows.", *notices)
        numbers = self._vectors(vectors) if vectors else self._numbers(numeric)
        names = None if vectors else list(map(self._spelled, numeric))
        return Table("Parquet", numbers, not vectors, names, texts, labels, notices)

    def _spelled(self, name: str) -> str:
        """pandas writes a column name of several levels as the text of a tuple."""
        if len(self.pandas.get("column_indexes", [])) > 1:
            with suppress(ValueError, SyntaxError, TypeError):
                return ", ".join(map(str, ast.literal_eval(name)))
        return name

    def _coded(self) -> set[str]:
        """The columns in which pandas keeps periods or categories, which may be stored as plain integers."""
        return {
            column.get("field_name")
            for column in self.pandas.get("columns", [])
            if column.get("pandas_type") == "categorical" or str(column.get("numpy_type")).startswith("period")
        }

    def _whole_index(self, index: list[str], texts: dict[str, Vector | None], label: str | None) -> Vector | None:
        """A pandas index that is not one column: several levels, or a range that does not just count from 0."""
        if len(levels := [text for name in index if (text := texts.get(name)) is not None]) > 1:
            return Levels(levels)
        for entry in self.pandas.get("index_columns", []):
            if isinstance(entry, dict) and label is None:
                rows = range(entry["start"], entry["stop"], entry["step"])
                return _Range(rows) if len(rows) == self.n_rows and rows != range(self.n_rows) else None
        return None

    def _label_column(self, index: list[str], wanted: bool | None) -> str | None:
        first = next(iter(index or self.types), None)
        if wanted is False or first is None or pa.types.is_nested(self.types[first]) or _is_binary(self.types[first]):
            return None
        evident = index or (len(self.types) > 1 and (names_rows(first) or not _is_number(self.types[first])))
        return first if wanted or evident else None

    def _vector_column(self, numeric: list[str], dataset: str | None) -> str | None:
        """The column of lists, such as embeddings, that is the data: the one asked for, or the only numbers."""
        lists = [name for name, kind in self.types.items() if _is_list(kind) and _is_number(kind.value_type)]
        if dataset is None and (numeric or len(lists) < 2):
            return None if numeric or not lists else lists[0]
        if dataset not in lists:
            choices = f"Choose one of {listed(map(repr, lists))}" if lists else "It has none, so drop the option"
            raise InputError(f"In {self.name}, {named('dataset')} names a column of lists of numbers. {choices}.")
        return dataset

    def _batches(self, names: list[str], rows: int) -> Iterator[Any]:
        yield from self.file.iter_batches(rows, columns=names, use_threads=False)

    def _numbers(self, names: list[str]) -> SpooledMatrix:
        dtype = _float_type([self.types[name] for name in names])
        numbers = SpooledMatrix(self.n_rows, dtype, self.limit, len(names))
        for first in range(0, len(names), _COLUMNS_AT_ONCE):
            band, row = names[first : first + _COLUMNS_AT_ONCE], 0
            for batch in self._batches(band, _CELLS_AT_ONCE // len(band)):
                numbers.write(first, row, np.stack([_floats(batch[name], dtype) for name in band]))
                row += len(batch)
        return numbers

    def _vectors(self, name: str) -> SpooledMatrix:
        dtype = _float_type([self.types[name].value_type])
        sizes = (size for batch in self._batches([name], 1) for size in pc.list_value_length(batch[name]).to_pylist())
        width = next(filter(None, sizes), 1)
        numbers = SpooledMatrix(width, dtype, self.limit)
        for batch in self._batches([name], max(1, _CELLS_AT_ONCE // width)):
            lists = batch[name]
            present = as_numpy(lists.is_valid(), np.bool_)
            wrong = present & (as_numpy(pc.list_value_length(lists), np.int64) != width)
            if wrong.any():
                raise InputError(
                    f"{self.name}, row {numbers.height + int(wrong.argmax()) + 1:,}, column {name!r}: the list does "
                    f"not have {width:,} values as the first does. Make all lists the same length."
                )
            rows = np.full((len(lists), width), np.nan, dtype)
            rows[present] = _floats(lists.flatten(), dtype).reshape(-1, width)
            numbers.append(rows)
        return numbers

    def _text(self, name: str) -> Vector | None:
        """None for what has no form as text, such as images."""
        text = SpooledText(1, self.limit // 8)
        for batch in self._batches([name], 2**12):
            try:
                text.append(batch[name].cast(pa.large_string()))
            except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
                return None
        return Column(text, 0, self.n_rows)


@dataclass(frozen=True)
class _Range:
    rows: range

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, span: slice, /) -> Array:
        rows = self.rows[span]
        return np.arange(rows.start, rows.stop, rows.step)


def _value_type(kind: Any) -> Any:
    return kind.value_type if pa.types.is_dictionary(kind) else kind


def _is_number(kind: Any) -> bool:
    tests = (pa.types.is_floating, pa.types.is_integer, pa.types.is_boolean, pa.types.is_decimal, pa.types.is_null)
    return any(test(kind) for test in tests)


def _is_list(kind: Any) -> bool:
    return bool(pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind))


def _float_type(kinds: list[Any]) -> type[np.floating[Any]]:
    return np.float32 if all(kind in (pa.float16(), pa.float32()) for kind in kinds) else np.float64


def _floats(column: Any, dtype: type[np.floating[Any]]) -> Array:
    values = as_numpy(column, dtype)
    return np.where(as_numpy(column.is_null(), np.bool_), np.nan, values) if column.null_count else values


def _is_binary(kind: Any) -> bool:
    return "binary" in str(kind) or isinstance(kind, pa.BaseExtensionType)
