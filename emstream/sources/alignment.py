"""Weights, masks and class labels that say which feature or sample each value belongs to."""

from collections.abc import Sequence

import numpy as np

from emstream.arrays import Array, Vector
from emstream.errors import InputError
from emstream.sources.layout import Axis, Labelled, blocks
from emstream.sources.matching import axis_difference
from emstream.sources.times import in_units_of
from emstream.text import listed

__all__ = ["Labelled", "blocks", "for_features", "for_samples"]


def for_features(given: Labelled, features: Sequence[Axis], called: str) -> Vector:
    """The values in the order of the features, as far as dimensions and labels tell it."""
    own, wanted = _long(given.axes), _long(features)
    if not own or len(own) != len(wanted):
        return given.values
    turn = _turn(own, wanted)
    orders = [_order(own[place], axis, called) for place, axis in zip(turn, wanted, strict=True)]
    if turn == sorted(turn) and all(order is None for order in orders):
        return given.values
    cells = given.values[:].reshape([axis.size for axis in own]).transpose(turn)
    for place, order in enumerate(orders):
        cells = cells if order is None else cells.take(order, place)
    return cells.ravel()


def for_samples(given: Labelled, samples: Sequence[Axis], called: str) -> Vector:
    """The values as they are, unless they are plainly in another order: sorting would take memory for every row."""
    own, wanted = _long(given.axes), _long(samples)
    if len(own) == len(wanted) and (turn := _turn(own, wanted)) != sorted(turn):
        raise InputError(
            f"{called} has its axes in the order {listed(axis.name for axis in own)}, but the samples have "
            f"{listed(axis.name for axis in wanted)}. Transpose it."
        )
    for axis, other in zip(own, wanted, strict=False):
        if axis.labels is not None and other.labels is not None and axis.size == other.size:
            _refuse_shuffled(axis.labels, other.labels, called)
    return given.values


def _long(axes: Sequence[Axis]) -> list[Axis]:
    return [axis for axis in axes if axis.size > 1]


def _turn(own: list[Axis], wanted: list[Axis]) -> list[int]:
    """The place among `own` of each wanted axis: by name if the names are the same ones."""
    names, wanted_names = [axis.name for axis in own], [axis.name for axis in wanted]
    by_name = len(set(names)) == len(names) and set(names) == set(wanted_names)
    return [names.index(name) for name in wanted_names] if by_name else list(range(len(own)))


def _order(own: Axis, wanted: Axis, called: str) -> Array | None:
    """Where each wanted label is among the given ones; None to take the values as they stand."""
    if own.labels is None or wanted.labels is None or not (difference := axis_difference(own, wanted)):
        return None
    converted = in_units_of(own, wanted.attrs)
    labels, needed = (own.labels if converted is None else converted)[:], wanted.labels[:]
    places = {label: place for place, label in enumerate(labels.tolist())}
    if len(places) < own.size:  # groups, not names
        return None
    if not (missing := [label for label in needed.tolist() if label not in places]):
        return np.array([places[label] for label in needed.tolist()])
    if labels.dtype.kind in "OUT":
        if list(places) in ([str(row) for row in range(first, first + own.size)] for first in (0, 1)):
            return None  # the row numbers that pandas and R write
        raise InputError(
            f"The values of {called} name their features, but lack {listed(map(repr, missing))}. "
            "Add them, or give a plain array in the data's order."
        )
    if own.size == wanted.size:  # the same coordinates in another precision
        order: Array = np.argsort(labels)[np.argsort(np.argsort(needed))]
        if not axis_difference(Axis(own.name, own.size, labels[order]), wanted):
            return order
    if own.name == wanted.name:
        raise InputError(
            f"{called} is not on the data's grid: its axis {own.name!r} {difference}. "
            "Put it on that grid, or give a plain array in the data's order."
        )
    return None


def _refuse_shuffled(found: Vector, expected: Vector, called: str) -> None:
    """A sum of hashes is the same for the same labels in any order."""
    balance, first, start = 0, "", 0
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
