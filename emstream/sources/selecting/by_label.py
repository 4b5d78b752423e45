"""Positions along an axis, chosen by its labels: numbers, longitudes, dates, lengths of time or names."""

import re
from collections import defaultdict
from typing import Any, Protocol

import numpy as np

from emstream.arrays import Array
from emstream.sources.layout import Axis
from emstream.sources.roles import is_circular
from emstream.sources.selecting.calendar import Calendar
from emstream.sources.selecting.specs import BadSpec, Range, items_of, step_of
from emstream.sources.times import is_time
from emstream.text import listed

_ROUNDING = 2 * float(np.finfo(np.float32).eps)  # coordinates have often passed through float32
_DURATION = re.compile(r"([+-]?[\d.]+(?:e[+-]?\d+)?)\s*(d|days?|h|hours?|min|minutes?|s|seconds?)", re.IGNORECASE)
_SECONDS = {"d": 86400, "h": 3600, "m": 60, "s": 1}


class Labels(Protocol):
    def within(self, start: Any, stop: Any) -> Array:
        """The positions from one value to another, both included. None leaves an end open."""

    def extent(self) -> str:
        """What the axis holds, as a predicate."""


def labels_of(axis: Axis) -> Labels:
    assert axis.labels is not None
    if is_time(axis):
        return Calendar(axis)
    values = axis.labels[:]
    if values.dtype.kind == "m":
        return _Durations(values / np.timedelta64(1, "s"))
    if values.dtype.kind not in "iuf":
        return _Names(values)
    return _Longitudes(values) if is_circular(axis) else _Numbers(values)


def by_label(labels: Labels, spec: Any) -> Array:
    """In the order in which the spec lists them, each once. A single value that is not there is an error."""
    is_one_name = isinstance(labels, _Names) and isinstance(spec, str) and spec in labels.places
    items = [spec] if is_one_name else items_of(spec, of_dates=isinstance(labels, Calendar))
    parts = [np.empty(0, np.int64)]
    for item in items:
        if isinstance(item, Range):
            parts.append(labels.within(item.start, item.stop)[:: step_of(item)])
        elif (found := labels.within(item, item)).size:
            parts.append(found)
        else:
            raise BadSpec(f"finds no {item}: the axis {labels.extent()}")
    positions = np.concatenate(parts)
    return positions[np.sort(np.unique(positions, return_index=True)[1])]


class _Numbers:
    def __init__(self, values: Array) -> None:
        self._values = values
        self._distinct = np.unique(values[np.isfinite(values)])
        self._tolerance: float = 0
        if values.dtype.kind == "f" and self._distinct.size:
            smallest_step = np.diff(self._distinct.astype(np.float64)).min(initial=np.inf)
            self._tolerance = min(_ROUNDING * float(np.abs(self._distinct).max()), float(smallest_step) / 100)

    def within(self, start: Any, stop: Any) -> Array:
        low = -np.inf if start is None else self._number(start)
        high = np.inf if stop is None else self._number(stop)
        low, high = sorted((low, high))
        if self._values.dtype.kind != "f":
            return np.flatnonzero((self._values >= low) & (self._values <= high))
        # A bound is also taken as the stored type would hold it, since that may be coarser than the tolerance.
        with np.errstate(over="ignore"):
            rounded = (self._values == self._values.dtype.type(low)) | (self._values == self._values.dtype.type(high))
        exact = self._values.astype(np.float64)
        return np.flatnonzero(((exact >= low - self._tolerance) & (exact <= high + self._tolerance)) | rounded)

    def extent(self) -> str:
        shown = [f"{value:.7g}" if isinstance(value, float) else str(value) for value in self._ends_or_all()]
        if self._distinct.size <= 12:
            return f"holds {listed(shown, 12) or 'no values'}"
        return f"runs from {shown[0]} to {shown[-1]}, with {self._distinct.size:,} values"

    def _ends_or_all(self) -> list[Any]:
        shown: list[Any] = (self._distinct if self._distinct.size <= 12 else self._distinct[[0, -1]]).tolist()
        return shown

    def _number(self, value: Any) -> float:
        try:
            number = int(value) if re.fullmatch(r"[+-]?\d{1,18}", str(value)) else float(value)
        except (TypeError, ValueError):
            number = np.nan
        if np.isnan(number):
            raise BadSpec(f"has {value!r} where a number is needed: the axis {self.extent()}")
        return number


class _Longitudes(_Numbers):
    def within(self, start: Any, stop: Any) -> Array:
        """Eastward from `start` to `stop`, across the seam if need be, in the direction in which the axis runs."""
        if start is None or stop is None:
            return super().within(start, stop)
        west, east = self._number(start), self._number(stop)
        if abs(east - west) >= 360:
            return np.flatnonzero(np.isfinite(self._values))
        tolerance = max(self._tolerance, 1e-9)
        degrees = self._values.astype(np.float64)
        eastward = (degrees - west + tolerance) % 360
        kept = np.flatnonzero(eastward <= (east - west) % 360 + 2 * tolerance)
        steps = np.diff(degrees)
        if np.count_nonzero(steps > 0) <= 1 and (steps < 0).sum() > (steps > 0).sum():
            eastward = -eastward
        elif np.count_nonzero(steps <= 0) > 1:  # stations, or the cells of a curvilinear grid
            return kept
        if self._repeats_its_seam(degrees) and {0, len(degrees) - 1} <= set(kept.tolist()):
            kept = kept[kept != (0 if west <= degrees[-1] <= east else len(degrees) - 1)]
        return kept[np.argsort(eastward[kept], kind="stable")]

    def _repeats_its_seam(self, degrees: Array) -> bool:
        """As an axis that holds both 0 and 360 does."""
        return bool(abs(abs(degrees[-1] - degrees[0]) - 360) <= self._tolerance)


class _Durations(_Numbers):
    def extent(self) -> str:
        return f"{super().extent()} (in seconds)"

    def _number(self, value: Any) -> float:
        match = _DURATION.fullmatch(str(value))
        if not match:
            raise BadSpec(f"has {value!r} where a length of time is needed, such as 6h or 2d")
        return super()._number(match[1]) * _SECONDS[match[2][0].lower()]


class _Names:
    def __init__(self, values: Array) -> None:
        self._size = len(values)
        self._are_flags = values.dtype.kind == "b"
        self.places: dict[str, list[int]] = defaultdict(list)
        for place, name in enumerate(values.astype(str).tolist()):
            self.places[name].append(place)

    def within(self, start: Any, stop: Any) -> Array:
        """A range goes from the place of one name to that of the other."""
        if start is not None and start == stop:
            return np.array(self.places.get(self._name(start), []), np.int64)
        first = [0] if start is None else self._places_of(start)
        last = [self._size - 1] if stop is None else self._places_of(stop)
        return np.arange(min(*first, *last), max(*first, *last) + 1)

    def extent(self) -> str:
        return f"holds {listed(map(repr, self.places))}"

    def _name(self, value: Any) -> str:
        return str(value).capitalize() if self._are_flags else str(value)

    def _places_of(self, value: Any) -> list[int]:
        if self._name(value) not in self.places:
            raise BadSpec(f"finds no {value}: the axis {self.extent()}")
        return self.places[self._name(value)]
