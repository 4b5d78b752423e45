"""Labels and other values beside an array, as plain NumPy arrays."""

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from emstream.arrays import EXACT_INTEGERS, Array, Vector
from emstream.sources.layout import boxes
from emstream.sources.libraries import is_instance

LONGEST_NAME = 256  # characters; a longer text is a document


def text_array(texts: Sequence[str]) -> Array:
    """NumPy pads every text to the longest, so documents are kept as objects."""
    return np.array(texts, object if max(map(len, texts), default=0) > LONGEST_NAME else str)


def plain_values(values: Any) -> Array:
    """Numbers, datetime64 or str. What is missing becomes NaN among numbers, and '' among text."""
    if is_instance(values, "pandas", "Series", "Index", "DataFrame"):
        if getattr(getattr(values, "dtype", None), "tz", None):
            values = getattr(values, "dt", values).tz_convert(None)
        has_absent_integers = getattr(values, "dtype", np.dtype(float)).kind in "iu" and values.hasnans
        values = values.to_numpy(object if has_absent_integers else None)
    if is_instance(values, "numpy.ma", "MaskedArray") and np.ma.is_masked(values):
        values = np.where(values.mask, None, values.data)
    array = np.asarray(values)
    if array.dtype.kind == "S":
        return np.char.decode(array, errors="replace")
    if array.dtype.kind not in "OT":
        return array
    items = [None if _is_missing(item) else item for item in array.ravel().tolist()]
    if all(item is None or isinstance(item, numbers.Real | np.bool_) for item in items) and not _would_round(items):
        return np.array([np.nan if item is None else item for item in items]).reshape(array.shape)
    return text_array([_as_text(item) for item in items]).reshape(array.shape)


@dataclass(frozen=True, eq=False)
class Flattened:
    """Anything with a shape and NumPy's slicing, in C order. Only the part asked for is loaded."""

    array: Any

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.array.shape)

    def __len__(self) -> int:
        return math.prod(self.shape)

    def __getitem__(self, span: slice, /) -> Array:
        start, stop, _ = span.indices(len(self))
        covering = list(boxes(self.array.shape, start, stop)) or [(slice(0, 0),) * len(self.array.shape)]
        return plain_values(np.concatenate([np.asarray(self.array[box]).ravel() for box in covering]))


@dataclass(frozen=True, eq=False)
class Levels:
    """The levels of a stored pandas index as one text, spelled as `plain_values` spells it."""

    levels: Sequence[Vector]

    def __len__(self) -> int:
        return len(self.levels[0])

    def __getitem__(self, span: slice, /) -> Array:
        parts = (level[span].astype(str).tolist() for level in self.levels)
        return np.array([_as_text(row) for row in zip(*parts, strict=True)], str)


def _would_round(items: list[Any]) -> bool:
    """Whether a missing item would make floats of integers that are too long for that."""
    return None in items and any(isinstance(item, int) and abs(item) > EXACT_INTEGERS for item in items)


def _is_missing(item: object) -> bool:
    return item is None or type(item).__name__ in ("NAType", "NaTType") or (isinstance(item, float) and item != item)


def _as_text(item: object) -> str:
    if isinstance(item, tuple):  # the levels of a MultiIndex
        return ", ".join(map(_as_text, item))
    return item.decode(errors="replace") if isinstance(item, bytes) else "" if item is None else str(item)
