"""The labels of pandas and xarray as axes, with times of every kind as NumPy's or as CF's numbers."""

import datetime
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from emstream.sources.annotations import Annotation
from emstream.sources.layout import Axis
from emstream.sources.libraries import is_instance
from emstream.sources.objects.values import plain_values
from emstream.sources.times import TIME_ZONE, from_dates


def labelled_axis(name: str, labels: Any, attrs: Mapping[str, Any] | None = None) -> Axis:
    """With the labels in C order. A period stands for the time at which it starts."""
    attrs = dict(attrs or {})
    if is_instance(labels, "pandas", "Series", "Index"):
        labels = _pandas_times(labels, attrs)
    items = np.asarray(labels).ravel()
    if items.dtype == object and items.size:
        if all(is_instance(item, "cftime", "datetime") for item in items):
            counts, encoding = from_dates(items)
            return Axis(name, items.size, counts, {**attrs, **encoding})
        if dtype := _time_type(items):
            return Axis(name, items.size, items.astype(dtype), attrs)
    return Axis(name, items.size, plain_values(labels).ravel(), attrs)


def as_coordinates(levels: Sequence[Axis], along: str) -> tuple[Annotation, ...]:
    """Further labels of the axis called `along`, such as the levels of a pandas index."""
    return tuple(
        Annotation(level.name or f"level_{place}", (along,), (level.size,), level.labels, level.attrs)
        for place, level in enumerate(levels)
        if level.labels is not None
    )


def _pandas_times(labels: Any, attrs: dict[str, Any]) -> Any:
    """As times without a zone, whose name goes into `attrs`."""
    import pandas as pd

    if isinstance(labels.dtype, pd.PeriodDtype):
        return pd.PeriodIndex(labels).start_time
    if isinstance(labels.dtype, pd.ArrowDtype) and labels.dtype.kind == "M":
        labels = pd.DatetimeIndex(labels)
    if not isinstance(labels.dtype, pd.DatetimeTZDtype):
        return labels
    zone = labels.dtype.tz
    offset = zone.utcoffset(None)  # None unless it is the same all year
    attrs[TIME_ZONE] = datetime.time(tzinfo=zone).isoformat()[-6:] if offset else _zone_name(zone)
    return pd.DatetimeIndex(labels).tz_convert(None)


def _zone_name(zone: Any) -> str:
    return str(getattr(zone, "key", None) or getattr(zone, "zone", None) or "UTC")


def _time_type(items: Any) -> str | None:
    """NumPy's type for Python's dates, times without a zone, or lengths of time."""
    kinds = {type(item) for item in items} - {type(None)}
    if kinds == {datetime.date}:
        return "M8[D]"
    if kinds == {datetime.timedelta}:
        return "m8[us]"
    is_naive = kinds == {datetime.datetime} and all(item is None or item.tzinfo is None for item in items)
    return "M8[us]" if is_naive else None
