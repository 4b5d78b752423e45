"""Standardised values are limited to a size, as by scanpy's `scale(max_value=...)`.

The limits are kept in the data's own units, where nearly all zeros lie between them, so sparse data stays sparse.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from emstream.arrays import Array, Matrix, is_sparse
from emstream.engine.preparation import Lesson, Place, Preparation, Step, by_column, cells_of
from emstream.preparation.moments import FeatureMoments, MomentsSurvey


@dataclass(frozen=True, eq=False)
class Clip(Step):
    """It comes after the steps that fix the scale."""

    size: float
    low: Array | None = None  # (p,); None until they are learnt
    high: Array | None = None

    option = "clip"
    arrays = {"low": ("feature",), "high": ("feature",)}  # noqa: RUF012

    def survey(self) -> MomentsSurvey | None:
        return MomentsSurvey() if self.low is None else None

    def learnt(self, sums: FeatureMoments, so_far: Preparation, data: Lesson) -> Preparation:
        assert so_far.scale is not None
        centre = data.widened(sums.moments.mean if data.options.center else np.zeros(len(data.columns)), 0.0)
        reach = self.size * so_far.scale
        return so_far.then(Clip(self.size, centre - reach, centre + reach))

    def apply(self, values: Matrix, place: Place) -> Matrix:
        assert self.low is not None and self.high is not None
        cells = cells_of(values)
        low, high = by_column(self.low, values), by_column(self.high, values)
        np.clip(cells, low, high, out=cells, where=~np.isinf(cells), casting="same_kind")  # infinity stays an error
        return _with_zeros_moved(values, np.clip(0.0, self.low, self.high)) if is_sparse(values) else values

    @property
    def setting(self) -> float:
        return self.size

    @classmethod
    def from_setting(cls, setting: Any, arrays: Mapping[str, Array]) -> Self:
        return cls(float(setting), **arrays)


def _with_zeros_moved(values: Matrix, limits: Array) -> Matrix:
    """Zero lies beyond the limits only in a column that has few zeros. They are stored as `limits`."""
    from scipy import sparse

    if not len(columns := np.flatnonzero(limits)):
        return values
    rows, places = np.nonzero(values[:, columns].toarray() == 0)
    moved = (limits[columns[places]].astype(values.dtype), (rows, columns[places]))
    return values + sparse.csr_array(moved, values.shape)
