"""The E-step for any Gaussians: the kernel that turns a tile into sufficient statistics."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np

from emstream.arrays import Array, Scratch
from emstream.engine.blocks import split_evenly
from emstream.engine.dataset import Tile
from emstream.engine.statistics import accumulate
from emstream.models.compiled.e_step import CompiledInference
from emstream.models.compiled.loading import enabled
from emstream.models.gaussians import Gaussians
from emstream.models.posterior import Inference
from emstream.models.sufficient_statistics import SufficientStatistics

__all__ = ["EStep", "SufficientStatistics", "statistics_of_model"]


@dataclass(frozen=True, eq=False)
class EStep:
    inference: Inference
    numpy_rows: int = 2048  # the most that NumPy takes at once, as it needs several k x k matrices for each

    def __reduce__(self) -> tuple[object, ...]:
        return EStep, (self.inference, self.numpy_rows)

    @cached_property
    def _compiled(self) -> CompiledInference:
        given = self.inference
        return CompiledInference(given.gaussians, given.shift, given.gain, given.least_squares)

    def __call__(self, tile: Tile, scratch: Scratch) -> SufficientStatistics:
        if enabled():
            with suppress(np.linalg.LinAlgError):  # NumPy explains it
                return self._compiled.e_step(tile, scratch)
        if len(tile) <= self.numpy_rows:
            return self._in_numpy(tile, scratch)
        total = None
        for rows in split_evenly(len(tile), self.numpy_rows):
            total = accumulate(total, self._in_numpy(tile[rows], scratch))
        return cast(SufficientStatistics, total)

    def _in_numpy(self, tile: Tile, scratch: Scratch) -> SufficientStatistics:
        rows = self.inference.scale(tile, scratch)
        posterior = self.inference.posterior(rows)
        shares, log_likelihood = posterior.responsibilities()
        weights = np.ones(len(tile)) if tile.weights is None else tile.weights
        if rows.mask is not None:
            weights = weights * rows.mask.any(axis=1)
        shares *= weights
        clusters, k, p = self.inference.gaussians.shape
        dtype = rows.cells.dtype
        latent = np.concatenate([posterior.means, np.ones((clusters, len(tile), 1))], axis=2)
        weighted = (latent * shares[..., None]).swapaxes(1, 2)
        cross = (weighted.reshape(-1, len(tile)).astype(dtype) @ rows.cells).reshape(clusters, k + 1, p)
        objective = float(weights @ log_likelihood)
        magnitude = float((shares * posterior.magnitude).sum())
        squares = shares.astype(dtype) @ rows.squares
        uncertainty = np.zeros_like(posterior.covariances) if self.inference.least_squares else posterior.covariances
        if rows.mask is None:
            second = weighted @ latent
            second[:, :k, :k] += uncertainty[:, 0] * shares.sum(axis=1)[:, None, None]
            return SufficientStatistics(objective, magnitude, second, cross, squares, shared=second)
        each = latent[..., :, None] * latent[..., None, :]
        each[..., :k, :k] += uncertainty
        each *= shares[..., None, None]
        packed = each[(..., *np.triu_indices(k + 1))].swapaxes(1, 2).reshape(-1, len(tile)).astype(dtype)
        by_feature = np.matmul(packed, rows.mask, out=scratch.take("by_feature", (len(packed), p), dtype))
        return SufficientStatistics(
            objective, magnitude, each.sum(axis=1), cross, squares, by_feature=by_feature.reshape(clusters, -1, p)
        )


def statistics_of_model(
    past: Gaussians, weight: float, observed_share: Array, current: Gaussians
) -> SufficientStatistics:
    """What `EStep` would give under `current` for rows of total `weight` drawn from `past`, each keeping its cluster.

    This is how a model stands in for data that is no longer at hand. A feature counts as often as it was observed.
    """
    k = current.shape[1]
    covariance = current.posterior_covariance()
    encoder = covariance @ (current.loadings / current.noise[:, None])  # x = encoder (z - mean)
    centre = np.einsum("mkp,mp->mk", encoder, past.mean - current.mean)
    spread = (encoder @ past.loadings.swapaxes(1, 2)) @ past.loadings + encoder * past.noise[:, None]  # cov(x, z)
    latent = np.concatenate([centre, np.ones((len(centre), 1))], axis=1)
    second = latent[:, :, None] * latent[:, None, :]
    second[:, :k, :k] += spread @ encoder.swapaxes(1, 2) + covariance
    cross = latent[:, :, None] * past.mean[:, None]
    cross[:, :k] += spread
    counts = weight * past.weights
    second *= counts[:, None, None]
    cross *= counts[:, None, None] * observed_share
    squares = (past.variance + past.mean**2) * counts[:, None] * observed_share
    if (observed_share == 1).all():
        return SufficientStatistics(0.0, 0.0, second, cross, squares, shared=second.copy())
    by_feature = second[(..., *np.triu_indices(k + 1))][..., None] * observed_share
    return SufficientStatistics(0.0, 0.0, second, cross, squares, by_feature=by_feature)
