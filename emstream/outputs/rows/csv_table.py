"""A CSV table written a block of rows at a time.

Cells are formatted as one long column and then joined, so a wide table costs no more per cell than a narrow one.
Arrow arrays are built from buffers, because `pyarrow.array` imports pandas, which takes a second and much memory.
"""

import functools
import itertools
from collections.abc import Iterable
from dataclasses import replace
from typing import BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from emstream.arrays import Array
from emstream.outputs.containers.labels import row_labels, to_stored
from emstream.sources.layout import Axis, Features, Layout
from emstream.sources.times import as_iso, is_time

_CELLS_AT_ONCE = 1 << 17
_FORMULA = r"^([=+\-@\t\r])"  # what a spreadsheet would evaluate


class CsvTable:
    """One line per sample: its labels, if the input has any, and then its values."""

    def __init__(self, file: BinaryIO, name: str, features: Features, source: Layout) -> None:
        self._file, self._labels = file, row_labels([_dated(axis) for axis in source.samples])
        header = [*(axis.name for axis, _ in self._labels), *_column_names(name, features)]
        self._write_lines([np.array([header], object)])

    def write(self, start: int, rows: Array) -> None:
        rows = rows.reshape(len(rows), -1)
        labels = [vector[start : start + len(rows)][:, None] for _, vector in self._labels]
        step = max(1, _CELLS_AT_ONCE // max(1, rows.shape[1]))
        for first in range(0, len(rows), step):
            self._write_lines([part[first : first + step] for part in (*labels, rows)])

    def _write_lines(self, parts: list[Array]) -> None:
        """Write 2-D arrays side by side."""
        columns = [_joined(_cells(part.ravel()), len(part), ",") for part in parts if part.size]
        lines = pc.binary_join_element_wise(*columns, _scalar(",")) if columns else _text([""] * len(parts[0]))
        # Readers skip a blank line, which would shift the rows.
        lines = pc.if_else(pc.equal(lines, _scalar("")), _scalar('""'), lines)
        self._file.write(_joined(lines, 1, "\n")[0].as_buffer())
        self._file.write(b"\n")


def _dated(axis: Axis) -> Axis:
    """With times as dates, since a CSV file has no place for their units."""
    is_counted = axis.labels is not None and axis.labels[0:1].dtype.kind != "M"
    return replace(axis, labels=as_iso(axis)) if is_counted and is_time(axis) else axis


def _column_names(name: str, features: Features) -> list[str]:
    if not features.axes:
        return [name]
    return features.names or ["_".join(place) for place in itertools.product(*map(_places, features.axes))]


def _places(axis: Axis) -> list[str]:
    return [f"{axis.name}_{label}" for label in (range(axis.size) if axis.labels is None else axis.labels[:])]


def _joined(cells: pa.Array, n_groups: int, separator: str) -> pa.Array:
    offsets = np.arange(n_groups + 1, dtype=np.int32) * (len(cells) // n_groups)
    return pc.binary_join(pa.ListArray.from_arrays(_numbers(offsets), cells), _scalar(separator))


def _cells(values: Array) -> pa.Array:
    if values.dtype.kind in "biuf":
        return pc.cast(_numbers(to_stored(values)), pa.string()).fill_null(_scalar(""))
    if values.dtype.kind in "Mm":
        values = np.where(np.isnat(values), "", values.astype(str))
    text, quote = pc.replace_substring_regex(_text(to_stored(values)), _FORMULA, r"'\1"), _scalar('"')
    quoted = pc.binary_join_element_wise(quote, pc.replace_substring(text, '"', '""'), quote, _scalar(""))
    # Semicolons and tabs separate cells in some locales, where the rest of the label could start a formula.
    return pc.if_else(pc.match_substring_regex(text, r'[",;\t\r\n]'), quoted, text)


def _numbers(values: Array) -> pa.Array:
    """With NaN as null."""
    present = np.packbits(~np.isnan(values), bitorder="little")
    buffers = [pa.py_buffer(present), pa.py_buffer(np.ascontiguousarray(values))]
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), buffers)


def _text(items: Iterable[str]) -> pa.Array:
    encoded = [item.encode() for item in items]
    offsets = np.cumsum([0, *map(len, encoded)], dtype=np.int32)
    return pa.StringArray.from_buffers(len(encoded), pa.py_buffer(offsets), pa.py_buffer(b"".join(encoded)))


@functools.cache
def _scalar(text: str) -> pa.Scalar:
    return _text([text])[0]
