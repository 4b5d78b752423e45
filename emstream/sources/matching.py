"""Whether two sets of features are the same ones, and a source's columns picked to make them so."""

import math
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from emstream.arrays import Array, Matrix, Scratch, Vector, is_sparse
from emstream.errors import InputError
from emstream.options import named
from emstream.sources.grid import digest
from emstream.sources.layout import Axis, Features, Layout
from emstream.sources.source import Source, fingerprint_of
from emstream.sources.times import clock_of, in_units_of
from emstream.text import counted, listed


def match_columns(source: Source, features: Features) -> Source:
    """The source with the columns of a model that has these features, in the model's order."""
    found = source.layout.features
    names, wanted = found.names, features.names
    if names is not None and wanted is not None:
        return source if names == wanted else _by_name(source, names, wanted)
    if source.shape[1] != (width := math.prod(features.shape)):
        raise InputError(
            f"{source.name} has {counted(source.shape[1], 'feature')}, but the model has {width:,}. "
            "Check that this is the right data; "
            f"{named('transpose')}, {named('sample_axes')} and {named('dataset')} choose how it is read."
        )
    if problem := disagreement(found, features):
        raise InputError(
            f"{source.name} does not match the model: {problem}. "
            f"Put the data on the model's grid and in its order, or check {named('sample_axes')}."
        )
    return source


def without_columns(source: Source, names: Iterable[str]) -> Source:
    """The source without the features of these names, which remain its companions."""
    unwanted, present = set(names), source.layout.features.names or []
    dropped = [name for name in present if name in unwanted]
    if not dropped:
        return source
    if len(dropped) == len(present):
        raise InputError(f"{source.name} has no numeric columns besides {listed(map(repr, dropped))}. Add features.")
    kept = np.flatnonzero([name not in unwanted for name in present])
    return _Picked(source, kept, (f"Left {listed(map(repr, dropped))} out of the features, as weights or labels.",))


def disagreement(found: Features, expected: Features) -> str | None:
    """How features of one width differ, as a clause. What only one side says of them is no difference."""
    ours, theirs = ([axis for axis in each.axes if axis.size > 1 or len(each.axes) == 1] for each in (found, expected))
    if len(ours) != len(theirs) and min(len(ours), len(theirs)) < 2:
        return None
    if [axis.size for axis in ours] != [axis.size for axis in theirs]:
        return f"its features have the shape {_shape(found)} instead of {_shape(expected)}"
    names, expected_names = [axis.name for axis in ours], [axis.name for axis in theirs]
    if names != expected_names and sorted(names) == sorted(expected_names):
        return f"its feature axes are in the order {listed(names)} instead of {listed(expected_names)}"
    for axis, other in zip(ours, theirs, strict=True):
        if problem := axis_difference(axis, other):
            return f"its axis {axis.name!r} {problem}"
    others = {coordinate.name: coordinate.values for coordinate in expected.coordinates}
    for coordinate in found.coordinates:
        if coordinate.name in others and (problem := _label_difference(coordinate.values, others[coordinate.name])):
            return f"its coordinate {coordinate.name!r} {problem}"
    return None


def axis_difference(found: Axis, expected: Axis) -> str | None:
    if found.labels is None or expected.labels is None:
        return None
    if clock_of(found.attrs) and clock_of(expected.attrs) and (times := in_units_of(found, expected.attrs)) is not None:
        difference = _label_difference(times[:], expected.labels[:])
        return difference and f"{difference}, in {expected.attrs['units']}"
    return _label_difference(found.labels[:], expected.labels[:])


def _label_difference(found: Array, expected: Array) -> str | None:
    """The first difference, as a predicate. Names cannot be compared with numbers, so they do not differ from them."""
    found, expected = np.ravel(found), np.ravel(expected)
    if _family(found) != _family(expected):
        return None
    if found.size != expected.size:
        return f"has {counted(found.size, 'value')} instead of {expected.size:,}"
    same = _same(found, expected)
    if same.all():
        return None
    if _same(found[::-1], expected).all():
        return "runs in the opposite direction"
    place = int(same.argmin())
    return f"has {str(found[place])!r} instead of {str(expected[place])!r} at position {place:,}"


def _family(labels: Array) -> str:
    return "number" if labels.dtype.kind in "biuf" else "text" if labels.dtype.kind in "OUT" else labels.dtype.kind


