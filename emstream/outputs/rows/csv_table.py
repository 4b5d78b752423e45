"""A CSV table written a block of rows at a time.

Cells are formatted as one long column and then joined, so a wide table costs no more per cell than a narrow one.
"""

import functools
import itertools
from typing import BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from emstream.arrays import Array
from emstream.engine.blocks import split
from emstream.outputs.containers.labels import to_stored
from emstream.outputs.rows import arrow
from emstream.outputs.rows.columns import (
    as_column,
    as_text,
    axis_labels,
    column_names,
    coordinate_labels,
    original_order,
    other_columns,
    rows_at_once,
)
from emstream.outputs.rows.fields import Field
from emstream.sources.annotations import Metadata
from emstream.sources.layout import Axis, Layout
from emstream.sources.times import as_timedelta64, is_time

_CELLS_AT_ONCE = 1 << 17
_FORMULA = r"^([=+\-@\t\r])"  # what a spreadsheet would evaluate
_HARMLESS = r"^-\d+((\.\d+)?([eE][-+]?\d+)?| (day|hour|minute|(milli|micro|nano)?second)s)$"  # numbers, durations


class CsvTable:
    """One line per sample: its labels, if it has any, and its values among any other columns of the `original`."""

    def __init__(self, file: BinaryIO, field: Field, source: Layout, original: Metadata | None = None) -> None:
        self._file = file
        coordinates = [*coordinate_labels(source), *other_columns(source, original)]
        if field.like_input:  # whoever reads the table again would take further numbers for features
            coordinates = [axis for axis in coordinates if not _is_numeric(axis)]
        self._labels = [as_column(axis) for axis in (*axis_labels(source), *coordinates)]
        header = [*(column.name for column in self._labels), *column_names(field.name, field.layout(source).features)]
        order = original_order(header, original)
        self._runs = _runs(order, len(self._labels))
        self._step = rows_at_once((column.values for column in self._labels), _CELLS_AT_ONCE // max(1, len(header)))
        self._write_lines([np.array([header], object)[:, order]])

    def write(self, start: int, rows: Array) -> None:
        for part in split(slice(0, len(rows)), self._step):
            span = slice(start + part.start, start + part.stop)
            cells = rows[part].reshape(part.stop - part.start, -1)
            self._write_lines([self._label(run, span) if isinstance(run, int) else cells[:, run] for run in self._runs])

    def _label(self, place: int, span: slice) -> Array:
        labels = self._labels[place].values[span][:, None]
        return labels.astype(str) if labels.dtype == bool else labels

    def _write_lines(self, parts: list[Array]) -> None:
        """Write 2-D arrays side by side."""
        columns = [_joined(_cells(part.ravel()), len(part), ",") for part in parts if part.size]
        lines = pc.binary_join_element_wise(*columns, _scalar(",")) if columns else arrow.text([""] * len(parts[0]))
        # Readers skip a blank line, which would shift the rows.
        lines = pc.if_else(pc.equal(lines, _scalar("")), _scalar('""'), lines)
        self._file.write(_joined(lines, 1, "\n")[0].as_buffer())
        self._file.write(b"\n")


def _runs(order: list[int], n_labels: int) -> list[int | Array]:
    """The columns in this order: each label's place, and the places among the values of those that lie together."""
    runs: list[int | Array] = []
    for are_labels, run in itertools.groupby(order, lambda place: place < n_labels):
        places = list(run)
        runs += places if are_labels else [np.array(places) - n_labels]
    return runs or [np.array([], int)]


def _is_numeric(axis: Axis) -> bool:
    return (
        axis.labels is not None and axis.labels[0:1].dtype.kind in "iuf" and not (is_time(axis) or as_timedelta64(axis))
    )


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
    text = pc.if_else(pc.match_substring_regex(text, _HARMLESS), text, guarded)
    quote = _scalar('"')
    quoted = pc.binary_join_element_wise(quote, pc.replace_substring(text, '"', '""'), quote, _scalar(""))
    # Semicolons and tabs separate cells in some locales, where the rest of the label could start a formula.
    return pc.if_else(pc.match_substring_regex(text, r'[",;\t\r\n]'), quoted, text)


@functools.cache
def _scalar(text: str) -> pa.Scalar:
    return arrow.text([text])[0]
