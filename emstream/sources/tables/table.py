"""A parsed table as a source."""

from dataclasses import dataclass, replace

import numpy as np

from emstream.arrays import Array, Scratch, Vector
from emstream.errors import InputError
from emstream.options import ReadOptions, named
from emstream.sources.dense import DenseSource, arrange
from emstream.sources.grid import Grid, ReversedGrid, box_shape, digest
from emstream.sources.layout import Axis, Box
from emstream.sources.notices import set_aside_notices
from emstream.sources.read_costs import IN_MEMORY, UNCOMPRESSED
from emstream.sources.tables.header import names_rows
from emstream.sources.tables.origin import Origin
from emstream.sources.tables.spool import Column, Row, SpooledMatrix
from emstream.text import listed


@dataclass(frozen=True, eq=False)
class Table:
    """What a parser hands over."""

    format: str
    numbers: SpooledMatrix
    by_column: bool  # each row of `numbers` is a column of the table
    names: list[str] | None  # of the numeric columns
    texts: list[tuple[str, Vector]]  # the other columns, with their names
    labels: int | None  # which of `texts` names the rows
    notices: tuple[str, ...]

    @property
    def shape(self) -> tuple[int, int]:
        """Rows and numeric columns."""
        return self.numbers.shape[::-1] if self.by_column else self.numbers.shape

    def column(self, name: str, table_name: str) -> Vector | None:
        found = [column for text_name, column in self.texts if text_name == name]
        found += [self.numeric_column(index) for index, each in enumerate(self.names or ()) if each == name]
        if len(found) > 1:
            raise InputError(f"{table_name} has {len(found)} columns called {name!r}. Give each a name of its own.")
        return found[0] if found else None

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
        if not n_rows or not n_columns:
            lacking = "numeric columns" if n_rows else "rows"
            raise InputError(f"{origin.name} has no {lacking}. Give a table with a number for each row and column.")
        row_name, labels = ("", None) if table.labels is None else table.texts[table.labels]
        names = None if table.names is None else np.array(table.names, str)
        layout = arrange((Axis(row_name, n_rows, labels), Axis("", n_columns, names)), options)
        self._table = table = table.stored(by_column=layout.sample_axes == (1,))
        grid = _SpooledGrid(table.numbers, origin, digest(table.notices, layout.sample_axes, options.decimal))
        super().__init__(ReversedGrid(grid) if table.by_column else grid, layout, name=origin.name, format=table.format)
        self.paths, self.notices = (origin.path,), (*table.notices, *_identifier_notices(table.names))

    def companion(self, name: str) -> Vector | None:
        return self._table.column(name, self.name)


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
    taken = (
        ()
        if labels is None
        else (f"Took {labels!r} as row labels ({named('row_labels', False)} reads it as a column).",)
    )
    return (*taken, *set_aside_notices(set_aside))
