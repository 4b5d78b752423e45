"""A mixture's E-step on complete rows, without the products for responsibilities that are negligible.

With many features, nearly every row belongs to one or two clusters. A float32 screen of all clusters finds those that
may matter to each row, and only these pairs are summed. If the shift is float64 they are scored again in float64, and
the screen allows for its own rounding. In the symbols of posterior.py, with P = L L' and v = L^-1 b:

    -2 log p(z) = sum of log(2 pi psi) + log|P| + r' Psi^-1 r - v'v        E[x] = L'^-1 v
"""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from emstream.arrays import Array, Scratch, padded
from emstream.engine.dataset import Tile
from emstream.models import packed
from emstream.models.compiled.dense import DenseRows, Projections, Strips
from emstream.models.compiled.loading import enabled
from emstream.models.e_step import EStep
from emstream.models.gaussians import Gaussians
from emstream.models.sufficient_statistics import SufficientStatistics

_NEGLIGIBLE = {4: 16.0, 8: 28.0}  # minus the log of a responsibility that counts as zero, by the products' item size
_SINGLE_ERROR = 1e-4  # a generous bound on the screen's error, as a share of the terms that cancel in it
_SINGLE_RANGE = 1e12
_MOST_PAIRS = 0.6  # of all pairs of a row and a cluster; with more, the general E-step is as fast
_LEAST_CLUSTERS = 3
_LEAST_COEFFICIENTS = 512  # of a cluster; with fewer, there is little to save
_STRIP = 16  # float64 vectors


def screened(general: EStep) -> "EStep | ScreenedEStep":
    """The faster kernel for these parameters."""
    return ScreenedEStep(general) if _worth_screening(*general.inference.gaussians.shape) else general


def within_single_range(gaussians: Gaussians, shift: Array, gain: Array) -> bool:
    """Whether float32 holds the squares of these sizes, and of their inverses."""
    sizes = (gain, np.sqrt(gaussians.noise), np.abs(shift) + 1)
    return all(each.min() > 1 / _SINGLE_RANGE and each.max() < _SINGLE_RANGE for each in sizes)


def screening_bytes(clusters: int, k: int, p: int) -> int:
    """Of the copies of the parameters that the screened kernel keeps."""
    if not _worth_screening(clusters, k, p):
        return 0
    return 8 * clusters * (padded(k + 1, _STRIP) + _STRIP + k + 2) * p


def _worth_screening(clusters: int, k: int, p: int) -> bool:
    return clusters >= _LEAST_CLUSTERS and (k + 1) * p >= _LEAST_COEFFICIENTS


class _Scored(NamedTuple):
    """Axes: row and cluster, or their pair; then the latent one."""

    log_joint: Array
    magnitude: Array  # of the terms that cancel in it
    whitened: Array  # v


class _Pairs(NamedTuple):
    """The rows that may matter to each cluster, cluster by cluster."""

    clusters: Array
    rows: Array
    spans: dict[int, slice]  # of each cluster that has any

    @classmethod
    def of(cls, candidates: Array) -> "_Pairs":
        """From (rows, M) bool."""
        clusters, rows = np.nonzero(candidates.T)
        ends = np.cumsum(candidates.sum(axis=0)).tolist()
        spans = {m: slice(start, stop) for m, (start, stop) in enumerate(pairwise([0, *ends])) if stop > start}
        return cls(clusters, rows, spans)

    def chosen_from(self, scored: _Scored) -> _Scored:
        return _Scored(*(array[self.rows, self.clusters] for array in scored))


