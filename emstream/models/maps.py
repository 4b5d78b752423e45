"""A model's patterns in the features' own units: their regression on each score, and their correlation with it."""

import numpy as np

from emstream.arrays import Array
from emstream.models.assembly import unbiasing
from emstream.models.gaussians import Gaussians
from emstream.models.model import Model
from emstream.models.moments import divide


def regression_maps(model: Model) -> Array:
    """Each feature's slope on each score, when that is scaled to unit variance.

    With gaps these are the slopes that the model expects of complete data.

    Parameters
    ----------
    model : Model
        Of one subspace.

    Returns
    -------
    ndarray of shape (k, p)
        Free of weights and scales. NaN for a feature that was set aside.
    """
    gain = model.gain
    maps = _covariances_with_scores(model)
    np.divide(maps, gain, out=maps, where=gain > 0)
    maps[:, gain == 0] = np.nan
    if model.weightless_regression is not None:
        known = ~np.isnan(model.weightless_regression).any(axis=0)
        maps[:, known] = _weightless_maps(model, model.weightless_regression[:, known])
    return maps


def correlation_maps(model: Model, regression: Array) -> Array:
    """Each feature's correlation with each score, from `regression_maps(model)`. NaN for a constant."""
    about_origin = model.feature_variance if model.center else model.feature_variance + model.feature_mean**2
    deviation = np.sqrt(about_origin * unbiasing(model.report.total_weight))
    correlation: Array = np.divide(regression, deviation, out=np.full_like(regression, np.nan), where=deviation > 0)
    return correlation.clip(-1, 1, out=correlation)  # with gaps, a feature's own variance is only an estimate


def score_covariance(model: Model) -> Array:
    """(k, k) of the scores of complete rows, with divisor n - 1."""
    if not model.kind.probabilistic:
        return np.diag(model.explained_variance[0] if model.rotated_variance is None else model.rotated_variance[0])
    live = model.gain > 0
    gaussians = Gaussians(model.weights, model.mean, model.loadings, model.noise_variance).columns(live)
    covariance: Array = np.eye(model.n_components) - gaussians.posterior_covariance()[0]
    return covariance * unbiasing(model.report.total_weight)


def _covariances_with_scores(model: Model) -> Array:
    """(k, p), in the model's scaled units. A posterior mean's covariance with the features is W."""
    if model.kind.probabilistic:
        deviations = np.sqrt(score_covariance(model).diagonal().clip(0))
        return divide(model.loadings[0] * unbiasing(model.report.total_weight), deviations[:, None])
    patterns: Array = np.sqrt(model.explained_variance[0])[:, None] * model.components[0]
    return patterns if model.rotation_matrix is None else model.rotation_matrix[0] @ patterns


def _weightless_maps(model: Model, slopes: Array) -> Array:
    """From the slopes on all scores at once to those on each alone."""
    covariance = score_covariance(model)
    return divide(covariance @ slopes, np.sqrt(covariance.diagonal().clip(0))[:, None])
