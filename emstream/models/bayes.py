"""Variational Bayes for gaps: a learnt prior keeps a feature that is seldom seen from fitting its few cells exactly.

In each cluster, feature j's loadings and mean t_j are drawn from one Gaussian N(m, L) that all features share, with m
and L learnt from them (compare Ilin and Raiko 2010). With the normal equations G_j t_j = r_j of maximum likelihood:

    C_j = (G_j / psi_j + L^-1)^-1      t_j = C_j (r_j / psi_j + L^-1 m)      m = mean t_j      L = cov t_j + mean C_j

The E-step takes t_j t_j' + C_j in place of t_j t_j'. What it then calls the log-likelihood, less `penalty`, is the
variational bound, which no step lowers. The prior is a function of the t_j and C_j, so it is never stored.

In a factor model the noise variances are drawn towards a common level too, as if by a few more cells each.
"""

import math
from dataclasses import dataclass

import numpy as np

from emstream.arrays import Array
from emstream.models import packed
from emstream.models.gaussians import Gaussians
from emstream.models.m_step import ERROR_RESOLUTION, Constraints, Regression
from emstream.models.scaling import Scaling
from emstream.models.sufficient_statistics import SufficientStatistics

_MOVEMENT = 1e-2  # a Bayesian residual is this times the squared movement, in posterior standard deviations
_SLIGHT_MOVEMENT = 0.1  # below it, the residual falls only as the movement does
_ROUNDS = 3  # of the features and their prior in turn, for one pass's statistics
_RIDGE = 1e-12  # of the prior's variances, so that it can be inverted when a component has vanished
_NOISE_CELLS = 6.0  # what the common noise level counts for, beside a feature's own cells


@dataclass(frozen=True, eq=False)
class PriorUnits:
    """Features are alike as (z + offset) / unit, which undoes their weights and their own means."""

    unit: Array
    offset: Array

    @classmethod
    def of(cls, scaling: Scaling, by_spread: bool) -> "PriorUnits":
        """In the data's own units or, when those differ from feature to feature, in each one's spread."""
        spread = _moderated_spread(scaling) if by_spread else np.ones(scaling.size)
        centre = np.average(scaling.origin, weights=(spread.min() / spread) ** 2)
        return cls(spread * scaling.gain, (scaling.origin - centre) * scaling.gain)

    def alike(self, coefficients: Array) -> Array:
        """(k + 1, p) loadings and means in these units."""
        alike: Array = coefficients / self.unit
        alike[-1] += self.offset / self.unit
        return alike


def _moderated_spread(scaling: Scaling) -> Array:
    """Standard deviations in the data's units. A few cells say little of one, so it is drawn towards the others."""
    count, variance = scaling.moments.count[scaling.live], scaling.moments.variance[scaling.live]
    known = (variance > 0) & (count > 1.5)
    if not known.any():
        return np.ones(scaling.size)
    freedom = count[known] - 1
    logs = np.log(variance[known] * count[known] / freedom) + 1 / freedom  # the last term is the logarithm's bias
    sampling = 2 / freedom + 3 / freedom**2  # about the variance of such a logarithm
    typical = np.average(logs, weights=1 / sampling)
    between = max(np.average((logs - typical) ** 2 - sampling, weights=1 / sampling), 0.0)
    moderated = np.full(scaling.size, typical)
    moderated[known] += between / (between + sampling) * (logs - typical)
    spread: Array = np.exp(moderated / 2)
    return spread


@dataclass(frozen=True, eq=False)
class _Prior:
    """Of one cluster's free coefficients, in the prior's units."""

    mean: Array
    covariance: Array

    @classmethod
    def learnt(cls, alike: Array, uncertainty: Array) -> "_Prior":
        """`uncertainty` is the mean of the features' posterior covariances."""
        mean = alike.mean(axis=1)
        deviations = alike - mean[:, None]
        covariance = deviations @ deviations.T / alike.shape[1] + uncertainty
        return cls(mean, covariance + np.diag(_RIDGE * covariance.diagonal()))


def _mean_uncertainty(covariance: Array, units: PriorUnits, free: int) -> Array:
    return packed.summed(covariance, 1 / units.unit**2)[:free, :free] / len(units.unit)


def penalty(gaussians: Gaussians, constraints: Constraints, units: PriorUnits) -> float:
    """The posterior's Kullback-Leibler divergence from the best prior for it, and the cost of uneven noise."""
    assert gaussians.covariance is not None
    _, k, p = gaussians.shape
    free = constraints.free(k)
    total = 0.0
    for coefficients, covariance in zip(gaussians.coefficients, gaussians.covariance, strict=True):
        prior = _Prior.learnt(units.alike(coefficients)[:free], _mean_uncertainty(covariance, units, free))
        total += p * np.linalg.slogdet(prior.covariance).logabsdet
        for span in packed.spans(free, p):
            _, log_determinants = packed.inverted(covariance[packed.leading(k + 1, free), span] / units.unit[span] ** 2)
            total -= log_determinants.sum()
    if not constraints.isotropic:
        noise = gaussians.noise[:1] if constraints.shared_noise else gaussians.noise
        total -= _NOISE_CELLS * np.log(_common_noise(noise, units) / noise).sum()
    return float(total / 2)


