"""A whole array, such as one day's map, as a single sample."""

import os
from dataclasses import replace

import numpy as np

from emstream.arrays import Array, Matrix, Scratch
from emstream.errors import InputError
from emstream.options import ReadOptions, named
from emstream.sources.dense import DenseSource, arrange
from emstream.sources.grid import Grid, digest
from emstream.sources.layout import Axis, Box, Coordinate, Layout
from emstream.sources.matching import axis_difference
from emstream.sources.matching.labels import as_axis
from emstream.sources.roles import role_of
from emstream.sources.source import Source, SourceView, fingerprint_of
from emstream.sources.times import days, is_time

_GIVEN_NAMES = ("sample", "feature")  # of axes that have none of their own


def scalar_time(layout: Layout) -> Coordinate | None:
    """The time of an array that has no axis of times: the one at which it is valid, if it has several."""
    if any(axis.size > 1 and is_time(axis) for axis in layout.axes) or is_time(layout.samples[0]):
        return None
    times = [each for each in layout.scalars if is_time(as_axis(each))]
    times.sort(key=lambda each: (each.attrs.get("standard_name") != "time", each.name != "time"))
    return times[0] if times else None


def are_maps(first: Layout, second: Layout) -> bool:
    """Whether each is one map at its own time, rather than a set of samples that were taken at that time."""
    times = [scalar_time(layout) for layout in (first, second)]
    if times[0] is None or times[1] is None:
        return False
    leading, other = first.samples[0], second.samples[0]
    if (role := role_of(leading)) is not None:
        return role in ("latitude", "longitude", "space")
    differ = days(as_axis(times[0]))[0] != days(as_axis(times[1]))[0]
    return bool(differ) and leading.size == other.size and not axis_difference(leading, other)


def as_one_sample(source: Source, label: str | None = None) -> Source:
    """`label` names the sample if it has no time."""
    if source.shape[0] == 1 and source.layout.samples[0].labels is not None:
        return source
    if source.grid_in_own_order() is None:
        raise InputError(
            f"{source.name} is not a dense array, so it cannot be one sample. Drop {named('join', 'files')}."
        )
    return OneSample(source, label)


class OneSample(SourceView):
    def __init__(self, viewed: Source, label: str | None) -> None:
        super().__init__(viewed)
        self._label = label
        grid = _WithLeadingAxis(viewed)
        bare = Layout(tuple(Axis("", size) for size in grid.shape))
        self._cells = DenseSource(grid, bare, name=self.name, format=self.format)
        self.shape = self._cells.shape
        self.storage = replace(self._cells.storage, by_feature=False)

    @property
    def layout(self) -> Layout:
        own = self.viewed.layout
        time = scalar_time(own)
        if time is not None:
            sample = as_axis(time)
        elif self._label is not None:
            sample = Axis("file", 1, np.array([os.path.basename(self._label.rstrip("/"))]))
        else:
            sample = Axis("", 1)
        axes = [replace(axis, name="") if axis.name.startswith(_GIVEN_NAMES) else axis for axis in own.axes]
        axes = list(arrange([sample, *axes], ReadOptions()).axes)
        renamed = {old.name: new.name for old, new in zip(own.axes, axes[1:], strict=True)}
        moved = [
            Coordinate(each.name, each.axes, each.values[:].reshape(each.shape), each.attrs)
            for each in own.sample_coordinates
        ]
        coordinates = (
            replace(each, axes=tuple(renamed[name] for name in each.axes)) for each in (*own.coordinates, *moved)
        )
        return replace(
            own,
            axes=tuple(axes),
            sample_axes=(0,),
            coordinates=tuple(coordinates),
            scalars=tuple(each for each in own.scalars if each is not time),
            sample_coordinates=(),
        )

    def read(self, rows: slice, columns: slice, scratch: Scratch) -> Matrix:
        return self._cells.read(rows, columns, scratch)

    def read_bytes(self, rows: int, columns: int) -> int:
        return self._cells.read_bytes(rows, columns)

    def fingerprint(self) -> str:
        return digest(fingerprint_of(self.viewed), "one sample")

    def as_grid(self) -> Grid | None:
        return self._cells.as_grid()

    def prefetch(self, rows: slice) -> None:
        self._cells.prefetch(rows)


class _WithLeadingAxis(Grid):
    def __init__(self, source: Source) -> None:
        self._source = source
        stored = self._stored()
        self.shape = (1, *stored.shape)
        self.dtype = stored.dtype
        self.chunks = stored.chunks and (1, *stored.chunks)
        self.read_cost = stored.read_cost
        self.description = stored.description

    def read(self, box: Box, scratch: Scratch, slot: str) -> Array:
        return self._stored().read(box[1:], scratch, slot)[None]

    def read_bytes(self, cells: int) -> int:
        return self._stored().read_bytes(cells)

    def fingerprint(self) -> str:
        return fingerprint_of(self._source)

    def prefetch(self, box: Box) -> None:
        self._stored().prefetch(box[1:])

    def _stored(self) -> Grid:
        grid = self._source.grid_in_own_order()
        assert grid is not None
        return grid
