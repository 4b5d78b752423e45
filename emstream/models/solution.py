"""What every solver ends with: a model in its scaling, and how it was read off a spectrum or fitted Gaussians."""

import math
from dataclasses import dataclass, replace

import numpy as np

from emstream.arrays import Array
from emstream.engine.records import Record
from emstream.models import packed
from emstream.models.gaussians import Gaussians
from emstream.models.linalg import principal_axes, rotation_onto
from emstream.models.scaling import Scaling

# float64 sums resolve variances down to about this share of the total. Smaller eigenvalues are reported as zero, and
# a smaller noise variance is raised to it.
RESOLUTION = 1e-14
_NOISE_FLOOR = 10 * RESOLUTION


@dataclass(frozen=True, eq=False)
class Spectrum(Record, stored_as="Spectrum"):
    """Leading eigenpairs of the covariance of z (divisor n): the k wanted ones, then any spare ones."""

    values: Array
    vectors: Array
    residuals: Array  # (k,) |S v - lambda v| / lambda; NaN when they were not measured
    converged: bool

    @property
    def k(self) -> int:
        return len(self.residuals)


@dataclass(frozen=True, eq=False)
class Solution(Record, stored_as="Solution", former_fields={"frame": "scaling"}):
    scaling: Scaling
    gaussians: Gaussians
    axes: Array  # (M, k, p)
    variances: Array  # (M, k), divisor n
    total_variance: Array  # (M,)
    solver: str
    converged: bool
    residual: float
    log_likelihood: float  # mean per sample, in the data's units
    residuals: Array | None = None
    spare: Array | None = None
    floored: Array | None = None  # (M, p) noise variances that rest on their floor
    reseeds: int = 0  # clusters that were started again
    missing: str = "likelihood"  # how gaps were fitted: that, "bayes" or "least-squares"
    overfitted: Array | None = None  # live features that are seen too seldom for maximum likelihood, the worst first
    untied: Array | None = None  # live features that share too few rows with the rest to be related to them
    given_start: bool = False  # whether it began from an earlier model

    def progress(self) -> tuple[float, float]:
        return self.residual, self.log_likelihood


def from_spectrum(scaling: Scaling, spectrum: Spectrum, solver: str) -> Solution:
    """The maximum-likelihood PPCA of complete data (Tipping and Bishop 1999, equations 3.12 and 3.13)."""
    k, p = spectrum.k, scaling.size
    total = float(scaling.variance.sum())
    values = np.where(spectrum.values > RESOLUTION * total, spectrum.values, 0.0)
    kept, axes = values[:k], spectrum.vectors[:k]
    left_over = max(total - kept.sum(), 0.0)
    floor = _NOISE_FLOOR * (total or 1.0)
    noise = max(left_over / max(p - k, 1), floor)
    modelled = np.maximum(kept, noise)
    deviance = p * math.log(2 * math.pi) + np.log(modelled).sum() + (p - k) * math.log(noise)
    deviance += (kept / modelled).sum() + (left_over / noise if left_over > RESOLUTION * total else 0.0)
    measured = not np.isnan(spectrum.residuals).any()
    return Solution(
        scaling,
        Gaussians.single(np.sqrt(modelled - noise)[:, None] * axes, noise),
        axes[None],
        kept[None],
        np.array([max(total, kept.sum())]),
        solver,
        spectrum.converged,
        residual=float(spectrum.residuals.max(initial=0.0)),
        log_likelihood=scaling.log_jacobian - deviance / 2 if measured else math.nan,
        residuals=spectrum.residuals if measured else None,
        spare=np.sqrt(values[k:])[:, None] * spectrum.vectors[k:],
        floored=np.full((1, p), noise == floor and k < p),
    )


def from_gaussians(scaling: Scaling, gaussians: Gaussians, solver: str, converged: bool, residual: float) -> Solution:
    """The axes span W, and their variances are those of the model's covariance."""
    pairs = [principal_axes(loadings) for loadings in gaussians.loadings]
    signal = np.stack([values for values, _ in pairs])
    axes = np.stack([vectors for _, vectors in pairs])
    variances = signal + np.einsum("mkp,mp->mk", axes**2, gaussians.noise)
    order = np.argsort(-variances, axis=1, kind="stable")
    signal = np.take_along_axis(signal, order, 1)
    variances = np.take_along_axis(variances, order, 1)
    axes = np.take_along_axis(axes, order[..., None], 1)
    rotated = replace(gaussians, loadings=np.sqrt(signal)[..., None] * axes)
    total = np.maximum(gaussians.variance.sum(axis=1), variances.sum(axis=1))
    missing = "likelihood"
    if gaussians.covariance is not None:
        covariance = packed.turned(gaussians.covariance, rotation_onto(gaussians.loadings, rotated.loadings))
        rotated = replace(rotated, covariance=covariance)
        total += packed.diagonals(covariance)[:, :-1].sum(axis=(1, 2))  # signal that the data cannot place
        missing = "bayes"
    return Solution(scaling, rotated, axes, variances, total, solver, converged, residual, math.nan, missing=missing)


def from_least_squares(
    scaling: Scaling, fitted: Gaussians, error: float, solver: str, converged: bool, residual: float
) -> Solution:
    """PCA of the data with each gap filled by its reconstruction. `error` is the mean squared error of a row."""
    variances, axes = principal_axes(fitted.loadings[0])
    k = fitted.shape[1]
    total = variances.sum() + error
    noise = max(error / max(scaling.observed_share.sum() - k, 1), _NOISE_FLOOR * (total or 1.0))
    gaussians = Gaussians.single(np.sqrt(np.maximum(variances - noise, 0))[:, None] * axes, noise, fitted.mean)
    solution = Solution(
        scaling, gaussians, axes[None], variances[None], np.array([total]), solver, converged, residual, math.nan
    )
    return replace(solution, missing="least-squares")