def _common_noise(noise: Array, units: PriorUnits) -> Array:
    """(M, p): the harmonic mean over the features, taken in the prior's units."""
    common: Array = units.unit**2 / np.mean(units.unit**2 / noise, axis=1, keepdims=True)
    return common


def bayes_step(
    current: Gaussians, sums: SufficientStatistics, constraints: Constraints, units: PriorUnits
) -> Gaussians:
    """The parameter-expanded M-step under the prior. `current` need not have a covariance yet."""
    clusters, k, p = current.shape
    coefficients, noise = current.coefficients, current.noise
    covariance = np.zeros((clusters, (k + 1) * (k + 2) // 2, p))
    errors, counts = np.empty((2, clusters, p))
    free = constraints.free(k)
    if current.covariance is None:  # as if each feature were complete
        typical = np.mean(noise / units.unit**2, axis=1) / np.maximum(sums.cluster_weights, 1)
        uncertainty = [level * np.eye(free) for level in typical]
    else:
        uncertainty = [_mean_uncertainty(own, units, free) for own in current.covariance]
    for _ in range(_ROUNDS):
        for m in range(clusters):
            prior = _Prior.learnt(units.alike(coefficients[m])[:free], uncertainty[m])
            errors[m], counts[m] = _regress(sums, m, noise[m], prior, units, coefficients[m], covariance[m])
            uncertainty[m] = _mean_uncertainty(covariance[m], units, free)
        noise = _noise(np.maximum(errors, ERROR_RESOLUTION * sums.squares), counts, noise, constraints, units)
    fitted = Gaussians(current.weights, coefficients[:, k], coefficients[:, :k], noise, covariance)
    return Regression.of(fitted, sums, constraints).expanded(current)


def _regress(
    sums: SufficientStatistics,
    cluster: int,
    noise: Array,
    prior: _Prior,
    units: PriorUnits,
    coefficients: Array,
    covariance: Array,
) -> tuple[Array, Array]:
    """Overwrites one cluster's coefficients and covariance. Gives each feature's expected squared error, and count."""
    size, p = coefficients.shape
    free = len(prior.mean)
    pairs = packed.leading(size, free)
    precision = np.linalg.inv(prior.covariance)
    pull = precision @ (prior.mean[:, None] - units.alike(coefficients)[:free]) / units.unit
    errors, counts = np.empty((2, p))
    for span in packed.spans(size, p):
        normal, cross, fitted = sums.normal(cluster, span), sums.cross[cluster, :, span], coefficients[:, span]
        posterior, _ = packed.inverted(
            normal[pairs] / noise[span] + packed.pack(precision)[:, None] / units.unit[span] ** 2
        )
        gradient = (cross - packed.times(normal, fitted))[:free] / noise[span] + pull[:, span]
        fitted[:free] += packed.times(posterior, gradient)
        covariance[pairs, span] = posterior
        explained = (fitted * (2 * cross - packed.times(normal, fitted))).sum(axis=0)
        unsure = packed.multiplicity(free) @ (normal[pairs] * posterior)
        errors[span] = sums.squares[cluster, span] - explained + unsure
        counts[span] = normal[-1]
    return errors, counts


def _noise(errors: Array, counts: Array, previous: Array, constraints: Constraints, units: PriorUnits) -> Array:
    if not constraints.isotropic:
        cells = _NOISE_CELLS / len(errors) if constraints.shared_noise else _NOISE_CELLS
        errors, counts = errors + cells * _common_noise(previous, units), counts + cells
    return constraints.pooled(errors, counts, previous)


def noise_allowance(cells: Array) -> Array:
    """A factor model's expected noise variance over its estimate from so many cells: the variance of Student's t."""
    freedom = cells + _NOISE_CELLS
    return freedom / (freedom - 2)


def movement(start: Gaussians, end: Gaussians) -> float:
    """A feature's squared change over its posterior variance, on average; the largest over the clusters."""
    assert end.covariance is not None
    change = ((end.coefficients - start.coefficients) ** 2).sum(axis=1)
    return float((change / packed.diagonals(end.covariance).sum(axis=1)).mean(axis=1).max())


def as_residual(squared_movement: float) -> float:
    """The default tolerance is a tenth of a standard deviation, and each tenth of it asks for one more digit."""
    return _MOVEMENT * max(squared_movement, _SLIGHT_MOVEMENT * math.sqrt(squared_movement))
