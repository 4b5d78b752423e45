"""The numbers in a variable's attributes, and how a stored cell would hold them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from emstream.errors import InputError

PACKING = ("scale_factor", "add_offset", "_Unsigned")
RANGES = ("valid_range", "valid_min", "valid_max")
MASKING = ("_FillValue", "missing_value", *RANGES)


@dataclass(frozen=True)
class Attributes:
    """Those of the variable called `title`."""

    values: Mapping[str, Any]
    title: str

    def numbers(self, key: str) -> list[Any] | None:
        """None if it holds something else. Some writers store numbers as text."""
        value = self.values.get(key)
        if value is None:
            return []
        items = value.replace(",", " ").strip("[]() ").split() if isinstance(value, str) else value
        try:
            return [_number(item) for item in (items if isinstance(items, list) else np.ravel(items))]
        except (TypeError, ValueError):
            return None

    def malformed(self, key: str, wanted: str, remedy: str = "") -> InputError:
        shown = np.asarray(self.values[key]).tolist()
        return InputError(
            f"The {key} of {self.title} is {shown!r}, which is not {wanted}. Correct that attribute{remedy}."
        )


@dataclass(frozen=True)
class Packing:
    """value = stored * scale + offset. Either is None when it is not given."""

    scale: Any = None
    offset: Any = None

    @property
    def dtypes(self) -> list[np.dtype[Any]]:
        return [np.asarray(number).dtype for number in (self.scale, self.offset) if number is not None]

    def unpack(self, cells: np.ndarray[Any, Any]) -> None:
        with np.errstate(over="ignore", invalid="ignore"):  # a fill value may overflow before it is masked
            if self.scale is not None:
                cells *= self.scale
            if self.offset is not None:
                cells += self.offset

    def pack(self, value: Any) -> float:
        """Before rounding. The scale is not zero."""
        return (float(value) - float(self.offset or 0)) / float(self.scale or 1)


@dataclass(frozen=True)
class CellType:
    stored: np.dtype[Any]
    seen_as: np.dtype[Any]  # differs only in its sign

    def holding(self, number: Any) -> Any:
        """A number as a cell would hold it; None if none can, as with NaN among integers."""
        if np.isnan(float(number)):
            return None
        if self.seen_as.kind == "f":
            with np.errstate(over="ignore"):
                value = self.seen_as.type(number)
            return value if np.isfinite(value) == np.isfinite(float(number)) else None
        if not float(number).is_integer():
            return None
        for dtype in (self.seen_as, self.stored):
            if np.iinfo(dtype).min <= int(number) <= np.iinfo(dtype).max:
                return np.array(int(number), dtype).view(self.seen_as)[()]
        return None

    def bound(self, number: Any) -> Any:
        """A number to compare cells with; None if it bounds nothing."""
        if number is None or np.isnan(float(number)):
            return None
        value = self.holding(number)
        return np.float64(number) if value is None else value


def is_float(number: Any) -> bool:
    return isinstance(number, float | np.floating)


def _number(item: Any) -> Any:
    if isinstance(item, int | float | np.integer | np.floating):
        return item
    return int(item) if str(item).lstrip("+-").isdigit() else float(item)
