"""Values as the option needs them, converted a slice at a time."""

from dataclasses import dataclass

import numpy as np

from emstream.arrays import EXACT_INTEGERS, Array, Vector
from emstream.errors import InputError
from emstream.text import counted

_CHECKED_AT_ONCE = 2**16
_TRUTHS = {"true": 1.0, "false": 0.0, "t": 1.0, "f": 0.0, "yes": 1.0, "no": 0.0}


def all_whole(values: Array) -> bool:
    return bool(((values == np.round(values)) & (np.abs(values) < EXACT_INTEGERS)).all())


@dataclass(frozen=True, eq=False)
class Integers:
    values: Vector

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, span: slice, /) -> Array:
        return self.values[span].astype(np.int64)


@dataclass(frozen=True, eq=False)
class Numbers:
    """Text that spells numbers, or true and false."""

    texts: Vector
    called: str

    @classmethod
    def checked(cls, texts: Vector, called: str) -> "Numbers":
        numbers = cls(texts, called)
        numbers[0:_CHECKED_AT_ONCE]
        return numbers

    def __len__(self) -> int:
        return len(self.texts)

    def __getitem__(self, span: slice, /) -> Array:
        first = span.indices(len(self))[0]
        return np.array([self._number(str(text), place) for place, text in enumerate(self.texts[span], first)], float)

    def _number(self, text: str, place: int) -> float:
        try:
            return _TRUTHS[text.lower()] if text.lower() in _TRUTHS else float(text)
        except ValueError:
            raise InputError(
                f"{self.called}: value {place + 1:,} is {text!r}, not a number. Give numbers, or true and false."
            ) from None


@dataclass(frozen=True, eq=False)
class OneHot:
    """The place of the 1 in each row of a flattened matrix."""

    cells: Vector
    size: int
    called: str

    @classmethod
    def checked(cls, cells: Vector, size: int, called: str) -> "OneHot":
        classes = cls(cells, size, called)
        classes[0 : max(1, _CHECKED_AT_ONCE * size // len(cells))]
        return classes

    def __len__(self) -> int:
        return self.size

    def __getitem__(self, span: slice, /) -> Array:
        start, stop, _ = span.indices(self.size)
        width = len(self.cells) // self.size
        rows = self.cells[start * width : max(start, stop) * width].reshape(-1, width)
        hot = rows == 1
        wrong = (hot.sum(axis=1) != 1) | ~(hot | (rows == 0)).all(axis=1)
        if wrong.any():
            raise InputError(
                f"{self.called} has {len(self.cells):,} values for {counted(self.size, 'sample')}, and row "
                f"{start + int(wrong.argmax()) + 1:,} is not one-hot. Give one label for each sample, or one row of "
                "zeros with a single 1."
            )
        classes: Array = hot.argmax(axis=1)
        return classes
