"""An N-dimensional array as a matrix: its sample axes flatten into rows and the others into columns."""

import math
import operator
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from emstream.arrays import Array, Scratch
from emstream.errors import InputError
from emstream.options import ReadOptions, named
from emstream.sources.grid import Grid, box_shape, whole
from emstream.sources.layout import Axis, Box, Layout, boxes
from emstream.sources.source import Source, Storage
from emstream.text import listed, printable

_STRIP = 256  # columns transposed at a time, so that they stay in cache
_KINDS = {"c": "complex numbers", "M": "dates", "m": "durations", "V": "records", "O": "text or objects"}


class NoSamples(InputError):
    """An input has no rows. Among others that have some, it adds nothing."""


class DenseSource(Source):
    """A grid read as a C-order matrix. For an array-like, with `axes = unnamed_axes(array.shape)` or its own:

    DenseSource(ArrayGrid(array), arrange(axes, options), name="array", format="NumPy")
    """

    def __init__(self, grid: Grid, layout: Layout, *, name: str, format: str) -> None:
        self.grid = grid
        self._layout = layout
        self.name = name
        self.format = format
        self.dtype = readable_dtype(grid.dtype, name)
        self.shape = matrix_shape(layout, name)
        self._order = (*layout.sample_axes, *layout.feature_axes)
        self._places = tuple(self._order.index(axis) for axis in range(len(self._order)))
        self._in_order = self._order == tuple(sorted(self._order))
        self._sample_shape = tuple(axis.size for axis in layout.samples)
        self._feature_shape = layout.features.shape
        self._all_features = whole(self._feature_shape)
        self._plain = layout.sample_axes == (0,)
        self.storage = Storage(
            row_chunk=_flat_chunk(grid.shape, grid.chunks or grid.grain, layout.sample_axes),
            column_chunk=_flat_chunk(grid.shape, grid.chunks, layout.feature_axes),
            read_cost=grid.read_cost,
            description=grid.description,
        )

    @property
    def layout(self) -> Layout:
        return self._layout

    def read(self, rows: slice, columns: slice, scratch: Scratch) -> Array:
        shape = (rows.stop - rows.start, columns.stop - columns.start)
        if self._plain and shape[1] == self.shape[1] and shape[0]:
            return self._as_matrix(self.grid.read((rows, *self._all_features), scratch, "source.cells"), shape, scratch)
        pieces = list(self._pieces(rows, columns))
        if len(pieces) == 1:
            return self._as_matrix(self.grid.read(pieces[0][0], scratch, "source.cells"), shape, scratch)
        matrix = scratch.take("source.matrix", shape, self.dtype)
        for box, place in pieces:
            self._copy(self.grid.read(box, scratch, "source.cells"), matrix[place])
        return matrix

    def read_bytes(self, rows: int, columns: int) -> int:
        one_box = len(self._sample_shape) == 1 and (columns == self.shape[1] or len(self._feature_shape) == 1)
        as_stored = one_box and self._in_order and self.dtype == self.grid.dtype
        return self.grid.read_bytes(rows * columns) + (0 if as_stored else rows * columns * self.dtype.itemsize)

    def fingerprint(self) -> str:
        return self.grid.fingerprint()

    def as_grid(self) -> Grid | None:
        return self.grid if self._plain else None

    def grid_in_own_order(self) -> Grid:
        return self.grid

    def prefetch(self, rows: slice) -> None:
        for box, _ in self._pieces(rows, slice(0, self.shape[1])):
            self.grid.prefetch(box)

    def _pieces(self, rows: slice, columns: slice) -> Iterator[tuple[Box, Box]]:
        """Each stored box that the cells lie in, and its place in the result."""
        for sample_box, down in _placed(self._sample_shape, rows):
            for feature_box, across in _placed(self._feature_shape, columns):
                sides = sample_box + feature_box
                yield tuple(sides[place] for place in self._places), (down, across)

    def _as_matrix(self, cells: Array, shape: tuple[int, int], scratch: Scratch) -> Array:
        if self._in_order and cells.dtype == self.dtype and cells.flags.c_contiguous and cells.flags.aligned:
            return cells.reshape(shape)
        matrix = scratch.take("source.matrix", shape, self.dtype)
        self._copy(cells, matrix)
        return matrix

    def _copy(self, cells: Array, target: Array) -> None:
        ordered = cells.transpose(self._order)
        target = target.reshape(ordered.shape)  # splitting axes always gives a view
        width = ordered.shape[-1]
        transposing = ordered.strides[-1] > ordered.itemsize and ordered.size >= _STRIP**2
        step = _STRIP if transposing else max(1, width)
        with np.errstate(over="ignore"):  # a long double beyond float64 becomes infinite, and is reported as that
            for start in range(0, width, step):
                np.copyto(target[..., start : start + step], ordered[..., start : start + step], casting="unsafe")


