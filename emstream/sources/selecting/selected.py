"""A source with part of each axis, and the labels and companions that go with that part."""

from bisect import bisect_left
from dataclasses import dataclass, replace

import numpy as np

from emstream.arrays import Array, Matrix, Scratch, Vector
from emstream.sources.annotations import Annotation, Metadata
from emstream.sources.decoding.handle import Handle
from emstream.sources.dense import DenseSource
from emstream.sources.grid import Grid, digest
from emstream.sources.joined.stacked import JoinedSource
from emstream.sources.layout import Axis, Coordinate, Labelled, Layout, Origin, Positions
from emstream.sources.picked import PickedColumns
from emstream.sources.positions import (
    Followed,
    Taken,
    annotation_at,
    as_array,
    axis_at,
    coordinate_at,
    flat_positions,
    is_whole,
    span_of,
)
from emstream.sources.selecting.cells import PickedRows, SelectedGrid, gap_between_rows
from emstream.sources.source import Source, SourceView, fingerprint_of


@dataclass(frozen=True, eq=False)
class Selection:
    positions: tuple[Positions, ...]  # along each axis
    sample_axes: tuple[int, ...]  # among the same axes
    dropped: frozenset[int] = frozenset()  # axes of which one position is kept, and which become scalar coordinates
    outside: Array | None = None  # of each feature that is kept: whether it only fills out a curvilinear region's box

    @property
    def feature_axes(self) -> tuple[int, ...]:
        return tuple(axis for axis in range(len(self.positions)) if axis not in self.sample_axes)

    @property
    def kept_axes(self) -> list[int]:
        return [axis for axis in range(len(self.positions)) if axis not in self.dropped]

    @property
    def kept_sample_axes(self) -> tuple[int, ...]:
        return tuple(place for place, axis in enumerate(self.kept_axes) if axis in self.sample_axes)


class SelectedSource(SourceView):
    def __init__(self, viewed: Source, selection: Selection) -> None:
        super().__init__(viewed)
        self._selection = selection
        self._stored_shape = viewed.layout.shape
        self._layout: Handle[Layout] = Handle()
        keeps_roles = selection.sample_axes == viewed.layout.sample_axes
        by_feature = viewed.storage.by_feature and len(self._stored_shape) == 2 and keeps_roles
        has_grid = viewed.grid_in_own_order() is not None
        self._cells = self._from_grid() if has_grid and not by_feature else self._from_matrix()
        self._ascending_rows = _if_ascending(self._flat(selection.sample_axes)) if keeps_roles else None
        self.shape = self._cells.shape
        self.storage = self._cells.storage
        self.depth = max(self.depth, self._cells.depth + 1)
        self.dtype = self._cells.dtype
        if selection.outside is not None:
            self.dtype = np.result_type(self.dtype, np.float32)
            self.storage = replace(self.storage, by_feature=False)

    @property
    def layout(self) -> Layout:
        return self._layout.get(lambda: _selected_layout(self.viewed.layout, self._selection))

    def read(self, rows: slice, columns: slice, scratch: Scratch) -> Matrix:
        cells = self._cells.read(rows, columns, scratch)
        if self._selection.outside is None:
            return cells
        region = scratch.take(f"region.{self.depth}", cells.shape, self.dtype)
        region[...] = cells
        np.copyto(region, np.nan, where=self._selection.outside[columns])
        return region

    def read_transposed(self, columns: slice, scratch: Scratch) -> Matrix | None:
        return self._cells.read_transposed(columns, scratch) if self.storage.by_feature else None

    def read_bytes(self, rows: int, columns: int) -> int:
        region = 0 if self._selection.outside is None else rows * columns * self.dtype.itemsize
        return self._cells.read_bytes(rows, columns) + region

    def fingerprint(self) -> str:
        selection = self._selection
        if isinstance(self.viewed, JoinedSource):  # a file outside the period may well be growing
            stored = self.viewed.fingerprint_of_rows(self._flat(selection.sample_axes))
        else:
            stored = fingerprint_of(self.viewed)
        positions = [along if isinstance(along, range) else along.tobytes() for along in selection.positions]
        outside = None if selection.outside is None else selection.outside.tobytes()
        return digest(stored, positions, selection.sample_axes, outside)

    def companion(self, name: str) -> Vector | None:
        vector, origin = self.viewed.companion(name), self.layout.sample_origin
        if vector is None or origin is None or not _lies_along(vector, origin):
            return vector
        return Followed(Taken.of(vector, [axis.size for axis in origin.axes], origin.positions), vector)

    def metadata(self) -> Metadata:
        metadata, own = self.viewed.metadata(), self.viewed.layout
        annotations = (_selected_annotation(each, own, self._selection) for each in metadata.annotations)
        return replace(metadata, annotations=tuple(annotations))

    def as_grid(self) -> Grid | None:
        return self._cells.as_grid() if self._selection.outside is None else None

    def grid_in_own_order(self) -> Grid | None:
        return self._cells.grid_in_own_order() if self._selection.outside is None else None

    def packed_calls(self, columns: slice, scratch: Scratch) -> Array | None:
        selection = self._selection
        if not self.genotypes or not is_whole(self._flat(selection.sample_axes), self.viewed.shape[0]):
            return None
        wanted = as_array(self._flat(selection.feature_axes)[columns])
        span = span_of(wanted)
        packed = self.viewed.packed_calls(span, scratch) if span.stop - span.start <= 4 * len(wanted) else None
        return None if packed is None else packed[wanted - span.start]

    def chunk_at(self, row: int) -> slice:
        rows = self._ascending_rows
        if rows is None:
            return super().chunk_at(row)
        stored = self.viewed.chunk_at(int(rows[row]))
        return slice(bisect_left(rows, stored.start), bisect_left(rows, stored.stop))

    def prefetch(self, rows: slice) -> None:
        self._cells.prefetch(rows)

    def _from_grid(self) -> Source:
        grid = SelectedGrid(self.viewed, self._selection.positions, self._selection.dropped)
        bare = Layout(tuple(Axis("", size) for size in grid.shape), self._selection.kept_sample_axes)
        return DenseSource(grid, bare, name=self.name, format=self.format)

    def _from_matrix(self) -> Source:
        cells = self.viewed
        rows, columns = self._flat(self._selection.sample_axes), self._flat(self._selection.feature_axes)
        if not is_whole(columns, cells.shape[1]):
            cells = PickedColumns(cells, as_array(columns))
        if not is_whole(rows, cells.shape[0]):
            gap = gap_between_rows(self.viewed)
            if isinstance(self.viewed, JoinedSource):
                gap = min(gap, self.viewed.shortest_part)
            cells = PickedRows(cells, rows, gap)
        return cells

    def _flat(self, axes: tuple[int, ...]) -> Positions:
        shape = [self._stored_shape[axis] for axis in axes]
        return flat_positions(shape, [self._selection.positions[axis] for axis in axes])


