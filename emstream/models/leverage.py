"""Whether the observed cells determine every feature well enough for maximum likelihood.

The leverage of a gap is the variance of its fitted value, in units of the noise: E[u' G^-1 u], where G is the matrix of
its feature's normal equations. At a leverage of 1, errors in the parameters double the variance of the gap's filling.
"""

from dataclasses import dataclass, replace

import numpy as np

from emstream.arrays import Array
from emstream.models import packed
from emstream.models.moments import divide
from emstream.models.sufficient_statistics import SufficientStatistics

_MOST_ON_AVERAGE = 0.065  # over all gaps; beyond it, a prior fills real data better by several per cent
_USUAL_STEPS = 8.5  # of accelerated EM, when the scores are as good as known
_FEW_GAPS = 0.05  # a smaller share of the cells matters so much less
_MOST_IN_A_FEATURE = 0.5  # summed over its gaps, for each row of the data
_FEW_ROWS = 0.05  # the share of them that small clusters may hold between them, and be ignored
_RIDGE_ROWS = 1e-6  # makes a singular G a matter of huge leverage


@dataclass(frozen=True, eq=False)
class Leverage:
    summed: Array  # (M, p) over each feature's gaps
    gaps: Array  # (M, p) their number
    rows: Array  # (M,)

    @classmethod
    def of(cls, sums: SufficientStatistics) -> "Leverage":
        clusters, size, p = sums.cross.shape
        rows = sums.cluster_weights
        summed, gaps = np.zeros((2, clusters, p))
        for m in _judged_clusters(sums):
            everywhere = packed.pack(sums.latent[m])[:, None]
            for span in packed.spans(size, p):
                normal = sums.normal(m, span)
                inverses, _ = packed.inverted(normal + _RIDGE_ROWS * packed.pack(np.eye(size))[:, None])
                unseen = everywhere - normal
                summed[m, span] = np.abs(packed.multiplicity(size) @ (inverses * unseen))
                gaps[m, span] = unseen[-1]
        return cls(summed, gaps, rows)

    @property
    def too_high(self) -> bool:
        rows = self.rows[:, None]
        in_a_feature = (self.summed > _MOST_IN_A_FEATURE * rows) & (self.gaps > 1.5)
        counted = np.maximum(self.gaps.sum(axis=1), _FEW_GAPS * self.rows * self.gaps.shape[1])
        on_average = (self.summed.sum(axis=1) > _MOST_ON_AVERAGE * counted) & (self.gaps.sum(axis=1) > 1.5)
        return bool(in_a_feature.any() or on_average.any())

    def worst_features(self) -> Array:
        """Those whose gaps have a high leverage on average, the worst first."""
        typical = divide(self.summed, np.where(self.gaps > 0.5, self.gaps, 0.0)).max(axis=0)
        order = np.argsort(-typical, kind="stable")
        return np.extract(typical[order] > _MOST_ON_AVERAGE, order)


def _judged_clusters(sums: SufficientStatistics) -> list[int]:
    """A cluster of a few rows is ill determined even without gaps, so it counts only where many gaps are at stake."""
    if sums.by_feature is None:
        return []
    clusters, size, _ = sums.cross.shape
    rows = sums.cluster_weights
    small = rows <= (2 * size if clusters > 1 else 0)
    observed = sums.by_feature[:, -1].mean(axis=1) + (0 if sums.shared is None else sums.shared[:, -1, -1])
    gappy = small & (observed < (1 - _FEW_GAPS) * rows)
    at_stake = rows[gappy].sum() > _FEW_ROWS * rows.sum()
    return np.flatnonzero(~small | (gappy & at_stake)).tolist()


def needs_prior(sums: SufficientStatistics, slow_steps: int = 0) -> bool:
    """The rule by which `auto` chooses `bayes`. `slow_steps` are those of a fit that is still far from its maximum.

    G counts the scores as known. Where they are not, leverages are higher by the factor by which EM's steps are too
    short, and accelerated EM takes about the root of that factor times its usual number of steps.
    """
    leverage = Leverage.of(sums)
    return replace(leverage, summed=leverage.summed * max(slow_steps / _USUAL_STEPS, 1) ** 2).too_high
