"""Whether two arrays describe the same samples in the same order."""

from collections.abc import Iterator

import numpy as np

from emstream.arrays import Array
from emstream.sources.layout import Axis, Layout, blocks
from emstream.sources.matching.labels import family
from emstream.sources.times import as_iso, dates, in_common_units, is_time
from emstream.text import counted

_PERIODS = {"year": ("year",), "month": ("year", "month"), "day": ("year", "month", "day")}
_MOST_PERIODS = 10**6


def samples_difference(found: Layout, expected: Layout) -> str | None:
    """The first difference, as a clause. What only one side says of them is no difference."""
    if found.n_samples != expected.n_samples:
        return f"it has {counted(found.n_samples, 'sample')} instead of {expected.n_samples:,}"
    if len(found.samples) != len(expected.samples):
        return None  # one of them is flattened
    names, expected_names = ([axis.name for axis in layout.samples] for layout in (found, expected))
    is_transposed = names != expected_names and sorted(names) == sorted(expected_names)
    if is_transposed or [axis.size for axis in found.samples] != [axis.size for axis in expected.samples]:
        return f"its samples lie along {_shape(found)} instead of {_shape(expected)}"
    for axis, other in zip(found.samples, expected.samples, strict=True):
        place = next(_differing(axis, other), None)
        if place is not None:
            ours, theirs = _label(axis, place), _label(other, place)
            return f"its {axis.name!r} is {ours!r} instead of {theirs!r} at position {place:,}"
    return None


def within_the_same_periods(*axes: Axis) -> str | None:
    """The period of which two axes have one time each, in the same order: monthly means are stamped on any day."""
    if len(axes) != 2 or axes[0].size != axes[1].size or not 1 < axes[0].size < _MOST_PERIODS:
        return None
    if not all(map(is_time, axes)):
        return None
    ours, theirs = map(dates, axes)
    for period, fields in reversed(_PERIODS.items()):
        keys, other_keys = (_keys(each, fields) for each in (ours, theirs))
        if keys == other_keys and len(set(keys)) == len(keys):
            return period
    return None


def _keys(times: Array, fields: tuple[str, ...]) -> list[tuple[int | None, ...]]:
    return [tuple(getattr(time, field, None) for field in fields) for time in times]


def _differing(axis: Axis, other: Axis) -> Iterator[int]:
    if axis.labels is None or other.labels is None:
        return
    common = in_common_units([axis, other])
    labels, other_labels = (each.labels for each in common or (axis, other))
    if common is None and is_time(axis) and is_time(other):  # in calendars of their own
        labels, other_labels = as_iso(axis), as_iso(other)
    assert labels is not None and other_labels is not None
    start = 0
    for ours, theirs in zip(blocks(labels), blocks(other_labels), strict=True):
        if family(ours) != family(theirs):
            return
        if np.float32 in (ours.dtype, theirs.dtype):
            ours, theirs = ours.astype(np.float32), theirs.astype(np.float32)
        both_missing = (ours != ours) & (theirs != theirs)
        yield from (start + np.flatnonzero((ours != theirs) & ~both_missing)).tolist()
        start += len(ours)


def _label(axis: Axis, place: int) -> str:
    labels = as_iso(axis) if is_time(axis) else axis.labels
    assert labels is not None
    return str(labels[place : place + 1][0])


def _shape(layout: Layout) -> str:
    return " x ".join(f"{axis.name} {axis.size:,}" for axis in layout.samples)
