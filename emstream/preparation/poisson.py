"""Keenan and Kotula's (2004) scaling of counts, after which Poisson noise has about one variance in every cell.

Each cell is divided by the roots of its row's sum and of its column's sum, as in HyperSpy. The column's part becomes
the model's scale.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from emstream.arrays import Array, Matrix, is_sparse
from emstream.engine.preparation import Lesson, Place, Preparation, Step, by_row, cells_of
from emstream.errors import InputError
from emstream.options import FitOptions, named
from emstream.preparation.moments import FeatureMoments, MomentsSurvey
from emstream.preparation.row_totals import row_sums
from emstream.sources.source import Source


@dataclass(frozen=True, eq=False)
class PoissonScale(Step):
    """A row or column without counts stays as it is."""

    counted: Array | None = None  # (p,) 1 for the features that a row's sum takes in; None until it is learnt

    option = "poisson"
    description = named("scale", "poisson")
    arrays = {"counted": ("feature",)}  # noqa: RUF012
    needs_whole_rows = needs_double = changes_units = True

    @classmethod
    def asked_for(cls, options: FitOptions, source: Source) -> Self | None:
        return cls() if options.scale == "poisson" else None

    def survey(self) -> MomentsSurvey | None:
        return MomentsSurvey() if self.counted is None else None

    def learnt(self, sums: FeatureMoments, so_far: Preparation, data: Lesson) -> Preparation:
        totals = data.widened(sums.moments.mean * sums.moments.weight, 0.0)
        counted = np.ones(len(totals)) if so_far.feature_mask is None else so_far.feature_mask.astype(np.float64)
        return so_far.then(PoissonScale(counted)).scaled_by(np.sqrt(np.where(totals > 0, totals, 1.0)))

    def on(self, columns: Array) -> Self:
        return self  # its array goes with the whole rows

    def apply(self, values: Matrix, place: Place) -> Matrix:
        if (cells_of(values) < 0).any():
            rows, columns = (values < 0).nonzero()
            for row, column in zip(rows, columns, strict=True):
                if place.used is None or place.used[column]:
                    raise InputError(
                        f"{named('scale', 'poisson')} needs counts, but {place.describe(row, column)} holds "
                        f"{values[row, column]:g}. Give the counts before any background is subtracted."
                    )
        cells_of(values)[...] /= by_row(self._roots(place), values)
        return values

    def undo(self, values: Array, place: Place) -> tuple[Array, Array]:
        roots = self._roots(place)[:, None]
        return values * roots, roots

    def _roots(self, place: Place) -> Array:
        assert self.counted is not None
        whole = place.whole
        if not self.counted.all():
            columns = np.flatnonzero(self.counted)
            whole = whole[:, columns] if is_sparse(whole) else whole.take(columns, axis=1)
        sums = row_sums(whole)
        return np.sqrt(np.where(sums > 0, sums, 1.0))
