"""A parsed table as a source."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from emstream.arrays import Array, Scratch, Vector
from emstream.errors import InputError
from emstream.options import ReadOptions, named
from emstream.sources.annotations import Metadata
from emstream.sources.decoding.files import Extent
from emstream.sources.dense import DenseSource, NoSamples, arrange
from emstream.sources.grid import Grid, ReversedGrid, box_shape, digest
from emstream.sources.layout import Axis, Box, Layout
from emstream.sources.notices import set_aside_notices
from emstream.sources.objects.label_values import as_coordinates
from emstream.sources.read_costs import IN_MEMORY, UNCOMPRESSED
from emstream.sources.tables.cells import as_label
from emstream.sources.tables.header import names_rows
from emstream.sources.tables.origin import Origin
from emstream.sources.tables.spool import Column, Row, SpooledMatrix
from emstream.spelling import Caller, spelled
from emstream.text import listed

_LOADING = threading.Lock()  # shared, since a column must pickle


class NamedColumn(NamedTuple):
    name: str
    values: Vector


class Deferred(ABC):
    """A column that is read when something needs more than its `head`."""

    def __init__(self, size: int, head: Array | None = None) -> None:
        self._size = size
        self._head = head
        self._values: Vector | None = None

    def __len__(self) -> int:
        return self._size

    def __getitem__(self, span: slice, /) -> Array:
        start, stop, _ = span.indices(self._size)
        if self._head is not None and stop <= len(self._head):
            return self._head[start:stop]
        return self.loaded()[span]

    def loaded(self) -> Vector:
        with _LOADING:
            if self._values is None:
                self._values = self.read()
            return self._values

    @abstractmethod
    def read(self) -> Vector: ...


@dataclass(frozen=True, eq=False)
class Table:
    """What a parser hands over."""

    format: str
    numbers: SpooledMatrix
    by_column: bool  # each row of `numbers` is a column of the table
    names: list[str] | None  # of the numeric columns
    others: list[NamedColumn]  # the columns that are not among the numbers
    labels: int | None  # which of `others` names the rows
    notices: tuple[str, ...]
    rows: Axis | None = None  # the rows' labels in their own type
    coordinates: tuple[Axis, ...] = ()  # further labels of the rows
    vector_name: str | None = None  # of the column whose vectors are the numbers
    partitions: Mapping[str, Vector] = field(default_factory=dict)  # columns that the file's path gives
    order: tuple[str, ...] = ()  # the names of all columns
    index: tuple[str, ...] = ()  # those that pandas made of its index
    attrs: Mapping[str, Mapping[str, str]] = field(default_factory=dict)  # of the `others`, by name

    @property
    def shape(self) -> tuple[int, int]:
        """Rows and numeric columns."""
        return self.numbers.shape[::-1] if self.by_column else self.numbers.shape

    def column(self, name: str, table_name: str) -> Vector | None:
        found = [column.values for column in self.others if column.name == name]
        found += [self.numeric_column(index) for index, each in enumerate(self.names or ()) if each == name]
        if len(found) > 1:
            raise InputError(f"{table_name} has {len(found)} columns called {name!r}. Give each a name of its own.")
        if not found:
            return self.partitions.get(name)
        return found[0].loaded() if isinstance(found[0], Deferred) else found[0]

    def layout(self, options: ReadOptions) -> Layout:
        n_rows, n_columns = self.shape
        rows = self.rows or Axis("", n_rows)
        columns = Axis("", n_columns, None if self.names is None else np.array(self.names, str))
        layout = replace(arrange((rows, columns), options), name=self.vector_name)
        if 0 in layout.sample_axes:
            return replace(layout, sample_coordinates=as_coordinates(self.coordinates, layout.axes[0].name))
        if self.labels is None or self.coordinates:
            return layout
        # As features, rows are matched with a model's by name, so a gene called 7157 must remain text.
        names = np.array([as_label(name) for name in self.others[self.labels].values[:].astype(str)], str)
        return replace(layout, axes=(replace(layout.axes[0], labels=names, attrs={}), layout.axes[1]))

    def numeric_column(self, index: int) -> Vector:
        return Row(self.numbers, index) if self.by_column else Column(self.numbers, index, self.numbers.height)

    def stored(self, by_column: bool) -> "Table":
        if by_column == self.by_column:
            return self
        return replace(self, numbers=self.numbers.transposed(), by_column=by_column)


class TableSource(DenseSource):
    """A table, stored so that each sample's numbers lie together."""

    def __init__(self, table: Table, origin: Origin, options: ReadOptions) -> None:
        n_rows, n_columns = table.shape
        remedy = "Give a table with a number for each row and column."
        if not n_rows:
            raise NoSamples(f"{origin.name} has no rows. {remedy}")
        if not n_columns:
            raise InputError(f"{origin.name} has no numeric columns. {remedy}")
        layout = table.layout(options)
        self._table = table = table.stored(by_column=layout.sample_axes == (1,))
        # The notices record how the table was understood.
        understood = tuple(spelled(notice, Caller.COMMAND) for notice in table.notices)
        grid = _SpooledGrid(table.numbers, origin, digest(understood, layout.sample_axes, options.decimal))
        super().__init__(ReversedGrid(grid) if table.by_column else grid, layout, name=origin.name, format=table.format)
        self._file = table.numbers.spool.borrowed()
        self.paths = (origin.path,)
        self.notices = (*table.notices, *_identifier_notices(table.names))

    def companion(self, name: str) -> Vector | None:
        return self._table.column(name, self.name)

    def metadata(self) -> Metadata:
        table = self._table
        others = [column for place, column in enumerate(table.others) if place != table.labels]
        columns = [(name, values, table.attrs.get(name, {})) for name, values in (*others, *table.partitions.items())]
        rows = self.layout.axes[0].name
        return Metadata.of_table([each for each in columns if each[0]], rows, table.order, bool(table.index))

    def locate(self, rows: slice) -> Extent | None:
        if self._file is None or self.layout.sample_axes not in ((0,), (1,)):
            return None
        row_bytes = self.shape[1] * self.dtype.itemsize
        return Extent(self._file, rows.start * row_bytes, (rows.stop - rows.start) * row_bytes)

    def close(self) -> None:
        if self._file is not None:
            self._file.close()


