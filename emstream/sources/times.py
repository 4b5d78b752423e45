"""Axes whose labels are times: NumPy's datetime64 and timedelta64, or numbers with CF's units and calendar."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from emstream.arrays import Array, Vector
from emstream.sources.clocks import (
    DAY,
    NUMPY_CALENDAR,
    SECOND,
    UNITS,
    Clock,
    Moments,
    Unit,
    clock_of,
    duration_clock_of,
    netcdf_reads,
    numpy_unit,
)
from emstream.sources.layout import Axis

__all__ = [
    "TIME_ZONE",
    "as_datetime64",
    "as_iso",
    "as_timedelta64",
    "calendar_of",
    "clock_of",
    "coarsened",
    "dates",
    "days",
    "from_dates",
    "in_cf_units",
    "in_common_units",
    "in_own_zone",
    "in_units_of",
    "is_time",
    "with_bounds_in_cf_units",
]

TIME_ZONE = "time_zone"  # the attribute that names where dates were told; the labels themselves are in UTC

_AT_ONCE = 2**16
_ENCODING = ("units", "calendar", "dtype")  # the attributes that say how times are counted
_FIRST_GREGORIAN_SECOND = int(np.datetime64("1582-10-15", "s").astype(np.int64))


def is_time(axis: Axis) -> bool:
    """Whether the labels are dates. Lengths of time are not."""
    return calendar_of(axis) is not None


def calendar_of(axis: Axis) -> str | None:
    """cftime's name for the calendar of the axis's dates; None if it has no dates."""
    if axis.labels is None:
        return None
    kind = _dtype(axis.labels).kind
    if kind == "M":
        return NUMPY_CALENDAR
    clock = clock_of(axis.attrs) if kind in "iuf" else None
    return clock.calendar if clock else None


def dates(axis: Axis, span: slice = slice(None)) -> Array:
    """The labels of a time axis as cftime's dates, with None for a missing one."""
    import cftime

    moments, calendar = _moments(axis, span), calendar_of(axis)
    microseconds = np.where(moments.known, moments.seconds * 10**6 + moments.nanoseconds // 1000, 0)
    if not microseconds.size:
        return np.empty(0, object)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cftime.CFWarning)
        found = cftime.num2date(microseconds, "microseconds since 1970-01-01", calendar)
    return np.where(moments.known, found, np.array(None))


def in_own_zone(axis: Axis) -> Axis:
    """The time axis as the clocks of its time zone show it, if it has one. Months and hours are those of that zone."""
    if TIME_ZONE not in axis.attrs or (typed := as_datetime64(axis)) is None:
        return axis
    import pyarrow as pa
    import pyarrow.compute as pc

    moments = pa.array(_labels(typed)[:].astype("M8[us]"))
    try:
        shown = pc.local_timestamp(moments.cast(pa.timestamp("us", str(axis.attrs[TIME_ZONE]))))
    except pa.ArrowInvalid:  # a zone that is not known
        return axis
    return Axis(axis.name, axis.size, shown.to_numpy(zero_copy_only=False))


def days(axis: Axis, span: slice = slice(None)) -> Array:
    """The labels of a time axis as days since 1970-01-01 in its calendar, with NaN for a missing one."""
    return _fractional_counts(Clock(DAY), _moments(axis, span))


def from_dates(values: Array) -> tuple[Array, dict[str, str]]:
    """cftime's dates as whole numbers, with the attributes that say what they count."""
    import cftime

    calendar = values.flat[0].calendar
    microseconds = cftime.date2num(values.ravel(), "microseconds since 1970-01-01", calendar)
    attrs = {"units": "microseconds since 1970-01-01", "calendar": calendar}
    [axis] = _recounted([Axis("", values.size, np.asarray(microseconds, np.int64), attrs)])
    return _labels(axis)[:].reshape(values.shape), dict(axis.attrs)


def as_datetime64(axis: Axis) -> Axis | None:
    """The time axis with NumPy's dates; None if its calendar has dates that NumPy's lacks."""
    clock = _clock(axis)
    if clock is None or not clock.is_gregorian:
        return None
    if _dtype(_labels(axis)).kind == "M":
        return axis
    if clock.calendar == "standard":
        early = ((each.known & (each.seconds < _FIRST_GREGORIAN_SECOND)).any() for each in _blocks([axis]))
        if any(early):
            return None
    unit = _coarsest_unit([axis], longest=SECOND)
    labels = _Recounted(axis, Clock(unit.length), np.dtype(f"M8[{unit.code}]"))
    return replace(axis, labels=labels, attrs=_without_encoding(axis.attrs))


