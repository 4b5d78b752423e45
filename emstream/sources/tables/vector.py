"""Weights, masks and labels from a text file or a table."""

from contextlib import closing
from dataclasses import dataclass, replace
from typing import BinaryIO

import numpy as np

from emstream.arrays import Array, Vector
from emstream.errors import InputError
from emstream.options import ReadOptions
from emstream.sources.layout import Axis, Labelled, blocks
from emstream.sources.objects.values import Flattened
from emstream.sources.tables.cells import parse_numbers
from emstream.sources.tables.dialect import best_split, decimal_mark
from emstream.sources.tables.lines import Lines
from emstream.sources.tables.opening import KEPT_BYTES, is_parquet, parse_table
from emstream.sources.tables.origin import Origin
from emstream.sources.tables.records import WHITESPACE, split_records
from emstream.sources.tables.spool import Column, SpooledMatrix, SpooledText
from emstream.sources.tables.table import Table
from emstream.sources.vector_columns import EVERY_NUMBER
from emstream.text import listed

_NO_DELIMITER = "\x1f"
_BLOCK_CHARACTERS = 2**16


def open_table_vector(location: str, name: str | None, length: int, options: ReadOptions) -> Vector:
    """The column `name`, or else the file's one column or block of numbers, of about `length` values."""
    origin = Origin(location, options.storage_options)
    with origin.parsing(), origin.open() as stream:
        if name is None and not is_parquet(stream):
            delimited, has_numbers = _look(stream, origin.name, options)
            if not delimited:
                return _single_column(stream, origin.name, length, options)
            options = replace(options, header=None if has_numbers else True)
        else:
            options = replace(options, header=True, dataset=None if name is None else EVERY_NUMBER)
        table = parse_table(stream, origin, options, KEPT_BYTES)
    found = _only_values(table) if name is None else table.column(name, origin.name)
    if found is None:
        names = [*(column.name for column in table.others), *(table.names or ())]
        problem = "several columns" if name is None else f"no column called {name!r}"
        raise InputError(f"{origin.name} has {problem}. Name one as FILE:NAME, among {listed(map(repr, names))}.")
    return _with_names(found, table)


def _with_names(found: Vector, table: Table) -> Vector:
    """A column with the row labels, or a single row with the header."""
    labels = None if table.labels is None else table.others[table.labels].values
    if table.shape == (1, len(found)) and table.names:
        return Labelled(found, (Axis("", len(found), np.array(table.names, str)),))
    if labels is None or labels is found or len(labels) != len(found):
        return found
    return Labelled(found, (Axis("", len(found), _Names(labels)),))


def _look(stream: BinaryIO, name: str, options: ReadOptions) -> tuple[bool, bool]:
    """Whether the lines have several cells (spaces in words do not count), and whether any cell is a number."""
    with closing(Lines(stream, name, options.encoding)) as lines:
        split = best_split(lines.take(_BLOCK_CHARACTERS), name, options.decimal)
    stream.seek(0)
    numbers = split.records.total(split.numbers)
    spaced_words = split.delimiter == WHITESPACE and np.median(numbers) < 2 if len(numbers) else True
    return split.width > 1 and not spaced_words and not split.may_be_one_column, bool(numbers.any())


def _single_column(stream: BinaryIO, name: str, length: int, options: ReadOptions) -> Vector:
    """Numbers, if no cell below the first is a word. A first word is a header if it stands above numbers, or is
    one too many and never recurs."""
    texts, numbers = SpooledText(1, KEPT_BYTES), SpooledMatrix(1, np.float64, KEPT_BYTES)
    n_words, decimal = 0, options.decimal
    with closing(Lines(stream, name, options.encoding)) as lines:
        while block := lines.take(_BLOCK_CHARACTERS):
            block = ["" if line.startswith("# ") else line for line in block]
            records = split_records(block, lines.count - len(block) + 1, _NO_DELIMITER, name, more=lines)
            cells = records.columns(np.array([0]))
            decimal = decimal or decimal_mark(cells, _NO_DELIMITER, name)
            values, words = parse_numbers(cells, decimal)
            texts.append(cells)
            numbers.append(values[:, None])
            n_words += int(words.sum())
    size = numbers.height
    text, numeric = Column(texts, 0, size), Column(numbers, 0, size)
    if not n_words:
        return numeric
    starts_with_word = bool(np.isnan(numeric[:1])[0])
    if n_words == 1 and starts_with_word and size > 1:
        return _Tail(numeric)
    if size == length + 1 and starts_with_word:
        bands = numbers.bands(slice(1, size))
        if not any((text[band] == text[:1]).any() for band in bands):
            return _Tail(text)
    return text


def _only_values(table: Table) -> Vector | None:
    """Row labels aside, a single column; or else numbers alone, row by row."""
    texts = [column.values for place, column in enumerate(table.others) if place != table.labels]
    n_numeric = table.shape[1]
    if texts:
        swapped = table.labels is not None and _repeats(table.others[table.labels].values) and not _repeats(texts[0])
        return texts[0] if len(texts) == 1 and not n_numeric and not swapped else None
    if n_numeric > 1:
        return Flattened(table.stored(by_column=False).numbers)
    if n_numeric:
        return table.numeric_column(0)
    return table.others[0].values if table.others else None


def _repeats(column: Vector) -> bool:
    """Classes recur, and the names of rows do not."""
    head = next(blocks(column), np.empty(0))
    return len(np.unique(head)) < len(head)


@dataclass(frozen=True)
class _Names:
    """Labels as text, as those of a table's features are."""

    labels: Vector

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, span: slice, /) -> Array:
        return self.labels[span].astype(str)


@dataclass(frozen=True)
class _Tail:
    """All but the first value."""

    values: Vector

    def __len__(self) -> int:
        return len(self.values) - 1

    def __getitem__(self, span: slice, /) -> Array:
        start, stop, _ = span.indices(len(self))
        return self.values[start + 1 : stop + 1]
