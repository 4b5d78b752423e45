"""What a mixture of low-rank Gaussians infers from a row's observed cells O.

In cluster m, z = W x + mean + e, with x ~ N(0, I) and e ~ N(0, Psi) diagonal. With r = (z - mean)[O]:

    P = I + W[O]' Psi[O]^-1 W[O]      b = W[O]' Psi[O]^-1 r      x | z[O] ~ N(P^-1 b, P^-1)
    -2 log p(z[O]) = sum over O of log(2 pi psi) + log|P| + r' Psi[O]^-1 r - b' P^-1 b

(Tipping and Bishop 1999, section 3; Ghahramani and Hinton 1996). Taking the mean as one more column of W makes every
sum over O a product of the mask with the pairs of those k + 1 columns. Where the parameters are uncertain,
those pairs are their expectations, and the log density becomes a lower bound.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from emstream.arrays import Array, Scratch
from emstream.engine.dataset import NotFinite, Tile
from emstream.errors import RunError
from emstream.models.centring import centre_densely
from emstream.models.gaussians import Gaussians
from emstream.models.packed import pair_positions, summed
from emstream.options import named

# The precision of a least-squares row's coordinates before its cells are seen, relative to that after. It picks the
# shortest solution for a row with fewer than k cells.
LEAST_SQUARES_RIDGE = 1e-10


@dataclass(frozen=True, eq=False)
class Posterior:
    """For a tile's rows. Axes: cluster, row, then latent ones."""

    means: Array  # (M, rows, k)
    covariances: Array  # (M, rows, k, k), or (M, 1, k, k) for a complete tile
    log_joint: Array  # (M, rows): log weight + log density
    magnitude: Array  # (M, rows): the size of the terms that cancel in log_joint

    def responsibilities(self) -> tuple[Array, Array]:
        """(M, rows) and each row's log-likelihood, computed in the log domain."""
        best = self.log_joint.max(axis=0)
        shares = np.exp(self.log_joint - best)
        total = shares.sum(axis=0)
        return shares / total, best + np.log(total)


@dataclass(frozen=True, eq=False)
class Scaled:
    """A tile in a model's scaling. Gaps are zeros."""

    cells: Array
    squares: Array
    mask: Array | None  # 1.0 where observed; None when the tile is complete


class _Pattern(NamedTuple):
    """What depends only on which cells a row has. Axes: cluster, row, then latent ones."""

    mean_sums: Array  # (W, mean)' Psi^-1 mean over those cells
    covariances: Array  # P^-1
    constant: Array  # log |P| and the sum of log(2 pi psi)


