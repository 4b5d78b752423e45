"""CSV, TSV and whitespace tables, parsed a block of lines at a time."""

import itertools
import os
import re
from collections.abc import Iterator
from contextlib import closing
from typing import BinaryIO

import numpy as np

from emstream.arrays import Array
from emstream.errors import InputError
from emstream.options import ReadOptions, named
from emstream.sources.tables.cells import as_label, lengths, matches, number_pattern, parse_numbers, text_cells
from emstream.sources.tables.label_types import LabelType
from emstream.sources.tables.lines import Lines
from emstream.sources.tables.origin import Origin
from emstream.sources.tables.outline import Outline, find_outline, ragged
from emstream.sources.tables.records import WHITESPACE, Records, split_records
from emstream.sources.tables.spool import Column, SpooledMatrix, SpooledText
from emstream.sources.tables.table import NamedColumn, Table, column_notices
from emstream.text import counted

_HEAD_CHARACTERS, _HEAD_LINES = 2**16, 12  # the least from which the outline is judged
_LONGEST_QUOTED_LINES = 1000
_BLOCK_CHARACTERS = 2**18  # parsing a block takes up to a hundred times this in memory; larger ones are no faster
_FORMATS = {"\t": "TSV", WHITESPACE: "whitespace table"}
_TOTAL = re.compile(r"(grand )?(totals?|sum):?", re.IGNORECASE)
_MEAN = re.compile(r"(mean|average):?", re.IGNORECASE)


def parse_delimited(stream: BinaryIO, origin: Origin, options: ReadOptions, limit: int) -> Table:
    """`limit` is the most bytes to keep in memory."""
    if (options.skip_rows or 0) < 0:
        raise InputError(f"{named('skip_rows')} is {options.skip_rows}, but must be a whole number of at least 0.")
    name, size = origin.name, stream.seek(0, os.SEEK_END)
    stream.seek(0)
    with closing(Lines(stream, name, options.encoding)) as lines:
        head = ["" for _ in itertools.islice(lines, options.skip_rows or 0)] + _head(lines)
        outline = find_outline(head, name, options)
        sheet = _Sheet(outline, name, limit)
        for records in _blocks(head[outline.first_line - 1 :], lines, outline.delimiter, name):
            sheet.add(records)
            origin.advance(stream.tell() / size)
        return sheet.finish((*lines.notices, *outline.notices))


def _head(lines: Lines) -> list[str]:
    """The first lines: past any comments, and not ending inside a quoted cell."""
    head = lines.take(_HEAD_CHARACTERS, _HEAD_LINES)
    while len(head) >= _HEAD_LINES and head[-_HEAD_LINES].startswith("# "):
        if not (more := lines.take(1, _HEAD_LINES)):
            break
        head += more
    if sum(line.count('"') for line in head) % 2:
        for line in itertools.islice(lines, _LONGEST_QUOTED_LINES):
            head.append(line)
            if line.count('"') % 2:
                break
    return head


def _blocks(block: list[str], lines: Lines, delimiter: str, name: str) -> Iterator[Records]:
    while block:
        yield split_records(block, lines.count - len(block) + 1, delimiter, name, more=lines)
        block = lines.take(_BLOCK_CHARACTERS)


