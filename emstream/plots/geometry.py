"""What shape the features have: named or numbered columns, a curve, an image, or a map."""

import re
from dataclasses import dataclass

import numpy as np

from emstream.arrays import Array, divide_up
from emstream.plots.facts import label_at
from emstream.sources.layout import Axis, Coordinate, Features

_NORTH = re.compile(r"degrees?[ _]?n(orth)?|(nav_|geo|grid_|[xtu])?lat(itude)?s?(_(0|rho|t))?", re.IGNORECASE)
_EAST = re.compile(r"degrees?[ _]?e(ast)?|(nav_|geo|grid_|[xtu])?lon(g|gitude)?s?(_(0|rho|t))?", re.IGNORECASE)
_DOWNWARD = re.compile(r"depth|pressure|plev|hPa|Pa|mbar|millibars?|rows?", re.IGNORECASE)
_COLOURS = re.compile(r"r(ed)?,g(reen)?,b(lue)?(,a(lpha)?)?|0,1,2|1,2,3", re.IGNORECASE)
MOST_CELLS = 512  # along one side of a picture; along a longer side, neighbours are averaged


def positions(axis: Axis) -> Array | None:
    """The axis's labels as places along a line, if they are numbers in order. Headers such as '450.5' count."""
    if axis.labels is None:
        return None
    labels = axis.labels[:]
    if labels.dtype.kind == "M":
        return labels if (labels[1:] > labels[:-1]).all() else None
    try:
        values = labels.astype(np.float64)
    except (ValueError, TypeError):
        return None
    if not np.isfinite(values).all():
        return None
    values = np.unwrap(values, period=360) if _is(_EAST, axis) and not _in_order(values) else values
    return values if _in_order(values) else None


def _in_order(values: Array) -> bool:
    return bool((np.diff(values) > 0).all() or (np.diff(values) < 0).all())


def _is(pattern: re.Pattern[str], axis: Axis | Coordinate) -> bool:
    clues = (axis.name, axis.attrs.get("units"), axis.attrs.get("standard_name"))
    return any(pattern.fullmatch(str(clue)) for clue in clues)


def caption(axis: Axis | Coordinate) -> str:
    units = str(axis.attrs.get("units", "")).replace("degrees_north", "°N").replace("degrees_east", "°E")
    return f"{axis.name} ({units})" if units not in ("", "1") else axis.name


def earth_coordinates(features: Features, axes: list[Axis]) -> tuple[Coordinate, Coordinate] | None:
    """Longitude and latitude, shaped like `axes`, where they are not axes themselves: stations or a curved grid."""
    names = [axis.name for axis in axes]
    over = [
        Coordinate(each.name, tuple(names), each.values.transpose([each.axes.index(n) for n in names]), each.attrs)
        for each in features.coordinates
        if sorted(each.axes) == sorted(set(names)) == sorted(names) and each.values.dtype.kind in "iuf"
    ]
    east, north = (next((each for each in over if _is(pattern, each)), None) for pattern in (_EAST, _NORTH))
    return None if east is None or north is None else (east, north)


@dataclass(frozen=True, eq=False)
class Side:
    """One direction of a picture."""

    axis: Axis
    caption: str
    places: Array  # of the cells: along this side, or over both for a curved grid
    measured: bool  # whether those are coordinates, not indices
    downward: bool = False  # whether they rise from the top of the page


@dataclass(frozen=True, eq=False)
class Picture:
    """How features with two or more axes lie on the page."""

    features: Features
    order: tuple[int, ...]  # of the axes: those that are not drawn, then the vertical, the horizontal and any colour
    coloured: bool
    x: Side
    y: Side
    aspect: float  # height over width

    @property
    def bare(self) -> bool:
        """An image, whose axes say nothing."""
        return not any(side.measured or side.axis.labels is not None for side in (self.x, self.y))

    def largest_plane(self, values: Array) -> tuple[tuple[int, ...], str]:
        """Where `values` are largest along the axes that are not drawn: as indices, and in words."""
        whole = self._arranged(values)
        others = whole.shape[: -2 - self.coloured]
        if not others:
            return (), ""
        squares = np.nansum(np.square(whole).reshape(*others, -1), axis=-1)
        plane = tuple(int(index) for index in np.unravel_index(squares.argmax(), others))
        places = ((self.features.axes[axis], index) for axis, index in zip(self.order, plane, strict=False))
        return plane, ", ".join(label_at(axis, index) for axis, index in places if axis.size > 1)

    def cells(self, values: Array, plane: tuple[int, ...]) -> Array:
        return _averaged(self._arranged(values)[plane])

    def _arranged(self, values: Array) -> Array:
        return values.reshape(self.features.shape).transpose(self.order)


