"""The E-step for any Gaussians: the kernel that turns a tile into sufficient statistics."""

from contextlib import suppress
from dataclasses import dataclass, replace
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
from emstream.models.residuals import hidden_overlap, residual_products
from emstream.models.sufficient_statistics import SufficientStatistics

__all__ = ["EStep", "SufficientStatistics", "statistics_of_model"]


@dataclass(frozen=True, eq=False)
class EStep:
    inference: Inference
    numpy_rows: int = 2048  # the most that NumPy takes at once, as it needs several k x k matrices for each
    probes: Array | None = None  # (s, p) spare directions of a single cluster, to multiply the residuals by
    also_certain: bool = False  # whether to measure the log-likelihood with uncertain parameters taken as known, too

    def __reduce__(self) -> tuple[object, ...]:
        return EStep, (self.inference, self.numpy_rows, self.probes, self.also_certain)

    @cached_property
    def _compiled(self) -> CompiledInference:
        given = self.inference
        return CompiledInference(given.gaussians, given.shift, given.gain, given.least_squares)

    @cached_property
    def _certain(self) -> "EStep":
        return EStep(replace(self.inference, gaussians=self.inference.gaussians.certain()), self.numpy_rows)

    def __call__(self, tile: Tile, scratch: Scratch) -> SufficientStatistics:
        if not self.also_certain:
            return self._statistics(tile, scratch)
        certain = self._certain(tile, scratch).log_likelihood  # first, as both use the same buffers
        return replace(self._statistics(tile, scratch), certain_log_likelihood=certain)

    def _statistics(self, tile: Tile, scratch: Scratch) -> SufficientStatistics:
        if enabled():
            with suppress(np.linalg.LinAlgError):  # NumPy explains it
                return self._with_spare(*self._compiled.e_step(tile, scratch), tile, scratch)
        if len(tile) <= self.numpy_rows:
            return self._with_spare(*self._in_numpy(tile, scratch), tile, scratch)
        total, weighted = None, []
        for rows in split_evenly(len(tile), self.numpy_rows):
            sums, own = self._in_numpy(tile[rows], scratch)
            total = accumulate(total, sums)
            weighted.append(own)
        return self._with_spare(cast(SufficientStatistics, total), np.concatenate(weighted, axis=2), tile, scratch)

    def _with_spare(
        self, sums: SufficientStatistics, weighted: Array, tile: Tile, scratch: Scratch
    ) -> SufficientStatistics:
        if self.probes is None:
            return sums
        sums = replace(sums, cross=sums.cross.copy(), squares=sums.squares.copy())  # their buffer is needed again
        products = residual_products(self.inference, self.probes, tile, weighted[0], scratch)
        overlap = np.zeros((len(products), len(products)))
        if sums.by_feature is not None:
            overlap = hidden_overlap(self.inference, self.probes, tile, weighted[0, -1])
        return replace(sums, residual_products=products, hidden_overlap=overlap)

    def _in_numpy(self, tile: Tile, scratch: Scratch) -> tuple[SufficientStatistics, Array]:
        """The statistics, and each row's w E[u] as (M, k + 1, rows)."""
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
            return SufficientStatistics(objective, magnitude, second, cross, squares, shared=second), weighted
        each = latent[..., :, None] * latent[..., None, :]
        each[..., :k, :k] += uncertainty
        each *= shares[..., None, None]
        packed = each[(..., *np.triu_indices(k + 1))].swapaxes(1, 2).reshape(-1, len(tile)).astype(dtype)
        by_feature = np.matmul(packed, rows.mask, out=scratch.take("by_feature", (len(packed), p), dtype))
        by_feature = by_feature.reshape(clusters, -1, p)
        return SufficientStatistics(
            objective, magnitude, each.sum(axis=1), cross, squares, by_feature=by_feature
        ), weighted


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
