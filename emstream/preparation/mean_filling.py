"""A gap counts as its feature's mean, so that the solvers for complete data apply."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from emstream.arrays import Array, Matrix
from emstream.engine.preparation import Lesson, Place, Preparation, Step, by_column, cells_of
from emstream.options import FitOptions, named
from emstream.preparation.moments import FeatureMoments, MomentsSurvey
from emstream.sources.source import Source
from emstream.text import counted


@dataclass(frozen=True, eq=False)
class MeanFilling(Step):
    """The default for genotypes, as in plink2. A feature that is never observed is set aside."""

    means: Array | None = None  # (p,); None until they are learnt
    gap_share: float = 0.0  # of the cells that were fitted

    option = "mean_filling"
    arrays = {"means": ("feature",)}  # noqa: RUF012
    fills_gaps = True

    @classmethod
    def asked_for(cls, options: FitOptions, source: Source) -> Self | None:
        return cls() if options.missing == "mean" or (options.missing == "auto" and source.genotypes) else None

    def survey(self) -> MomentsSurvey | None:
        return MomentsSurvey() if self.means is None else None

    def learnt(self, sums: FeatureMoments, so_far: Preparation, data: Lesson) -> Preparation:
        moments = sums.moments
        wanted = np.ones(len(data.columns), bool) if so_far.feature_mask is None else so_far.feature_mask[data.columns]
        seen = wanted & (moments.count > 0)
        if unseen := int((wanted & ~seen).sum()):
            so_far = so_far.keeping(data.widened(seen, False))
            so_far = so_far.saying(f"Set aside {counted(unseen, 'feature')} with no observed value.")
        gap_share = float(1 - moments.count[seen].mean() / moments.weight) if moments.has_gaps[seen].any() else 0.0
        if gap_share:
            so_far = so_far.saying(
                f"{100 * gap_share:.3g}% of the cells are gaps, and count as their feature's mean. "
                f"{named('missing', 'bayes')} fits the observed cells alone."
            )
        return so_far.then(MeanFilling(data.widened(np.where(seen, moments.mean, 0.0), 0.0), gap_share))

    def apply(self, values: Matrix, place: Place) -> Matrix:
        assert self.means is not None
        cells = cells_of(values)
        np.copyto(cells, by_column(self.means, values), where=np.isnan(cells), casting="same_kind")
        return values

    @property
    def setting(self) -> float:
        return self.gap_share

    @classmethod
    def from_setting(cls, setting: Any, arrays: Mapping[str, Array]) -> Self:
        return cls(arrays["means"], float(setting))
