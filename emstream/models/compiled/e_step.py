"""The E-step of models/e_step.py, in its symbols. Here a tile's rows lie along the last axis of every array."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from emstream.arrays import Array, Scratch
from emstream.engine.dataset import NotFinite, Tile
from emstream.models.compiled.dense import DenseRows, Projections, Strips
from emstream.models.compiled.loading import library
from emstream.models.compiled.masks import Mask
from emstream.models.packed import pair_positions
from emstream.models.posterior import Inference
from emstream.models.sufficient_statistics import SufficientStatistics


@dataclass(frozen=True, eq=False)
class _Rows:
    """The posteriors of a tile's rows, before the terms that `_own_terms` adds."""

    moments: Array  # (M, k + 1, rows) of u in a complete tile, else (M, pairs, rows) of u u'
    deviance: Array  # (M, rows): -2 log density
    magnitude: Array  # (M, rows), or (M, 1)


@dataclass(frozen=True, eq=False)
class _LatentSums:
    weighted: Array  # (M, k + 1, rows): each row's w E[u]
    latent: Array  # (M, k + 1, k + 1): the sum of w E[u u']
    counts: Array  # (M, p), or (M, 1): the sum of w over the rows that observe each feature
    shared: Array | None = None  # `latent`, for a complete tile
    by_feature: Array | None = None  # for any other, `latent` over the rows that observe each feature


