"""Rayleigh-Ritz: what a set of products with the covariance says about its eigenpairs."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from emstream.arrays import Array
from emstream.engine.records import Record
from emstream.models.linalg import falling_eigenpairs, orthonormaliser, row_norms

_WELL_CONDITIONED = 1e-4  # mixing products of nearly dependent vectors would magnify their rounding


class Products(NamedTuple):
    vectors: Array
    images: Array  # their products with S


@dataclass(frozen=True, eq=False)
class Ritz(Record, stored_as="Ritz"):
    """The best approximate eigenpairs within a subspace, by falling value, with each vector's product with S."""

    values: Array
    vectors: Array
    images: Array

    @classmethod
    def empty(cls, p: int) -> "Ritz":
        return cls(np.empty(0), np.empty((0, p)), np.empty((0, p)))

    def __len__(self) -> int:
        return len(self.values)

    def remainders(self, chosen: slice | Array) -> Array:
        """S v - lambda v."""
        remainders: Array = self.images[chosen] - self.values[chosen, None] * self.vectors[chosen]
        return remainders

    def errors(self, count: int) -> Array:
        return row_norms(self.remainders(slice(count)))

    def extended(self, vectors: Array, images: Array, keep: int) -> "Ritz":
        """Rayleigh-Ritz on this subspace and the new vectors, keeping the leading pairs. The arguments are used up."""
        overlap = vectors @ self.vectors.T
        vectors -= overlap @ self.vectors
        images -= overlap @ self.images
        transform = orthonormaliser(vectors, _WELL_CONDITIONED)
        across = transform @ (vectors @ self.images.T)
        within = transform @ (vectors @ images.T) @ transform.T
        values, mixes = falling_eigenpairs(np.block([[np.diag(self.values), across.T], [across, within]]))
        old, new = mixes[:keep, : len(self)], mixes[:keep, len(self) :] @ transform
        return Ritz(values[:keep], _mixed(old, self.vectors, new, vectors), _mixed(old, self.images, new, images))


def _mixed(first_mix: Array, first: Array, second_mix: Array, second: Array) -> Array:
    mixed: Array = second_mix @ second
    if len(first):
        mixed += first_mix @ first
    return mixed
