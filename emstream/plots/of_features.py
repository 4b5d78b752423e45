"""Plots of what a model says about each feature. Components and clusters are counted from 0, as in its arrays."""

import numpy as np
from matplotlib.axes import Axes

from emstream.arrays import Array
from emstream.errors import InputError
from emstream.models.assembly import unbiasing
from emstream.models.model import Model
from emstream.plots import shapes
from emstream.plots.drawing import BLUE, MUTED, RED, axes_or_new, name_bars, titled
from emstream.plots.facts import direction_title, directions, largest_loadings
from emstream.plots.subjects import as_model, require_index


def component(model: object, index: int = 0, *, cluster: int = 0, ax: Axes | None = None) -> Axes:
    """A component, or a factor's loadings, in the data's own shape: an image, a map, a curve or bars."""
    fitted = _having(model, cluster, index)
    values = _masked(fitted, directions(fitted, cluster)[index])
    return shapes.draw(axes_or_new(ax), fitted.features, values, shapes.SIGNED, direction_title(fitted, index, cluster))


def mean(model: object, *, cluster: int = 0, ax: Axes | None = None) -> Axes:
    """The mean, in the data's own shape and units."""
    fitted = _having(model, cluster)
    values = fitted.mean[cluster] if fitted.center or fitted.is_mixture else fitted.feature_mean
    return shapes.draw(axes_or_new(ax), fitted.features, values, shapes.VALUES, "Mean")


def standard_deviation(model: object, *, ax: Axes | None = None) -> Axes:
    """Of each feature over all the fitted samples, in the data's own shape and units."""
    fitted = as_model(model)
    values = np.sqrt(fitted.feature_variance * unbiasing(fitted.report.total_weight))
    return shapes.draw(axes_or_new(ax), fitted.features, values, shapes.AMOUNTS, "Standard deviation")


def unexplained(model: object, *, cluster: int = 0, ax: Axes | None = None) -> Axes:
    """The share of each feature's variance that the components leave over: a factor model's uniquenesses."""
    fitted = _having(model, cluster)
    if fitted.isotropic and not fitted.is_mixture:
        variances, axes = fitted.explained_variance[0] / unbiasing(fitted.report.total_weight), fitted.components[0]
        explained = np.einsum("k,kp,kp->p", variances, axes, axes)
        total = (fitted.feature_variance + (fitted.feature_mean - fitted.mean[0]) ** 2) * fitted.gain**2
    else:
        explained = np.einsum("kp,kp->p", fitted.loadings[cluster], fitted.loadings[cluster])
        total = explained + fitted.noise_variance[cluster]
    share = 1 - _masked(fitted, explained) / np.where(total > 0, total, np.nan)
    share = share.round(10).clip(0)  # rounding error would otherwise fill the whole scale
    return shapes.draw(axes_or_new(ax), fitted.features, share, shapes.SHARES, "Unexplained share")


def loadings(model: object, index: int = 0, *, cluster: int = 0, count: int = 10, ax: Axes | None = None) -> Axes:
    """The `count` features that weigh most in a component or factor, by name."""
    fitted = _having(model, cluster, index)
    if count < 1:
        raise InputError(f"count is {count}, but must be at least 1.")
    names, values = zip(*largest_loadings(fitted, index, cluster, count), strict=True)
    ax = axes_or_new(ax)
    name_bars(ax, names, values, [RED if value > 0 else BLUE for value in values])
    ax.axvline(0, color=MUTED, linewidth=0.6)
    return titled(ax, direction_title(fitted, index, cluster), x="loading")


def _having(model: object, cluster: int, index: int | None = None) -> Model:
    fitted = as_model(model)
    require_index("cluster", cluster, fitted.n_clusters)
    if index is not None:
        require_index("component", index, fitted.n_components)
    return fitted


def _masked(model: Model, values: Array) -> Array:
    return np.where(model.gain > 0, values, np.nan)
