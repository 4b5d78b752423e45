"""The survey that most steps learn from: each feature's count, mean and variance."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from emstream.arrays import Matrix, Scratch, is_sparse
from emstream.engine.dataset import Tile
from emstream.engine.memory import Footprint
from emstream.engine.preparation import cells_of
from emstream.engine.statistics import Statistics
from emstream.errors import InputError
from emstream.models.moments import Moments
from emstream.models.pca_e_step import PcaEStep
from emstream.options import named

_LARGEST_LOGARITHM = 50


@dataclass(frozen=True, eq=False)
class FeatureMoments(Statistics, stored_as="FeatureMoments"):
    """Moments as mergeable statistics."""

    moments: Moments

    def copy(self) -> Self:
        return self  # the arrays are never changed

    def merge(self, other: Self) -> Self:
        return replace(self, moments=self.moments.joined(other.moments))


@dataclass(frozen=True)
class MomentsSurvey:
    """Of the cells, or with `unlogged` of the counts that they are log(1 + count) of."""

    unlogged: bool = False

    def __call__(self, tile: Tile, scratch: Scratch) -> FeatureMoments:
        values = _expm1(tile.values) if self.unlogged else tile.values
        # Sums about one of each column's own values do not cancel, and give a constant no variance at all.
        shift = np.zeros(values.shape[1]) if is_sparse(values) else np.fmax.reduce(values, axis=0).astype(np.float64)
        shift[~np.isfinite(shift)] = 0.0
        sums = PcaEStep(shift, np.empty((0, len(shift))), measure=True)(Tile(values, tile.weights), scratch).columns
        assert sums is not None
        return FeatureMoments(sums.copy().moments(shift))

    def footprint(self, rows: int, row_bytes: int, shape: tuple[int, int], gaps: bool) -> Footprint:
        return Footprint(worker=3 * rows * row_bytes + 160 * shape[1], result=32 * shape[1])


def _expm1(values: Matrix) -> Matrix:
    cells = cells_of(values)
    if (largest := cells.max(initial=0, where=np.isfinite(cells))) > _LARGEST_LOGARITHM:
        raise InputError(
            f"{named('top_variable')} expects log counts, but the data holds {largest:g}. Add {named('log1p', True)}."
        )
    if is_sparse(values):
        return type(values)((np.expm1(values.data, dtype=np.float64), values.indices, values.indptr), values.shape)
    return np.expm1(values, dtype=np.float64)
