"""A parsed table as a source."""

from dataclasses import dataclass

import numpy as np

from emstream.arrays import Array, Scratch, Vector
from emstream.errors import InputError
from emstream.options import ReadOptions
from emstream.sources.dense import DenseSource, arrange
from emstream.sources.grid import Grid, ReversedGrid, box_shape, digest
from emstream.sources.layout import Axis, Box
from emstream.sources.notices import set_aside_notices
from emstream.sources.source import IN_MEMORY, UNCOMPRESSED
from emstream.sources.tables.origin import Origin
from emstream.sources.tables.spool import Column, Row, SpooledMatrix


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


class TableSource(DenseSource):
    def __init__(self, table: Table, origin: Origin, options: ReadOptions) -> None:
        numbers = table.numbers
        n_rows, n_columns = (numbers.width, numbers.height) if table.by_column else (numbers.height, numbers.width)
        if not n_rows or not n_columns:
            lacking = "numeric columns" if n_rows else "rows"
            raise InputError(f"{origin.name} has no {lacking}. Give a table with a number for each row and column.")
        row_name, labels = ("", None) if table.labels is None else table.texts[table.labels]
        self._names = None if table.names is None else np.array(table.names, str)
        layout = arrange((Axis(row_name, n_rows, labels), Axis("", n_columns, self._names)), options)
        self._by_column = layout.sample_axes == (1,)
        self._numbers = numbers if self._by_column == table.by_column else numbers.transposed()
        self._texts = table.texts
        grid = _SpooledGrid(self._numbers, origin, digest(table.notices, layout.sample_axes, options.decimal))
        super().__init__(ReversedGrid(grid) if self._by_column else grid, layout, name=origin.name, format=table.format)
        self.paths, self.notices = (origin.path,), table.notices

    def companion(self, name: str) -> Vector | None:
        found = [column for text_name, column in self._texts if text_name == name]
        for index in [] if self._names is None else np.flatnonzero(self._names == name).tolist():
            found.append(
                Row(self._numbers, index) if self._by_column else Column(self._numbers, index, self._numbers.height)
            )
        if len(found) > 1:
            raise InputError(f"{self.name} has {len(found)} columns called {name!r}. Give each a name of its own.")
        return found[0] if found else None


class _SpooledGrid(Grid):
    def __init__(self, numbers: SpooledMatrix, origin: Origin, reading: str) -> None:
        self._numbers, self._origin, self._reading = numbers, origin, reading
        self.shape, self.dtype = (numbers.height, numbers.width), numbers.dtype
        self.read_cost = IN_MEMORY if numbers.spool.in_memory else UNCOMPRESSED
        self.description = f"parsed once into {'memory' if numbers.spool.in_memory else 'a temporary file'}"

    def read(self, box: Box, scratch: Scratch, slot: str) -> Array:
        return self._numbers.read(box[0], box[1], scratch.take(slot, box_shape(box), self.dtype))

    def read_bytes(self, cells: int) -> int:
        return cells * self.dtype.itemsize

    def fingerprint(self) -> str:
        return digest(self._origin.version(), self.shape, self._reading)


def column_notices(labels: str | None, set_aside: list[str]) -> tuple[str, ...]:
    """What became of the columns that are not features."""
    taken = () if labels is None else (f"Took {labels!r} as row labels (--no-row-labels reads it as a column).",)
    return (*taken, *set_aside_notices(set_aside))