@dataclass(frozen=True, eq=False)
class _Clusters:
    """Some clusters' densities, as products with z and with its squares."""

    projector: Strips  # for each cluster, L^-1 W' Psi^-1 and then mean' Psi^-1
    precisions: Strips  # one row of ones will do for isotropic noise, with
    precision_scales: Array  # (M,)
    inverse_root: Array  # (M, k, k): L^-1
    offset: Array  # (M, k + 1): -v for z = 0, and then 0
    mean_square: Array  # (M,): mean' Psi^-1 mean
    constant: Array  # (M,): log weight, less half the log-determinants

    @classmethod
    def of(cls, gaussians: Gaussians, chosen: slice, real: type[np.floating]) -> "_Clusters":
        _, k, p = gaussians.shape
        noise = gaussians.noise[chosen]
        coefficients = np.concatenate([gaussians.loadings[chosen], gaussians.mean[chosen, None]], axis=1)
        projector = coefficients / noise[:, None]
        sums = projector @ coefficients.swapaxes(1, 2)
        if gaussians.covariance is not None:
            sums += packed.summed(gaussians.covariance[chosen], 1 / noise)
        root = np.linalg.cholesky(sums[:, :k, :k] + np.eye(k))
        inverse_root = np.linalg.inv(root)
        projector[:, :k] = inverse_root @ projector[:, :k]
        determinants = np.log(2 * np.pi * noise).sum(axis=1) + 2 * np.log(root.diagonal(axis1=1, axis2=2)).sum(axis=1)
        with np.errstate(divide="ignore"):
            constant = np.log(gaussians.weights[chosen]) - determinants / 2
        isotropic = (noise == noise[:, :1]).all()
        return cls(
            Strips.of(projector.reshape(-1, p).astype(real)),
            Strips.of(np.ones((1, p), real) if isotropic else (1 / noise).astype(real)),
            1 / noise[:, 0] if isotropic else np.ones(len(noise)),
            inverse_root,
            offset=np.pad((inverse_root @ sums[:, :k, k:])[..., 0], ((0, 0), (0, 1))),
            mean_square=sums[:, k, k],
            constant=constant,
        )

    def scored(self, found: Projections) -> _Scored:
        """Whole rows go through each operation, as NumPy is slow along an axis as short as k."""
        whitened = (found.of_cells - self.offset.ravel()).reshape(-1, *self.offset.shape)
        magnitude = found.of_squares * self.precision_scales + self.mean_square
        distance = magnitude - 2 * whitened[..., -1]
        whitened[..., -1] = 0
        distance -= np.einsum("rmk,rmk->rm", whitened, whitened)
        return _Scored(self.constant - distance / 2, magnitude, whitened[..., :-1])


@dataclass(frozen=True, eq=False)
class _Screen:
    """All clusters in float32, about a shift that float32 holds."""

    clusters: _Clusters
    shift: Array
    gain: Array | None

    def scored(self, tile: Tile, scratch: Scratch) -> _Scored | None:
        """None if the tile has gaps, or values beyond float32."""
        cells = DenseRows.of(tile, self.shift, self.gain, scratch)
        found = cells.project(self.clusters.projector, self.clusters.precisions, find_gaps=True)
        if found.mask is not None or not np.isfinite(found.of_squares).all():  # type: ignore[arg-type]
            return None
        return self.clusters.scored(found)


