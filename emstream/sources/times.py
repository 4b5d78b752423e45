"""Times that are counted from a date, as CF's units say."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import numpy as np

from emstream.arrays import Array, Vector
from emstream.sources.layout import Axis

_SECONDS = {
    "nanosecond": 1e-9,
    "microsecond": 1e-6,
    "millisecond": 1e-3,
    "second": 1,
    "minute": 60,
    "hour": 3600,
    "day": 86400,
}
_TIME_UNITS = re.compile(
    rf"({'|'.join(_SECONDS)})s? since (\d{{4}})-(\d+)-(\d+)"
    r"(?:[ T](\d+)(?::(\d+)(?::(\d+)(?:\.0*)?)?)?)? ?(?:Z|UTC|\+0?0:?00)?"
)
_FIRST_GREGORIAN_YEAR = 1583


def in_units_of(axis: Axis, attrs: Mapping[str, Any]) -> Vector | None:
    """Files often count time from their own first day."""
    if axis.labels is None or all(str(axis.attrs.get(key)) == str(attrs.get(key)) for key in ("units", "calendar")):
        return axis.labels
    own, wanted = clock_of(axis.attrs), clock_of(attrs)
    if own is None or wanted is None:
        return None
    return _Rescaled(axis.labels, own[0] / wanted[0], (own[1] - wanted[1]).total_seconds() / wanted[0])


def clock_of(attrs: Mapping[str, Any]) -> tuple[float, datetime] | None:
    """The seconds in one unit and the moment that is zero, for times in the everyday calendar."""
    units = _TIME_UNITS.fullmatch(str(attrs.get("units")))
    if not units or "gregorian" not in str(attrs.get("calendar", "standard")).replace("standard", "gregorian"):
        return None
    year, month, day, hour, minute, second = (int(part or 0) for part in units.groups()[1:])
    try:
        zero = datetime(year, month, day, hour, minute, second)
    except ValueError:
        return None
    return (_SECONDS[units[1]], zero) if year >= _FIRST_GREGORIAN_YEAR else None


@dataclass(frozen=True)
class _Rescaled:
    values: Vector
    factor: float
    offset: float

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, span: slice, /) -> Array:
        return self.values[span].astype(np.float64) * self.factor + self.offset
