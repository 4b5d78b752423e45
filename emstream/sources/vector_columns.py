"""Which columns of a table are the data, when some hold a vector, such as an embedding, in each row."""

from collections.abc import Mapping, Sequence
from typing import Any

from emstream.errors import InputError
from emstream.options import named
from emstream.sources.libraries import is_instance
from emstream.text import counted, listed

EVERY_NUMBER = "*"  # as `dataset`: the columns of single numbers, whatever else there is


def as_table(data: Any) -> Any:
    """A lone column of vectors as a table of that column. Anything else is returned as it is."""
    if is_instance(data, "pandas", "Series"):
        from emstream.sources.objects.frame import vectors_in

        return data if vectors_in(data, "") is None else data.to_frame()
    if is_instance(data, "polars", "Series"):
        return data.to_frame(data.name or "data") if data.dtype.is_nested() else data
    if is_instance(data, "pyarrow", "Array", "ChunkedArray"):
        import pyarrow as pa

        from emstream.sources.tables.arrow_columns import cell_type

        return data if cell_type(data.type) is None else pa.table({"data": data})
    return data


def choose_vectors(
    widths: Mapping[str, int | None], numeric: Sequence[str], dataset: str | None, table: str
) -> str | None:
    """The column of vectors that is the data, or None for the `numeric` columns.

    `widths` has each column of lists of numbers, with None for one whose lists differ in length.
    """
    if dataset == EVERY_NUMBER:
        return None
    if dataset is not None:
        if dataset not in widths:
            choices = f"Choose one of {listed(map(repr, widths))}" if widths else "It has none, so drop the option"
            raise InputError(f"In {table}, {named('dataset')} names a column of lists of numbers. {choices}.")
        return dataset
    even = {name: width for name, width in widths.items() if width is not None}
    if not even:  # a lone column of uneven lists is read, to name the row that is at fault
        return next(iter(widths)) if len(widths) == 1 and not numeric else None
    name, width = next(iter(even.items()))
    if len(even) == 1 and width > len(numeric):
        return name
    found = listed(f"{name!r} ({counted(width, 'value')})" for name, width in even.items())
    beside = f", beside {counted(len(numeric), 'numeric column')}" if numeric else ""
    others = f", or the numeric columns with {named('dataset', EVERY_NUMBER)}" if numeric else ""
    raise InputError(f"{table} has vectors in {found}{beside}. Choose with {named('dataset', name)}{others}.")


def vector_notice(column: str) -> str:
    return f"Took the lists in column {column!r} as the rows."


def uneven(table: str, row: int, column: str, width: int) -> InputError:
    """`row` counts from 0."""
    return InputError(
        f"{table}, row {row + 1:,}, column {column!r}: the list does not have {width:,} values as the first does. "
        "Make all lists the same length."
    )