@dataclass(frozen=True, eq=False)
class CompiledInference(Inference):
    """With one cluster, no row needs its own squares or log(2 pi psi): they are taken from the columns' sums."""

    @cached_property
    def _strips(self) -> tuple[Strips, Strips | None]:
        return Strips.of(self._projector), Strips.of(self._precisions) if self._mixed else None

    @cached_property
    def _gain(self) -> Array | None:
        return self.gain.astype(self.shift.dtype) if (self.gain != 1).any() else None

    @property
    def _mixed(self) -> bool:
        return self.gaussians.shape[0] > 1

    def e_step(self, tile: Tile, scratch: Scratch) -> tuple[SufficientStatistics, Array]:
        """The statistics, and each row's w E[u]. Raises LinAlgError if a row's posterior is singular."""
        cells = DenseRows.of(tile, self.shift, self._gain, scratch)
        found = cells.project(*self._strips, find_gaps=True)
        weights = np.ones(len(tile)) if tile.weights is None else tile.weights
        mask = found.mask
        if mask is None:
            rows = self._of_complete_rows(found, scratch)
        else:
            rows = self._of_rows_with_gaps(found, mask, scratch)
            weights = weights * mask.occupied_rows()
        squares = 0.0 if found.of_squares is None else found.of_squares.T
        shares, log_likelihood = self._share_out(rows.deviance + squares)
        shares *= weights
        if mask is None:
            sums = self._sum_complete_rows(rows.moments, shares, scratch)
        else:
            sums = self._sum_rows_with_gaps(rows.moments, shares, mask, scratch)
        cross, column_squares = self._combine(cells, sums.weighted, shares)
        own_squares, own_noise = self._own_terms(column_squares, sums.counts)
        magnitude = float((shares * (rows.magnitude + squares)).sum()) + own_squares
        if not np.isfinite(magnitude):
            raise NotFinite
        objective = float(weights @ log_likelihood) - (own_squares + own_noise) / 2
        statistics = SufficientStatistics(
            objective, magnitude, sums.latent, cross, column_squares, sums.shared, sums.by_feature
        )
        return statistics, sums.weighted

    def _share_out(self, deviance: Array) -> tuple[Array, Array]:
        """Responsibilities, and each row's log-likelihood."""
        if not self._mixed:
            return np.ones_like(deviance), (np.log(self.gaussians.weights) - deviance[0] / 2)
        with np.errstate(divide="ignore"):
            log_joint = np.log(self.gaussians.weights)[:, None] - deviance / 2
        best = log_joint.max(axis=0)
        log_joint -= best
        shares = np.exp(log_joint, out=log_joint)
        total = shares.sum(axis=0)
        shares /= total
        return shares, best + np.log(total)

    def _own_terms(self, squares: Array, counts: Array) -> tuple[float, float]:
        """The sums of z^2 / psi and of log(2 pi psi) that one cluster's rows were spared."""
        if self._mixed:
            return 0.0, 0.0
        noise = 0.0 if self.least_squares else float((counts * self._log_noise).sum())
        return float((squares / self.gaussians.noise).sum()), noise

    @cached_property
    def _log_noise(self) -> Array:
        return np.log(2 * np.pi * self.gaussians.noise)

    def _of_complete_rows(self, found: Projections, scratch: Scratch) -> _Rows:
        clusters, k, _ = self.gaussians.shape
        size = len(found.of_cells)
        mean_sums, covariances, constant = self._complete
        if not (self._mixed or self.least_squares):
            constant = constant - self._log_noise.sum()
        evidence, latent = scratch.take("compiled.moments", (2, clusters, k + 1, size), np.float64)
        evidence.reshape(-1, size)[...] = found.of_cells.T
        evidence[:, :k] -= mean_sums[:, 0, :k, None]
        np.matmul(covariances[:, 0], evidence[:, :k], out=latent[:, :k])
        if not self._mixed:  # a Heywood case makes P ill conditioned, and refining once wins the digits back
            precision = self._complete_sums[:, :k, :k] + self._prior
            latent[:, :k] += covariances[:, 0] @ (evidence[:, :k] - precision @ latent[:, :k])
        latent[:, k] = 1
        explained = 2 * evidence[:, k] + np.einsum("mkr,mkr->mr", evidence[:, :k], latent[:, :k])
        return _Rows(latent, constant + mean_sums[..., k] - explained, mean_sums[..., k])

    def _sum_complete_rows(self, latent: Array, shares: Array, scratch: Scratch) -> _LatentSums:
        weighted = np.multiply(latent, shares[:, None], out=scratch.take("compiled.pairs", latent.shape, np.float64))
        second = weighted @ latent.swapaxes(1, 2)
        if not self.least_squares:
            second[:, :-1, :-1] += self._complete.covariances[:, 0] * shares.sum(axis=1)[:, None, None]
        return _LatentSums(weighted, second, shares.sum(axis=1, keepdims=True), shared=second)

    def _of_rows_with_gaps(self, found: Projections, mask: Mask, scratch: Scratch) -> _Rows:
        clusters, k, _ = self.gaussians.shape
        size = mask.rows
        kernels = library(self.shift.dtype)
        sums = mask.transposed(scratch).premultiplied(self._pairs, scratch, "compiled.pairs")
        sums = sums.reshape(clusters, -1, size)  # the pairs over each row's cells, then their log(2 pi psi)
        moments = scratch.take("compiled.moments", (clusters, sums.shape[1] - 1, size), np.float64)
        work = scratch.take("compiled.work", ((sums.shape[1] + k) * kernels.TOGETHER,), np.float64)
        prior = self._prior.diagonal().copy()
        uncertainty = np.array([0.0 if self.least_squares else 1.0])
        terms = np.empty((clusters, 2, size))
        for m in range(clusters):
            projections = found.of_cells[:, m * (k + 1) : (m + 1) * (k + 1)]
            kernels.condition(sums[m, :-1], projections, prior, uncertainty, moments[m], terms[m], work)
        log_determinant, distance = terms.swapaxes(0, 1)
        if not np.isfinite(log_determinant).all():
            raise np.linalg.LinAlgError
        if not self.least_squares:
            distance += log_determinant + sums[:, -1] if self._mixed else log_determinant
        return _Rows(moments, distance, sums[:, -2].astype(np.float64))

    def _sum_rows_with_gaps(self, moments: Array, shares: Array, mask: Mask, scratch: Scratch) -> _LatentSums:
        clusters, k, p = self.gaussians.shape
        positions = pair_positions(k + 1)
        weighted = scratch.take("compiled.pairs", moments.shape, self.shift.dtype)
        np.multiply(moments, shares[:, None], out=weighted)
        by_feature = mask.premultiplied(weighted.reshape(-1, mask.rows), scratch, "by_feature").reshape(clusters, -1, p)
        second = np.take((moments @ shares[..., None])[..., 0], positions, axis=1)
        return _LatentSums(weighted[:, positions[k]], second, by_feature[:, -1], by_feature=by_feature)

    def _combine(self, cells: DenseRows, weighted: Array, shares: Array) -> tuple[Array, Array]:
        """The sums of w E[u] z' and of w z^2."""
        clusters, size = shares.shape
        coefficients = cells.scratch.take(
            "compiled.coefficients", (size, weighted[..., 0].size + clusters), self.shift.dtype
        )
        coefficients[:, :-clusters] = weighted.reshape(-1, size).T
        coefficients[:, -clusters:] = shares.T
        combined = cells.combine(coefficients[:, :-clusters], coefficients[:, -clusters:])
        return combined[:-clusters].reshape(*weighted.shape[:2], -1), combined[-clusters:]
