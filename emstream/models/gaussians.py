"""The parameters of every model: a mixture of M low-rank Gaussians.

In cluster m, z = W x + mean + e, with x ~ N(0, I) and e ~ N(0, Psi) diagonal.
"""

import functools
from dataclasses import dataclass, replace

import numpy as np

from emstream.arrays import Array
from emstream.engine.records import Record


@dataclass(frozen=True, eq=False)
class Gaussians(Record, stored_as="Gaussians"):
    weights: Array  # (M,)
    mean: Array  # (M, p)
    loadings: Array  # (M, k, p): W transposed
    noise: Array  # (M, p)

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

    def rescaled(self, factor: Array, offset: Array | float = 0.0) -> "Gaussians":
        """The distribution of z * factor + offset."""
        return replace(
            self, mean=self.mean * factor + offset, loadings=self.loadings * factor, noise=self.noise * factor**2
        )

    def columns(self, chosen: Array) -> "Gaussians":
        return replace(
            self, mean=self.mean[:, chosen], loadings=self.loadings[..., chosen], noise=self.noise[:, chosen]
        )


@functools.cache
def pair_positions(size: int) -> Array:
    """(size, size): where each entry of a symmetric matrix lies in its packed upper triangle."""
    positions = np.zeros((size, size), np.intp)
    positions[np.triu_indices(size)] = np.arange(size * (size + 1) // 2)
    return np.maximum(positions, positions.T)
