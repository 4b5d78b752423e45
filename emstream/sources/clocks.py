"""What CF's time units mean, in any calendar. cftime reads them; the arithmetic here is in whole numbers, so exact."""

import datetime
import functools
import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from emstream.arrays import Array

SECOND = 10**9  # lengths of time are in nanoseconds
DAY = 86_400 * SECOND
NUMPY_CALENDAR = "proleptic_gregorian"
NO_TIME = np.iinfo(np.int64).min  # the integer behind NumPy's NaT, which xarray also stores


class Unit(NamedTuple):
    name: str  # in CF
    code: str  # in NumPy
    length: int


UNITS = (  # from the coarsest
    Unit("days", "D", DAY),
    Unit("hours", "h", 3600 * SECOND),
    Unit("minutes", "m", 60 * SECOND),
    Unit("seconds", "s", SECOND),
    Unit("milliseconds", "ms", 10**6),
    Unit("microseconds", "us", 10**3),
    Unit("nanoseconds", "ns", 1),
)

_UNKNOWN_TO_CFTIME = {"nanosecond": 1, "nanoseconds": 1, "ns": 1, "us": 10**3, "week": 7 * DAY, "weeks": 7 * DAY}
_CALENDAR_ALIASES = {
    "": "standard",
    "gregorian": "standard",
    "365_day": "noleap",
    "no_leap": "noleap",
    "365": "noleap",
    "366_day": "all_leap",
    "360": "360_day",
}
# Spellings of a reference date that UDUNITS allows, and that cftime would refuse or read only in part.
_RESPELLINGS = (
    (r"\s+", " "),
    (r"^(\d{4})(\d\d)(\d\d)(?!\d)", r"\1-\2-\3"),  # 20000131
    (r"^(-?\d+)$", r"\1-1"),  # a year
    (r"^(-?\d+-\d+)$", r"\1-1"),  # a month
    (r"^(-?\d+-\d+-\d+[ T]\d\d?)(?![\d:])", r"\1:00"),  # an hour without minutes
    (r"(:[\d.]+ ?[+-])(\d)(?!\d)", r"\g<1>0\2"),  # a time zone of one digit
)
_FRACTION_OF_SECOND = re.compile(r"(?<=\d)\.(\d*)")
_LONGEST = 2.0**62  # in seconds or in units; a larger count is a fill value


class Moments(NamedTuple):
    """Times since the start of 1970, or lengths of time. Two integers hold any date to the nanosecond."""

    seconds: Array
    nanoseconds: Array  # from 0 up to a second
    known: Array


