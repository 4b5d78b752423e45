"""Whether a table's first row names its columns although it holds numbers, and whether its first column names rows."""

import re

import numpy as np

from emstream.arrays import Array

_IDENTIFIER = re.compile(
    r"|unnamed: 0|id|index|row|row.?names?|name|sample|subject|.*[ _.]id|(sample|subject|patient|cell|row)id", re.I
)
_TIME = re.compile(r"time|timestamp|date|year|month|day|step|frame", re.IGNORECASE)
_SPECTRAL_AXIS = re.compile(r"(wave ?(length|number)|frequency|channel|band|m/z|unit)s?\b.*|nm|ppm|cm-1", re.IGNORECASE)
_ENOUGH_ROWS = 5  # to tell that one row is unlike the others
_LONG_RUN = 10  # so many values in random order are sorted once in two million rows


def names_rows(column_name: str) -> bool:
    """Whether a first column with this name identifies the rows, even if it holds numbers."""
    return _IDENTIFIER.fullmatch(column_name) is not None


def names_times(column_name: str) -> bool:
    return _TIME.fullmatch(column_name) is not None


def names_columns(row_label: str) -> bool:
    """Whether a row with this label says where along a spectrum each column lies."""
    return _SPECTRAL_AXIS.fullmatch(row_label) is not None


def dates_rows(column_name: str, column: Array) -> bool:
    """Whether a first column tells when each row was taken."""
    return names_times(column_name) and len(column) > 2 and bool((column[1:] > column[:-1]).all())


def counts_up(column: Array) -> bool:
    return bool(len(column) > 1 and _whole(column).all() and (column[1:] > column[:-1]).all())


def is_header(first: Array, rest: Array) -> bool | None:
    """Whether the numbers `first` are names, such as years or wavelengths, for the columns of `rest`; None if unsure.

    Such names are sorted. Two further signs that set them apart from the other rows settle it, and one leaves a doubt.
    """
    steps = np.diff(first)
    if not len(rest) or not first.size or not ((steps > 0).all() or (steps < 0).all()):
        return False
    enough, size = len(rest) >= _ENOUGH_ROWS, first.size
    distant = _distant(first, rest, enough)
    years = _whole(first).all() and ((first >= 1800) & (first <= 2100)).all()
    if years and (distant or (size > 1 and (np.abs(rest - 2000) < 500).mean() < 0.1)):
        return True
    even = size > 1 and _even(first) and _even(rest).mean() < 0.5
    long_run = size >= _LONG_RUN and _sorted(rest).mean() < 0.5
    only_whole = enough and _whole(first).all() and _whole(rest).mean() < 0.1
    if size < 3:
        as_pandas_names = only_whole and first.tolist() == [0, 1]
        return None if as_pandas_names else False
    signs = sum(map(bool, (even, long_run, distant, only_whole)))
    by_chance = even and (size < 4 or not enough)
    if signs > 1:
        return True
    return None if signs and not by_chance else False


def is_second_header(first: Array, rest: Array, names: list[str], odd_label: bool) -> bool | None:
    """Likewise below a header of `names`. A wrong guess would lose a sample, so more than sorted numbers must show it.

    `odd_label` says that the row's label is not of the form that all the others share.
    """
    if len(rest) < 2 or first.size < 2:
        return False
    enough = len(rest) >= _ENOUGH_ROWS
    verdict, distant = is_header(first, rest), _distant(first, rest, enough)
    only_whole = bool(np.ptp(first) and _whole(first).all() and _whole(rest).mean() < 0.1)
    tells_names_apart = 2 * len(set(names)) <= len(names) == len(set(zip(names, first.tolist(), strict=True)))
    if (verdict and (distant or odd_label)) or (tells_names_apart and (verdict or distant or only_whole)):
        return True
    return None if verdict or distant or (only_whole and (odd_label or first.size > 3)) else False


def _whole(values: Array) -> Array:
    return np.asarray(values == np.round(values))


def _sorted(rows: Array) -> Array:
    """Ties and gaps allowed."""
    steps = np.diff(rows)
    return ~np.asarray((steps > 0).any(-1) & (steps < 0).any(-1))


def _even(rows: Array) -> Array:
    steps = np.diff(rows)
    return np.asarray(np.isclose(steps, steps[..., :1], atol=0).all(-1))


def _distant(first: Array, rest: Array, enough: bool) -> bool:
    """Whether every value lies well outside its column's range."""
    low, high = np.fmin.reduce(rest), np.fmax.reduce(rest)
    margin = 2 * (high - low) if enough else np.full(first.size, 10 * np.fmax.reduce(np.abs(rest), axis=None))
    return bool(margin.any() and not ((first >= low - margin) & (first <= high + margin)).any())
