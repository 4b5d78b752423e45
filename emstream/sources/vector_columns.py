"""Which columns of a table are the data, when some hold a vector, such as an embedding, in each row."""

from collections.abc import Mapping, Sequence

from emstream.errors import InputError
from emstream.options import named
from emstream.text import counted, listed

EVERY_NUMBER = "*"  # as `dataset`: the columns of single numbers, whatever else there is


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
