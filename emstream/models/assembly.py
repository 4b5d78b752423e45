"""From the solutions, one for each class, to the model that users see: full width, fixed signs, divisor n - 1."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from emstream.arrays import Array
from emstream.engine.preparation import Preparation
from emstream.models import packed
from emstream.models.linalg import signs
from emstream.models.model import FitReport, Model
from emstream.models.moments import divide, widen
from emstream.models.scaling import Scaling
from emstream.models.solution import Solution
from emstream.options import FitOptions
from emstream.sources.layout import Features


def assemble(
    solutions: Sequence[Solution],
    scaling: Scaling,
    options: FitOptions,
    preparation: Preparation,
    features: Features,
    report: FitReport,
) -> Model:
    """`scaling` is that of all rows, on the columns that the feature mask keeps."""
    moments, mask = scaling.moments, preparation.feature_mask
    kept, width = (None, len(moments.count)) if mask is None else (np.flatnonzero(mask), len(mask))
    k = max(solution.axes.shape[1] for solution in solutions)
    parts = [_cluster_arrays(solution, scaling, k, options) for solution in solutions]
    arrays = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    seen, only = moments.count > 0, solutions[0] if len(solutions) == 1 else None
    spare = None if only is None or only.spare is None or not len(only.spare) else scaling.widen(only.spare)
    covariance = _parameter_covariance(solutions, k)
    return Model(
        kind=options.model,
        weights=arrays["weights"] / arrays["weights"].sum(),
        mean=widen(arrays["mean"], kept, width, np.nan),
        components=widen(arrays["components"], kept, width),
        explained_variance=arrays["variance"],
        explained_variance_ratio=arrays["ratio"],
        loadings=widen(arrays["loadings"], kept, width),
        noise_variance=widen(arrays["noise"], kept, width, np.nan),
        feature_count=widen(moments.count, kept, width),
        feature_mean=widen(np.where(seen, moments.mean, np.nan), kept, width, np.nan),
        feature_variance=widen(np.where(seen, moments.variance, np.nan), kept, width, np.nan),
        features=features,
        report=report,
        residuals=None if only is None else only.residuals,
        spare=None if spare is None else widen(spare, kept, width),
        scale=widen(moments.scale, kept, width, 1.0) if options.standardize else preparation.scale,
        center=options.center,
        missing=_method(solutions, options),
        parameter_covariance=None if covariance is None else widen(covariance, kept, width),
        noise=options.noise,
        rotation=options.rotation,
        preparation=preparation,
    )


def _cluster_arrays(solution: Solution, pooled: Scaling, k: int, options: FitOptions) -> dict[str, Array]:
    """A feature that has no weight, or that this class never saw, keeps the mean of all rows and counts as noise."""
    scaling, gaussians, weight = solution.scaling, solution.gaussians, solution.scaling.moments.weight
    clusters, seen = len(gaussians.weights), pooled.moments.count > 0
    mean = np.tile(np.where(seen, pooled.moments.mean * options.center, np.nan), (clusters, 1))
    mean[:, scaling.live] = scaling.origin + gaussians.mean / scaling.gain if options.center else 0.0
    noise = np.where(seen, gaussians.noise[:, :1], np.nan)
    if not options.model.isotropic:
        noise = np.where(pooled.widen(pooled.variance) > 0, pooled.widen(pooled.variance), noise)
    noise[:, scaling.live] = gaussians.noise
    flips = signs(solution.axes)[..., None]
    loadings = gaussians.loadings * flips
    return {
        "weights": weight * gaussians.weights,
        "mean": mean,
        "noise": noise,
        "components": _padded(scaling.widen(solution.axes * flips), k) + 0.0,  # adding zero turns -0.0 into 0.0
        "loadings": _padded(scaling.widen(loadings), k) + 0.0,
        "variance": _padded(solution.variances * unbiasing(weight), k),
        "ratio": _padded(divide(solution.variances, solution.total_variance[:, None]), k),
    }


def _method(solutions: Sequence[Solution], options: FitOptions) -> str:
    """How gaps were treated, once `auto` has chosen."""
    if options.missing in ("error", "least-squares"):
        return options.missing
    return "bayes" if any(solution.missing == "bayes" for solution in solutions) else "likelihood"


def _parameter_covariance(solutions: Sequence[Solution], k: int) -> Array | None:
    """For the loadings as they are signed and padded. It is zero for a class that was fitted without a prior."""
    if all(solution.gaussians.covariance is None for solution in solutions):
        return None
    parts = []
    for solution in solutions:
        covariance, (clusters, own_k, p) = solution.gaussians.covariance, solution.gaussians.shape
        if covariance is None:
            covariance = np.zeros((clusters, (k + 1) * (k + 2) // 2, p))
        else:
            covariance = packed.turned(covariance, np.eye(k, own_k) * signs(solution.axes)[:, None])
        parts.append(solution.scaling.widen(covariance))
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def _padded(values: Array, k: int) -> Array:
    padding = [(0, k - values.shape[1] if axis == 1 else 0) for axis in range(values.ndim)]
    return values if values.shape[1] == k else np.pad(values, padding)


def unbiasing(weight: float) -> float:
    """What turns divisor n into n - 1."""
    return weight / (weight - 1) if weight > 1 else 1.0


def turned(model: Model, turns: Array) -> Model:
    """The model with loadings `turns @ loadings`, for (M, k, k) orthogonal matrices. Its density stays as it is."""
    covariance = model.parameter_covariance
    return replace(
        model,
        parameter_covariance=None if covariance is None else packed.turned(covariance, turns),
        loadings=turns @ model.loadings + 0.0,
        rotation_matrix=None if model.rotation_matrix is None else turns @ model.rotation_matrix,
    )


def with_signs_of(model: Model, previous: Model) -> Model:
    """Each component, and each row of loadings, points the way that its counterpart in `previous` does."""
    if model.n_clusters != previous.n_clusters or model.n_features != previous.n_features:
        return model
    flips = _flips(model.components, previous.components)
    own_flips = _flips(model.loadings, previous.loadings if model.rotation else previous.components)
    signed = turned(model, own_flips[..., None] * np.eye(model.n_components))
    if signed.rotation_matrix is not None and model.isotropic:  # it acts on the components
        signed = replace(signed, rotation_matrix=signed.rotation_matrix * flips[:, None])
    if signed.weightless_regression is not None:
        signed = replace(signed, weightless_regression=signed.weightless_regression * own_flips[0, :, None])
    return replace(signed, components=model.components * flips[..., None] + 0.0)


def _flips(rows: Array, earlier: Array) -> Array:
    k = min(rows.shape[1], earlier.shape[1])
    flips = np.ones(rows.shape[:2])
    flips[:, :k] = np.where(np.einsum("mkp,mkp->mk", rows[:, :k], earlier[:, :k]) < 0, -1.0, 1.0)
    return flips
