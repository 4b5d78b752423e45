"""A table's column of vectors in memory, turned into rows of a matrix a block at a time."""

import hashlib
import numbers
from typing import Any

import numpy as np

from emstream.arrays import Array, Scratch
from emstream.errors import InputError
from emstream.sources.grid import Grid
from emstream.sources.layout import Box
from emstream.sources.read_costs import IN_MEMORY
from emstream.sources.vector_columns import uneven

_HASHED_CELLS = 2**20
_FIRST_ROWS = 16  # which tell whether a column's lists are of one length


class ConvertedGrid(Grid):
    """A matrix in memory whose blocks are converted as they are read."""

    read_cost = IN_MEMORY
    description = "in memory"

    def read_bytes(self, cells: int) -> int:
        return 3 * cells * self.dtype.itemsize

    def fingerprint(self) -> str:
        n_rows, width = self.shape
        hashed, step = hashlib.sha256(repr(self.shape).encode()), max(1, _HASHED_CELLS // width)
        for start in range(0, n_rows, step):
            hashed.update(
                self.read((slice(start, min(start + step, n_rows)), slice(0, width)), Scratch(), "").tobytes()
            )
        return hashed.hexdigest()


class VectorGrid(ConvertedGrid):
    """`first_sizes` are those of the first vectors that hold anything. A row without one is a row of gaps."""

    def __init__(self, n_rows: int, first_sizes: list[int], dtype: Any, column: str, table: str) -> None:
        self.shape = (n_rows, first_sizes[0] if first_sizes else 1)
        self.dtype = np.dtype(dtype)
        self.width = first_sizes[0] if len(set(first_sizes)) == 1 else None  # None if they differ
        self._column = column
        self._table = table


class ArrowVectors(VectorGrid):
    def __init__(self, lists: Any, column: str, table: str) -> None:
        from emstream.sources.tables import arrow_columns

        self._lists = lists
        sizes: list[int] = []
        for start in range(0, len(lists), _FIRST_ROWS):
            found = arrow_columns.vector_sizes(self._rows(start, start + _FIRST_ROWS))
            if sizes := found[found > 0].tolist():
                break
        dtype = arrow_columns.float_type([arrow_columns.cell_type(lists.type)])
        super().__init__(len(lists), sizes, dtype, column, table)

    @classmethod
    def of(cls, values: Any, column: str, table: str) -> "ArrowVectors | None":
        """None unless the chunked array holds lists of numbers."""
        from emstream.sources.tables.arrow_columns import cell_type

        return None if cell_type(values.type) is None else cls(values, column, table)

    def read(self, box: Box, scratch: Scratch, slot: str) -> Array:
        from emstream.sources.tables.arrow_columns import vector_rows

        lists = self._rows(box[0].start, box[0].stop)
        return vector_rows(lists, self.shape[1], self._table, self._column, box[0].start)[:, box[1]]

    def _rows(self, start: int, stop: int) -> Any:
        rows = self._lists[start:stop]
        return rows.chunk(0) if rows.num_chunks == 1 else rows.combine_chunks()


class PythonVectors(VectorGrid):
    def __init__(self, items: Array, first: list[Array], column: str, table: str) -> None:
        self._items = items
        is_single = all(vector.dtype in (np.float16, np.float32) for vector in first)
        sizes = [vector.size for vector in first]
        super().__init__(len(items), sizes, np.float32 if is_single else np.float64, column, table)

    @classmethod
    def of(cls, items: Array, column: str, table: str) -> "PythonVectors | None":
        """None unless the first objects are arrays or lists of numbers."""
        first: list[Array] = []
        for item in items:
            if _is_absent(item):
                continue
            if not isinstance(item, np.ndarray | list | tuple) or not _holds_numbers(item):
                return None
            first.append(_flat(item))
            if len(first) == _FIRST_ROWS:
                break
        return cls(items, first, column, table) if first else None

    def read(self, box: Box, scratch: Scratch, slot: str) -> Array:
        items, width = self._items[box[0]], self.shape[1]
        rows = scratch.take(slot, (len(items), width), self.dtype)
        for place, item in enumerate(items):
            rows[place] = np.nan if _is_absent(item) else self._checked(item, box[0].start + place)
        return rows[:, box[1]]

    def _checked(self, item: Any, row: int) -> Array:
        try:
            vector = _flat(item).astype(self.dtype, copy=False)
        except (TypeError, ValueError):
            raise InputError(
                f"{self._table}, row {row + 1:,}, column {self._column!r} is not a list of numbers. "
                "Correct it, or make it None for a row of gaps."
            ) from None
        if vector.size != self.shape[1]:
            raise uneven(self._table, row, self._column, self.shape[1])
        return vector


def _is_absent(item: Any) -> bool:
    if isinstance(item, np.ndarray | list | tuple):
        return not (item.size if isinstance(item, np.ndarray) else len(item))
    return item is None or type(item).__name__ == "NAType" or (isinstance(item, float) and item != item)


def _flat(item: Any) -> Array:
    """pandas holds a list of lists as an array of arrays."""
    if len(item) and isinstance(item[0], np.ndarray | list | tuple) and getattr(item, "dtype", object) == object:  # noqa: E721
        return np.concatenate([_flat(part) for part in item])
    return np.ravel(item)


def _holds_numbers(item: Any) -> bool:
    try:
        cells = _flat(item)
    except (TypeError, ValueError):
        return False
    return cells.dtype.kind in "biuf" or all(cell is None or isinstance(cell, numbers.Real) for cell in cells)
