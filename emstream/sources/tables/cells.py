"""Cells of text as Arrow arrays, and the numbers that they spell.

Arrow and NumPy exchange raw buffers here, because `pyarrow.array` and `to_numpy` import pandas wherever it is
installed, which costs a second and 50 MB.
"""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from emstream.arrays import Array

Cells: TypeAlias = Any  # a pyarrow.LargeStringArray

GAPS = ("", "na", "n/a", "n.a.", "nan", "-nan", "null", "none", "missing", "?", ".", "--", "<na>", "#n/a", "#na", r"\n")
_PADDING = " \t\r\n\0\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{ZERO WIDTH NO-BREAK SPACE}"
_GROUPING = " '\N{RIGHT SINGLE QUOTATION MARK}\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}"
_ESCAPED_FORMULA = re.compile(r"^'(?=[=+\-@\t\r])")


def text_cells(texts: Sequence[str]) -> Cells:
    encoded = [text.encode() for text in texts]
    offsets = np.cumsum([0, *map(len, encoded)], dtype=np.int64)
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(b"".join(encoded))]
    return pa.Array.from_buffers(pa.large_string(), len(encoded), buffers)


_GAP_CELLS = text_cells([*{spelling(gap) for gap in GAPS for spelling in (str, str.upper, str.title)}, "NaN"])


def as_numpy(array: Any, dtype: type[np.generic]) -> Array:
    """An Arrow array's values in this type, read-only. Nulls hold anything."""
    if not len(array):
        return np.empty(0, dtype)
    array = array.cast(pa.from_numpy_dtype(np.uint8 if dtype is np.bool_ else dtype), safe=False)
    return np.frombuffer(array.buffers()[1], dtype, array.offset + len(array))[array.offset :]


def pick(cells: Cells, places: Array) -> Cells:
    """The cells at these places, flattened."""
    flat = np.ascontiguousarray(places, np.int64).ravel()
    return cells.take(pa.Array.from_buffers(pa.int64(), flat.size, [None, pa.py_buffer(flat)]))


def trimmed(cells: Cells) -> Cells:
    return pc.utf8_trim(cells, characters=_PADDING)


def lengths(cells: Cells) -> Array:
    return as_numpy(pc.binary_length(cells), np.int64)


def matches(cells: Cells, pattern: str) -> Array:
    return as_numpy(pc.match_substring_regex(cells, pattern=f"^(?:{pattern})$"), np.bool_)


def as_label(text: str) -> str:
    """A name as its author meant it: accents composed, and no apostrophe guarding against a spreadsheet formula."""
    return unicodedata.normalize("NFC", _ESCAPED_FORMULA.sub("", text))


def number_pattern(decimal: str | None) -> str:
    """How a number is spelled. While the decimal mark is unknown (None), one with a comma is not a number."""
    mark, grouping = re.escape(decimal or "."), _grouping(decimal)
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{grouping}]\d{{3}})+"
    finite = rf"(?:(?:{whole})(?:{mark}\d*)?|{mark}\d+)(?:[eE][+-]?\d+|[dD][+-]\d+)?"
    return f"[+\N{MINUS SIGN}-]?(?:{finite}|(?i:inf|infinity|nan))"


def parse_numbers(cells: Cells, decimal: str | None) -> tuple[Array, Array]:
    """The cells' values, with NaN for a gap or a word, and which of them are words."""
    values, words = np.full(len(cells), np.nan), np.zeros(len(cells), bool)
    present = np.flatnonzero(~as_numpy(pc.is_in(cells, value_set=_GAP_CELLS), np.bool_))
    if present.size < len(cells):
        cells = pick(cells, present)
    if (plain := _plain_numbers(cells, decimal)) is not None:
        values[present] = plain
    else:
        numbers = matches(cells, number_pattern(decimal))
        values[present[numbers]] = as_numpy(_respelled(pick(cells, np.flatnonzero(numbers)), decimal), np.float64)
        words[present[~numbers]] = True
    return values, words


def _plain_numbers(cells: Cells, decimal: str | None) -> Array | None:
    """The quick way, when every cell is a number as a program would print it."""
    if decimal == ",":
        if pc.any(pc.match_substring(cells, pattern=".")).as_py():
            return None
        cells = pc.replace_substring(cells, pattern=",", replacement=".")
    try:
        return as_numpy(cells, np.float64)
    except pa.ArrowInvalid:
        return None


def _respelled(numbers: Cells, decimal: str | None) -> Cells:
    for pattern, replacement in ((f"[{_grouping(decimal)}]", ""), (",", "."), ("\N{MINUS SIGN}", "-"), ("[dD]", "e")):
        numbers = pc.replace_substring_regex(numbers, pattern=pattern, replacement=replacement)
    return numbers


def _grouping(decimal: str | None) -> str:
    """The characters that may separate thousands."""
    return _GROUPING + {".": ",", ",": ".", None: ""}[decimal]
