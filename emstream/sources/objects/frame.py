"""A pandas DataFrame: its numeric columns or its column of vectors, converted a block at a time."""

import numbers
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from emstream.arrays import Array, Scratch, Vector
from emstream.errors import InputError
from emstream.options import ReadOptions
from emstream.sources.annotations import Annotation, Metadata
from emstream.sources.dense import DenseSource, arrange
from emstream.sources.grid import Grid
from emstream.sources.layout import Axis, Box, Layout
from emstream.sources.notices import set_aside_notices
from emstream.sources.objects.checks import require_numbers
from emstream.sources.objects.label_values import as_coordinates, labelled_axis
from emstream.sources.objects.values import plain_values
from emstream.sources.objects.vector_grids import ArrowVectors, ConvertedGrid, PythonVectors, VectorGrid
from emstream.sources.vector_columns import choose_vectors, vector_notice

_NUMBER_KINDS = ("floating", "integer", "integer-na", "mixed-integer-float", "decimal", "boolean")
_NAME = "the DataFrame"


class FrameSource(DenseSource):
    def __init__(self, data: Any, options: ReadOptions) -> None:
        self._frame = frame = _with_numbers_unboxed(data.to_frame() if data.ndim == 1 else data)
        kinds = np.array([dtype.kind for dtype in frame.dtypes], str)
        require_numbers(frame.shape, np.dtype(complex if "c" in kinds else float))
        names = np.array([str(name) for name in frame.columns], object)
        used = np.isin(kinds, list("biuf"))
        found = {names[place]: vectors_in(frame.iloc[:, place], names[place]) for place in np.flatnonzero(~used)}
        lists = {name: grid for name, grid in found.items() if grid is not None}
        widths = {name: grid.width for name, grid in lists.items()}
        vectors = choose_vectors(widths, list(names[used]), options.array_name, _NAME)
        grid: Grid
        if vectors is not None:
            grid, used = lists[vectors], names == vectors
        elif used.any():
            grid = _FrameGrid(frame, np.flatnonzero(used))
        else:
            raise InputError("The DataFrame has no numeric columns. Convert them, for instance with pandas.to_numeric.")
        columns = pd.RangeIndex(grid.shape[1]) if vectors is not None else frame.columns
        layout = _layout(frame.index, columns if len(columns) == grid.shape[1] else columns[used], options)
        super().__init__(grid, replace(layout, name=vectors), name=_NAME, format="pandas")
        self._others = [int(place) for place in np.flatnonzero(~used) if names[place] not in lists]
        set_aside = set_aside_notices(list(names[~used]))
        self.notices = set_aside if vectors is None else (vector_notice(vectors), *set_aside)

    def companion(self, name: str) -> Vector | None:
        found = [place for place, column in enumerate(self._frame.columns) if str(column) == name]
        if len(found) > 1:
            raise InputError(f"The DataFrame has {len(found)} columns called {name!r}. Give each a name of its own.")
        if found:
            return plain_values(self._frame.iloc[:, found[0]])
        return plain_values(self._frame.index.get_level_values(name)) if name in self._frame.index.names else None

    def metadata(self) -> Metadata:
        frame, names = self._frame, [str(name) for name in self._frame.columns]
        typed = [labelled_axis(names[place], frame.iloc[:, place]) for place in self._others]
        others = [(axis.name, axis.labels, axis.attrs) for axis in typed if axis.labels is not None]
        return Metadata.of_table(others, self.layout.axes[0].name, names, has_index=True)


class _FrameGrid(ConvertedGrid):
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


def vectors_in(column: Any, name: str) -> VectorGrid | None:
    """The rows of a Series that holds a vector in each; None for any other."""
    if isinstance(column.dtype, pd.ArrowDtype):
        return ArrowVectors.of(column.array.__arrow_array__(), name, _NAME)
    return PythonVectors.of(column.to_numpy(), name, _NAME) if _is_boxed(column.dtype) else None


def _layout(rows: Any, columns: Any, options: ReadOptions) -> Layout:
    """The samples' labels keep their type and their levels. Those of features are matched as names."""
    indexes = (rows, columns)
    layout = arrange([_axis(index) for index in indexes], options)
    axes, coordinates = list(layout.axes), list[Annotation]()
    for place in layout.sample_axes:
        index, name = indexes[place], axes[place].name
        if isinstance(index, pd.MultiIndex):
            levels = [index.get_level_values(level) for level in range(index.nlevels)]
            coordinates += as_coordinates([labelled_axis(_name_of(level), level) for level in levels], name)
        elif axes[place].labels is not None:
            axes[place] = labelled_axis(name, index)
    return replace(layout, axes=tuple(axes), sample_coordinates=tuple(coordinates))


def _axis(index: Any) -> Axis:
    unlabelled = isinstance(index, pd.RangeIndex) and index.equals(pd.RangeIndex(len(index)))
    return Axis(_name_of(index), len(index), None if unlabelled else plain_values(index))


def _name_of(index: Any) -> str:
    return "" if index.name is None else str(index.name)


def _is_boxed(dtype: Any) -> bool:
    return isinstance(dtype, np.dtype) and dtype.kind == "O"


def _with_numbers_unboxed(frame: Any) -> Any:
    """A view of the frame in which columns of Python numbers are floats."""
    boxed = [place for place, dtype in enumerate(frame.dtypes) if _is_boxed(dtype)]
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
