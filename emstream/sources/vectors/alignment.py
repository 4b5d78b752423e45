"""Values put in the order of the features or the samples, by their dimensions' names and their labels."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from emstream.arrays import Array, Vector
from emstream.errors import InputError
from emstream.sources.joined.same_samples import samples_difference, within_the_same_periods
from emstream.sources.layout import Axis, Labelled, Layout, Origin, Positions, blocks
from emstream.sources.matching.by_name import numbered_alike
from emstream.sources.matching.comparison import describes_samples, paired_axes
from emstream.sources.matching.labels import as_axis, axis_difference, family, places_of
from emstream.sources.positions import Taken, strides_of
from emstream.sources.roles import counterpart, role_of
from emstream.sources.times import is_time
from emstream.text import counted, listed

_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ][\d:.]+)?$")


def for_features(given: Vector, layout: Layout, called: str) -> Vector:
    """One value for each feature. Values for the whole array follow a selection from it."""
    origin = layout.feature_origin
    if origin is not None:
        with suppress(InputError):
            return _follow(_on_axes(given, origin.axes, (), called), origin)
    return _on_axes(given, layout.features.axes, tuple(map(as_axis, layout.scalars)), called, origin)


def for_samples(given: Vector, layout: Layout, called: str) -> Vector:
    """As they are, if their length is not that of the samples: they may be one-hot labels, which the caller checks."""
    origin = layout.sample_origin
    if origin is not None:
        whole = _along_samples(given, origin.axes, called)
        if len(whole) == _size(origin.axes):
            return _follow(whole, origin)
        is_one_hot = getattr(given, "shape", ())[:1] == (_size(origin.axes),) and len(given) % _size(origin.axes) == 0
        if is_one_hot and len(given) != layout.n_samples:
            width = len(given) // _size(origin.axes)
            return _follow(given, Origin((*origin.axes, Axis("", width)), (*origin.positions, range(width))))
    return _along_samples(given, layout.samples, called)


def require_size(vector: Vector, axes: Sequence[Axis], called: str, noun: str, origin: Origin | None = None) -> None:
    if len(vector) != _size(axes):
        selected = "" if origin is None else f", selected from {_size(origin.axes):,}"
        raise InputError(
            f"{called} has {counted(len(vector), 'value')}, but the data have {counted(_size(axes), noun)}{selected}. "
            f"Give one value for each {noun}."
        )
    shape = tuple(size for size in getattr(vector, "shape", ()) if size != 1)
    expected = tuple(axis.size for axis in _long(axes))
    if len(shape) > 1 and len(expected) > 1 and shape != expected:
        raise InputError(f"{called} has the shape {shape}, but the {noun}s have {expected}. Transpose or reshape it.")


def _follow(vector: Vector, origin: Origin) -> Vector:
    return Taken.of(vector, [axis.size for axis in origin.axes], origin.positions)


def _size(axes: Sequence[Axis]) -> int:
    return math.prod(axis.size for axis in axes)


def _long(axes: Sequence[Axis]) -> list[Axis]:
    return [axis for axis in axes if axis.size > 1]


def _on_axes(
    given: Vector, axes: Sequence[Axis], scalars: Sequence[Axis], called: str, origin: Origin | None = None
) -> Vector:
    if isinstance(given, Labelled):
        _require_same_points(given.axes, [*(axis for axis in axes if axis.size == 1), *scalars], called)
        own = _long(given.axes)
        # A level that the data has only one of may be among several of the values'.
        wanted = [
            *_long(axes),
            *(each for each in (*axes, *scalars) if each.size == 1 and _place(each, own) is not None),
        ]
        places = _places(own, wanted)
        if places is None:
            given = given.values
        else:
            orders = [
                range(axis.size) if place is None else _order(own[place], axis, called)
                for place, axis in zip(places, wanted, strict=True)
            ]
            given = _arranged(given.values, own, places, orders)
    require_size(given, axes, called, "feature", origin)
    return given


def _along_samples(given: Vector, samples: Sequence[Axis], called: str) -> Vector:
    """Names in another order are refused, since sorting them would take memory for every row."""
    if not isinstance(given, Labelled):
        return given
    own, wanted = _long(given.axes), _long(samples)
    places = _places(own, wanted)
    if places is None:
        return given.values
    orders: list[Positions] = []
    for place, axis in zip(places, wanted, strict=True):
        order = range(axis.size) if place is None else _sample_order(own[place], axis, called)
        if order is None:
            return given.values
        orders.append(order)
    return _arranged(given.values, own, places, orders)


def _place(axis: Axis, among: Sequence[Axis]) -> int | None:
    return counterpart(axis.name, role_of(axis), among)


def _places(own: list[Axis], wanted: list[Axis]) -> Sequence[int | None] | None:
    """The place among `own` of each wanted axis, or None for one along which the values repeat.

    None altogether if the names do not tell.
    """
    if not own or len(own) > len(wanted):
        return None
    if len(own) == len(wanted):
        return paired_axes(own, wanted)
    places = [_place(axis, own) for axis in wanted]
    return places if sorted(place for place in places if place is not None) == list(range(len(own))) else None


def _arranged(values: Vector, own: list[Axis], places: Sequence[int | None], orders: Sequence[Positions]) -> Vector:
    as_they_are = all(isinstance(order, range) for order in orders) and list(places) == list(range(len(own)))
    if as_they_are:
        return values
    strides = strides_of([axis.size for axis in own])
    return Taken(values, tuple(orders), tuple(0 if place is None else strides[place] for place in places))


def _require_same_points(own: Sequence[Axis], points: Sequence[Axis], called: str) -> None:
    for axis in own:
        place = _place(axis, points) if axis.size == 1 and not describes_samples(axis) else None
        if place is not None and (difference := axis_difference(axis, points[place])):
            raise _off_the_grid(called, axis, difference)


def _order(own: Axis, wanted: Axis, called: str) -> Positions:
    """Where each wanted label is among the given ones; a range to take the values as they stand."""
    difference = axis_difference(own, wanted)
    if difference is None and own.size != wanted.size:
        raise _off_the_grid(called, own, f"has {counted(own.size, 'value')} instead of {wanted.size:,}")
    if difference is None or own.labels is None or wanted.labels is None:
        return range(own.size)
    labels = own.labels[:]
    if family(labels) == "text":
        return _order_of_names(labels.astype(str).tolist(), wanted.labels[:].astype(str).tolist(), called)
    if (places := places_of(wanted, own)) is not None:
        return places
    are_row_numbers = own.name != wanted.name and role_of(own) is None
    if are_row_numbers and own.size == wanted.size:
        return range(own.size)
    raise _off_the_grid(called, own, difference)


def _order_of_names(names: list[str], wanted: list[str], called: str) -> Positions:
    counts = Counter(names)
    are_groups = len(counts) < len(names) and counts.keys().isdisjoint(wanted)
    # As pandas and R write them.
    are_row_numbers = any(names == [str(row) for row in range(first, first + len(names))] for first in (0, 1))
    missing = [name for name in wanted if name not in counts]
    if numbered_alike(names, wanted) or are_groups or (are_row_numbers and missing):
        return range(len(names))
    if missing:
        raise InputError(
            f"The values of {called} name their features, but lack {listed(map(repr, missing))}. "
            "Add them, or give a plain array in the data's order."
        )
    if repeated := [name for name, count in Counter(wanted).items() if count > 1 or counts[name] > 1]:
        raise InputError(
            f"The values of {called} cannot be matched with the features, because more than one is called "
            f"{listed(map(repr, repeated))}. List the features in the data's order, or give a plain array."
        )
    places = {name: place for place, name in enumerate(names)}
    order: Array = np.array([places[name] for name in wanted])
    return order


def _off_the_grid(called: str, axis: Axis, difference: str) -> InputError:
    return InputError(
        f"{called} is not on the data's grid: its axis {axis.name!r} {difference}. "
        "Put it on that grid, or give a plain array in the data's order."
    )


def _sample_order(own: Axis, wanted: Axis, called: str) -> Positions | None:
    """A series of times may cover a longer period than the data. None if the values do not fit the axis."""
    own = _with_dates(own) if is_time(wanted) else own
    if is_time(own) and is_time(wanted) and (places := places_of(wanted, own)) is not None:
        return places
    if own.size != wanted.size:
        return None
    if is_time(own) and is_time(wanted):
        _refuse_other_times(own, wanted, called)
    elif own.labels is not None and wanted.labels is not None:
        _refuse_shuffled(own.labels, wanted.labels, called)
    return range(own.size)


def _with_dates(axis: Axis) -> Axis:
    """A table's row labels come as text."""
    if axis.labels is not None and family(head := axis.labels[0:1]) == "text" and _ISO_DATE.match(str(head[0])):
        with suppress(ValueError):
            return replace(axis, labels=axis.labels[:].astype("M8[us]"))
    return axis


def _refuse_other_times(own: Axis, wanted: Axis, called: str) -> None:
    difference = samples_difference(Layout((own,), (0,)), Layout((wanted,), (0,)))
    if difference and not within_the_same_periods(own, wanted):
        raise InputError(
            f"{called} is not at the data's times: {difference}. "
            "Give values for those times, or a plain array to use as it stands."
        )


def _refuse_shuffled(found: Vector, expected: Vector, called: str) -> None:
    """A sum of hashes is the same for the same labels in any order."""
    balance = start = 0
    first = ""
    for ours, theirs in zip(blocks(found), blocks(expected), strict=True):
        ours, theirs = ours.astype(str), theirs.astype(str)
        if (differing := np.flatnonzero(ours != theirs)).size:
            balance += sum(map(hash, ours[differing].tolist())) - sum(map(hash, theirs[differing].tolist()))
            place = differing[0]
            first = first or f"row {start + place + 1:,} is {str(ours[place])!r} instead of {str(theirs[place])!r}"
        start += len(ours)
    if first and not balance:
        raise InputError(
            f"{called} lists the data's samples in another order: {first}. "
            "Sort it as the data are, or remove its row labels to use it as it stands."
        )
