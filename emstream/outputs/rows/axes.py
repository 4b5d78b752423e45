"""The dimensions and coordinates that the arrays of a per-sample output share."""

from collections.abc import Sequence

import numpy as np

from emstream.outputs.containers.interface import Attrs, Dimensions, GroupWriter
from emstream.outputs.containers.labels import Names, carried, put_vector
from emstream.outputs.rows.arrays import FieldArray
from emstream.outputs.rows.columns import axis_labels, coordinate_labels
from emstream.sources.annotations import Annotation, Metadata
from emstream.sources.layout import Axis, Coordinate, Layout
from emstream.sources.times import in_cf_units, is_time, with_bounds_in_cf_units

_Dimension = tuple[Axis, str]  # an axis, and the name under which it is stored


class RowAxes:
    """Stores each axis and coordinate once, under a safe name, however many arrays lie along it.

    With the metadata of the `original`, it stores that one's bounds and grid mappings too.
    """

    def __init__(
        self, group: GroupWriter, source: Layout, array_names: Sequence[str], original: Metadata | None = None
    ) -> None:
        self._group = group
        self._source = source
        self._original = original or Metadata()
        self._names = Names(array_names)
        self._dimensions: list[_Dimension] = []
        self._coordinates: list[tuple[Axis, tuple[str, ...], str]] = []  # each one's values, dimensions and name
        self._extra_dimensions: dict[tuple[str, int], str] = {}  # such as the two ends of an interval
        self._flat_dimension: str | None = None
        self._flat_coordinates: list[str] = []
        self._grid_mappings: dict[str, str] = {}

    def store(self, array: FieldArray) -> tuple[Dimensions, Attrs]:
        """The array's dimensions, and the attributes that name its other coordinates and its grid mapping."""
        layout = array.layout
        dimensions: list[_Dimension] = []
        for place, axis in enumerate(layout.axes):
            is_flat = array.flattened and place == 0
            dimensions.append((axis, self._flattened_samples() if is_flat else self._dimension(axis, dimensions)))
        samples = [dimensions[place] for place in layout.sample_axes]
        features = [dimensions[place] for place in layout.feature_axes]
        if array.flattened:
            coordinates = list(self._flat_coordinates)
        else:
            coordinates = [self._coordinate(each, samples) for each in self._source.sample_coordinates]
        coordinates += [self._coordinate(each, features) for each in (*layout.coordinates, *layout.scalars)]
        links = {"coordinates": " ".join(coordinates)} if coordinates else {}
        if array.field.like_input and (grid_mapping := self._grid_mapping(layout)):
            links["grid_mapping"] = grid_mapping
        return {name: axis.size for axis, name in dimensions}, links

    def _dimension(self, axis: Axis, in_use: Sequence[_Dimension]) -> str:
        """Variables on one grid share its dimensions, and an axis that an array has twice needs two."""
        taken = {name for _, name in in_use}
        for stored, name in self._dimensions:
            if name not in taken and _identical(stored, axis):
                return name
        name = self._take(axis.name)
        self._dimensions.append((axis, name))
        if axis.labels is not None:
            self._put(name, {name: axis.size}, axis)
        return name

    def _take(self, wanted: str) -> str:
        """A map's coordinate cannot have the name of the same labels along the flattened samples."""
        return self._names.take(f"{wanted}_map" if wanted in self._flat_coordinates else wanted)

    def _flattened_samples(self) -> str:
        if self._flat_dimension is None:
            self._flat_dimension = self._names.take("sample")
            for labels in (*axis_labels(self._source), *coordinate_labels(self._source)):
                name = self._names.take(labels.name)
                self._put_values(name, {self._flat_dimension: labels.size}, in_cf_units(labels), {})
                self._flat_coordinates.append(name)
        return self._flat_dimension

    def _coordinate(self, coordinate: Coordinate | Annotation, among: Sequence[_Dimension]) -> str:
        unused, over = list(among), {}
        for wanted in coordinate.axes:  # axes of one name are taken in turn
            axis, dimension = unused.pop([axis.name for axis, _ in unused].index(wanted))
            over[dimension] = axis.size
        values = np.ravel(coordinate.values) if isinstance(coordinate, Coordinate) else coordinate.values
        labels = Axis(coordinate.name, len(values), values, coordinate.attrs)
        for stored, dimensions, name in self._coordinates:
            if dimensions == tuple(over) and _identical(stored, labels):
                return name
        name = self._take(coordinate.name)
        self._coordinates.append((labels, tuple(over), name))
        self._put(name, over, labels)
        return name

    def _put(self, name: str, dimensions: Dimensions, labels: Axis) -> None:
        """An axis's labels or a coordinate, with its bounds if the original has them."""
        bounds = self._bounds_of(labels.name, tuple(dimensions.values()))
        if bounds is None:
            self._put_values(name, dimensions, in_cf_units(labels), {})
            return
        edges = Axis(bounds.name, len(bounds.values), bounds.values, bounds.attrs)
        link = "climatology" if "climatology" in labels.attrs else "bounds"
        if is_time(labels):
            labels, edges = with_bounds_in_cf_units(labels, edges)
        bounds_name = self._names.take(bounds.name)
        ends = self._extra_dimension(bounds.axes[-1], bounds.shape[-1])
        self._put_values(bounds_name, {**dimensions, ends: bounds.shape[-1]}, in_cf_units(edges), {})
        self._put_values(name, dimensions, in_cf_units(labels), {link: bounds_name})

    def _put_values(self, name: str, dimensions: Dimensions, labels: Axis, links: Attrs) -> None:
        if labels.labels is not None:
            put_vector(self._group, name, dimensions, labels.labels, {**carried(labels.attrs), **links})

    def _bounds_of(self, name: str, shape: tuple[int, ...]) -> Annotation | None:
        bounds = (each for each in self._original.annotations if each.role == "bounds" and each.describes == name)
        return next((each for each in bounds if each.shape[:-1] == shape), None)

    def _extra_dimension(self, name: str, size: int) -> str:
        if (name, size) not in self._extra_dimensions:
            self._extra_dimensions[name, size] = self._names.take(name)
        return self._extra_dimensions[name, size]

    def _grid_mapping(self, layout: Layout) -> str | None:
        """Stores the mappings. The attribute is one name, or in CF's long form 'NAME: x y OTHER: lat lon'."""
        mappings = [each for each in self._original.annotations if each.role == "grid_mapping"]
        for mapping in mappings:
            if mapping.name not in self._grid_mappings:
                self._grid_mappings[mapping.name] = self._stored_mapping(mapping, layout)
        named = str(layout.attrs.get("grid_mapping", ""))
        if ":" in named and mappings:
            return named
        if named in self._grid_mappings:
            return self._grid_mappings[named]
        return self._grid_mappings[mappings[0].name] if len(mappings) == 1 and not self._source.variables else None

    def _stored_mapping(self, mapping: Annotation, layout: Layout) -> str:
        for scalar in layout.scalars:  # rioxarray lists the mapping among the coordinates
            if scalar.name == mapping.name:
                return self._coordinate(scalar, [])
        name = self._names.take(mapping.name)
        self._put_values(name, {}, Axis(name, 1, mapping.values, mapping.attrs), {})
        return name


def _identical(axis: Axis, other: Axis) -> bool:
    if axis is other:
        return True
    if (axis.name, axis.size, str(axis.attrs.get("units"))) != (other.name, other.size, str(other.attrs.get("units"))):
        return False
    if axis.labels is None or other.labels is None or axis.labels is other.labels:
        return axis.labels is other.labels
    labels, other_labels = axis.labels[:], other.labels[:]
    return labels.dtype == other_labels.dtype and np.array_equal(labels, other_labels, labels.dtype.kind in "fMm")
