"""The M-step: each feature is regressed on u = (x, 1) over the rows that observe it.

Parameter expansion (Liu, Rubin and Wu 1998) also fits the mean and covariance of x, then folds them into the mean and
W. Folding the mean alone gives Tipping and Bishop's two-stage EM on complete data (their appendix C). Folding the
covariance too sets the scale of W in one step, where plain EM takes about signal / noise steps.
"""

from dataclasses import dataclass, replace

import numpy as np

from emstream.arrays import Array
from emstream.models import packed
from emstream.models.gaussians import Gaussians
from emstream.models.linalg import rotation_onto, symmetric_root
from emstream.models.moments import divide
from emstream.models.sufficient_statistics import SufficientStatistics

_DAMPING = 1e-12  # towards the current value, so that a feature that a cluster never saw stays put
ERROR_RESOLUTION = 1e-13  # of a sum of squares: errors below it are rounding
_LARGEST_NOISE_STEP = 10.0
_CLUSTER_AXIS, _FEATURE_AXIS = 0, 1


@dataclass(frozen=True, eq=False)
class Constraints:
    """What the parameters may be."""

    isotropic: bool
    shared_noise: bool  # by all clusters
    centred: bool  # whether there is a mean to fit
    noise_floor: Array | float
    least_squares: bool = False  # then the noise is not fitted

    def free(self, k: int) -> int:
        """How many of a feature's coefficients are fitted."""
        return k + 1 if self.centred else k

    def pooled(self, errors: Array, counts: Array, previous: Array) -> Array:
        """(M, p) noise variances from squared errors and their counts."""
        axes = []
        if self.shared_noise:
            axes.append(_CLUSTER_AXIS)
        if self.isotropic:
            axes.append(_FEATURE_AXIS)
        errors = errors.sum(axis=tuple(axes), keepdims=True)
        counts = counts.sum(axis=tuple(axes), keepdims=True)
        floored: Array = np.maximum(np.where(counts > 0, divide(errors, counts), previous), self.noise_floor)
        return floored


@dataclass(frozen=True, eq=False)
class Regression:
    """The M-step before anything is folded."""

    gaussians: Gaussians
    latent_mean: Array  # (M, k)
    latent_covariance: Array  # (M, k, k)

    @classmethod
    def of(cls, fitted: Gaussians, sums: SufficientStatistics, constraints: Constraints) -> "Regression":
        """Adds the clusters' weights and the moments of x to the features' fitted parameters."""
        clusters, k, _ = fitted.shape
        weights = sums.cluster_weights
        second = np.where(weights[:, None, None] > 0, divide(sums.latent, weights[:, None, None]), np.eye(k + 1))
        mean = second[:, :k, k] if constraints.centred else np.zeros((clusters, k))
        covariance = second[:, :k, :k] - mean[:, :, None] * mean[:, None, :]
        return cls(replace(fitted, weights=weights / weights.sum()), mean, covariance)

    def two_stage(self) -> Gaussians:
        fitted = self.gaussians
        return replace(fitted, mean=fitted.mean + np.einsum("mk,mkp->mp", self.latent_mean, fitted.loadings))

    def expanded(self, previous: Gaussians) -> Gaussians:
        """W is only defined up to rotation, so it is turned onto its predecessor: steps can then be compared."""
        root = symmetric_root(self.latent_covariance)
        loadings = root @ self.gaussians.loadings
        rotation = rotation_onto(loadings, previous.loadings)
        return replace(self.two_stage(), loadings=rotation @ loadings, covariance=self._folded(rotation @ root))

    def _folded(self, turn: Array) -> Array | None:
        """The parameters' covariance, once the loadings are turned and the mean of x is in the mean."""
        if self.gaussians.covariance is None:
            return None
        clusters, k, _ = self.gaussians.shape
        folded = np.empty_like(self.gaussians.covariance)
        for m in range(clusters):
            fold = np.eye(k + 1)
            fold[:k, :k] = turn[m]
            fold[k, :k] = self.latent_mean[m]
            folded[m] = packed.transformed(self.gaussians.covariance[m], fold)
        return folded


