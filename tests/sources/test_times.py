"""Times in any calendar and any spelling of their units."""

import cftime
import numpy as np
import pytest

from emstream.sources import times
from emstream.sources.layout import Axis


def counted(values, units, calendar=None):
    attrs = {"units": units} if calendar is None else {"units": units, "calendar": calendar}
    return Axis("time", len(values), np.asarray(values), attrs)


@pytest.mark.parametrize(
    ("units", "calendar", "count", "expected"),
    [
        ("seconds since 2019-01-01 00:00:00 0:00", None, 5, "2019-01-01T00:00:05"),
        ("Days since 2019-01-01", "Gregorian", 1.5, "2019-01-02T12:00:00"),
        ("d since 2019-1-1", None, 1 / 24, "2019-01-01T01:00:00"),
        ("hours since 2019-01-01T00:00:00+01:00", None, 0, "2018-12-31T23:00:00"),
        ("seconds since 1992-10-8 15:15:42.5 -6:00", None, 0, "1992-10-08T21:15:42.500"),
        ("hours since 2000-01-01 12", None, 1, "2000-01-01T13:00:00"),
        ("days since 20000131", None, 1, "2000-02-01T00:00:00"),
        ("days since 2000", None, 1, "2000-01-02T00:00:00"),
        ("hours since 1-1-1 00:00:0.0", None, 17522904 + 1 / 6, "2000-01-01T00:10:00"),
        ("nanoseconds since 2000-01-01 00:00:00.000000001", None, 2, "2000-01-01T00:00:00.000000003"),
        ("days since 2000-01-01", "360_day", 59, "2000-02-30T00:00:00"),
        ("months since 1960-01-01", "360", 1.5, "1960-02-16T00:00:00"),
        ("days since 0000-01-01", "365_day", 365 + 59, "0001-03-01T00:00:00"),
        ("days since 1582-10-15", "standard", -1, "1582-10-04T00:00:00"),
        ("days since 1900-02-28", "julian", 1, "1900-02-29T00:00:00"),
        ("days since 2000-01-01", None, 9.96921e36, ""),
    ],
)
def test_units_are_read_as_udunits_reads_them_and_written_as_netcdf4_does(units, calendar, count, expected):
    axis = counted([count], units, calendar)
    assert times.as_iso(axis)[:].tolist() == [expected]
    written = times.in_cf_units(axis)
    assert times.as_iso(written)[:].tolist() == [expected]
    if expected and "nano" not in units:
        [date] = cftime.num2date(written.labels[:], written.attrs["units"], written.attrs.get("calendar", "standard"))
        assert abs((date - times.dates(axis)[0]).total_seconds()) < 1e-4


@pytest.mark.parametrize("units", ["m", "hours", "days since lunch", "months since 2000-01-01"])
def test_other_units_are_not_dates(units):
    assert not times.is_time(counted([1], units))


def test_numpy_dates_and_counted_ones_agree():
    axis = Axis("time", 2, np.array(["1970-01-02T12", "NaT"], "M8[ns]"))
    np.testing.assert_array_equal(times.days(axis), [1.5, np.nan])
    assert times.dates(axis).tolist() == [cftime.datetime(1970, 1, 2, 12, calendar="proleptic_gregorian"), None]
    assert times.in_cf_units(axis).attrs["units"] == "hours since 1970-01-01"


def test_common_units_are_exact():
    parts = [counted([0, 1], "days since 1900-01-01"), counted([1], "nanoseconds since 2020-01-01")]
    joined = [times.as_datetime64(axis).labels[:].astype("M8[ns]") for axis in times.in_common_units(parts)]
    expected = np.array(["1900-01-01", "1900-01-02", "2020-01-01T00:00:00.000000001"], "M8[ns]")
    np.testing.assert_array_equal(np.concatenate(joined), expected)


def test_the_first_units_are_kept_when_they_hold_every_time():
    first, second = times.in_common_units([counted([0], "hours"), counted([2], "days")])
    assert (first.attrs["units"], second.attrs["units"], second.labels[:].tolist()) == ("hours", "hours", [48])


def test_calendars_are_never_mixed():
    assert times.in_common_units([counted([0], "days since 2000-1-1", name) for name in ("noleap", "360_day")]) is None
