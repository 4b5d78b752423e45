"""Lines of text cut into cells.

A block's cells stay in one flat array, so that the cost of a cell does not depend on how wide the table is.
"""

import csv
import itertools
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from emstream.arrays import Array
from emstream.errors import InputError
from emstream.options import named
from emstream.sources.tables.cells import Cells, as_numpy, lengths, pick, text_cells, trimmed

WHITESPACE = " "  # as a delimiter: any run of spaces and tabs


@dataclass(frozen=True, eq=False)
class Records:
    """Rows of any width. Row i is cells[starts[i] : starts[i] + widths[i]], and begins on line lines[i]."""

    cells: Cells  # trimmed; the last is a blank that belongs to no row
    starts: Array
    widths: Array
    lines: Array

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, rows: Array | slice) -> "Records":
        return replace(self, starts=self.starts[rows], widths=self.widths[rows], lines=self.lines[rows])

    def row(self, index: int) -> list[str]:
        texts: list[str] = self.cells.slice(self.starts[index], self.widths[index]).to_pylist()
        return texts

    def columns(self, columns: Array) -> Cells:
        """These columns of every row, row by row, blank where a row is too short."""
        inside = columns < self.widths[:, None]
        return pick(self.cells, np.where(inside, self.starts[:, None] + columns, len(self.cells) - 1))

    def total(self, values: Array, first_column: int = 0) -> Array:
        """Each row's sum of `values`, of which there is one for each cell."""
        running = np.concatenate([[0], np.cumsum(values)])
        sums: Array = running[self.starts + self.widths] - running[self.starts + np.minimum(first_column, self.widths)]
        return sums

    def filled(self, first_column: int = 0) -> Array:
        """How many of each row's cells are not blank."""
        return self.total(self._not_blank, first_column)

    @cached_property
    def _not_blank(self) -> Array:
        return lengths(self.cells) > 0


def split_records(lines: list[str], first_line: int, delimiter: str, name: str, more: Iterable[str] = ()) -> Records:
    """The rows that begin in `lines`, without empty lines. A quoted cell may run on into `more`."""
    if any('"' in line for line in lines):
        rows = list(_quoted_rows(lines, first_line, delimiter, name, more))
        cells = text_cells([cell for _, row in rows for cell in row])
        widths = np.array([len(row) for _, row in rows], np.int64)
        numbers = np.array([number for number, _ in rows], np.int64)
    else:
        numbers = np.array([i for i, line in enumerate(lines, first_line) if not _is_empty(line, delimiter)], np.int64)
        cells, widths = _cut(pick(text_cells(lines), numbers - first_line), delimiter)
    return Records(pa.concat_arrays([trimmed(cells), text_cells([""])]), np.cumsum(widths) - widths, widths, numbers)


def _is_empty(line: str, delimiter: str) -> bool:
    return not line.strip(" \r\n\x1a" if delimiter == "\t" else " \t\r\n\x1a")


def _cut(lines: Cells, delimiter: str) -> tuple[Cells, Array]:
    if delimiter == WHITESPACE:
        rows = pc.ascii_split_whitespace(trimmed(lines))
    else:
        rows = pc.split_pattern(lines, pattern=delimiter)
    return rows.flatten(), as_numpy(pc.list_value_length(rows), np.int64)


def _quoted_rows(
    lines: list[str], first_line: int, delimiter: str, name: str, more: Iterable[str]
) -> Iterator[tuple[int, list[str]]]:
    if delimiter == WHITESPACE:
        tidy = (line.replace("\t", " ").strip() + "\n" for line in itertools.chain(lines, more))
    else:
        padded_quote = re.compile(rf'" +(?={re.escape(delimiter)}|\r|$)')
        tidy = (padded_quote.sub('"', line) for line in itertools.chain(lines, more))
    reader = csv.reader(tidy, delimiter=delimiter, skipinitialspace=True, strict=True)
    while (index := reader.line_num) < len(lines):
        try:
            row = next(reader)
        except csv.Error as error:
            raise InputError(
                f"{name}, line {first_line + index:,}: a quote does not close where its cell ends ({error}). "
                f"The file may be truncated; mend that line, or set {named('delimiter')} or {named('skip_rows')}."
            ) from None
        if not _is_empty(lines[index], delimiter):
            yield first_line + index, row