def _averaged(plane: Array) -> Array:
    """Over blocks of cells, leaving out NaN. The blocks start where `_thinned` picks."""
    sums, counts = np.nan_to_num(plane), ~np.isnan(plane)
    for axis, size in enumerate(plane.shape[:2]):
        starts = np.arange(size)[_thinned(size)]
        sums, counts = np.add.reduceat(sums, starts, axis), np.add.reduceat(counts, starts, axis, np.int32)
    means: Array = sums / np.where(counts, counts, np.nan)
    return means


def _thinned(size: int) -> slice:
    return slice(None, None, divide_up(size, MOST_CELLS))


def long_axes(features: Features) -> list[int]:
    return [index for index, axis in enumerate(features.axes) if axis.size > 1]


def picture_of(features: Features) -> Picture | None:
    """None for features that lie along one axis."""
    axes, drawn = features.axes, long_axes(features)
    if len(drawn) < 2:
        return None
    colour = _colour_axis(features, drawn)
    vertical, horizontal = _plane_of(features, [index for index in drawn if index not in colour])
    shown = (vertical, horizontal, *colour)
    order = (*(index for index in range(len(axes)) if index not in shown), *shown)
    x, y, to_scale = _sides(features, axes[horizontal], axes[vertical])
    aspect = 0.6
    if to_scale:
        height, width = (np.ptp(side.places) * side.axis.size / (side.axis.size - 1) for side in (y, x))
        aspect = float(np.clip(height / width, 1 / 6, 2)) if width else aspect
    return Picture(features, order, bool(colour), x, y, aspect)


def _colour_axis(features: Features, drawn: list[int]) -> list[int]:
    """Three channels at either end of an image, or four at the last. Levels of a map are not colours."""
    clues: list[Axis | Coordinate] = [*features.axes, *features.coordinates]
    if len(drawn) == 3 and not any(_is(_NORTH, each) for each in clues):
        for index, sizes in ((drawn[-1], (3, 4)), (drawn[0], (3,))):
            axis = features.axes[index]
            if axis.size in sizes and (axis.labels is None or _COLOURS.fullmatch(",".join(map(str, axis.labels[:])))):
                return [index]
    return []


def _plane_of(features: Features, drawn: list[int]) -> tuple[int, int]:
    """The vertical and the horizontal axis: north and east where they are known, or else the two longest."""
    axes = features.axes
    on_earth = {name for each in features.coordinates if _is(_NORTH, each) for name in each.axes}

    def leaning(index: int) -> int:
        axis = axes[index]
        letter = str(axis.attrs.get("axis", axis.name)).lower()
        return (_is(_EAST, axis) or letter == "x") - (_is(_NORTH, axis) or letter == "y")

    ranked = sorted(drawn, key=lambda index: (bool(leaning(index)) or axes[index].name in on_earth, axes[index].size))
    first, second = sorted(ranked[-2:])
    if _is(_DOWNWARD, axes[first]) or _is(_DOWNWARD, axes[second]):
        return (first, second) if _is(_DOWNWARD, axes[first]) else (second, first)
    labelled = axes[first].labels is not None or axes[second].labels is not None
    return (second, first) if labelled and leaning(first) > leaning(second) else (first, second)


def _sides(features: Features, across: Axis, up: Axis) -> tuple[Side, Side, bool]:
    """Also whether both are in the same units."""
    x, y = _side(across), _side(up)
    downward = not y.measured or _is(_DOWNWARD, up) or str(up.attrs.get("positive")).lower() == "down"
    if not (x.measured and y.measured) and (earth := earth_coordinates(features, [up, across])):
        east, north = (each.values[_thinned(up.size), _thinned(across.size)].astype(np.float64) for each in earth)
        if np.isfinite(east).all() and np.isfinite(north).all() and np.ptp(east) and np.ptp(north):
            east = np.unwrap(np.unwrap(east, period=360, axis=0), period=360, axis=1)
            return Side(across, caption(earth[0]), east, True), Side(up, caption(earth[1]), north, True), True
        downward = bool(np.nansum(np.diff(north, axis=0)) < 0)
    same_units = str(across.attrs.get("units")) == str(up.attrs.get("units")) and x.measured == y.measured
    named = any(side.axis.labels is not None and not side.measured for side in (x, y))
    to_scale = (same_units and not named) or (_is(_EAST, across) and _is(_NORTH, up))
    return x, Side(up, y.caption, y.places, y.measured, downward), to_scale


def _side(axis: Axis) -> Side:
    places = positions(axis)
    if places is None or places.dtype.kind == "M":
        return Side(axis, axis.name, np.arange(axis.size)[_thinned(axis.size)], False)
    return Side(axis, caption(axis), places[_thinned(axis.size)], True)