class _Sheet:
    """The rows so far. A column that the first lines left in doubt is kept both as numbers and as text."""

    def __init__(self, outline: Outline, name: str, limit: int) -> None:
        self.outline = outline
        self.name = name
        self.certain = np.flatnonzero(outline.numeric)
        self.doubtful = np.flatnonzero(~outline.numeric)
        self.numbers = SpooledMatrix(outline.width, np.float64, limit)
        self.texts = SpooledText(len(self.doubtful), limit, as_label)
        self.n_numbers, self.n_words, self.n_filled = (np.zeros(outline.width, np.int64) for _ in range(3))
        self.sums = np.zeros(outline.width)
        self.strays: dict[int, InputError] = {}  # by column, what to say of its first word if it proves numeric
        self.label_type = LabelType()
        self.n_rows = 0
        self.n_empty = 0

    def add(self, records: Records) -> None:
        records = self._table_rows(records)
        values = np.empty((len(records), self.outline.width))
        words = np.empty(values.shape, bool)
        doubtful = records.columns(self.doubtful)
        for columns, cells in ((self.certain, records.columns(self.certain)), (self.doubtful, doubtful)):
            parsed = parse_numbers(cells, self.outline.decimal)
            values[:, columns], words[:, columns] = (part.reshape(len(records), len(columns)) for part in parsed)
        self._count_words(records, words)
        self.n_numbers += np.count_nonzero(~np.isnan(values), axis=0)
        self.n_filled[self.doubtful] += (lengths(doubtful) > 0).reshape(len(records), len(self.doubtful)).sum(axis=0)
        with np.errstate(all="ignore"):
            self.sums += values.sum(axis=0, where=np.isfinite(values))
        self.n_empty += int(np.count_nonzero(records.filled() == 0))
        self.n_rows += len(records)
        if self.outline.labelled:
            self.label_type.add(records.columns(np.array([0])))
        self.numbers.append(values)
        self.texts.append(doubtful)

    def _table_rows(self, records: Records) -> Records:
        """Without comments and empty rows. In a table without labels, a row of bare separators is a row of gaps."""
        outline, empty = self.outline, records.filled() == 0
        fits = (records.widths >= outline.least_width) & (records.filled(outline.width) == 0)
        if outline.delimiter == WHITESPACE:
            fits &= ~matches(records.columns(np.array([0])), "#+")
        for row in np.flatnonzero(~fits & ~empty).tolist():
            if not re.match(r"#(?!N/?A$|\d)", records.row(row)[0]):
                raise ragged(self.name, records.lines[row], records.widths[row], outline.least_width)
        return records[fits & ~(empty & outline.labelled)]

    def _count_words(self, records: Records, words: Array) -> None:
        counts = words.sum(axis=0)
        fresh = np.flatnonzero((counts > 0) & (self.n_words == 0)).tolist()
        for row, column in sorted((int(words[:, column].argmax()), column) for column in fresh):
            self.strays[column] = self._stray(records[row : row + 1], self.numbers.height + row, column)
            if self.outline.numeric[column]:
                raise self.strays[column]
        self.n_words += counts

    def _stray(self, record: Records, row: int, column: int) -> InputError:
        word = record.columns(np.array([column]))[0].as_py()
        remedy = "Correct it, write NA for a gap, or remove the column."
        if matches(text_cells([word]), f"{number_pattern('.')}|{number_pattern(',')}")[0]:
            marks = f"{named('decimal', '.')} or {named('decimal', ',')}"
            remedy = f"Write all numbers alike, and name their decimal mark with {marks}"
        elif column == 0:
            remedy += f" If that column names the rows, pass {named('row_labels')}."
        elif row == 0:
            remedy += f" If that line is not data, see {named('header')} and {named('skip_rows')}."
        called = f" ({self.outline.names[column]!r})" if self.outline.names else ""
        return InputError(
            f"{self.name}, line {record.lines[0]:,} (row {row + 1:,}), column {column + 1:,}{called}: "
            f"{word[:60]!r} is not a number, but the column is numeric. {remedy}"
        )

    def finish(self, notices: tuple[str, ...]) -> Table:
        outline = self.outline
        names = outline.names or [""] * outline.width
        text = self.n_words > self.n_numbers
        text[0] |= outline.labelled
        for column, error in self.strays.items():
            if not text[column]:
                raise error
        in_use = (self.n_filled > 0) | outline.numeric | (np.array(names) != "")
        numeric = np.flatnonzero(~text & np.logical_or.accumulate(in_use[::-1])[::-1])
        notices += self._drop_footer(numeric)
        self.numbers.height = self.n_rows
        others = [
            NamedColumn(names[column], Column(self.texts, place, self.n_rows))
            for place, column in enumerate(self.doubtful.tolist())
            if text[column]
        ]
        called = [names[column] or f"column {column + 1}" for column in np.flatnonzero(text)]
        label = called.pop(0) if outline.labelled else None
        notices += column_notices(label, called)
        return Table(
            _FORMATS.get(outline.delimiter, "CSV"),
            self.numbers.with_columns(numeric),
            by_column=False,
            names=outline.names and [names[column] for column in numeric],
            others=others,
            labels=0 if outline.labelled else None,
            notices=notices,
            rows=self.label_type.axis(*others[0]) if outline.labelled else None,
            order=tuple(names),
        )

    def _drop_footer(self, numeric: Array) -> tuple[str, ...]:
        """Leave out a last row of totals or means, and say what became of empty rows."""
        if self.n_empty:
            kept = counted(self.n_empty, "row")
            return (f"Kept {kept} of empty cells as gaps, so that outputs line up with the table.",)
        if not self.outline.labelled or self.n_rows < 3:
            return ()
        rows = slice(self.n_rows - 1, self.n_rows)
        label, last = self.texts.column(0, rows)[0], self.numbers.read(rows, slice(0, self.outline.width))[0]
        if not (_TOTAL.fullmatch(label) or _MEAN.fullmatch(label)):
            return ()
        given = numeric[np.isfinite(last[numeric])]
        expected = (self.sums[given] - last[given]) / (
            np.maximum(self.n_numbers[given] - 1, 1) if _MEAN.match(label) else 1
        )
        if 2 * np.isclose(last[given], expected, rtol=0.01).sum() < len(given):
            return (f"Kept the last row, {str(label)!r}, as a sample: it does not sum up the rows above it.",)
        self.n_rows -= 1
        return (f"Left out the last row, {str(label)!r}, which sums up the rows above it.",)
