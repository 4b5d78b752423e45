"""Plots of what a model says about each feature. Components and clusters are counted from 0, as in its arrays."""

import numpy as np
from matplotlib.axes import Axes

from emstream.arrays import Array
from emstream.errors import InputError
from emstream.models.assembly import unbiasing
from emstream.models.maps import Maps
from emstream.models.model import Model
from emstream.plots import shapes
from emstream.plots.docstrings import documented
from emstream.plots.drawing import BLUE, MUTED, RED, axes_or_new, name_bars, titled
from emstream.plots.facts import direction, direction_title, largest_loadings
from emstream.plots.subjects import as_model, require_index
from emstream.plots.variables import prepared_units, variable_named


@documented
def component(
    model: object, index: int = 0, *, cluster: int = 0, variable: str | None = None, ax: Axes | None = None
) -> Axes:
    """Draws a component, or a factor's loadings, in the data's own shape: an image, a map, a curve or bars.

    It is in the units of the fit, weights and scales included. A rotated model shows its rotated components.

    Parameters
    ----------
    {model}
    {index}
    {cluster}
    {variable}
    {ax}

    {example}
    >>> plots.component(PCA(2).fit(rows), 0, ax=ax).get_title("left")
    'Component 1 · 98.2%'
    """
    fitted = _having(model, cluster, index)
    shown, values = variable_named(fitted, variable), _masked(fitted, direction(fitted, index, cluster))
    return shapes.draw_variable(axes_or_new(ax), shown, values, shapes.SIGNED, direction_title(fitted, index, cluster))


@documented
def regression_map(model: object, index: int = 0, *, variable: str | None = None, ax: Axes | None = None) -> Axes:
    """Draws each feature's change for one standard deviation of a score, in its own units and free of weights.

    Parameters
    ----------
    {model}
    {index}
    {variable}
    {ax}

    {example}
    >>> bars = plots.regression_map(PCA(2).fit(rows), 0, ax=ax).patches
    >>> [round(float(bar.get_height()), 1) for bar in bars]
    [1.9, 3.8, 0.1]
    """
    fitted = _one_subspace(model, index)
    shown = variable_named(fitted, variable)
    quantity = shapes.SIGNED.measured_in(prepared_units(fitted, shown))
    values = Maps(fitted).regression(slice(index, index + 1))[0]
    return shapes.draw_variable(axes_or_new(ax), shown, values, quantity, direction_title(fitted, index, 0))


@documented
def mean(model: object, *, cluster: int = 0, variable: str | None = None, ax: Axes | None = None) -> Axes:
    """Draws the mean of the prepared values, in the data's own shape.

    Parameters
    ----------
    {model}
    {cluster}
    {variable}
    {ax}

    {example}
    >>> float(plots.mean(PCA(2).fit(rows), ax=ax).patches[0].get_height())
    2.5
    """
    fitted = _having(model, cluster)
    shown = variable_named(fitted, variable)
    values = fitted.mean[cluster] if fitted.center or fitted.is_mixture else fitted.feature_mean
    quantity = shapes.VALUES.measured_in(prepared_units(fitted, shown))
    return shapes.draw_variable(axes_or_new(ax), shown, values, quantity, "Mean")


@documented
def standard_deviation(model: object, *, variable: str | None = None, ax: Axes | None = None) -> Axes:
    """Draws each prepared feature's standard deviation over all the fitted samples, in the data's own shape.

    Parameters
    ----------
    {model}
    {variable}
    {ax}

    {example}
    >>> plots.standard_deviation(PCA(2).fit(rows), ax=ax).get_title("left")
    'Standard deviation'
    """
    fitted = as_model(model)
    shown = variable_named(fitted, variable)
    values = np.sqrt(fitted.feature_variance * unbiasing(fitted.report.total_weight))
    quantity = shapes.AMOUNTS.measured_in(prepared_units(fitted, shown))
    return shapes.draw_variable(axes_or_new(ax), shown, values, quantity, "Standard deviation")


@documented
def unexplained(model: object, *, cluster: int = 0, variable: str | None = None, ax: Axes | None = None) -> Axes:
    """Draws the share of each feature's variance that the components leave over: a factor model's uniquenesses.

    Parameters
    ----------
    {model}
    {cluster}
    {variable}
    {ax}

    {example}
    >>> plots.unexplained(PCA(1).fit(rows), ax=ax).get_title("left")
    'Unexplained share'
    """
    fitted = _having(model, cluster)
    shown = variable_named(fitted, variable)
    if fitted.isotropic and not fitted.is_mixture:
        variances, axes = fitted.explained_variance[0] / unbiasing(fitted.report.total_weight), fitted.components[0]
        explained = np.einsum("k,kp,kp->p", variances, axes, axes)
        total = (fitted.feature_variance + (fitted.feature_mean - fitted.mean[0]) ** 2) * fitted.gain**2
    else:
        explained = np.einsum("kp,kp->p", fitted.loadings[cluster], fitted.loadings[cluster])
        total = explained + fitted.noise_variance[cluster]
    share = 1 - _masked(fitted, explained) / np.where(total > 0, total, np.nan)
    share = share.round(10).clip(0)  # rounding error would otherwise fill the whole scale
    return shapes.draw_variable(axes_or_new(ax), shown, share, shapes.SHARES, "Unexplained share")


@documented
def loadings(model: object, index: int = 0, *, cluster: int = 0, count: int = 10, ax: Axes | None = None) -> Axes:
    """Draws the features that weigh most in a component or factor, by name.

    Parameters
    ----------
    {model}
    {index}
    {cluster}
    count : int, default=10
        How many features.
    {ax}

    {example}
    >>> [name.get_text() for name in plots.loadings(PCA(2).fit(rows), count=2, ax=ax).get_yticklabels()]
    ['column 1', 'column 0']
    """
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


def _one_subspace(model: object, index: int) -> Model:
    fitted = _having(model, 0, index)
    if fitted.is_mixture:
        raise InputError("A mixture or classifier has no regression maps. Draw a cluster's `component` instead.")
    return fitted


def _masked(model: Model, values: Array) -> Array:
    return np.where(model.gain > 0, values, np.nan)
