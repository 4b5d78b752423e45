"""Times selected by period or by a part of their date, in any calendar."""

import re
from typing import Any

import numpy as np

from emstream.arrays import Array
from emstream.sources.layout import Axis
from emstream.sources.selecting.specs import BadSpec, Range, items_of, whole_number
from emstream.sources.times import dates, in_own_zone
from emstream.text import listed

_DATE = re.compile(
    r"(-?\d{1,5})(?:-(\d\d?)(?:-(\d\d?)(?:[T ](\d\d?)(?::(\d\d?)(?::(\d\d?)(?:\.(\d+))?)?)?)?)?)?(?:Z|\+00:?00)?"
)
_FIELDS = ("year", "month", "day", "hour", "minute", "second", "microsecond")
_LIMITS = (range(1, 13), range(1, 32), range(24), range(60), range(60), range(10**6))  # of the fields after the year
_SEASONS = ("DJF", "MAM", "JJA", "SON")
_ATTRIBUTES = {name: name for name in _FIELDS[:6]} | {"dayofyear": "dayofyr", "dayofweek": "dayofwk"}
_DATES_AT_ONCE = 2**16

COMPONENTS = (*_ATTRIBUTES, "season")


class Calendar:
    """An axis's dates as numbers that sort as the dates do. A bound then needs to be no real date of the calendar."""

    def __init__(self, axis: Axis) -> None:
        self._axis = axis = in_own_zone(axis)
        *fields, known = _attributes(axis, _FIELDS)
        self._keys = _key(fields)
        self._known = known.astype(bool)

    def within(self, start: Any, stop: Any) -> Array:
        """From the beginning of the period `start` to the end of the period `stop`, in either order."""
        periods = [None if end is None else _period(end) for end in (start, stop)]
        if periods[0] and periods[1] and periods[0][0] > periods[1][1]:
            periods.reverse()
        kept = self._known.copy()
        if periods[0]:
            kept &= self._keys >= periods[0][0]
        if periods[1]:
            kept &= self._keys <= periods[1][1]
        return np.flatnonzero(kept)

    def extent(self) -> str:
        known = np.flatnonzero(self._known)
        if not known.size:
            return "has no dates"
        ends = (int(known[pick(self._keys[known])]) for pick in (np.argmin, np.argmax))
        first, last = (dates(self._axis, slice(end, end + 1))[0].isoformat().removesuffix("T00:00:00") for end in ends)
        return f"runs from {first} to {last}"


def by_component(axis: Axis, component: str, spec: Any) -> Array:
    """The times whose month, hour or the like is among those given. A range such as 11:2 wraps around."""
    values, known = _attributes(in_own_zone(axis), ["month" if component == "season" else _ATTRIBUTES[component]])
    if component == "season":
        values = values % 12 // 3
    kept = np.zeros(axis.size, bool)
    for item in items_of(spec):
        if isinstance(item, Range) and item.step is not None:
            raise BadSpec("has a step, which a part of a date cannot have; list the values")
        ends = item[:2] if isinstance(item, Range) else (item, item)
        first = values.min() if ends[0] is None else _component_value(component, ends[0])
        last = values.max() if ends[1] is None else _component_value(component, ends[1])
        if first > last and component != "year" and None not in ends:
            kept |= (values >= first) | (values <= last)
        elif None in ends:
            kept |= (values >= first) & (values <= last)
        else:
            kept |= (values >= min(first, last)) & (values <= max(first, last))
    return np.flatnonzero(kept & known.astype(bool))


def _component_value(component: str, value: Any) -> int:
    if component == "season":
        if str(value).upper() not in _SEASONS:
            raise BadSpec(f"names {value!r}, but the seasons are {listed(_SEASONS)}")
        return _SEASONS.index(str(value).upper())
    number = whole_number(value)
    limits = dict(zip(_FIELDS[1:], _LIMITS, strict=True)).get(component)
    if limits is not None and number not in limits:
        raise BadSpec(f"names {number}, but the {component} runs from {limits[0]} to {limits[-1]}")
    return number


def _attributes(axis: Axis, names: Any) -> Array:
    """A row for each of these attributes of the dates, and a last one that is zero for a missing date."""
    table = np.zeros((axis.size, len(names) + 1), np.int64)
    for start in range(0, axis.size, _DATES_AT_ONCE):
        for row, date in enumerate(dates(axis, slice(start, min(axis.size, start + _DATES_AT_ONCE))), start):
            if date is not None:
                table[row] = [*(getattr(date, name) for name in names), 1]
    return table.T


def _key(fields: Any) -> Any:
    key = fields[0]
    for field, limits in zip(fields[1:], _LIMITS, strict=True):
        key = key * limits.stop + field
    return key


def _period(value: Any) -> tuple[int, int]:
    """The first and last key of a year, a month, a day or the like."""
    match = _DATE.fullmatch(str(value))
    texts = [text for text in match.groups() if text is not None] if match else []
    if len(texts) == len(_FIELDS):
        texts[-1] = texts[-1][:6].ljust(6, "0")
    given = list(map(int, texts))
    if not given or any(field not in limits for field, limits in zip(given[1:], _LIMITS, strict=False)):
        raise BadSpec(f"has {value!r} where a date is needed, such as 1983, 1983-06 or 1983-06-15T12:00")
    rest = _LIMITS[len(given) - 1 :]
    return _key([*given, *(limits[0] for limits in rest)]), _key([*given, *(limits[-1] for limits in rest)])
