"""valid_range, valid_min and valid_max, as inclusive bounds on the stored cells."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from emstream.options import named
from emstream.sources.conventions.cf.attributes import Attributes, CellType, Packing, is_float

_ENDS = ("valid_min", "valid_max")


class Bounds(NamedTuple):
    """None for an open end."""

    low: Any = None
    high: Any = None

    def __str__(self) -> str:
        if self.low is None or self.high is None:
            return f"at most {self.high:g}" if self.low is None else f"at least {self.low:g}"
        return f"{self.low:g} to {self.high:g}"


@dataclass(frozen=True)
class ValidRange:
    """As the attributes declare it."""

    attribute: str = ""  # or both of the ends
    bounds: Bounds = Bounds()  # noqa: RUF009

    def __str__(self) -> str:
        return f"{self.attribute} ({self.bounds})"

    @property
    def has_floats(self) -> bool:
        return any(map(is_float, self.bounds))

    def implies_unsigned(self, stored: np.dtype[Any]) -> bool:
        """NetCDF-3 has no unsigned types. Its users' guide has a range say so by reaching beyond the signed ones."""
        low, high = self.bounds
        if stored.kind != "i" or high is None or self.has_floats or (low or 0) < 0:
            return False
        largest = int(np.iinfo(stored).max)
        wrapped = low is not None and -largest - 1 <= high < 0
        return bool(wrapped or largest < high <= 2 * largest + 1)


def declared_range(attrs: Attributes, notices: list[str]) -> ValidRange:
    """Refuses a malformed attribute, and adds a notice if two of them disagree."""
    ends = Bounds(*(_exactly(attrs, key, 1)[0] for key in _ENDS))
    by_ends = ValidRange(" and ".join(key for key, end in zip(_ENDS, ends, strict=True) if end is not None), ends)
    if attrs.values.get("valid_range") is None:
        return by_ends
    whole = ValidRange("valid_range", Bounds(*_exactly(attrs, "valid_range", 2)))
    if any(end is not None and not np.isclose(end, other) for end, other in zip(ends, whole.bounds, strict=True)):
        notices.append(f"{attrs.title} has both {whole} and {by_ends}. Only valid_range is applied.")
    return whole


def released_range(attrs: Attributes) -> ValidRange:
    """Version 0.1 passed over whatever was malformed."""
    both = attrs.numbers("valid_range") or []
    if len(both) == 2:
        return ValidRange("valid_range", Bounds(*both))
    ends = Bounds(*((attrs.numbers(key) or [None])[0] for key in _ENDS))
    return ValidRange(" and ".join(key for key, end in zip(_ENDS, ends, strict=True) if end is not None), ends)


def stored_bounds(
    valid: ValidRange, cells: CellType, packing: Packing, attrs: Attributes, notices: list[str]
) -> Bounds:
    """CF gives a range in packed units. But floats on packed integers are often in unpacked ones."""
    bounds = Bounds(*map(cells.bound, valid.bounds))
    compared = bounds
    if may_be_unpacked(valid, cells, packing):
        unpacked = _repacked(valid.bounds, packing)
        could_be_packed = all(end is None or cells.holding(end) is not None for end in valid.bounds)
        is_packed = could_be_packed and _misfit(bounds, cells) < _misfit(unpacked, cells)
        if could_be_packed and unpacked != bounds:
            notices.append(
                f"The {valid} of {attrs.title} holds floats, so it could be in packed or unpacked units. It was taken "
                f"as {'packed' if is_packed else 'unpacked'}. {named('valid_range', False)} ignores it."
            )
        if not is_packed:
            compared = valid.bounds
            bounds = unpacked
    if None not in compared and compared.low > compared.high:
        raise attrs.malformed(valid.attribute.split()[0], "the lower end of a range", _or_ignore())
    return bounds


def may_be_unpacked(valid: ValidRange, cells: CellType, packing: Packing) -> bool:
    return bool(packing.dtypes) and valid.has_floats and cells.stored.kind != "f" and packing.scale != 0


def released_bounds(valid: ValidRange, cells: CellType, packing: Packing) -> Bounds:
    """Version 0.1 compared any range of floats with the unpacked values, rounding errors and all."""
    if not may_be_unpacked(valid, cells, packing):
        return Bounds(*map(cells.bound, valid.bounds))
    dtype = np.result_type(cells.seen_as, np.float32, *packing.dtypes)
    low, high = valid.bounds

    def unpacked(cell: int) -> Any:
        value = np.array([cell], cells.seen_as).astype(dtype)
        packing.unpack(value)
        return value

    def below(cell: int) -> bool:
        return low is not None and bool(unpacked(cell) < low)

    def above(cell: int) -> bool:
        return high is not None and bool(unpacked(cell) > high)

    too_small, too_large = (above, below) if (packing.scale or 1) < 0 else (below, above)
    first = _first_cell(lambda cell: not too_small(cell), cells)
    return Bounds(np.float64(first), np.float64(_first_cell(too_large, cells) - 1))


def within_type(bounds: Bounds, cells: CellType) -> Bounds:
    """With an end left open if no cell can lie beyond it."""
    low, high = bounds
    limits = np.finfo(cells.seen_as) if cells.seen_as.kind == "f" else np.iinfo(cells.seen_as)
    return Bounds(
        None if low is None or float(low) < float(limits.min) or _is_limit(low, limits.min, cells) else low,
        None if high is None or float(high) > float(limits.max) or _is_limit(high, limits.max, cells) else high,
    )


def _is_limit(end: Any, limit: Any, cells: CellType) -> bool:
    return cells.seen_as.kind != "f" and bool(end == limit)  # among floats, an infinity lies beyond it


def _exactly(attrs: Attributes, key: str, count: int) -> list[Any]:
    if attrs.values.get(key) is None:
        return [None] * count
    numbers = attrs.numbers(key)
    if numbers is None or len(numbers) != count:
        raise attrs.malformed(key, "a number" if count == 1 else "two numbers", _or_ignore())
    return [None if np.isnan(float(number)) else number for number in numbers]


def _or_ignore() -> str:
    return f", or ignore it with {named('valid_range', False)}"


def _repacked(bounds: Bounds, packing: Packing) -> Bounds:
    """Rounded as a writer rounds its values, so that one on the very edge stays valid."""
    low, high = (None if end is None else np.rint(packing.pack(end)) for end in bounds)
    return Bounds(high, low) if (packing.scale or 1) < 0 else Bounds(low, high)


def _misfit(bounds: Bounds, cells: CellType) -> float:
    """How many times wider or narrower than the stored type a range is. Writers pack so as to use most of it."""
    if bounds.low is None or bounds.high is None:
        return float("inf")
    share = (abs(float(bounds.high) - float(bounds.low)) + 1) / 256.0**cells.stored.itemsize
    return float(max(share, 1 / share))


def _first_cell(holds: Callable[[int], bool], cells: CellType) -> int:
    """Bisects the type's integers, which may be too many for a `range`."""
    start = int(np.iinfo(cells.seen_as).min)
    stop = int(np.iinfo(cells.seen_as).max) + 1
    while start < stop:
        middle = (start + stop) // 2
        if holds(middle):
            stop = middle
        else:
            start = middle + 1
    return start
