"""CF masking and packing: gaps are found among the stored values, which are then scaled."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from emstream.arrays import Array, Scratch
from emstream.errors import InputError
from emstream.sources.grid import DerivedGrid, Grid, digest
from emstream.sources.layout import Box

PACKING = ("scale_factor", "add_offset", "_Unsigned")
MASKING = ("_FillValue", "missing_value", "valid_range", "valid_min", "valid_max")

_DEFAULT_FILLS = {
    "i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295, "i8": -9223372036854775806,
    "u8": 18446744073709551614, "f4": 9.969209968386869e36, "f8": 9.969209968386869e36,
}  # fmt: skip


def decoded(grid: Grid, attrs: Mapping[str, Any], name: str, default_fill: bool = False) -> Grid:
    """The grid with its attributes applied; the grid itself if they change nothing."""
    if grid.dtype.kind not in "iuf":
        return grid
    if default_fill and "_FillValue" not in attrs:
        attrs = {**attrs, "_FillValue": _DEFAULT_FILLS.get(grid.dtype.str[1:])}
    candidate = DecodedGrid(grid, attrs, name)
    return grid if candidate.changes_nothing else candidate


class DecodedGrid(DerivedGrid):
    def __init__(self, stored: Grid, attrs: Mapping[str, Any], name: str) -> None:
        super().__init__(stored)
        numbers = {key: _numbers(attrs.get(key), key, name) for key in (*MASKING, "scale_factor", "add_offset")}
        self._seen_as = _signedness(stored.dtype, str(attrs.get("_Unsigned")).lower())
        self._scale, self._offset = ((numbers[key] or [None])[0] for key in ("scale_factor", "add_offset"))
        packing = [np.asarray(number).dtype for number in (self._scale, self._offset) if number is not None]
        marks = (self._as_stored(mark) for mark in numbers["_FillValue"] + numbers["missing_value"])
        self._marks = sorted({mark for mark in marks if mark is not None})
        bounds = numbers["valid_range"]
        if len(bounds) != 2:
            bounds = [(numbers[key] or [None])[0] for key in ("valid_min", "valid_max")]
        # A range of floats on packed integers is in unpacked units, as many older files have it.
        floating = any(isinstance(bound, float | np.floating) for bound in bounds)
        self._range_unpacked = bool(packing) and floating and stored.dtype.kind != "f"
        self._low, self._high = (bound if self._range_unpacked else self._as_bound(bound) for bound in bounds)
        changed = bool(packing or self._marks) or self._low is not None or self._high is not None
        self.changes_nothing = not changed and self._seen_as == stored.dtype
        self.dtype = np.result_type(self._seen_as, np.float32, *packing) if changed else self._seen_as

    def read(self, box: Box, scratch: Scratch, slot: str) -> Array:
        stored = self.stored.read(box, scratch, f"{slot}.stored").view(self._seen_as)
        in_place = stored.dtype == self.dtype and stored.flags.carray and self._scale is None and self._offset is None
        out = stored if in_place else scratch.take(slot, stored.shape, self.dtype)  # a store's cells are a copy
        if not in_place:
            out[...] = stored
        with np.errstate(over="ignore", invalid="ignore"):  # a fill value may overflow before it is masked
            if self._scale is not None:
                out *= self._scale
            if self._offset is not None:
                out += self._offset
        ranged = out if self._range_unpacked else stored
        tests = [(np.equal, stored, mark) for mark in self._marks]
        for compare, cells, value in (*tests, (np.less, ranged, self._low), (np.greater, ranged, self._high)):
            if value is not None:
                gaps = compare(cells, value, out=scratch.take("source.gaps", stored.shape, np.bool_))
                if gaps.any():
                    np.copyto(out, np.nan, where=gaps)
        return out

    def read_bytes(self, cells: int) -> int:
        return self.stored.read_bytes(cells) + cells * (self.dtype.itemsize + 1)

    def fingerprint(self) -> str:
        return digest(self.stored.fingerprint(), self._scale, self._offset, self._marks, self._low, self._high)

    def _as_stored(self, number: Any) -> Any:
        """A number as a stored cell would hold it; None if none can, as with NaN among integers."""
        if np.isnan(float(number)):
            return None
        if self._seen_as.kind == "f":
            with np.errstate(over="ignore"):
                value = self._seen_as.type(number)
            return value if np.isfinite(value) == np.isfinite(float(number)) else None
        if not float(number).is_integer():
            return None
        for dtype in (self._seen_as, self.stored.dtype):
            if np.iinfo(dtype).min <= int(number) <= np.iinfo(dtype).max:
                return np.array(int(number), dtype).view(self._seen_as)[()]
        return None

    def _as_bound(self, number: Any) -> Any:
        if number is None or np.isnan(float(number)):
            return None
        value = self._as_stored(number)
        return np.float64(number) if value is None else value


def _signedness(dtype: np.dtype[Any], unsigned: str) -> np.dtype[Any]:
    swap = {"true": ("i", "u"), "false": ("u", "i")}.get(unsigned)
    return np.dtype(dtype.str.replace(*swap)) if swap else dtype


def _numbers(value: Any, key: str, name: str) -> list[Any]:
    """An attribute's numbers. Some writers store them as text."""
    if value is None:
        return []
    items = value.replace(",", " ").split() if isinstance(value, str) else value
    try:
        return [_number(item) for item in (items if isinstance(items, list) else np.ravel(items))]
    except (TypeError, ValueError):
        if key not in PACKING:
            return []  # such as "none": no cell can equal it
        raise InputError(f"The {key} of {name} is {value!r}, which is not a number. Correct that attribute.") from None


def _number(item: Any) -> Any:
    if isinstance(item, int | float | np.integer | np.floating):
        return item
    return int(item) if str(item).lstrip("+-").isdigit() else float(item)