def m_step(
    current: Gaussians, sums: SufficientStatistics, constraints: Constraints, filled: bool = False
) -> Regression:
    """With `filled`, gaps hold their reconstructions and every feature shares one matrix (Roweis 1998, section 3.2)."""
    clusters, k, p = current.shape
    coefficients = current.coefficients
    errors, counts = np.empty((2, clusters, p))
    free = constraints.free(k)
    for m in range(clusters):
        if sums.by_feature is None:
            errors[m], counts[m] = _regress_together(sums, m, free, coefficients[m])
        else:
            errors[m], counts[m] = _regress_each(sums, m, free, coefficients[m], filled)
    errors = np.maximum(errors, ERROR_RESOLUTION * sums.squares)
    noise = current.noise if constraints.least_squares else constraints.pooled(errors, counts, current.noise)
    return Regression.of(Gaussians(current.weights, coefficients[:, k], coefficients[:, :k], noise), sums, constraints)


def _regress_together(sums: SufficientStatistics, cluster: int, free: int, fitted: Array) -> tuple[Array, Array]:
    """Overwrites a cluster's coefficients, from complete rows. Gives each feature's squared error, and their count."""
    normal, cross = sums.latent[cluster], sums.cross[cluster]
    curvature = normal[:free, :free]
    damped = curvature + _damping(curvature.trace()) * np.eye(free)
    fitted[:free] += np.linalg.inv(damped) @ (cross - normal @ fitted)[:free]  # faster than solving for so many
    return sums.squares[cluster] - (fitted * (2 * cross - normal @ fitted)).sum(axis=0), normal[-1, -1]


def _regress_each(
    sums: SufficientStatistics, cluster: int, free: int, coefficients: Array, filled: bool
) -> tuple[Array, Array]:
    """The same, with normal equations of each feature's own."""
    size, p = coefficients.shape
    pairs, identity = packed.leading(size, free), packed.pack(np.eye(free))[:, None]
    errors, counts = np.empty((2, p))
    for span in packed.spans(size, p):
        normal, cross, fitted = sums.normal(cluster, span), sums.cross[cluster, :, span], coefficients[:, span]
        curvature = np.broadcast_to(packed.pack(sums.latent[cluster])[:, None], normal.shape) if filled else normal
        curvature = curvature[pairs]
        curvature += _damping(packed.diagonals(curvature).sum(axis=0)) * identity
        fitted[:free] += packed.solved(curvature, (cross - packed.times(normal, fitted))[:free])
        errors[span] = sums.squares[cluster, span] - (fitted * (2 * cross - packed.times(normal, fitted))).sum(axis=0)
        counts[span] = normal[-1]
    return errors, counts


def _damping(trace: Array) -> Array:
    return np.where(trace > 1e-200, _DAMPING * trace, 1.0)


def hasten_noise(current: Gaussians, stepped: Gaussians, constraints: Constraints) -> Gaussians:
    """Lengthens EM's step in each feature's noise to the coordinate-wise maximum (Zhao, Yu and Jiang 2008).

    EM's step is (1 - h)^2 of that, where h is the feature's leverage on the factors. In a Heywood case h tends to 1,
    and EM would never arrive.
    """
    if constraints.isotropic:
        return stepped
    leverage = ((current.posterior_covariance() @ current.loadings) * current.loadings).sum(axis=1) / current.noise
    pace = np.maximum(1 - leverage, 1e-8) ** 2
    pace = current.weights @ pace if constraints.shared_noise else pace
    noise = current.noise + (stepped.noise - current.noise) / pace
    noise = np.clip(noise, stepped.noise / _LARGEST_NOISE_STEP, stepped.noise * _LARGEST_NOISE_STEP)
    return replace(stepped, noise=np.maximum(noise, constraints.noise_floor))
