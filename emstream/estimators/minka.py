"""n_components="mle": Laplace's approximation to PPCA's evidence (Minka 2000, "Automatic choice of dimensionality
for PCA", equation 30), from the whole spectrum."""

import math

import numpy as np

from emstream.arrays import Array


def likeliest_rank(values: Array, n: float) -> int:
    """`values` are all p eigenvalues, falling. The answer is between 1 and p - 1."""
    ranks = range(1, max(min(int(np.count_nonzero(values)), len(values) - 1), 1) + 1)
    return max(ranks, key=lambda k: _log_evidence(values, k, n))


def _log_evidence(values: Array, k: int, n: float) -> float:
    p, kept = len(values), values[:k]
    if not values[k:].any():
        return math.inf
    noise, angles = values[k:].mean(), p * k - k * (k + 1) / 2
    modelled = np.concatenate([kept, np.full(p - k, noise)])
    prior = sum(math.lgamma(size / 2) - size / 2 * math.log(math.pi) - math.log(2) for size in range(p - k + 1, p + 1))
    curvatures = n * (kept[:, None] - values) * (1 / modelled - 1 / kept[:, None])
    if not (curvatures := curvatures[np.triu_indices(k, 1, p)]).min() > 0:  # equal eigenvalues have no one order
        return -math.inf
    volume = (angles + k) * math.log(2 * math.pi) - np.log(curvatures).sum() - k * math.log(n)
    return float(prior - n / 2 * np.log(modelled).sum() + volume / 2)
