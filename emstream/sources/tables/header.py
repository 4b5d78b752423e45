"""Whether a table's first row names its columns although it holds numbers, and whether its first column names rows."""

import re

import numpy as np

from emstream.arrays import Array

_IDENTIFIER = re.compile(
    r"|unnamed: 0|id|index|row|row.?names?|name|sample|subject|.*[ _.]id|(sample|subject|patient|cell|row)id", re.I
)
_TIME = re.compile(r"time|timestamp|date|year|month|day|step|frame", re.IGNORECASE)
_ENOUGH_ROWS = 5  # to tell that one row is unlike the others
_LONG_RUN = 8  # values in random order are sorted once in 20,000 rows


def names_rows(column_name: str) -> bool:
    """Whether a first column with this name identifies the rows, even if it holds numbers."""
    return _IDENTIFIER.fullmatch(column_name) is not None


def dates_rows(column_name: str, column: Array) -> bool:
    """Whether a first column tells when each row was taken."""
    return _TIME.fullmatch(column_name) is not None and len(column) > 2 and bool((column[1:] > column[:-1]).all())


def counts_up(column: Array) -> bool:
    return len(column) > 1 and _whole(column).all() and bool((np.diff(column) > 0).all())


def is_header(first: Array, rest: Array, hinted: bool) -> bool | None:
    """Whether the numbers `first` are names, such as years or wavelengths, for the columns of `rest`; None if unsure.

    `hinted` says that the row's other cells look like those of a header.
    """
    if not len(rest) or not first.size or not _sorted(first):
        return False
    ordered = _in_step(first) and 2 * np.count_nonzero(_in_step(rest)) < len(rest)
    years = _years(first) and 2 * np.count_nonzero(_years(rest)) < len(rest)
    enough = len(rest) >= _ENOUGH_ROWS
    distant = enough and _distant(first, rest)
    only_whole = enough and _whole(first).all() and _whole(rest).mean() < 0.1
    if hinted:
        return bool(ordered or years or distant or only_whole)
    if first.size > 1 and (years or (ordered and (distant or only_whole))):
        return True
    return None if (ordered and first.size > 3 and enough) or (distant and first.size > 2) else False


def _whole(values: Array) -> Array:
    whole: Array = values == np.round(values)
    return whole


def _sorted(rows: Array) -> Array:
    steps = np.diff(rows)
    result: Array = (steps > 0).all(-1) | (steps < 0).all(-1)
    return result


def _in_step(rows: Array) -> Array:
    """Sorted beyond chance: a long run, even steps, or 0, 1, 2 as pandas names columns."""
    size, steps = rows.shape[-1], np.diff(rows)
    even = np.isclose(steps, steps[..., :1]).all(-1) & (size > 2)
    result: Array = (_sorted(rows) & (even | (size >= _LONG_RUN))) | (rows == np.arange(size)).all(-1)
    return result


def _years(rows: Array) -> Array:
    result: Array = (_whole(rows) & (rows >= 1800) & (rows <= 2100)).all(-1) & _sorted(rows)
    return result


def _distant(first: Array, rest: Array) -> bool:
    """Whether every value lies well outside its column's range."""
    low, high = np.fmin.reduce(rest), np.fmax.reduce(rest)
    margin = 2 * (high - low)
    return not ((first >= low - margin) & (first <= high + margin)).any()