def _if_ascending(positions: Positions) -> Positions | None:
    ascends = positions.step > 0 if isinstance(positions, range) else (np.diff(positions) > 0).all()
    return positions if ascends else None


def _lies_along(vector: Vector, origin: Origin) -> bool:
    """Whether a companion has one value for each of the samples, in their order."""
    if len(vector) != np.prod([axis.size for axis in origin.axes]):
        return False
    if not isinstance(vector, Labelled) or len(vector.axes) == len(origin.axes) == 1:
        return True
    return [axis.name for axis in vector.axes] == [axis.name for axis in origin.axes]


def _selected_layout(layout: Layout, selection: Selection) -> Layout:
    axes = list(map(axis_at, layout.axes, selection.positions))
    changed = _changed_axes(layout, selection)
    gone = {layout.axes[axis].name for axis in selection.dropped}
    sample_names = {layout.axes[axis].name for axis in selection.sample_axes} - gone
    coordinates = [_without_axes(coordinate_at(each, changed), gone) for each in layout.coordinates]
    annotations = [_selected_annotation(each, layout, selection) for each in layout.sample_coordinates]
    points = [_as_scalar(axes[axis]) for axis in sorted(selection.dropped) if axes[axis].labels is not None]
    points += [
        Coordinate(each.name, (), each.values[0:1].reshape(()), each.attrs) for each in annotations if not each.axes
    ]
    points += [each for each in coordinates if not each.axes]
    # Coordinates of an axis that has become the samples' go with it.
    moved = [each for each in coordinates if each.axes and sample_names.issuperset(each.axes)]
    annotations += [
        Annotation(each.name, each.axes, each.values.shape, each.values.ravel(), each.attrs) for each in moved
    ]
    return replace(
        layout,
        axes=tuple(axes[axis] for axis in selection.kept_axes),
        sample_axes=selection.kept_sample_axes,
        coordinates=tuple(each for each in coordinates if each.axes and sample_names.isdisjoint(each.axes)),
        scalars=(*layout.scalars, *points),
        sample_coordinates=tuple(each for each in annotations if each.axes),
        sample_origin=_origin(layout, selection, selection.sample_axes) or layout.sample_origin,
        feature_origin=_origin(layout, selection, selection.feature_axes) or layout.feature_origin,
    )


def _changed_axes(layout: Layout, selection: Selection) -> dict[str, Positions]:
    pairs = zip(layout.axes, selection.positions, strict=True)
    return {axis.name: along for axis, along in pairs if not is_whole(along, axis.size)}


def _origin(layout: Layout, selection: Selection, axes: tuple[int, ...]) -> Origin | None:
    if all(is_whole(selection.positions[axis], layout.axes[axis].size) for axis in axes):
        return None
    return Origin(tuple(layout.axes[axis] for axis in axes), tuple(selection.positions[axis] for axis in axes))


def _as_scalar(axis: Axis) -> Coordinate:
    assert axis.labels is not None
    return Coordinate(axis.name, (), axis.labels[0:1].reshape(()), axis.attrs)


def _without_axes(coordinate: Coordinate, gone: set[str]) -> Coordinate:
    places = tuple(place for place, name in enumerate(coordinate.axes) if name in gone)
    axes = tuple(name for name in coordinate.axes if name not in gone)
    return replace(coordinate, axes=axes, values=coordinate.values.squeeze(places))


def _selected_annotation(annotation: Annotation, layout: Layout, selection: Selection) -> Annotation:
    annotation = annotation_at(annotation, _changed_axes(layout, selection))
    gone = {layout.axes[axis].name for axis in selection.dropped}
    sizes = [(name, size) for name, size in zip(annotation.axes, annotation.shape, strict=True) if name not in gone]
    return replace(annotation, axes=tuple(name for name, _ in sizes), shape=tuple(size for _, size in sizes))