def _same(found: Array, expected: Array) -> Array:
    """Equal, or for fractions within a hundredth of a step, as after a change of precision."""
    same: Array = (found == expected) | ((found != found) & (expected != expected))
    if "f" in (found.dtype.kind, expected.dtype.kind) and (finite := expected[np.isfinite(expected)]).size:
        step = (float(finite.max()) - float(finite.min())) / finite.size
        rounding = max(float(np.finfo(labels.dtype).eps) for labels in (found, expected) if labels.dtype.kind == "f")
        same |= np.isclose(found, expected, rtol=rounding, atol=step / 100)
    return same


def _shape(features: Features) -> str:
    return " x ".join(f"{axis.size} ({axis.name})" for axis in features.axes)


def _by_name(source: Source, names: list[str], wanted: list[str]) -> Source:
    """A name with no exact match may differ in case, in padding or in how its accents are stored."""
    exact, loose = defaultdict(list), defaultdict(list)
    taken = set(wanted)
    for place, name in enumerate(names):
        exact[name].append(place)
        if name not in taken:
            loose[_loosely(name)].append(place)
    places = {name: exact.get(name) or loose[_loosely(name)] for name in wanted}
    if missing := [name for name in wanted if not places[name]]:
        raise InputError(
            f"{source.name} lacks {counted(len(missing), 'column')} of the model's: {listed(map(repr, missing))}. "
            f"Its numeric columns are {listed(map(repr, names))}. "
            f"Add or rename them, or check {named('transpose')}, {named('header')} "
            f"and {named('row_labels')}."
        )
    uses = Counter(places[name][0] for name in wanted)
    if unclear := [name for name, found in places.items() if len(found) > 1 or uses[found[0]] > 1]:
        raise InputError(
            f"The columns of {source.name} cannot be matched with the model's, because more than one is called "
            f"{listed(map(repr, unclear))}. Rename them, or give exactly the model's columns in the model's order."
        )
    extra = [name for place, name in enumerate(names) if place not in uses]
    notice = f"Ignored {counted(len(extra), 'column')} that the model does not have: {listed(map(repr, extra))}."
    picked = np.array([places[name][0] for name in wanted])
    return _Picked(source, picked, (notice if extra else "Matched the columns with the model's by name.",))


def _loosely(name: str) -> str:
    return unicodedata.normalize("NFC", name).strip().casefold()


class _Picked(Source):
    """Some columns of a source with one feature axis, in any order."""

    def __init__(self, source: Source, columns: Array, notices: tuple[str, ...]) -> None:
        self._source: Source = source._source if isinstance(source, _Picked) else source
        self._columns: Array = source._columns[columns] if isinstance(source, _Picked) else columns
        self.name, self.paths, self.format, self.dtype = source.name, source.paths, source.format, source.dtype
        self.shape = (source.shape[0], len(columns))
        self.storage = replace(source.storage, column_chunk=len(columns))
        self.notices = (*source.notices, *notices)

    @property
    def layout(self) -> Layout:
        layout = self._source.layout
        axes = tuple(self._axis(axis) if i in layout.feature_axes else axis for i, axis in enumerate(layout.axes))
        coordinates = tuple(replace(each, values=each.values[self._columns]) for each in layout.coordinates)
        return replace(layout, axes=axes, coordinates=coordinates)

    def _axis(self, axis: Axis) -> Axis:
        assert axis.labels is not None
        return replace(axis, size=len(self._columns), labels=axis.labels[:][self._columns])

    def read(self, rows: slice, columns: slice, scratch: Scratch) -> Matrix:
        wanted = self._columns[columns]
        first, last = (int(wanted.min()), int(wanted.max())) if wanted.size else (0, 0)
        cells = self._source.read(rows, slice(first, last + 1), scratch)
        if is_sparse(cells):
            return cells[:, wanted - first].sorted_indices()
        picked = scratch.take("picked.cells", (len(cells), len(wanted)), self.dtype)
        return np.take(cells, wanted - first, axis=1, out=picked, mode="clip")

    def read_bytes(self, rows: int, columns: int) -> int:
        whole_rows = self._source.read_bytes(rows, self._source.shape[1])
        return 2 * whole_rows if self.storage.sparse else whole_rows + rows * columns * self.dtype.itemsize

    def fingerprint(self) -> str:
        return digest(fingerprint_of(self._source), self._columns.tobytes())

    def companion(self, name: str) -> Vector | None:
        return self._source.companion(name)

    def prefetch(self, rows: slice) -> None:
        self._source.prefetch(rows)

    def close(self) -> None:
        self._source.close()
