"""The dimensions and coordinates that the arrays of a per-sample output share."""

from collections.abc import Sequence

from emstream.outputs.containers.interface import Attrs, Dimensions, GroupWriter
from emstream.outputs.containers.labels import Names, put_axis, put_coordinate, put_labels, row_labels
from emstream.sources.layout import Axis, Coordinate, Layout


class RowAxes:
    """Stores each axis and coordinate once, under a safe name, however many arrays lie along it."""

    def __init__(self, group: GroupWriter, source: Layout, array_names: Sequence[str]) -> None:
        self._group, self._source, self._names = group, source, Names(array_names)
        self._dimensions: dict[Axis, list[str]] = {}
        self._coordinates: dict[Coordinate, str] = {}
        self._flat: tuple[str, list[str]] | None = None

    def store(self, layout: Layout) -> tuple[Dimensions, Attrs]:
        """The dimensions of an array with this layout, and the attribute that names its other coordinates."""
        flattened = layout is not self._source and len(self._source.samples) != 1
        dimensions: list[str] = []
        coordinates: list[str] = []
        for index, axis in enumerate(layout.axes):
            if flattened and index == 0:
                dimension, labels = self._flat = self._flat or self._store_flattened_samples()
                coordinates += labels
            else:
                dimension = self._dimension(axis, dimensions)
            dimensions.append(dimension)
        features = [dimensions[index] for index in layout.feature_axes]
        for coordinate in layout.coordinates:
            if coordinate not in self._coordinates:
                name = self._coordinates[coordinate] = self._names.take(coordinate.name)
                put_coordinate(self._group, name, coordinate, layout.features.axes, features)
            coordinates.append(self._coordinates[coordinate])
        links = {"coordinates": " ".join(coordinates)} if coordinates else {}
        return dict(zip(dimensions, layout.shape, strict=True)), links

    def _dimension(self, axis: Axis, in_use: Sequence[str]) -> str:
        """An axis that an array has twice needs two dimensions."""
        known = self._dimensions.setdefault(axis, [])
        if set(known) <= set(in_use):
            known.append(self._names.take(axis.name))
            put_axis(self._group, axis, known[-1])
        return next(name for name in known if name not in in_use)

    def _store_flattened_samples(self) -> tuple[str, list[str]]:
        dimension, names = self._names.take("sample"), []
        for axis, labels in row_labels(self._source.samples):
            names.append(self._names.take(axis.name))
            put_labels(self._group, names[-1], dimension, labels, axis.attrs)
        return dimension, names