@dataclass(frozen=True, eq=False)
class ScreenedEStep:
    """A tile that the screen cannot thin out goes to the general kernel."""

    general: EStep

    def __reduce__(self) -> tuple[object, ...]:
        return ScreenedEStep, (self.general,)

    @cached_property
    def _gain(self) -> Array | None:
        given = self.general.inference
        return given.gain.astype(given.shift.dtype) if (given.gain != 1).any() else None

    @cached_property
    def _screen(self) -> _Screen | None:
        given = self.general.inference
        if not within_single_range(given.gaussians, given.shift, given.gain):
            return None
        shift = given.shift.astype(np.float32)
        moved = given.gaussians.rescaled(np.ones(1), (given.shift - shift) * given.gain)
        gain = None if self._gain is None else self._gain.astype(np.float32)
        return _Screen(_Clusters.of(moved, slice(None), np.float32), shift, gain)

    @cached_property
    def _in_double(self) -> list[_Clusters]:
        gaussians = self.general.inference.gaussians
        return [_Clusters.of(gaussians, slice(m, m + 1), np.float64) for m in range(len(gaussians.weights))]

    def __call__(self, tile: Tile, scratch: Scratch) -> SufficientStatistics:
        tile = tile.dense()
        with suppress(np.linalg.LinAlgError):  # the general kernel explains it
            if enabled() and (sums := self._screened(tile, scratch)) is not None:
                return sums
        return self.general(tile, scratch)

    def log_joint(self, tile: Tile, scratch: Scratch) -> Array:
        """(rows, M) for a dense tile: each cluster's log weight and log density, in the precision of the shift."""
        given = self.general.inference
        with suppress(np.linalg.LinAlgError):
            screen = self._screen if enabled() and given.shift.itemsize == 4 else None
            if screen is not None and (scored := screen.scored(tile, scratch)) is not None:
                return scored.log_joint
        return given.posterior(given.scale(tile, scratch)).log_joint.T

    def _screened(self, tile: Tile, scratch: Scratch) -> SufficientStatistics | None:
        if self._screen is None or (scored := self._screen.scored(tile, scratch)) is None:
            return None
        item = self.general.inference.shift.itemsize
        error = _SINGLE_ERROR * scored.magnitude if item == 8 else 0.0
        best_at_least = (scored.log_joint - error).max(axis=1, keepdims=True)
        candidates = scored.log_joint + error >= best_at_least - _NEGLIGIBLE[item]
        if candidates.mean() > _MOST_PAIRS:
            return None
        pairs = _Pairs.of(candidates)
        scored = self._rescored(tile, pairs, scratch) if item == 8 else pairs.chosen_from(scored)
        return self._summed(tile, pairs, scored, self._screen.clusters.inverse_root, scratch)

    def _cells(self, tile: Tile, rows: Array, scratch: Scratch) -> DenseRows:
        return DenseRows.of(Tile(tile.values[rows]), self.general.inference.shift, self._gain, scratch)

    def _rescored(self, tile: Tile, pairs: _Pairs, scratch: Scratch) -> _Scored:
        """The pairs' scores in float64."""
        parts = []
        for m, span in pairs.spans.items():
            cluster = self._in_double[m]
            cells = self._cells(tile, pairs.rows[span], scratch)
            parts.append(cluster.scored(cells.project(cluster.projector, cluster.precisions)))
        return _Scored(*(np.concatenate(arrays)[:, 0] for arrays in zip(*parts, strict=True)))

    def _summed(
        self, tile: Tile, pairs: _Pairs, scored: _Scored, inverse_root: Array, scratch: Scratch
    ) -> SufficientStatistics:
        given = self.general.inference
        clusters, k, p = given.gaussians.shape
        weights = np.ones(len(tile)) if tile.weights is None else tile.weights
        best = np.full(len(tile), -np.inf)
        np.maximum.at(best, pairs.rows, scored.log_joint)
        shares = np.exp(scored.log_joint - best[pairs.rows])
        total = np.bincount(pairs.rows, shares)
        shares *= (weights / total)[pairs.rows]

        expected = np.ones((len(shares), k + 1))  # E[u], with u = (x, 1)
        latent = np.zeros((clusters, k + 1, k + 1))
        cross = scratch.take("screened.cross", (clusters, k + 2, p), given.shift.dtype)  # and then the squares
        cross[...] = 0
        for m, span in pairs.spans.items():
            expected[span, :k] = scored.whitened[span] @ inverse_root[m]
            weighted = expected[span] * shares[span, None]
            latent[m] = weighted.T @ expected[span]
            weighted = weighted.astype(given.shift.dtype, copy=False)
            cross[m] = self._cells(tile, pairs.rows[span], scratch).combine(weighted, weighted[:, k:])
        latent[:, :k, :k] += latent[:, k:, k:] * (inverse_root.swapaxes(1, 2) @ inverse_root)
        log_likelihood = float(weights @ (best + np.log(total)))
        magnitude = float(shares @ scored.magnitude)
        return SufficientStatistics(log_likelihood, magnitude, latent, cross[:, :-1], cross[:, -1], shared=latent)