@dataclass(frozen=True)
class Clock:
    """A way to count time: in steps of `unit`, from `zero` after the start of 1970. Durations have no calendar."""

    unit: int
    zero: int = 0
    calendar: str | None = None

    @property
    def is_gregorian(self) -> bool:
        """The two Gregorian calendars name days before 1582 differently, but count the same time since 1970."""
        return self.calendar in ("standard", NUMPY_CALENDAR)

    def converts_to(self, other: "Clock") -> bool:
        return self.calendar == other.calendar or (self.is_gregorian and other.is_gregorian)

    def moments(self, counts: Array) -> Moments:
        known = np.abs(counts.astype(np.float64)) < min(2.0**63, _LONGEST * SECOND / self.unit)
        counts = np.where(known, counts, 0)
        whole = (np.floor(counts) if counts.dtype.kind == "f" else counts).astype(np.int64)
        if self.unit >= SECOND:
            seconds, nanoseconds = whole * (self.unit // SECOND), np.zeros_like(whole)
        else:
            seconds, steps = np.divmod(whole, SECOND // self.unit)
            nanoseconds = steps * self.unit
        if counts.dtype.kind == "f":
            nanoseconds = nanoseconds + self._fractions(counts)
        carried, nanoseconds = np.divmod(nanoseconds + self.zero % SECOND, SECOND)
        return Moments(seconds + carried + self.zero // SECOND, nanoseconds, known)

    def counts(self, moments: Moments) -> tuple[Array, Array]:
        """The whole units up to each moment (NO_TIME where it is unknown), and the nanoseconds left over."""
        borrowed, nanoseconds = np.divmod(moments.nanoseconds - self.zero % SECOND, SECOND)
        seconds = moments.seconds + borrowed - self.zero // SECOND
        if self.unit >= SECOND:
            whole, seconds_over = np.divmod(seconds, self.unit // SECOND)
            left_over = seconds_over * SECOND + nanoseconds
        else:
            steps, left_over = np.divmod(nanoseconds, self.unit)
            whole = seconds * (SECOND // self.unit) + steps
        return np.where(moments.known, whole, NO_TIME), np.where(moments.known, left_over, 0)

    def holds(self, moments: Moments) -> bool:
        """Whether each moment is a whole number of units, and that number fits in 64 bits."""
        seconds = moments.seconds[moments.known] - self.zero // SECOND
        in_range = np.abs(seconds).max(initial=0) < 2.0**63 * self.unit / SECOND - 1
        return bool(in_range) and not self.counts(moments)[1].any()

    def _fractions(self, counts: Array) -> Array:
        """The nanoseconds past each whole unit. A float cannot hold 1/24 of a day, so take the roundest time that
        it could stand for."""
        exact = (counts.astype(np.float64) - np.floor(counts)) * self.unit
        doubt = np.spacing(np.abs(counts)).astype(np.float64) * self.unit / 2 + np.spacing(float(self.unit))
        rounded = np.rint(exact)
        for step in (10**3, 10**6, SECOND):
            if step <= self.unit:
                rounder = np.rint(exact / step) * step
                rounded = np.where(np.abs(rounder - exact) <= doubt, rounder, rounded)
        nanoseconds: Array = rounded.astype(np.int64)
        return nanoseconds


def numpy_unit(dtype: np.dtype[Any]) -> Unit:
    code = np.datetime_data(dtype)[0]
    fallback = UNITS[0] if code in ("Y", "M", "W") else UNITS[-1]
    return next((unit for unit in UNITS if unit.code == code), fallback)


def clock_of(attrs: Mapping[str, Any]) -> Clock | None:
    """The clock of dates with these attributes; None unless their units are a time since a date."""
    units = re.fullmatch(r"\s*(\w+)\s+(?:since|after|from)\s+(.+?)\s*", _text(attrs.get("units", "")), re.IGNORECASE)
    if not units:
        return None
    calendar = _text(attrs.get("calendar", "")).strip().lower()
    return _parsed(units[1].lower(), units[2], _CALENDAR_ALIASES.get(calendar, calendar))


def duration_clock_of(attrs: Mapping[str, Any]) -> Clock | None:
    """The clock of lengths of time with these attributes, such as a forecast's steps in hours."""
    units = _text(attrs.get("units", "")).strip()
    clock = _parsed(units, "1970-01-01", "standard") if units.isalpha() and units.islower() else None
    return clock and Clock(clock.unit)


def netcdf_reads(attrs: Mapping[str, Any]) -> bool:
    """Whether cftime, and so netCDF4, takes these time units to mean what they do without being helped."""
    clock = clock_of(attrs)
    return clock is not None and clock == _by_cftime(_text(attrs["units"]), _text(attrs.get("calendar", "standard")))


@functools.lru_cache(maxsize=1024)
def _parsed(unit: str, reference: str, calendar: str) -> Clock | None:
    for pattern, replacement in _RESPELLINGS:
        reference = re.sub(pattern, replacement, reference)
    fraction = _FRACTION_OF_SECOND.search(reference)  # cftime stops at microseconds
    nanoseconds = int(fraction[1].ljust(9, "0")[:9]) if fraction else 0
    readable_unit = "seconds" if unit in _UNKNOWN_TO_CFTIME else unit
    clock = _by_cftime(f"{readable_unit} since {_FRACTION_OF_SECOND.sub('', reference)}", calendar)
    return clock and Clock(_UNKNOWN_TO_CFTIME.get(unit, clock.unit), clock.zero + nanoseconds, clock.calendar)


def _by_cftime(units: str, calendar: str) -> Clock | None:
    import cftime

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", cftime.CFWarning)  # of years before 1, which it reads all the same
            zero, one = cftime.num2date([0, 1], units, calendar)
            start_of_1970 = zero.replace(year=1970, month=1, day=1, hour=0, minute=0, second=0, microsecond=0)
            return Clock(_nanoseconds(one - zero), _nanoseconds(zero - start_of_1970), zero.calendar)
    except (ValueError, TypeError, OverflowError, KeyError):
        return None


def _nanoseconds(length: datetime.timedelta) -> int:
    return length // datetime.timedelta(microseconds=1) * 1000


def _text(value: object) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
