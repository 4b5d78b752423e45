"""The labels of two axes: how they differ, and where those of one lie in the other."""

import numpy as np

from emstream.arrays import Array
from emstream.sources.layout import Axis, Coordinate
from emstream.sources.matching.units import units_differ
from emstream.sources.roles import is_circular
from emstream.sources.times import in_common_units, is_time
from emstream.text import counted

_SHARE_OF_A_STEP = 0.01  # by which a change of precision may move a coordinate
_FLOAT32_ROUNDING = float(np.finfo(np.float32).eps)


def as_axis(coordinate: Coordinate) -> Axis:
    return Axis(coordinate.name, coordinate.values.size, np.ravel(coordinate.values), coordinate.attrs)


def family(labels: Array) -> str:
    if labels.dtype.kind in "biuf":
        return "number"
    return "text" if labels.dtype.kind in "OUT" else labels.dtype.kind


def axis_difference(found: Axis, expected: Axis) -> str | None:
    """The first difference, as a predicate. Names cannot be compared with numbers, so they do not differ from them."""
    if found.labels is None or expected.labels is None:
        return None
    common = in_common_units([expected, found])
    if common is None and _in_other_units(found, expected):
        return f"is in {found.attrs['units']!r} instead of {expected.attrs['units']!r}"
    ours, theirs = _comparable(found, expected)
    if family(ours) != family(theirs):
        return None
    if ours.size != theirs.size:
        return f"has {counted(ours.size, 'value')} instead of {theirs.size:,}"
    circular = is_circular(found) and is_circular(expected)
    same = _same(ours, theirs, circular)
    if same.all():
        return None
    if _same(ours[::-1], theirs, circular).all():
        return "runs in the opposite direction"
    place = int(same.argmin())
    difference = f"has {str(ours[place])!r} instead of {str(theirs[place])!r}"
    if ours.size > 1:
        difference += f" at position {place:,}"
    if common and is_time(common[0]) and "units" in common[0].attrs:
        difference += f", in {common[0].attrs['units']}"
    return difference


def places_of(wanted: Axis, own: Axis) -> Array | None:
    """Where each wanted label lies in `own`. None if one is absent, or occurs twice and so has no one place."""
    if own.labels is None or wanted.labels is None:
        return None
    if in_common_units([own, wanted]) is None and _in_other_units(own, wanted):
        return None
    ours, theirs = _comparable(own, wanted)
    if family(ours) != family(theirs):
        return None
    circular = is_circular(own) and is_circular(wanted) and family(ours) == "number"
    places = _nearest(ours, theirs, circular=False)
    if circular:  # a grid may hold both 0 and 360, so a label that is there as written comes first
        as_written = _same(theirs, ours[places], circular=False, scale=ours)
        places = np.where(as_written, places, _nearest(ours, theirs, circular=True))
    values, counts = np.unique(ours, return_counts=True)
    if np.isin(ours[places], values[counts > 1]).any():
        return None
    return places if _same(theirs, ours[places], circular, scale=ours).all() else None


def _in_other_units(found: Axis, expected: Axis) -> bool:
    return units_differ(found.attrs.get("units"), expected.attrs.get("units"))


def _comparable(found: Axis, expected: Axis) -> tuple[Array, Array]:
    """The labels of both, with times in the same units."""
    expected, found = in_common_units([expected, found]) or (expected, found)
    assert found.labels is not None and expected.labels is not None
    ours, theirs = found.labels[:], expected.labels[:]
    return (ours.astype(str), theirs.astype(str)) if family(ours) == family(theirs) == "text" else (ours, theirs)


def _nearest(labels: Array, wanted: Array, circular: bool) -> Array:
    if circular:
        labels, wanted = labels.astype(np.float64) % 360, wanted.astype(np.float64) % 360
    order = np.argsort(labels, kind="stable")
    after = np.searchsorted(labels, wanted, sorter=order)
    above: Array = order[after % len(order) if circular else np.minimum(after, len(order) - 1)]
    if "f" not in (labels.dtype.kind, wanted.dtype.kind):
        return above
    below = order[after - 1]
    nearer = _distance(labels[below], wanted, circular) < _distance(labels[above], wanted, circular)
    return np.where(nearer, below, above)


def _distance(found: Array, expected: Array, circular: bool) -> Array:
    with np.errstate(invalid="ignore"):
        difference = found.astype(np.float64) - expected
        distance: Array = np.abs((difference + 180) % 360 - 180 if circular else difference)
    return distance


def _same(found: Array, expected: Array, circular: bool, scale: Array | None = None) -> Array:
    """Equal, or for fractions as near as after a change of precision. `scale` gives the step; by default `expected`."""
    same: Array = (found == expected) | ((found != found) & (expected != expected))
    has_fractions = "f" in (found.dtype.kind, expected.dtype.kind)
    if family(found) != "number" or same.all() or not (has_fractions or circular):
        return same
    scale = expected if scale is None else scale
    finite = scale[np.isfinite(scale)].astype(np.float64)
    rounding = max((float(np.finfo(each.dtype).eps) for each in (found, expected) if each.dtype.kind == "f"), default=0)
    if finite.size == 1:  # no step to go by
        rounding = max(rounding, _FLOAT32_ROUNDING)
    step = float(np.ptp(finite)) / finite.size if finite.size else 0.0
    if circular and finite.size > 1:  # a region across the seam spans the whole range
        step = min(step, float(np.ptp((finite - finite[0] + 180) % 360)) / finite.size)
    size = np.fmax(np.abs(found), np.abs(expected))
    allowed = _SHARE_OF_A_STEP * step + rounding * np.where(np.isfinite(size), size, 0)
    return same | (_distance(found, expected, circular) <= allowed)
