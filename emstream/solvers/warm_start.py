"""Moving a model between its scaling and the data's own units, in which it outlives any one scaling."""

from dataclasses import replace

import numpy as np

from emstream.arrays import Array
from emstream.models.assembly import unbiasing
from emstream.models.gaussians import Gaussians
from emstream.models.model import Model
from emstream.models.moments import Moments, divide
from emstream.models.scaling import Scaling
from emstream.models.solution import Solution
from emstream.solvers.problem import EarlierModel, Problem

_SAME_WEIGHT = 1e-12  # relative rounding in a sum of weights


def earlier_model_of(solution: Solution) -> EarlierModel:
    scaling = solution.scaling
    raw = solution.gaussians.rescaled(1 / scaling.gain, scaling.origin)
    covariance = None if raw.covariance is None else scaling.widen(raw.covariance)
    gaussians = Gaussians(
        raw.weights, scaling.widen(raw.mean), scaling.widen(raw.loadings), scaling.widen(raw.noise), covariance
    )
    factor = np.sqrt(solution.variances[0])[:, None] * solution.axes[0]
    factor = factor if solution.spare is None else np.vstack([factor, solution.spare])
    axes = np.vstack([solution.axes[0], factor[len(solution.axes[0]) :]])
    return EarlierModel(
        scaling.moments, gaussians, scaling.widen(factor / scaling.gain), scaling.widen(axes * scaling.gain)
    )


def in_scaling(earlier: EarlierModel, scaling: Scaling) -> Gaussians:
    """A feature that the earlier never saw starts as independent noise."""
    gaussians = earlier.gaussians.columns(scaling.live).rescaled(scaling.gain, -scaling.origin * scaling.gain)
    unseen = gaussians.noise <= 0
    noise = np.where(
        unseen, np.where(scaling.variance > 0, scaling.variance, gaussians.noise.mean() or 1.0), gaussians.noise
    )
    return replace(gaussians, mean=np.where(unseen, 0.0, gaussians.mean), noise=noise)


def earlier_models_of(model: Model, kept: Array | None) -> tuple[EarlierModel, tuple[EarlierModel, ...]]:
    """The model as a whole and each of its classes, on the `kept` columns."""
    columns = np.arange(model.n_features) if kept is None else kept
    count = model.feature_count[columns]
    weight = model.report.total_weight
    mean, variance = (np.nan_to_num(values[columns]) for values in (model.feature_mean, model.feature_variance))
    moments = Moments(weight, count, mean, variance, (count > 0) & (count < weight * (1 - _SAME_WEIGHT)))
    everyone = _of_clusters(model, np.arange(model.n_clusters), columns, moments)
    if model.classes is None:
        return everyone, ()
    groups = np.split(np.arange(model.n_clusters), len(model.classes))
    shares = [moments.reweighted(float(model.weights[group].sum())) for group in groups]
    classes = (_of_clusters(model, group, columns, share) for group, share in zip(groups, shares, strict=True))
    return everyone, tuple(map(_with_own_moments, classes))


def _of_clusters(model: Model, clusters: Array, columns: Array, moments: Moments) -> EarlierModel:
    gain = model.gain[columns]
    unit = divide(1.0, gain)
    first = clusters[0]
    shares = model.weights[clusters]
    gaussians = Gaussians(
        shares / shares.sum(), model.mean[clusters], model.loadings[clusters], model.noise_variance[clusters]
    )
    if model.parameter_covariance is not None and model.parameter_covariance[clusters].any():
        gaussians = replace(gaussians, covariance=model.parameter_covariance[clusters])
    gaussians = gaussians.columns(columns)
    gaussians = replace(
        gaussians,
        mean=np.nan_to_num(gaussians.mean),
        loadings=gaussians.loadings * unit,
        noise=np.nan_to_num(gaussians.noise) * unit**2,
        covariance=None if gaussians.covariance is None else gaussians.covariance * unit**2,
    )
    axes = model.components[first]
    spare = np.empty((0, model.n_features)) if model.spare is None else model.spare
    factor = np.sqrt(model.explained_variance[first] / unbiasing(moments.weight))[:, None] * axes
    return EarlierModel(
        moments, gaussians, np.vstack([factor, spare])[:, columns] * unit, np.vstack([axes, spare])[:, columns] * gain
    )


def _with_own_moments(earlier: EarlierModel) -> EarlierModel:
    """A model keeps only the moments of all rows, so a class's are read off its density."""
    gaussians = earlier.gaussians
    mean = gaussians.weights @ gaussians.mean
    variance = gaussians.weights @ (gaussians.variance + (gaussians.mean - mean) ** 2)
    return replace(earlier, moments=replace(earlier.moments, mean=mean, variance=variance))


def given_start(problem: Problem, scaling: Scaling) -> Gaussians | None:
    """The --init model, if it has as many clusters and components as this fit."""
    init = problem.init
    wanted = (problem.options.clusters, problem.k_in(scaling))
    return in_scaling(init, scaling) if init and init.gaussians.shape[:2] == wanted else None
