"""The most variable genes, by Seurat's normalised dispersion (Satija et al. 2015), as scanpy computes it."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from emstream.arrays import Array
from emstream.engine.preparation import Lesson, Preparation, Step
from emstream.errors import InputError
from emstream.options import FitOptions, named
from emstream.preparation.moments import FeatureMoments, MomentsSurvey
from emstream.sources.source import Source

_BINS = 20
_LEAST_MEAN = 1e-12


@dataclass(frozen=True, eq=False)
class TopVariable(Step):
    """Features that tie with the last are kept too."""

    count: int
    logged: bool  # whether the stored cells are log(1 + count) already

    option = "top_variable"
    maps_cells = False

    @classmethod
    def asked_for(cls, options: FitOptions, source: Source) -> Self | None:
        return None if options.top_variable is None else cls(options.top_variable, not (options.log1p or options.log))

    def survey(self) -> MomentsSurvey:
        return MomentsSurvey(unlogged=self.logged)

    def foreseen(self, so_far: Preparation, p: int) -> Preparation:
        kept = np.ones(p, bool) if so_far.feature_mask is None else so_far.feature_mask
        return so_far.keeping(np.cumsum(kept) <= self.count)

    def learnt(self, sums: FeatureMoments, so_far: Preparation, data: Lesson) -> Preparation:
        moments = sums.moments
        among = moments.count > 1
        if so_far.feature_mask is not None:
            among &= so_far.feature_mask[data.columns]
        unbiased = moments.variance[among] * moments.count[among] / (moments.count[among] - 1)
        scores = np.full(len(among), np.nan)
        scores[among] = normalised_dispersions(moments.mean[among], unbiased)
        ranked = np.sort(scores[~np.isnan(scores)])[::-1][: self.count]
        if not len(ranked):
            raise InputError(
                f"{named('top_variable')} finds no feature that varies as counts do. "
                f"It expects log counts: add {named('log1p', True)}, or drop it."
            )
        kept = scores >= ranked[-1]
        notice = f"Kept the {kept.sum():,} most variable of {among.sum():,} features."
        return so_far.keeping(data.widened(kept, False)).saying(notice)


def normalised_dispersions(mean: Array, variance: Array) -> Array:
    """Each log(variance / mean), standardised among the features of a like mean. NaN where it has no value."""
    mean = np.where(mean == 0, _LEAST_MEAN, mean)
    scores = np.full(len(mean), np.nan)
    with np.errstate(divide="ignore", invalid="ignore"):
        dispersion, level = np.log(variance / mean), np.log1p(mean)
        if not (defined := np.isfinite(dispersion) & np.isfinite(level)).any():
            return scores
        edges = np.linspace(level[np.isfinite(level)].min(), level[np.isfinite(level)].max(), _BINS + 1)
        bin_of = np.searchsorted(edges[1:-1], level)
        for number in np.unique(bin_of[defined]):
            members = defined & (bin_of == number)
            own = dispersion[members]
            scores[members] = (own - own.mean()) / own.std(ddof=1) if len(own) > 1 else 1.0
    return scores
