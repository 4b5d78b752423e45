"""A pandas DataFrame: its numeric columns, converted a block at a time."""

import hashlib
import numbers
from typing import Any

import numpy as np
import pandas as pd

from emstream.arrays import Array, Scratch, Vector
from emstream.errors import InputError
from emstream.options import ReadOptions
from emstream.sources.dense import DenseSource, arrange
from emstream.sources.grid import Grid
from emstream.sources.layout import Axis, Box
from emstream.sources.notices import set_aside_notices
from emstream.sources.objects.checks import require_numbers
from emstream.sources.objects.values import plain_values
from emstream.sources.read_costs import IN_MEMORY

_NUMBER_KINDS = ("floating", "integer", "integer-na", "mixed-integer-float", "decimal", "boolean")
_HASHED_CELLS = 2**20


class FrameSource(DenseSource):
    def __init__(self, data: Any, options: ReadOptions) -> None:
        self._frame = frame = _with_numbers_unboxed(data.to_frame() if data.ndim == 1 else data)
        kinds = np.array([dtype.kind for dtype in frame.dtypes], str)
        require_numbers(frame.shape, np.dtype(complex if "c" in kinds else float))
        numeric = np.isin(kinds, list("biuf"))
        if not numeric.any():
            raise InputError("The DataFrame has no numeric columns. Convert them, for instance with pandas.to_numeric.")
        axes = (_axis(frame.index), _axis(frame.columns if numeric.all() else frame.columns[numeric]))
        grid = _FrameGrid(frame, np.flatnonzero(numeric))
        super().__init__(grid, arrange(axes, options), name="the DataFrame", format="pandas")
        self.notices = set_aside_notices([str(name) for name in frame.columns[~numeric]])

    def companion(self, name: str) -> Vector | None:
        found = [place for place, column in enumerate(self._frame.columns) if str(column) == name]
        if len(found) > 1:
            raise InputError(f"The DataFrame has {len(found)} columns called {name!r}. Give each a name of its own.")
        if found:
            return plain_values(self._frame.iloc[:, found[0]])
        return plain_values(self._frame.index.get_level_values(name)) if name in self._frame.index.names else None


class _FrameGrid(Grid):
    read_cost, description = IN_MEMORY, "in memory"

    def __init__(self, frame: Any, columns: Array) -> None:
        self._frame, self._columns = frame, columns
        self.shape = (len(frame), len(columns))
        single = all(str(dtype).lower() in ("float16", "float32") for dtype in set(frame.dtypes.iloc[columns]))
        self.dtype = np.dtype(np.float32 if single else np.float64)

    def read(self, box: Box, scratch: Scratch, slot: str) -> Array:
        rows = self._frame.iloc[box[0]]
        cells = rows.iloc[:, box[1] if self.shape[1] == rows.shape[1] else self._columns[box[1]]]
        values: Array = cells.to_numpy(self.dtype, na_value=np.nan)
        return values

    def read_bytes(self, cells: int) -> int:
        return 3 * cells * self.dtype.itemsize

    def fingerprint(self) -> str:
        hashed, (n_rows, width) = hashlib.sha256(repr(self.shape).encode()), self.shape
        step = max(1, _HASHED_CELLS // width)
        for start in range(0, n_rows, step):
            hashed.update(self.read((slice(start, start + step), slice(0, width)), Scratch(), "").tobytes())
        return hashed.hexdigest()


def _axis(index: Any) -> Axis:
    unlabelled = isinstance(index, pd.RangeIndex) and index.equals(pd.RangeIndex(len(index)))
    return Axis("" if index.name is None else str(index.name), len(index), None if unlabelled else plain_values(index))


def _with_numbers_unboxed(frame: Any) -> Any:
    """A view of the frame in which columns of Python numbers are floats."""
    boxed = [place for place, dtype in enumerate(frame.dtypes) if pd.api.types.is_object_dtype(dtype)]
    if boxed:
        frame = frame.copy(deep=False)
    for place in boxed:
        column = frame.iloc[:, place]
        kind = pd.api.types.infer_dtype(column, skipna=True)
        if kind in _NUMBER_KINDS:
            frame.isetitem(place, np.where(column.notna(), column, np.nan).astype(np.float64))
        elif kind.startswith("mixed"):
            _refuse_strays(column.dropna())
    return frame


def _refuse_strays(column: Any) -> None:
    strays = column[[not isinstance(cell, numbers.Number) for cell in column]]
    if 0 < 2 * len(strays) <= len(column):
        raise InputError(
            f"In the DataFrame, row {strays.index[0]}, column {column.name!r}: {strays.iloc[0]!r} is not a number, "
            "but the column is numeric. Correct it, or make it NaN for a gap."
        )
