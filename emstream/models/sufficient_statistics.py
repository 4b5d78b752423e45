"""What the E-step hands to the M-step. With u = (x, 1) and each row's weight times its responsibility as w:

    latent = sum w E[u u']        cross = sum w E[u] z'        squares = sum w z^2

Each feature's normal equations take `latent` over the rows that observe it: `shared` from complete tiles, plus its own
column of `by_feature` from the others.
"""

from dataclasses import dataclass

from emstream.arrays import Array
from emstream.engine.statistics import Sums


@dataclass(frozen=True, eq=False)
class SufficientStatistics(Sums, stored_as="Expectations"):
    log_likelihood: float  # summed over rows
    magnitude: float  # of the terms that cancel in it
    latent: Array  # (M, k + 1, k + 1)
    cross: Array  # (M, k + 1, p)
    squares: Array  # (M, p)
    shared: Array | None = None  # (M, k + 1, k + 1)
    by_feature: Array | None = None  # (M, pairs, p): upper triangles

    @property
    def cluster_weights(self) -> Array:
        return self.latent[:, -1, -1]
