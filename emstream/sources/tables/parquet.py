"""A Parquet file as a table: which columns are its data and its labels. The others are read only if asked for."""

import re
from dataclasses import dataclass
from typing import BinaryIO
from urllib.parse import unquote

import numpy as np

from emstream.arrays import Array, Vector
from emstream.options import ReadOptions
from emstream.sources.dense import NoSamples
from emstream.sources.layout import Axis
from emstream.sources.objects.values import Levels
from emstream.sources.tables.origin import Origin
from emstream.sources.tables.parquet_columns import Columns, open_columns
from emstream.sources.tables.table import NamedColumn, Table, column_notices
from emstream.sources.vector_columns import choose_vectors, vector_notice


def parse_parquet(stream: BinaryIO, origin: Origin, options: ReadOptions, limit: int) -> Table:
    """`limit` is the most bytes to keep in memory."""
    with open_columns(stream, origin, limit) as columns:
        if not columns.n_rows:
            raise NoSamples(f"{origin.name} has no rows. Give a table with a number for each row and column.")
        return _table(columns, origin, options)


def _table(columns: Columns, origin: Origin, options: ReadOptions) -> Table:
    schema = columns.schema
    label = schema.label_column(options.row_labels)
    numeric = schema.numeric(label)
    vectors = _vector_column(columns, numeric, options.array_name, origin.name)
    if vectors and options.row_labels is None and not schema.index:
        label = schema.identifier() or label
    if label and options.row_labels is None and label not in schema.index and columns.holds_documents(label):
        label = None
    features = {vectors} if vectors else set(numeric)
    others = [name for name in schema.types if name not in features and name != label]
    rows, coordinates = (None, ()) if options.row_labels is False else _row_labels(columns, label)
    companions = [NamedColumn(_shown(name), columns.deferred(name)) for name in others if schema.is_plain(name)]
    if label is not None and rows is not None and rows.labels is not None:
        is_level = len(schema.pandas_index) > 1
        companions.insert(0, NamedColumn(_shown(label), columns.deferred(label) if is_level else rows.labels))
    notices = column_notices(label, [name for name in others if rows is None or name not in schema.index])
    return Table(
        "Parquet",
        columns.vectors(vectors) if vectors else columns.numbers(numeric),
        by_column=not vectors,
        names=None if vectors else list(map(schema.spelled, numeric)),
        others=companions,
        labels=None if label is None else 0,
        notices=(vector_notice(vectors), *notices) if vectors else notices,
        rows=rows,
        coordinates=coordinates,
        vector_name=vectors,
        partitions=_partitions(origin.path, columns.n_rows),
        order=tuple(schema.types),
        index=tuple(schema.pandas_index) or (() if label or rows is None else (rows.name,)),
        attrs={name: schema.attrs(name) for name in others},
    )


def _vector_column(columns: Columns, numeric: list[str], dataset: str | None, table: str) -> str | None:
    widths: dict[str, int | None] = dict.fromkeys(columns.schema.lists)
    if dataset is None:
        for name in widths:
            sizes = set(columns.first_sizes(name))
            widths[name] = sizes.pop() if len(sizes) == 1 else None
    return choose_vectors(widths, numeric, dataset, table)


def _row_labels(columns: Columns, label: str | None) -> tuple[Axis | None, tuple[Axis, ...]]:
    """The labels, and the rows' other coordinates."""
    schema, n_rows = columns.schema, columns.n_rows
    if label is None:
        index = schema.range_index()
        if index is None or len(index.rows) != n_rows or index.rows == range(n_rows):
            return None, ()
        return Axis(index.name, n_rows, _Range(index.rows)), ()
    names = [name for name in schema.index if schema.is_plain(name)] or [label]
    levels = tuple(Axis(_shown(name), n_rows, columns.labels(name), schema.attrs(name)) for name in names)
    if len(levels) > 1 and schema.pandas_index:
        return Axis("", n_rows, Levels([level.labels for level in levels if level.labels is not None])), levels
    return levels[0], levels[1:]


def _shown(name: str) -> str:
    """Without the name that pandas gives to an index that has none."""
    return "" if name.startswith("__index_level") else name


def _partitions(path: str, n_rows: int) -> dict[str, Vector]:
    """The columns that a partitioned table keeps in the names of its folders, as in `year=2020/part-0.parquet`."""
    partitions: dict[str, Vector] = {}
    for key, value in re.findall(r"(?<=/)([^/=]+)=([^/]*)(?=/)", path):
        is_integer = re.fullmatch(r"-?(0|[1-9]\d{0,17})", value)
        partitions[unquote(key)] = _Constant(int(value) if is_integer else unquote(value), n_rows)
    return partitions


@dataclass(frozen=True)
class _Constant:
    value: int | str
    size: int

    def __len__(self) -> int:
        return self.size

    def __getitem__(self, span: slice, /) -> Array:
        return np.full(len(range(self.size)[span]), self.value)


@dataclass(frozen=True)
class _Range:
    rows: range

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, span: slice, /) -> Array:
        rows = self.rows[span]
        return np.arange(rows.start, rows.stop, rows.step)