def unnamed_axes(shape: Sequence[int]) -> tuple[Axis, ...]:
    """Axes that `arrange` will name after their roles."""
    return tuple(Axis("", int(size)) for size in shape)


def arrange(axes: Sequence[Axis], options: ReadOptions, default: tuple[int, ...] = (0,)) -> Layout:
    """The layout that the options ask for. `default` are the sample axes when they ask for none."""
    if not axes:
        raise InputError("The data is a single value, not an array. Give an array of samples by features.")
    if options.transpose and options.sample_axes is not None:
        raise InputError(
            f"{named('transpose')} and {named('sample_axes')} both choose the samples. Give only one of them."
        )
    samples = (len(axes) - 1,) if options.transpose else default
    if options.sample_axes is not None:
        asked = [options.sample_axes] if isinstance(options.sample_axes, str | int) else options.sample_axes
        samples = tuple(sorted(_axis_index(axis, axes) for axis in asked))
        if not samples or len(set(samples)) < len(samples):
            raise InputError(f"{named('sample_axes')} is {list(asked)}. Name at least one axis, and each only once.")
    return Layout(_named(axes, samples), samples)


def readable_dtype(stored: np.dtype[Any], name: str) -> np.dtype[Any]:
    """The native type in which stored numbers are handed over."""
    if problem := dtype_problem(stored):
        raise InputError(f"{name} {problem}. Choose or make an array of real numbers.")
    if stored.kind == "b":
        return np.dtype(np.uint8)
    return np.dtype(f"{stored.kind}{min(stored.itemsize, 8)}")


def dtype_problem(stored: np.dtype[Any]) -> str | None:
    if stored.kind in "biuf":
        return None
    kind = "c" if stored.names == ("real", "imag") else stored.kind
    return f"holds {_KINDS.get(kind, 'text')}, not real numbers"


def matrix_shape(layout: Layout, name: str) -> tuple[int, int]:
    shape = (layout.n_samples, layout.n_features)
    remedy = f"its shape is {layout.shape}. Give an array that holds data."
    if not layout.n_samples:
        raise NoSamples(f"{name} has no rows (samples): {remedy}")
    if not layout.n_features:
        raise InputError(f"{name} has no columns (features): {remedy}")
    return shape


def _axis_index(asked: int | str, axes: Sequence[Axis]) -> int:
    names = [axis.name for axis in axes]
    if asked and asked in names:
        return names.index(str(asked))
    try:
        return range(len(axes))[int(asked) if isinstance(asked, str) else operator.index(asked)]
    except (IndexError, TypeError, ValueError):
        choices = listed(f"{index} ({printable(name)})" if name else index for index, name in enumerate(names))
        raise InputError(
            f"{named('sample_axes')} names {asked!r}, but the array's axes are {choices}. Use those."
        ) from None


def _named(axes: Sequence[Axis], samples: tuple[int, ...]) -> tuple[Axis, ...]:
    """The axes, each with a name of its own."""
    by_name: dict[str, Axis] = {}
    for index, axis in enumerate(axes):
        role = "sample" if index in samples else "feature"
        peers = len(samples) if index in samples else len(axes) - len(samples)
        name = axis.name or (role if peers == 1 else f"{role}_{index}")
        while name in by_name:
            name += f"_{index}"
        by_name[name] = replace(axis, name=name)
    return tuple(by_name.values())


def _placed(shape: tuple[int, ...], span: slice) -> Iterator[tuple[Box, slice]]:
    start = 0
    for box in boxes(shape, span.start, span.stop):
        stop = start + math.prod(box_shape(box))
        yield box, slice(start, stop)
        start = stop


def _flat_chunk(shape: tuple[int, ...], chunks: tuple[int, ...] | None, axes: tuple[int, ...]) -> int:
    """The shortest step along these axes, flattened, whose multiples cut through no chunk."""
    sizes = [shape[axis] for axis in axes]
    for place, axis in enumerate(axes):
        chunk = min(chunks[axis], sizes[place]) if chunks else 1
        if chunk > 1:
            regular = math.prod(sizes[:place]) == 1 or sizes[place] % chunk == 0
            return (chunk if regular else sizes[place]) * math.prod(sizes[place + 1 :])
    return 1