def as_timedelta64(axis: Axis) -> Axis | None:
    """The axis with NumPy's lengths of time; None unless it has those, or xarray stored them as its numbers."""
    clock = _clock(axis)
    if clock is None or clock.calendar is not None:
        return None
    if _dtype(_labels(axis)).kind != "m" and not str(axis.attrs.get("dtype")).startswith("timedelta64"):
        return None
    unit = _coarsest_unit([axis])
    labels = _Recounted(axis, Clock(unit.length), np.dtype(f"m8[{unit.code}]"))
    return replace(axis, labels=labels, attrs=_without_encoding(axis.attrs))


def coarsened(values: Array) -> Array:
    """NumPy's times in the coarsest unit that holds them, which netCDF4 is likely to read; other values as they are."""
    if values.dtype.kind not in "Mm":
        return values
    return values.astype(f"{values.dtype.kind}8[{_coarsest_unit([Axis('', values.size, values.ravel())]).code}]")


def as_iso(axis: Axis) -> Vector:
    """The labels of a time axis as ISO 8601 text in its own calendar, with '' for a missing one."""
    typed = as_datetime64(axis)
    if typed is None:
        return _IsoText(axis)
    unit = numpy_unit(_dtype(_labels(typed)))
    return _IsoText(typed, unit.code if unit.length == DAY else _coarsest_unit([typed], longest=SECOND).code)


def in_cf_units(axis: Axis) -> Axis:
    """The axis with any times as numbers, in units that netCDF4 reads. Numbers that it reads already are kept."""
    if axis.labels is None:
        return axis
    is_numpy_time = _dtype(axis.labels).kind in "Mm"
    if is_numpy_time or (is_time(axis) and not netcdf_reads(axis.attrs)):
        return _recounted([axis])[0]
    return axis


def with_bounds_in_cf_units(axis: Axis, bounds: Axis) -> tuple[Axis, Axis]:
    """A time axis and its flattened bounds in the same units, as CF requires. Bounds inherit units that they lack."""
    inherited = {key: axis.attrs[key] for key in _ENCODING if key in axis.attrs}
    common = in_common_units([axis, replace(bounds, attrs={**inherited, **bounds.attrs})])
    if common is None:
        return axis, bounds
    if in_cf_units(common[0]) is not common[0]:
        common = _recounted(common)
    return common[0], replace(common[1], attrs=_without_encoding(bounds.attrs))


def in_common_units(axes: Sequence[Axis]) -> list[Axis] | None:
    """The axes with labels that can be put end to end, or compared, exactly; None if there are no such labels.

    Files often count time from their own first day. They get the first file's units if every time is a whole
    number of those, and else the coarsest unit in which it is.
    """
    if any(axis.labels is None for axis in axes):
        return None
    dtypes = [_dtype(_labels(axis)) for axis in axes]
    encodings = {(str(axis.attrs.get("units")), str(axis.attrs.get("calendar"))) for axis in axes}
    has_numpy_times = any(dtype.kind in "Mm" for dtype in dtypes)
    if len(encodings) == 1 and (not has_numpy_times or len(set(dtypes)) == 1):
        return list(axes)
    clocks = [_clock(axis) for axis in axes]
    first = clocks[0]
    if first is None or not all(clock and clock.converts_to(first) for clock in clocks):
        return None
    if dtypes[0].kind not in "Mm" and all(map(first.holds, _blocks(axes))):
        return [replace(axis, labels=_Recounted(axis, first, np.dtype(np.int64)), attrs=axes[0].attrs) for axis in axes]
    return _recounted(axes)


def in_units_of(axis: Axis, attrs: Mapping[str, Any]) -> Vector | None:
    """The labels as floats in the time units of `attrs`, or as they are if their units are those already."""
    if axis.labels is None or all(str(axis.attrs.get(key)) == str(attrs.get(key)) for key in ("units", "calendar")):
        return axis.labels
    own, wanted = _clock(axis), clock_of(attrs) or duration_clock_of(attrs)
    if own is None or wanted is None or not own.converts_to(wanted):
        return None
    return _Recounted(axis, wanted, np.dtype(np.float64))


