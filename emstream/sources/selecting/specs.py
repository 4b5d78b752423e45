"""What a selection keeps of one axis: from its text or its recorded form to single values and ranges."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from emstream.options.selections import SLICE_PARTS
from emstream.sources.layout import Positions
from emstream.sources.positions import as_array, compact
from emstream.text import counted

# The colons within a time of day do not part a range: one that does is followed by a year, or by nothing.
_COLON_BETWEEN_DATES = re.compile(r"^:|:(?=\s*-?\d{4}|\s*$)")


class BadSpec(Exception):
    """Its text is a predicate, which the caller puts after the selection as it was written."""


class Range(NamedTuple):
    start: Any = None
    stop: Any = None
    step: Any = None


def items_of(spec: Any, of_dates: bool = False) -> list[Any]:
    """Each a `Range` or a single value."""
    if isinstance(spec, list):
        return [_range(item) if isinstance(item, Mapping) else item for item in spec]
    if isinstance(spec, Mapping):
        return [_range(spec)]
    if isinstance(spec, str):
        return [_parsed(text.strip(), of_dates) for text in spec.split(",")]
    return [spec]


def is_single(spec: Any, of_dates: bool = False) -> bool:
    """Whether it is one value, which takes its axis away as an index does in NumPy."""
    items = items_of(spec, of_dates)
    return not isinstance(spec, list) and len(items) == 1 and not isinstance(items[0], Range)


def written(spec: Any) -> str:
    """As on the command line."""
    if isinstance(spec, list):
        return ",".join(map(written, spec[:6])) + (",..." if len(spec) > 6 else "")
    if isinstance(spec, Mapping):
        return ":".join(str(spec.get(part, "")) for part in SLICE_PARTS).removesuffix(":")
    return str(spec)


def by_position(spec: Any, size: int) -> Positions:
    """As Python indexes a sequence of this size. A list of flags is a mask."""
    if isinstance(spec, list) and spec and all(isinstance(item, bool) for item in spec):
        if len(spec) != size:
            raise BadSpec(f"is a mask of {counted(len(spec), 'value')}, but the axis has {size:,}")
        return compact(np.flatnonzero(spec))
    parts = [_indexed(item, size) for item in items_of(spec)]
    if len(parts) == 1:
        return parts[0]
    return compact(np.concatenate([np.empty(0, np.int64), *map(as_array, parts)]))


def whole_number(value: Any) -> int:
    if type(value) is int or (isinstance(value, str) and re.fullmatch(r"[+-]?\d+", value)):
        return int(value)
    raise BadSpec(f"has {value!r} where a whole number is needed")


def step_of(item: Range) -> int:
    step = 1 if item.step is None else whole_number(item.step)
    if not step:
        raise BadSpec("has a step of zero")
    return step


def _indexed(item: Any, size: int) -> range:
    if isinstance(item, Range):
        start, stop = (None if end is None else whole_number(end) for end in (item.start, item.stop))
        return range(size)[start : stop : step_of(item)]
    index = whole_number(item)
    if not -size <= index < size:
        raise BadSpec(f"is out of range: the positions run from 0 to {size - 1:,}")
    return range(index % size, index % size + 1)


def _range(parts: Mapping[str, Any]) -> Range:
    if not set(parts) <= set(SLICE_PARTS):
        raise BadSpec("is a table with keys other than start, stop and step")
    return Range(**parts)


def _parsed(text: str, of_dates: bool) -> Any:
    has_time_of_day = of_dates and re.search(r"\d[T ]\d", text)
    parts = _COLON_BETWEEN_DATES.split(text) if has_time_of_day else text.split(":")
    if len(parts) == 1:
        return text
    if len(parts) > len(SLICE_PARTS):
        raise BadSpec("has too many colons: a range is START:STOP or START:STOP:STEP")
    return Range(*(part.strip() or None for part in parts))
