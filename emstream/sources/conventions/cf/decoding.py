"""CF masking and packing: gaps are found among the stored values, which are then scaled."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from emstream.arrays import Array, Scratch
from emstream.options import ReadOptions
from emstream.sources.conventions.cf import valid_range
from emstream.sources.conventions.cf.attributes import Attributes, CellType, Packing, is_float
from emstream.sources.conventions.cf.valid_range import Bounds, ValidRange
from emstream.sources.grid import DerivedGrid, Grid, digest
from emstream.sources.layout import Box

_DEFAULT_FILLS = {
    "i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295, "i8": -9223372036854775806,
    "u8": 18446744073709551614, "f4": 9.969209968386869e36, "f8": 9.969209968386869e36,
}  # fmt: skip
_UNSIGNED = {"true": True, "1": True, "false": False, "0": False}
_WHOLE_WITHIN = 0.01  # of a packed unit


class Decoding:
    """What a variable's attributes make of its stored cells. `notices` say how ambiguous ones were read."""

    def __init__(self, stored: np.dtype[Any], attrs: Attributes, options: ReadOptions) -> None:
        self.notices: list[str] = []
        self._attrs = attrs
        self._released = options.conventions == "0.1"
        self.packing = Packing(self._factor("scale_factor"), self._factor("add_offset"))
        self.valid = self._declared_range() if options.valid_range else ValidRange()
        self.cells = CellType(stored, self._signedness(stored))
        self.marks = sorted({mark for key in ("_FillValue", "missing_value") for mark in self._marks(key)})
        self._as_released = valid_range.released_bounds(self.valid, self.cells, self.packing)
        self._stated = self._as_released
        if not self._released:
            self._stated = valid_range.stored_bounds(self.valid, self.cells, self.packing, attrs, self.notices)
        self.bounds = valid_range.within_type(self._stated, self.cells)
        self.dtype = self.cells.seen_as
        self.changes_nothing = self.dtype == stored
        if self.packing.dtypes or self.marks or self._stated != Bounds():
            self.dtype = np.result_type(self.dtype, np.float32, *self.packing.dtypes)
            self.changes_nothing = False

    def identity(self) -> tuple[Any, ...]:
        """For fingerprints: the same as in version 0.1 wherever the cells come out the same."""
        same = self.bounds == valid_range.within_type(self._as_released, self.cells)
        ends = self._stated
        if same and valid_range.may_be_unpacked(self.valid, self.cells, self.packing):
            ends = self.valid.bounds
        return (self.packing.scale, self.packing.offset, self.marks, *ends)

    def marked(self, stored: Array, gaps: Array) -> Iterator[Array]:
        """Fills `gaps` with the cells that equal each mark in turn."""
        for mark in self.marks:
            yield np.equal(stored, mark, out=gaps)

    def outside(self, stored: Array, gaps: Array) -> Iterator[Array]:
        """Fills `gaps` with the cells beyond each end of the valid range in turn."""
        if self.bounds.low is not None:
            yield np.less(stored, self.bounds.low, out=gaps)
        if self.bounds.high is not None:
            yield np.greater(stored, self.bounds.high, out=gaps)

    def _factor(self, key: str) -> Any:
        numbers = self._attrs.numbers(key)
        if numbers is None:
            raise self._attrs.malformed(key, "a number")
        if not self._released and (len(set(numbers)) > 1 or not all(map(math.isfinite, numbers))):
            raise self._attrs.malformed(key, "one finite number")
        return numbers[0] if numbers else None

    def _declared_range(self) -> ValidRange:
        if self._released:
            return valid_range.released_range(self._attrs)
        return valid_range.declared_range(self._attrs, self.notices)

    def _signedness(self, stored: np.dtype[Any]) -> np.dtype[Any]:
        stated = self._attrs.values.get("_Unsigned")
        text = str(stated).lower()
        if self._released:
            unsigned = _UNSIGNED[text] if text in ("true", "false") else None
        elif stated is None:
            unsigned = True if self.valid.implies_unsigned(stored) else None
            if unsigned:
                self.notices.append(f"Read {self._attrs.title} as unsigned integers, as its {self.valid} implies.")
        elif (unsigned := _UNSIGNED.get(text.strip())) is None:
            raise self._attrs.malformed("_Unsigned", "true or false")
        if unsigned is None:
            return stored
        return np.dtype(stored.str.replace("i", "u") if unsigned else stored.str.replace("u", "i"))

    def _marks(self, key: str) -> list[Any]:
        """The stored values that an attribute marks as gaps."""
        numbers = self._attrs.numbers(key)
        if numbers is None:
            value = self._attrs.values[key]
            is_word = isinstance(value, str) and not any(map(str.isdigit, value))  # such as "none"
            if is_word or self._released:
                return []
            raise self._attrs.malformed(key, "a number")
        marks = (self._mark(key, number) for number in numbers)
        return [mark for mark in marks if mark is not None]

    def _mark(self, key: str, number: Any) -> Any:
        """A mark is in packed units, unless it is a float that only an unpacked value can equal."""
        mark = self.cells.holding(number)
        packed_integers = bool(self.packing.dtypes) and self.cells.stored.kind != "f" and self.packing.scale != 0
        if self._released or not (packed_integers and is_float(number) and math.isfinite(number)):
            return mark
        packed = self.packing.pack(number)
        limits = np.iinfo(self.cells.seen_as)
        if not limits.min <= packed <= limits.max or abs(packed - round(packed)) > _WHOLE_WITHIN:
            return mark
        repacked = self.cells.holding(round(packed))
        if repacked != mark:
            self.notices.append(
                f"The {key} of {self._attrs.title} is the float {number:g}, but the cells are packed integers. "
                f"It was taken in {'unpacked' if mark is None else 'packed'} units."
            )
        return repacked if mark is None else mark


class DecodedGrid(DerivedGrid):
    def __init__(self, stored: Grid, decoding: Decoding) -> None:
        super().__init__(stored)
        self.decoding = decoding
        self.dtype = decoding.dtype

    def read(self, box: Box, scratch: Scratch, slot: str) -> Array:
        decoding = self.decoding
        stored = self.stored.read(box, scratch, f"{slot}.stored").view(decoding.cells.seen_as)
        out = stored  # a store's cells are a copy, which may be changed
        if stored.dtype != self.dtype or not stored.flags.carray or decoding.packing.dtypes:
            out = scratch.take(slot, stored.shape, self.dtype)
            out[...] = stored
        decoding.packing.unpack(out)
        buffer = scratch.take("source.gaps", stored.shape, np.bool_)
        for find in (decoding.marked, decoding.outside):
            for gaps in find(stored, buffer):
                if gaps.any():
                    np.copyto(out, np.nan, where=gaps)
        return out

    def read_bytes(self, cells: int) -> int:
        return self.stored.read_bytes(cells) + cells * (self.dtype.itemsize + 1)

    def fingerprint(self) -> str:
        return digest(self.stored.fingerprint(), *self.decoding.identity())


def decoded(grid: Grid, attrs: Mapping[str, Any], title: str, options: ReadOptions, default_fill: bool = False) -> Grid:
    """The grid with its attributes applied; the grid itself if they change nothing."""
    if grid.dtype.kind not in "iuf":
        return grid
    if default_fill and "_FillValue" not in attrs:
        attrs = {**attrs, "_FillValue": _DEFAULT_FILLS.get(grid.dtype.str[1:])}
    decoding = Decoding(grid.dtype, Attributes(attrs, title), options)
    return grid if decoding.changes_nothing else DecodedGrid(grid, decoding)
