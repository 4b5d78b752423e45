"""The design of a regression on the samples: each row's group of times, and its covariates."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from emstream.arrays import Array, Vector
from emstream.errors import InputError
from emstream.options import ReadOptions, named
from emstream.sources import times
from emstream.sources.layout import Axis, blocks
from emstream.sources.remote import is_url, redact
from emstream.sources.roles import role_of
from emstream.sources.source import Source
from emstream.sources.vectors import open_vector
from emstream.sources.vectors.conversions import all_whole
from emstream.text import listed

GROUPS = {"month": 12, "season": 4, "dayofyear": 366, "hour": 24}
IN_MEMORY = "<given in memory>"
_SEASONS = ("DJF", "MAM", "JJA", "SON")
_YEAR_DAYS = {"360_day": 360.0, "noleap": 365.0, "365_day": 365.0, "all_leap": 366.0, "366_day": 366.0}
_GREGORIAN_YEAR_DAYS = 365.2425
_TIME_NAMES = ("time", "t", "year")
_DATE_COLUMNS = ("time", "date", "Time", "Date")
_MOST_LEVELS = 1000
_FEW_VALUES = 12


def group_name(grouping: str, group: int) -> str:
    """Such as "month 7"."""
    return f"{grouping} {_SEASONS[group] if grouping == 'season' else group + (grouping != 'hour')}"


@dataclass(frozen=True, eq=False)
class Covariate:
    """One term of the design: a standardised number, or an indicator for each level but the first."""

    name: str  # for a trend, its clock: "years", "coordinate" or "row"
    is_trend: bool = False
    centre: float = 0.0
    spread: float = 1.0
    levels: tuple[str, ...] | None = None
    given: Any = field(default=None, repr=False)  # an ARRAY to open in place of `name`; never stored

    @property
    def width(self) -> int:
        return 1 if self.levels is None else len(self.levels) - 1

    @property
    def setting(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("name", "is_trend", "centre", "spread", "levels")}

    @classmethod
    def from_setting(cls, setting: Mapping[str, Any]) -> "Covariate":
        levels = None if setting["levels"] is None else tuple(map(str, setting["levels"]))
        centre, spread = float(setting["centre"]), float(setting["spread"])
        if not (np.isfinite(centre) and 0 < spread < np.inf) or levels == ():
            raise ValueError("a covariate of its regression is malformed")
        return cls(str(setting["name"]), bool(setting["is_trend"]), centre, spread, levels)

    @classmethod
    def asked_as(cls, spec: Any) -> "Covariate":
        return cls(redact(os.fspath(spec)) if isinstance(spec, str | os.PathLike) else IN_MEMORY, given=spec)

    def opened(self, source: Source, read: ReadOptions) -> Vector:
        if self.is_trend:
            return _trend(source, self.name)
        if self.given is None and (
            self.name == IN_MEMORY or is_url(self.name)
        ):  # a file must not decide what is fetched
            raise InputError(
                f"The model regresses out a covariate that it does not hold. Give it with {named('regress_out')}."
            )
        spec = self.name if self.given is None else self.given
        return open_vector(spec, source, source.shape[0], named("regress_out"), read, categories=True)

    def measured(self, values: Vector) -> "Covariate":
        """With the levels, or the centre and spread, of these values. Any would do; these keep the sums accurate."""
        if values[0:1].dtype.kind not in "biuf":
            levels: set[str] = set()
            for block in blocks(values):
                levels.update(map(str, np.unique(block.astype(str))))
                if len(levels) > _MOST_LEVELS:
                    raise InputError(
                        f"{named('regress_out')} {self.name} has more than {_MOST_LEVELS:,} different values, "
                        "too many for a category. Give numbers, or fewer groups."
                    )
            return replace(self, levels=tuple(sorted(levels - {""})) or ("",))
        finite = (block[np.isfinite(block)].astype(np.float64) for block in blocks(values))
        ranges = [(block.min(), block.max()) for block in finite if len(block)] or [(0.0, 0.0)]
        low, high = float(np.min(ranges)), float(np.max(ranges))
        return replace(self, centre=(low + high) / 2, spread=(high - low) / 2 or 1.0)

    def remark(self, values: Vector) -> str | None:
        """A notice, if the term may not be the one that was meant."""
        if self.is_trend:
            return "The samples have no times, so the trend is in the row number." if self.name == "row" else None
        if self.levels is not None:
            return None
        head = values[0:_MOST_LEVELS].astype(np.float64)
        if all_whole(head) and 2 < len(np.unique(head)) <= _FEW_VALUES:
            return f"Took the covariate {self.name} as a number. If it names batches, give it as text."
        return None

    def columns(self, values: Array, rows: Array, counts: Array) -> Array:
        """(rows, width). A value that is absent or unknown is refused in the rows that count."""
        if self.levels is None and values.dtype.kind in "biuf":
            known, wanted = np.isfinite(values), "a finite number"
            columns = (np.where(known, values, self.centre)[:, None] - self.centre) / self.spread
        else:
            indicators = values.astype(str)[:, None] == np.array(self.levels or (), str)
            known, columns = indicators.any(axis=1), indicators[:, 1:]
            wanted = "a number" if self.levels is None else f"one of the fit's levels ({listed(self.levels)})"
        if len(faults := np.flatnonzero(counts & ~known)):
            raise InputError(
                f"{named('regress_out')} {self.name} is {values[faults[:1]].tolist()[0]!r} in row {rows[faults[0]]} "
                f"(counting from 0), but must be {wanted}. Correct it, or leave the row out."
            )
        return columns.astype(np.float64)


@dataclass(frozen=True, eq=False)
class Design:
    """What a regression knows of one source's rows."""

    groups: Vector | None
    covariates: tuple[tuple[Covariate, Vector], ...]

    def of(self, rows: Array, counts: Array) -> tuple[Array, Array]:
        """These rows' groups, and their covariates as (rows, c)."""
        span, places = slice(int(rows[0]), int(rows[-1]) + 1), rows - rows[0]
        groups = np.zeros(len(rows), np.intp) if self.groups is None else self.groups[span][places]
        parts = (each.columns(np.asarray(values[span])[places], rows, counts) for each, values in self.covariates)
        return groups, np.hstack([np.empty((len(rows), 0)), *parts])


