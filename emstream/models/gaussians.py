"""The parameters of every model: a mixture of M low-rank Gaussians.

In cluster m, z = W x + mean + e, with x ~ N(0, I) and e ~ N(0, Psi) diagonal.
"""

from dataclasses import dataclass, replace

import numpy as np

from emstream.arrays import Array
from emstream.engine.records import Record
from emstream.models import packed


@dataclass(frozen=True, eq=False)
class Gaussians(Record, stored_as="Gaussians"):
    weights: Array  # (M,)
    mean: Array  # (M, p)
    loadings: Array  # (M, k, p): W transposed
    noise: Array  # (M, p)
    covariance: Array | None = None  # (M, pairs, p): the posterior's, of each feature's coefficients; see bayes.py

    @classmethod
    def single(cls, loadings: Array, noise: Array | float, mean: Array | float = 0.0) -> "Gaussians":
        row = np.zeros((1, loadings.shape[1]))
        return cls(np.ones(1), row + mean, loadings[None], row + noise)

    @property
    def shape(self) -> tuple[int, int, int]:
        clusters, k, p = self.loadings.shape
        return clusters, k, p

    @property
    def coefficients(self) -> Array:
        """(M, k + 1, p): the loadings, then the mean."""
        return np.concatenate([self.loadings, self.mean[:, None]], axis=1)

    @property
    def variance(self) -> Array:
        """(M, p) of each feature within each cluster."""
        variance: Array = np.einsum("mkp,mkp->mp", self.loadings, self.loadings) + self.noise
        return variance

    def posterior_covariance(self) -> Array:
        """(M, k, k) for a complete row."""
        precision = (self.loadings / self.noise[:, None]) @ self.loadings.swapaxes(1, 2)
        return np.linalg.inv(precision + np.eye(self.shape[1]))

    def certain(self) -> "Gaussians":
        """With the parameters taken as known."""
        return replace(self, covariance=None)

    def rescaled(self, factor: Array, offset: Array | float = 0.0) -> "Gaussians":
        """The distribution of z * factor + offset."""
        covariance = self.covariance
        if covariance is not None and (factor != 1).any():
            covariance = covariance * factor**2
        return Gaussians(
            self.weights, self.mean * factor + offset, self.loadings * factor, self.noise * factor**2, covariance
        )

    def turned(self, turn: Array) -> "Gaussians":
        """With the loadings turn @ loadings, for a (M, any, k) `turn`."""
        covariance = None if self.covariance is None else packed.turned(self.covariance, turn)
        return replace(self, loadings=turn @ self.loadings, covariance=covariance)

    def columns(self, chosen: Array) -> "Gaussians":
        covariance = None if self.covariance is None else self.covariance[..., chosen]
        return Gaussians(
            self.weights, self.mean[:, chosen], self.loadings[..., chosen], self.noise[:, chosen], covariance
        )
