"""The same grid in another order: transposed, north to south, or with longitudes from another meridian."""

import itertools
from dataclasses import replace

import numpy as np

from emstream.sources.layout import Axis, Features, Positions
from emstream.sources.matching.comparison import disagreement, long_axes, paired_axes
from emstream.sources.matching.labels import axis_difference, places_of
from emstream.sources.matching.match import Match
from emstream.sources.positions import as_array, axis_at, coordinate_at


def match_by_place(found: Features, expected: Features) -> Match | None:
    """None if no order of the axes and of their labels makes them agree."""
    ours, theirs = long_axes(found), long_axes(expected)
    if len(ours) != len(theirs):
        return None
    turn = paired_axes(ours, theirs)
    turned = [ours[place] for place in turn]
    for orders in itertools.product(*map(_orders, turned, theirs, itertools.repeat(found))):
        by_name = {axis.name: order for axis, order in zip(turned, orders, strict=True)}
        coordinates = tuple(coordinate_at(each, by_name) for each in found.coordinates)
        reordered = replace(found, axes=tuple(map(axis_at, turned, orders)), coordinates=coordinates)
        if not disagreement(reordered, expected):
            columns = np.arange(found.size).reshape([axis.size for axis in ours]).transpose(turn)
            notice = "The grid is in another order; matched its cells by their coordinates."
            return Match(columns[np.ix_(*map(as_array, orders))].ravel(), (notice,), by_place=True)
    return None


def _orders(own: Axis, wanted: Axis, features: Features) -> list[Positions]:
    """The orders of an axis that are worth trying."""
    if own.size != wanted.size:
        return []
    if axis_difference(own, wanted):
        places = places_of(wanted, own)
        return [] if places is None or len(np.unique(places)) < own.size else [places]
    has_coordinates = any(own.name in coordinate.axes for coordinate in features.coordinates)
    if own.labels is None and has_coordinates:  # a curvilinear grid, whose coordinates tell which way it runs
        return [range(own.size), range(own.size)[::-1]]
    return [range(own.size)]
