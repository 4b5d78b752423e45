"""Plots of how much a model explains, and of how its fit went."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from emstream.models.model import Model
from emstream.plots import drawing
from emstream.plots.docstrings import documented
from emstream.plots.drawing import BLUE, MUTED, RED, SMALL, axes_or_new, cluster_colour, only_words, titled
from emstream.plots.facts import cluster_name, group_noun, percent, sampling_errors
from emstream.plots.subjects import as_model
from emstream.workflows.shared.provenance import saved_option

_MARKED = 80  # points in a line that still get markers
_NAMED = 24  # clusters that are named along an axis
_ROUNDING = 1e-16


@documented
def scree(model: object, *, ax: Axes | None = None) -> Axes:
    """Draws the eigenvalues with North's sampling errors; a line for each cluster of a mixture.

    Parameters
    ----------
    {model}
    {ax}

    {example}
    >>> plots.scree(PCA(2).fit(rows), ax=ax).get_ylabel()
    'eigenvalue'
    """
    fitted, ax = as_model(model), axes_or_new(ax)
    values, k = fitted.explained_variance, fitted.n_components
    if not k:
        return only_words(ax, "Scree", "The model has no components.")
    for cluster, errors in enumerate(sampling_errors(fitted)):
        style = _line_style(k, cluster_colour(cluster))
        ax.errorbar(np.arange(1, k + 1), values[cluster], errors, elinewidth=0.8, capsize=2.5 * (k <= 20), **style)
    if values.min() > 0 and values.max() > 20 * values.min():
        drawing.log_scale(ax)
    else:
        ax.set_ylim(bottom=0)
    _along_components(ax, fitted)
    drawing.cluster_legend(ax, fitted)
    return titled(ax, "Scree", y="eigenvalue")


@documented
def cumulative_variance(model: object, *, ax: Axes | None = None) -> Axes:
    """Draws the share of the variance that the first components explain together; in a mixture, by cluster.

    Parameters
    ----------
    {model}
    {ax}

    {example}
    >>> plots.cumulative_variance(PCA(2).fit(rows), ax=ax).lines[0].get_ydata().round(2)
    array([0.98, 1.  ])
    """
    fitted, ax = as_model(model), axes_or_new(ax)
    if not (k := fitted.n_components):
        return only_words(ax, "Cumulative variance", "The model has no components.")
    numbers, shares = np.arange(1, k + 1), fitted.explained_variance_ratio.cumsum(axis=1)
    for cluster, line in enumerate(shares):
        ax.plot(numbers, line, **_line_style(k, cluster_colour(cluster)))
    if fitted.n_clusters == 1:
        ax.bar(numbers, fitted.explained_variance_ratio[0], 0.6 if k <= _MARKED else 1, color=BLUE, alpha=0.25)
        end = (k, shares[0, -1])
        ax.annotate(percent(end[1]), end, (4, 6), textcoords="offset points", ha="right", color=BLUE, fontsize=SMALL)
    ax.set_ylim(0, min(1.09, 1.5 * shares.max() or 1))
    drawing.percent_ticks(ax.yaxis)
    _along_components(ax, fitted)
    return titled(ax, "Cumulative variance", y="share explained")


def _line_style(points: int, colour: str) -> dict[str, Any]:
    size = min(3.5, 100 / points) * (points <= _MARKED)
    return {"color": colour, "linewidth": 1.1, "marker": "o", "markersize": size}


def _along_components(ax: Axes, model: Model) -> None:
    margin = max(0.5, 0.02 * model.n_components)
    ax.set(xlim=(1 - margin, model.n_components + margin), xlabel="component")
    drawing.whole_ticks(ax.xaxis)
    drawing.ruled(ax)


def recorded(model: Model, column: int) -> int:
    """How many passes left a residual (column 1) or a log-likelihood (column 2)."""
    return int(np.isfinite(model.report.history[:, column]).sum())


@documented
def convergence(model: object, *, ax: Axes | None = None) -> Axes:
    """Draws the residual after each pass, against the tolerance.

    Parameters
    ----------
    {model}
    {ax}

    {example}
    >>> plots.convergence(PCA(1, solver="em").fit(rows), ax=ax).get_title("left")
    'Convergence'
    """
    fitted, ax = as_model(model), axes_or_new(ax)
    if not recorded(fitted, 1):
        return only_words(ax, "Convergence", "The fit recorded no residuals.")
    passes, residuals, _ = fitted.report.history[np.isfinite(fitted.report.history[:, 1])].T
    levels = list(residuals := np.maximum(residuals, _ROUNDING))
    _by_pass(ax, fitted, list(passes), levels)
    if isinstance(tol := saved_option(fitted, "tol"), float) and _ROUNDING <= tol < math.inf:
        ax.axhline(tol, color=MUTED, linestyle="--", linewidth=0.9)
        place = ax.get_yaxis_transform()
        ax.text(0.02, 1.1 * tol, "tolerance", transform=place, va="bottom", color=MUTED, fontsize=SMALL)
        levels = [*levels, tol]
    ax.set_ylim(min(levels) / 4, max(levels) * 4)
    drawing.log_scale(ax)
    return titled(ax, "Convergence", y="residual")


@documented
def likelihood(model: object, *, ax: Axes | None = None) -> Axes:
    """Draws the mean log-likelihood of a sample after each pass.

    Parameters
    ----------
    {model}
    {ax}

    {example}
    >>> rows[4, 0] = np.nan
    >>> plots.likelihood(PCA(1).fit(rows), ax=ax).get_title("left")
    'Likelihood'
    """
    fitted, ax = as_model(model), axes_or_new(ax)
    if not recorded(fitted, 2):
        return only_words(ax, "Likelihood", "The fit recorded no likelihoods.")
    passes, _, values = fitted.report.history[np.isfinite(fitted.report.history[:, 2])].T
    _by_pass(ax, fitted, list(passes), list(values))
    ax.ticklabel_format(axis="y", useOffset=False)
    return titled(ax, "Likelihood", y="log-likelihood per sample")


def _by_pass(ax: Axes, model: Model, passes: list[float], values: list[float]) -> None:
    colour = BLUE if model.report.converged or model.report.approximate else RED
    ax.plot(passes, values, **_line_style(len(passes), colour))
    ax.set(xlim=(0, 1.03 * max(passes) + 0.3), xlabel="passes over the data")
    drawing.whole_ticks(ax.xaxis)
    drawing.ruled(ax)


@documented
def cluster_weights(model: object, *, ax: Axes | None = None) -> Axes:
    """Draws the share of the samples that each cluster accounts for.

    Parameters
    ----------
    {model}
    {ax}

    {example}
    >>> from emstream import DensityClassifier
    >>> classifier = DensityClassifier(1).fit(rows, ["low"] * 3 + ["high"] * 3)
    >>> [name.get_text() for name in plots.cluster_weights(classifier, ax=ax).get_yticklabels()]
    ['class high', 'class low']
    """
    fitted, ax = as_model(model), axes_or_new(ax)
    clusters = range(fitted.n_clusters)
    colours = [cluster_colour(cluster) for cluster in clusters]
    if len(clusters) <= _NAMED:
        drawing.name_bars(ax, [cluster_name(fitted, cluster) for cluster in clusters], list(fitted.weights), colours)
        drawing.percent_ticks(ax.xaxis)
        return titled(ax, "Weights", x="share of the samples")
    ax.bar(clusters, fitted.weights, color=colours)
    drawing.percent_ticks(ax.yaxis)
    drawing.whole_ticks(ax.xaxis)
    return titled(ax, "Weights", x=group_noun(fitted), y="share of the samples")