class _SpooledGrid(Grid):
    def __init__(self, numbers: SpooledMatrix, origin: Origin, reading: str) -> None:
        self._numbers, self._origin, self._reading = numbers, origin, reading
        self.shape, self.dtype = numbers.shape, numbers.dtype
        self.read_cost = IN_MEMORY if numbers.spool.in_memory else UNCOMPRESSED
        self.description = f"parsed once into {'memory' if numbers.spool.in_memory else 'a temporary file'}"

    def read(self, box: Box, scratch: Scratch, slot: str) -> Array:
        return self._numbers.read(box[0], box[1], scratch.take(slot, box_shape(box), self.dtype))

    def read_bytes(self, cells: int) -> int:
        return cells * self.dtype.itemsize

    def fingerprint(self) -> str:
        return digest(self._origin.version(), self.shape, self._reading)


def _identifier_notices(names: list[str] | None) -> tuple[str, ...]:
    """Only a first column can be the row labels, so any other identifier counts as data."""
    suspects = [name for name in names or () if names_rows(name) or name.lower() in ("date", "timestamp")]
    if not suspects:
        return ()
    return (f"Kept {listed(map(repr, suspects))} among the numbers. Remove any column that only identifies the rows.",)


def column_notices(labels: str | None, set_aside: list[str]) -> tuple[str, ...]:
    """What became of the columns that are not features."""
    if labels is None:
        return set_aside_notices(set_aside)
    taken = f"Took {labels!r} as row labels ({named('row_labels', False)} reads it as a column)."
    return (taken, *set_aside_notices(set_aside))
