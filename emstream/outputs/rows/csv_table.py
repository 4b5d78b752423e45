"""A CSV table written a block of rows at a time.

Cells are formatted as one long column and then joined, so a wide table costs no more per cell than a narrow one.
"""

import functools
from typing import BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from emstream.arrays import Array
from emstream.outputs.containers.labels import to_stored
from emstream.outputs.rows import arrow
from emstream.outputs.rows.columns import as_column, as_text, axis_labels, column_names, coordinate_labels
from emstream.outputs.rows.fields import Field
from emstream.sources.layout import Axis, Layout
from emstream.sources.times import is_time

_CELLS_AT_ONCE = 1 << 17
_FORMULA = r"^([=+\-@\t\r])"  # what a spreadsheet would evaluate
_NEGATIVE_NUMBER = r"^-\d+(\.\d+)?([eE][-+]?\d+)?$"  # which it takes for a number


class CsvTable:
    """One line per sample: its labels, if the input has any, and then its values."""

    def __init__(self, file: BinaryIO, field: Field, source: Layout) -> None:
        self._file = file
        coordinates = coordinate_labels(source)
        if field.like_input:  # whoever reads the table again would take further numbers for features
            coordinates = [axis for axis in coordinates if not _is_numeric(axis)]
        self._labels = [as_column(axis) for axis in (*axis_labels(source), *coordinates)]
        header = [*(column.name for column in self._labels), *column_names(field.name, field.layout(source).features)]
        self._write_lines([np.array([header], object)])

    def write(self, start: int, rows: Array) -> None:
        rows = rows.reshape(len(rows), -1)
        labels = [column.values[start : start + len(rows)][:, None] for column in self._labels]
        step = max(1, _CELLS_AT_ONCE // max(1, rows.shape[1]))
        for first in range(0, len(rows), step):
            self._write_lines([part[first : first + step] for part in (*labels, rows)])

    def _write_lines(self, parts: list[Array]) -> None:
        """Write 2-D arrays side by side."""
        columns = [_joined(_cells(part.ravel()), len(part), ",") for part in parts if part.size]
        lines = pc.binary_join_element_wise(*columns, _scalar(",")) if columns else arrow.text([""] * len(parts[0]))
        # Readers skip a blank line, which would shift the rows.
        lines = pc.if_else(pc.equal(lines, _scalar("")), _scalar('""'), lines)
        self._file.write(_joined(lines, 1, "\n")[0].as_buffer())
        self._file.write(b"\n")


def _is_numeric(axis: Axis) -> bool:
    return axis.labels is not None and axis.labels[0:1].dtype.kind in "biuf" and not is_time(axis)


def _joined(cells: pa.Array, n_groups: int, separator: str) -> pa.Array:
    offsets = np.arange(n_groups + 1, dtype=np.int32) * (len(cells) // n_groups)
    return pc.binary_join(pa.ListArray.from_arrays(arrow.numbers(offsets), cells), _scalar(separator))


def _cells(values: Array) -> pa.Array:
    if values.dtype.kind in "biuf":
        return pc.cast(arrow.numbers(to_stored(values)), pa.string()).fill_null(_scalar(""))
    if values.dtype.kind in "Mm":
        return arrow.text(as_text(values))
    text = arrow.text(to_stored(values))
    guarded = pc.replace_substring_regex(text, _FORMULA, r"'\1")
    text = pc.if_else(pc.match_substring_regex(text, _NEGATIVE_NUMBER), text, guarded)
    quote = _scalar('"')
    quoted = pc.binary_join_element_wise(quote, pc.replace_substring(text, '"', '""'), quote, _scalar(""))
    # Semicolons and tabs separate cells in some locales, where the rest of the label could start a formula.
    return pc.if_else(pc.match_substring_regex(text, r'[",;\t\r\n]'), quoted, text)


@functools.cache
def _scalar(text: str) -> pa.Scalar:
    return arrow.text([text])[0]
