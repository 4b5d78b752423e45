"""A value that marks a gap becomes NaN."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from emstream.arrays import EXACT_INTEGERS, Array, Matrix, is_sparse
from emstream.engine.preparation import Place, Step, cells_of
from emstream.errors import InputError
from emstream.options import named


@dataclass(frozen=True, eq=False)
class MissingValue(Step):
    """Cells equal to `marker` are gaps."""

    marker: float

    option = "missing_value"
    marks_gaps = True

    def apply(self, values: Matrix, place: Place) -> Matrix:
        if is_sparse(values) and self.marker == 0:
            raise InputError(
                f"In sparse data zeros are values, so {named('missing_value')} cannot be 0. Drop the option."
            )
        np.putmask(cells_of(values), _equals(cells_of(place.whole), self.marker), np.nan)
        return values

    @property
    def setting(self) -> float:
        return self.marker

    @classmethod
    def from_setting(cls, setting: Any, arrays: Mapping[str, Array]) -> Self:
        return cls(float(setting))


def _equals(stored: Array, marker: float) -> Array:
    """float32 holds -999.9 only roughly, and data keeps that rounding when it is widened."""
    with np.errstate(over="ignore"):
        matches: Array = stored == (stored.dtype.type(marker) if stored.dtype.kind == "f" else np.float64(marker))
        rounded = float(np.float32(marker))
    is_count = marker % 1 == 0 and abs(marker) < EXACT_INTEGERS  # then its rounding is another count, and may be data
    if stored.dtype == np.float64 and 0 < abs(rounded - marker) < abs(marker) and not is_count:
        matches |= stored == rounded
    return matches