@dataclass(frozen=True, eq=False)
class _AlongRows:
    """A value for each position along one sample axis, as a vector over the rows. Without values, the position."""

    size: int
    stride: int
    values: Array | None

    def __len__(self) -> int:
        return self.size

    def __getitem__(self, span: slice, /) -> Array:
        places = np.arange(*span.indices(self.size)) // self.stride
        return places if self.values is None else self.values[places % len(self.values)]


def _sample_axes(source: Source) -> Iterator[tuple[Axis, int]]:
    """Each with the rows that one of its steps spans. Times beside an axis, such as NEMO's, count as one."""
    layout = source.layout
    strides = {
        axis.name: int(np.prod([later.size for later in layout.samples[place + 1 :]]))
        for place, axis in enumerate(layout.samples)
    }
    yield from ((axis, strides[axis.name]) for axis in layout.samples)
    for each in layout.sample_coordinates:
        if len(each.axes) == 1:
            yield Axis(each.name, len(each.values), each.values, each.attrs), strides[each.axes[0]]
    if len(layout.samples) == 1 and not any(map(times.is_time, layout.samples)):
        yield from ((axis, 1) for name in _DATE_COLUMNS if (axis := _dates_in_column(source, name)))


def _dates_in_column(source: Source, name: str) -> Axis | None:
    """A table's column of dates, or of text that spells them in ISO 8601."""
    samples = source.layout.samples[0]
    with suppress(ValueError):
        column = samples.labels if samples.name == name else source.companion(name)
        if column is not None and len(column) == samples.size and column[0:1].dtype.kind in "MUOT":
            return Axis(name, samples.size, np.asarray(column[0 : samples.size]).astype("M8[us]"))
    return None


def time_axis(source: Source) -> tuple[Axis, int] | None:
    """The samples' dates, or else numbers that are named as times, with the rows that one of them spans."""
    axes = list(_sample_axes(source))
    return next((each for suits in (times.is_time, _counts_time) for each in axes if suits(each[0])), None)


def year_length(axis: Axis) -> float:
    """In days, in the calendar of the axis's dates."""
    return _YEAR_DAYS.get(times.calendar_of(axis) or "", _GREGORIAN_YEAR_DAYS)


def clock_of(source: Source) -> str:
    """What a trend in this source runs along."""
    if (found := time_axis(source)) is None:
        return "row"
    return "years" if times.is_time(found[0]) else "coordinate"


def _counts_time(axis: Axis) -> bool:
    if axis.labels is None:
        return False
    kind = axis.labels[0:1].dtype.kind
    return kind == "m" or (kind in "iuf" and axis.name.lower() in _TIME_NAMES)


def _trend(source: Source, clock: str) -> Vector:
    """Years count from 1970 in each calendar's own, so that a model carries over between calendars."""
    n = source.shape[0]
    if clock == "row":
        return _AlongRows(n, 1, None)
    for axis, stride in _sample_axes(source):
        if clock == "years" and times.is_time(axis):
            return _AlongRows(n, stride, times.days(axis) / year_length(axis))
        if clock == "coordinate" and _counts_time(axis) and axis.labels is not None:
            counts = axis.labels[0 : axis.size]
            counts = counts / np.timedelta64(1, "D") if counts.dtype.kind == "m" else counts.astype(np.float64)
            return _AlongRows(n, stride, counts)
    raise _no_times(source, "detrend")


def groups_of(source: Source, grouping: str) -> Vector:
    """Each row's group, counting from 0."""
    for axis, stride in _sample_axes(source):
        if times.is_time(axis):
            return _AlongRows(source.shape[0], stride, np.array([_group(each, grouping) for each in _dates(axis)]))
    raise _no_times(source, "anomalies")


def _dates(axis: Axis) -> Sequence[Any]:
    dates: list[Any] = times.dates(times.in_own_zone(axis)).tolist()
    if None in dates:
        raise InputError(f"The time at position {dates.index(None)} of {axis.name} is missing. Leave that sample out.")
    return dates


def _group(date: Any, grouping: str) -> int:
    if grouping == "hour":
        return int(date.hour)
    if grouping == "dayofyear":
        return int(date.dayofyr) - 1
    return int(date.month) - 1 if grouping == "month" else int(date.month) % 12 // 3


def _no_times(source: Source, option: str) -> InputError:
    for axis, _ in _sample_axes(source):
        if role_of(axis) == "time" and (units := axis.attrs.get("units")):
            return InputError(
                f"{named(option)} needs each sample's date, but the units of {axis.name!r} in {source.name}, "
                f"{str(units)!r}, give none in its calendar. Write the times as days or hours since a date."
            )
    return InputError(
        f"{named(option)} needs each sample's time, but {source.name} has no times along its samples "
        f"({listed(axis.name for axis in source.layout.samples)}). "
        f"Give data with a time coordinate, and check {named('sample_axes')}."
    )