@dataclass(frozen=True, eq=False)
class Inference:
    """The E-step, in the type of `shift`. The products that it keeps are made where they are first used."""

    gaussians: Gaussians  # of (y - shift) * gain
    shift: Array
    gain: Array
    least_squares: bool = False  # no prior on x, and minus half the squared error in place of the log density

    def __reduce__(self) -> tuple[object, ...]:
        return Inference, (self.gaussians, self.shift, self.gain, self.least_squares)

    @cached_property
    def _projector(self) -> Array:
        """(M (k + 1), p): every cluster's projections in one product."""
        scaled = self.gaussians.coefficients / self.gaussians.noise[:, None]
        projector: Array = scaled.reshape(-1, scaled.shape[2]).astype(self.shift.dtype, copy=False)
        return projector

    @cached_property
    def _precisions(self) -> Array:
        precisions: Array = (1 / self.gaussians.noise).astype(self.shift.dtype)
        return precisions

    @cached_property
    def _pairs(self) -> Array:
        """(M (pairs + 1), p): each feature's share of the sums over O; last, its log(2 pi psi)."""
        coefficients, noise = self.gaussians.coefficients, self.gaussians.noise
        first, second = np.triu_indices(coefficients.shape[1])
        pairs = np.empty((len(noise), len(first) + 1, noise.shape[1]), self.shift.dtype)
        for position, (i, j) in enumerate(zip(first, second, strict=True)):
            product = coefficients[:, i] * coefficients[:, j]
            if self.gaussians.covariance is not None:
                product += self.gaussians.covariance[:, position]
            pairs[:, position] = product / noise
        pairs[:, -1] = np.log(2 * np.pi * noise)
        return pairs.reshape(-1, noise.shape[1])

    @cached_property
    def _complete_sums(self) -> Array:
        """(M, k + 1, k + 1): the pairs over all features."""
        coefficients, noise = self.gaussians.coefficients, self.gaussians.noise
        sums: Array = (coefficients / noise[:, None]) @ coefficients.swapaxes(1, 2)
        if self.gaussians.covariance is not None:
            sums += summed(self.gaussians.covariance, 1 / noise)
        return sums

    @cached_property
    def _complete(self) -> _Pattern:
        log_noise = np.log(2 * np.pi * self.gaussians.noise).sum(axis=1, keepdims=True)
        return self._invert(self._complete_sums[:, None], log_noise)

    @cached_property
    def _prior(self) -> Array:
        loadings, noise = self.gaussians.loadings, self.gaussians.noise
        if not self.least_squares:
            return np.eye(loadings.shape[1])
        precision = np.einsum("kp,kp->k", loadings[0], loadings[0] / noise[0])
        return np.diag(LEAST_SQUARES_RIDGE * (precision + LEAST_SQUARES_RIDGE * max(precision.max(), 1.0)))

    def _invert(self, sums: Array, log_noise: Array) -> _Pattern:
        precision = sums[..., :-1, :-1] + self._prior
        try:
            diagonal = np.linalg.cholesky(precision).diagonal(axis1=-2, axis2=-1)
        except np.linalg.LinAlgError:
            raise RunError(
                "A row's posterior is singular: the noise is too small beside the signal for float64. "
                f"Lower {named('k')}, or use {named('standardize')} if the features differ greatly in size."
            ) from None
        constant = np.zeros_like(log_noise) if self.least_squares else log_noise + 2 * np.log(diagonal).sum(axis=-1)
        return _Pattern(sums[..., -1], np.linalg.inv(precision), constant)

    def scale(self, tile: Tile, scratch: Scratch) -> Scaled:
        rows = centre_densely(tile, self.shift, scratch)
        cells = rows.cells
        mask = None
        if (self.gain != 1).any():
            cells *= self.gain.astype(cells.dtype)
        if rows.observed is not None:
            mask = scratch.take("mask", cells.shape, cells.dtype)
            mask[...] = rows.observed
        return Scaled(cells, np.square(cells, out=scratch.take("squares", cells.shape, cells.dtype)), mask)

    def posterior(self, rows: Scaled) -> Posterior:
        clusters, k, _ = self.gaussians.shape
        if rows.mask is None:
            mean_sums, covariances, constant = self._complete
        else:
            packed = (rows.mask @ self._pairs.T).reshape(len(rows.mask), clusters, -1).swapaxes(0, 1).astype(np.float64)
            mean_sums, covariances, constant = self._invert(packed[..., pair_positions(k + 1)], packed[..., -1])
        projections = (rows.cells @ self._projector.T).reshape(-1, clusters, k + 1).swapaxes(0, 1)
        magnitude = (rows.squares @ self._precisions.T).T + mean_sums[..., k]
        if not np.isfinite(magnitude).all():
            raise NotFinite
        evidence = projections[..., :k] - mean_sums[..., :k]
        means = evidence @ covariances[:, 0] if rows.mask is None else (covariances @ evidence[..., None])[..., 0]
        distance = magnitude - 2 * projections[..., k] - np.einsum("mrk,mrk->mr", evidence, means)
        with np.errstate(divide="ignore"):
            log_joint = np.log(self.gaussians.weights)[:, None] - (constant + distance) / 2
        return Posterior(means, covariances, log_joint, magnitude)
