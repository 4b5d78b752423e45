"""What the E-step hands to the M-step. With u = (x, 1) and each row's weight times its responsibility as w:

    latent = sum w E[u u']        cross = sum w E[u] z'        squares = sum w z^2

Each feature's normal equations take `latent` over the rows that observe it: `shared` from complete tiles, plus its own
column of `by_feature` from the others.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from emstream.arrays import Array, copied_apart
from emstream.engine.statistics import Sums
from emstream.models.packed import pack


@dataclass(frozen=True, eq=False)
class SufficientStatistics(Sums, stored_as="Expectations"):
    log_likelihood: float  # summed over rows
    magnitude: float  # of the terms that cancel in it
    latent: Array  # (M, k + 1, k + 1)
    cross: Array  # (M, k + 1, p)
    squares: Array  # (M, p)
    shared: Array | None = None  # (M, k + 1, k + 1)
    by_feature: Array | None = None  # (M, pairs, p): upper triangles
    certain_log_likelihood: float | None = None  # with uncertain parameters taken as known, if that was asked for
    residual_products: Array | None = None  # (s, p): spare directions times the scatter of the residuals
    hidden_overlap: Array | None = None  # (s, s): how far gaps let those directions pass for the loadings

    def copy(self) -> Self:
        """The largest array by far keeps its type. Merging rounds it no more than summing over a tile did."""
        if self.by_feature is None:
            return super().copy()
        return replace(replace(self, by_feature=None).copy(), by_feature=copied_apart(self.by_feature))

    @property
    def cluster_weights(self) -> Array:
        return self.latent[:, -1, -1]

    def normal(self, cluster: int, span: slice) -> Array:
        """(pairs, features): the packed matrices of some features' normal equations."""
        shared = np.zeros_like(self.latent) if self.shared is None else self.shared
        own = np.zeros(span.stop - span.start) if self.by_feature is None else self.by_feature[cluster, :, span]
        normal: Array = own + pack(shared[cluster])[:, None]
        return normal
