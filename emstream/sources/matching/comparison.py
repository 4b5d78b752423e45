"""The one comparison of features: they are the same only if everything that is known of both agrees."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from emstream.sources.layout import Axis, Coordinate, Features, Variable
from emstream.sources.matching.labels import as_axis, axis_difference
from emstream.sources.matching.units import units_differ
from emstream.sources.roles import counterpart, is_vertical, role_of
from emstream.text import counted, listed

# Scalar coordinates that say when or how the samples were made, and not what was measured.
_OF_THE_SAMPLES = {"step", "leadtime", "lead_time", "forecast_period", "expver", "year", "month", "day", "hour"}


class Mismatch(Exception):
    """Features are not the expected ones. Its text is a clause that says how; the caller adds whose they are."""

    def __init__(self, clause: str, remedy: str | None = None) -> None:
        super().__init__(clause)
        self.remedy = remedy


def disagreement(found: Features, expected: Features) -> str | None:
    """How the features differ, in their order too, as a clause. What only one side says of them is no difference."""
    if found.size != expected.size:
        return f"it has {counted(found.size, 'feature')} instead of {expected.size:,}"
    if found.variables and expected.variables:
        return _variables_difference(found, expected)
    if one_sided := _one_sided_variables(found, expected):
        return one_sided
    return meaning_difference(found, expected) or _grid_difference(found, expected)


def meaning_difference(found: Features, expected: Features) -> str | None:
    """How they differ in what no reordering changes: the quantity, its units, and where all of it was measured."""
    ours, theirs = found.quantity, expected.quantity
    if units_differ(ours.units, theirs.units):
        return f"its units are {ours.units!r} instead of {theirs.units!r}"
    if ours.standard_name and theirs.standard_name and ours.standard_name.lower() != theirs.standard_name.lower():
        return f"its standard_name is {ours.standard_name!r} instead of {theirs.standard_name!r}"
    expected_points = list(_points(expected))
    for point in _points(found):
        other = _same_point(point, expected_points)
        if other is not None and (difference := axis_difference(point, other)):
            return f"its coordinate {point.name!r} {difference}"
    return None


def coordinates_difference(found: Features, expected: Features, renamed: Mapping[str, str]) -> str | None:
    """`renamed` gives the expected name of each of the found axes."""
    for coordinate in found.coordinates:
        place = counterpart(coordinate.name, role_of(coordinate), expected.coordinates)
        if place is None or describes_samples(as_axis(coordinate)):
            continue
        other = expected.coordinates[place]
        axes = [renamed.get(name, name) for name in coordinate.axes]
        values = coordinate.values
        if sorted(axes) == sorted(other.axes) and len(set(axes)) == len(axes):
            values = values.transpose([axes.index(name) for name in other.axes])
        elif coordinate.name != other.name:
            continue
        if difference := axis_difference(as_axis(replace(coordinate, values=values)), as_axis(other)):
            return f"its coordinate {coordinate.name!r} {difference}"
    return None


def describes_samples(point: Axis) -> bool:
    """Whether a coordinate may differ between sets of the same features, as their time and ensemble member do."""
    if point.size != 1 or point.labels is None:
        return False
    names = {point.name.lower(), str(point.attrs.get("standard_name"))}
    is_time = point.labels[0:1].dtype.kind in "Mm"
    return is_time or role_of(point) in ("time", "member") or bool(names & _OF_THE_SAMPLES)


def long_axes(features: Features) -> list[Axis]:
    """Those that order the columns."""
    return [axis for axis in features.axes if axis.size > 1 or len(features.axes) == 1]


def paired_axes(found: list[Axis], expected: list[Axis]) -> list[int]:
    """The place among `found` of each expected axis: by name, by role, and the rest in their order."""
    places: list[int | None] = []
    for axis in expected:
        place = counterpart(axis.name, role_of(axis), found)
        places.append(None if place in places else place)
    if any(place is not None and found[place].name.startswith("feature_") for place in places):
        return list(range(len(found)))  # such names only number the axes of a bare array
    rest = iter(place for place in range(len(found)) if place not in places)
    return [next(rest) if place is None else place for place in places]


def paired_variables(found: Features, expected: Features) -> list[tuple[Variable, Variable]]:
    """By name, and the rest in their order, since a variable without a name is called after its file."""
    if len(found.variables) != len(expected.variables):
        raise Mismatch(f"it has the variables {_names(found)} instead of {_names(expected)}")
    by_name = {variable.name: variable for variable in found.variables}
    wanted = {variable.name for variable in expected.variables}
    rest = iter(variable for variable in found.variables if variable.name not in wanted)
    return [(by_name.get(variable.name) or next(rest), variable) for variable in expected.variables]


def _variables_difference(found: Features, expected: Features) -> str | None:
    try:
        pairs = paired_variables(found, expected)
    except Mismatch as mismatch:
        return str(mismatch)
    for ours, theirs in pairs:
        if difference := disagreement(ours.features, theirs.features):
            return f"in {ours.name!r}, {difference}"
        if ours.columns != theirs.columns:
            return f"its variables are in the order {_names(found)} instead of {_names(expected)}"
    return None


def _one_sided_variables(found: Features, expected: Features) -> str | None:
    """A plain matrix may hold several variables, as an output in .npy does. One map cannot."""
    if found.variables and len(long_axes(expected)) > 1 and expected.quantity.attrs:
        return f"it has the variables {_names(found)} instead of one"
    if expected.variables and len(long_axes(found)) > 1 and found.quantity.attrs:
        return f"it has one variable instead of {_names(expected)}"
    return None


def _names(features: Features) -> str:
    return listed(variable.name for variable in features.variables)


def _points(features: Features) -> Iterator[Axis]:
    """The scalar coordinates and the axes of length one, which are two ways to say the same."""
    single: list[Coordinate] = [*features.scalars, *(each for each in features.coordinates if each.values.size == 1)]
    short = [axis for axis in features.axes if axis.size == 1 and axis.labels is not None and len(features.axes) > 1]
    for point in (*map(as_axis, single), *short):
        is_projection = "grid_mapping_name" in point.attrs or "crs_wkt" in point.attrs  # its value means nothing
        if not describes_samples(point) and not is_projection:
            yield point


def _same_point(point: Axis, among: list[Axis]) -> Axis | None:
    if (place := counterpart(point.name, role_of(point), among)) is not None:
        return among[place]
    standard_name = str(point.attrs.get("standard_name", ""))
    alike = [other for other in among if standard_name and other.attrs.get("standard_name") == standard_name]
    levels = [other for other in among if is_vertical(point) and is_vertical(other)]
    return next(iter(alike), levels[0] if len(levels) == 1 else None)


def _grid_difference(found: Features, expected: Features) -> str | None:
    ours, theirs = long_axes(found), long_axes(expected)
    if len(ours) != len(theirs) and min(len(ours), len(theirs)) < 2:
        return None  # one of them is flattened
    if [axis.size for axis in ours] != [axis.size for axis in theirs]:
        return f"its features have the shape {_shape(found)} instead of {_shape(expected)}"
    if not np.array_equal(paired_axes(ours, theirs), range(len(ours))):
        order, expected_order = (listed(axis.name for axis in axes) for axes in (ours, theirs))
        return f"its feature axes are in the order {order} instead of {expected_order}"
    for axis, other in zip(ours, theirs, strict=True):
        if difference := axis_difference(axis, other):
            return f"its axis {axis.name!r} {difference}"
    return coordinates_difference(found, expected, {a.name: b.name for a, b in zip(ours, theirs, strict=True)})


def _shape(features: Features) -> str:
    return " x ".join(f"{axis.size} ({axis.name})" for axis in features.axes)
