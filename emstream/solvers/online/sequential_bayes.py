"""A few rows folded into a Bayesian model, whose posterior becomes their prior: sequential variational Bayes.

The batch step would apply the learnt prior to a past that has had it already. Many small folds would then shrink
whatever is seldom seen to nothing. The symbols are those of models/bayes.py.
"""

from dataclasses import dataclass, replace

import numpy as np

from emstream.arrays import Array
from emstream.models import packed
from emstream.models.bayes import PriorUnits
from emstream.models.gaussians import Gaussians
from emstream.models.m_step import Constraints, Regression
from emstream.models.sufficient_statistics import SufficientStatistics


@dataclass(frozen=True, eq=False)
class BayesianPast:
    gaussians: Gaussians  # with a covariance for every feature
    rows: Array  # (M,)
    counts: Array  # (M, p) of the observed cells
    constraints: Constraints

    @classmethod
    def of(
        cls, past: Gaussians, weight: float, counts: Array, constraints: Constraints, units: PriorUnits
    ) -> "BayesianPast":
        """A feature that the past never saw is like the others: it gets their mean and covariance."""
        assert past.covariance is not None
        clusters, k, _ = past.shape
        coefficients, covariance, noise = past.coefficients, past.covariance.copy(), past.noise.copy()
        seen, unit = counts > 0, units.unit
        for m in range(clusters if not seen.all() else 0):
            alike = units.alike(coefficients[m])
            centre = alike[:, seen].mean(axis=1, keepdims=True)
            spread = packed.pack(np.atleast_2d(np.cov(alike[:, seen], bias=True)))
            spread += (covariance[m][:, seen] / unit[seen] ** 2).mean(axis=1)
            coefficients[m][:, ~seen] += ((centre - alike) * unit)[:, ~seen]
            covariance[m][:, ~seen] = spread[:, None] * unit[~seen] ** 2
            if constraints.isotropic:
                noise[m, ~seen] = noise[m, seen].mean()
        mean = coefficients[:, k] if constraints.centred else past.mean
        gaussians = Gaussians(past.weights, mean, coefficients[:, :k], noise, covariance)
        return cls(gaussians, weight * past.weights, past.weights[:, None] * counts, constraints)

    def step(self, current: Gaussians, sums: SufficientStatistics) -> Regression:
        """From the new rows' statistics under `current`. Both keep the past's x, so expand only the last step."""
        past = self.gaussians
        assert past.covariance is not None
        clusters, k, p = past.shape
        free = self.constraints.free(k)
        pairs = packed.leading(k + 1, free)
        coefficients, covariance = past.coefficients, np.zeros_like(past.covariance)
        errors, counts = self.counts * past.noise, self.counts.copy()
        for m in range(clusters):
            for span in packed.spans(k + 1, p):
                normal, cross, noise = sums.normal(m, span), sums.cross[m, :, span], current.noise[m, span]
                prior_precision, _ = packed.inverted(past.covariance[m][pairs, span])
                posterior, _ = packed.inverted(normal[pairs] / noise + prior_precision)
                fitted = coefficients[m, :, span]
                fitted[:free] += packed.times(posterior, (cross - packed.times(normal, fitted))[:free] / noise)
                covariance[m][pairs, span] = posterior
                explained = (fitted * (2 * cross - packed.times(normal, fitted))).sum(axis=0)
                unsure = packed.multiplicity(free) @ (normal[pairs] * posterior)
                errors[m, span] += np.maximum(sums.squares[m, span] - explained + unsure, 0)
                counts[m, span] += normal[-1]
        noise = self.constraints.pooled(errors, counts, current.noise)
        stepped = Gaussians(past.weights, coefficients[:, k], coefficients[:, :k], noise, covariance)
        latent = sums.latent + self.rows[:, None, None] * np.eye(k + 1)
        return Regression.of(stepped, replace(sums, latent=latent), self.constraints)