def _labels(axis: Axis) -> Vector:
    if axis.labels is None:
        raise ValueError(f"The axis {axis.name!r} has no labels.")
    return axis.labels


def _dtype(labels: Vector) -> np.dtype[Any]:
    return labels[0 : min(1, len(labels))].dtype


def _clock(axis: Axis) -> Clock | None:
    """How the axis counts dates or lengths of time; None if its labels are neither."""
    if axis.labels is None:
        return None
    dtype = _dtype(axis.labels)
    if dtype.kind in "Mm":
        return Clock(numpy_unit(dtype).length, calendar=NUMPY_CALENDAR if dtype.kind == "M" else None)
    return (clock_of(axis.attrs) or duration_clock_of(axis.attrs)) if dtype.kind in "iuf" else None


def _moments(axis: Axis, span: slice) -> Moments:
    clock, values = _clock(axis), _labels(axis)[span]
    if clock is None:
        raise ValueError(f"The labels of {axis.name!r} are not times.")
    if values.dtype.kind in "Mm":
        values = values.astype(f"{values.dtype.kind}8[{numpy_unit(values.dtype).code}]").astype(np.int64)
    return clock.moments(values)


def _blocks(axes: Sequence[Axis]) -> Iterator[Moments]:
    for axis in axes:
        size = len(_labels(axis))
        for start in range(0, size, _AT_ONCE):
            yield _moments(axis, slice(start, min(start + _AT_ONCE, size)))


def _coarsest_unit(axes: Sequence[Axis], longest: int = DAY) -> Unit:
    """The coarsest that holds every time. Beyond the range of nanoseconds, microseconds have to do."""
    units = [unit for unit in UNITS if unit.length <= longest]
    for moments in _blocks(axes):
        units = [unit for unit in units if Clock(unit.length).holds(moments)]
    return units[0] if units else UNITS[-2]


def _recounted(axes: Sequence[Axis]) -> list[Axis]:
    """The axes as whole numbers of one unit since 1970, in the first one's calendar."""
    unit, calendar = _coarsest_unit(axes), calendar_of(axes[0])
    if calendar is None:
        encoding = {"units": unit.name, "dtype": "timedelta64[ns]"}  # by which xarray knows a length of time
    else:
        encoding = {"units": f"{unit.name} since 1970-01-01", "calendar": calendar}
    attrs = {**_without_encoding(axes[0].attrs), **encoding}
    clock = Clock(unit.length, calendar=calendar)
    return [replace(axis, labels=_Recounted(axis, clock, np.dtype(np.int64)), attrs=attrs) for axis in axes]


def _without_encoding(attrs: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in attrs.items() if key not in _ENCODING}


def _fractional_counts(clock: Clock, moments: Moments) -> Array:
    whole, left_over = clock.counts(moments)
    return np.where(moments.known, whole + left_over / clock.unit, np.nan)


@dataclass(frozen=True, eq=False)
class _Recounted:
    """An axis's times by another clock."""

    axis: Axis
    clock: Clock
    dtype: np.dtype[Any]

    def __len__(self) -> int:
        return len(_labels(self.axis))

    def __getitem__(self, span: slice, /) -> Array:
        moments = _moments(self.axis, span)
        if self.dtype.kind == "f":
            return _fractional_counts(self.clock, moments)
        return self.clock.counts(moments)[0].astype(self.dtype)


@dataclass(frozen=True, eq=False)
class _IsoText:
    axis: Axis
    unit: Any = None  # NumPy's code for the last one that is shown

    def __len__(self) -> int:
        return len(_labels(self.axis))

    def __getitem__(self, span: slice, /) -> Array:
        values = _labels(self.axis)[span]
        if values.dtype.kind == "M":
            text = np.datetime_as_string(values, self.unit, "UTC" if TIME_ZONE in self.axis.attrs else "naive")
            return np.where(np.isnat(values), "", text)
        return np.array(["" if date is None else date.isoformat() for date in dates(self.axis, span)], str)
