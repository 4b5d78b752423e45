"""Plots of where the gaps are, and of how a model fills them."""

import numpy as np
from matplotlib.axes import Axes

from emstream.arrays import Array
from emstream.models.model import Model
from emstream.plots import drawing, shapes
from emstream.plots.docstrings import documented
from emstream.plots.drawing import BLUE, MUTED, SMALL, axes_or_new, only_words, titled
from emstream.plots.facts import sample_name
from emstream.plots.subjects import as_model, as_portrait
from emstream.plots.variables import variable_named

_BARS = 50


@documented
def gaps_by_feature(model: object, data: object = None, *, variable: str | None = None, ax: Axes | None = None) -> Axes:
    """Draws the share of each feature's cells that are gaps, in the data's own shape; without data, as in the fit.

    Parameters
    ----------
    {model}
    {data}
    {variable}
    {ax}

    {example}
    >>> pca = PCA(1).fit(rows)
    >>> rows[:3, 0] = np.nan
    >>> float(plots.gaps_by_feature(pca, rows, ax=ax).patches[0].get_height())
    0.5
    """
    fitted = as_model(model)
    shown, (counts, samples) = variable_named(fitted, variable), _counts(fitted, data)
    shares = np.where((counts > 0) | (fitted.feature_count > 0), (1 - counts / samples).clip(0), np.nan)
    return shapes.draw_variable(axes_or_new(ax), shown, shares, shapes.SHARES, "Gaps by feature")


@documented
def times_seen(model: object, data: object = None, *, ax: Axes | None = None) -> Axes:
    """Counts the features by the number of samples in which they are seen; without data, as in the fit.

    A line marks k + 1, the number of a feature's own parameters. Its cells alone cannot fix them if they are fewer.

    Parameters
    ----------
    {model}
    {data}
    {ax}

    {example}
    >>> plots.times_seen(PCA(1).fit(rows), rows, ax=ax).get_title("left")
    'How often each feature is seen'
    """
    fitted = as_model(model)
    (counts, samples), ax = _counts(fitted, data), axes_or_new(ax)
    step = np.ceil((samples + 1) / _BARS)
    edges = step * np.arange(np.ceil((samples + 1) / step) + 1) - 0.5
    ax.stairs(np.histogram(counts[fitted.feature_count > 0], edges)[0], edges, fill=True, color=BLUE)
    ax.axvline(needed := fitted.n_components + 1, color=MUTED, linestyle="--", linewidth=0.9)
    ax.annotate("k + 1", (needed, 1), (3, -9), ax.get_xaxis_transform(), "offset points", color=MUTED, size=SMALL)
    ax.margins(x=0.01, y=0.12)
    drawing.whole_ticks(ax.xaxis)
    drawing.whole_ticks(ax.yaxis)
    drawing.ruled(ax)
    return titled(ax, "How often each feature is seen", x="samples that observe it", y="features")


def _counts(model: Model, data: object) -> tuple[Array, float]:
    """How many samples observe each feature, and of how many."""
    if data is None:
        return model.feature_count, model.report.total_weight
    seen = as_portrait(model, data)
    return seen.n_samples - seen.feature_gaps, seen.n_samples


@documented
def gaps_by_sample(model: object, data: object, *, ax: Axes | None = None) -> Axes:
    """Draws the share of cells that are gaps along the rows, leaving out the features that are never observed.

    Parameters
    ----------
    {model}
    {data}
    {ax}

    {example}
    >>> plots.gaps_by_sample(PCA(1).fit(rows), rows, ax=ax).get_title("left")
    'Gaps along the samples'
    """
    seen, ax = as_portrait(as_model(model), data), axes_or_new(ax)
    cells = np.diff(seen.stretch_edges) * max(np.count_nonzero(seen.feature_gaps < seen.n_samples), 1)
    ax.stairs(seen.stretch_gaps / cells, seen.stretch_edges, fill=True, color=BLUE)
    ax.set(xlim=(0, seen.n_samples), ylim=(0, None if seen.stretch_gaps.any() else 1))
    drawing.percent_ticks(ax.yaxis)
    drawing.whole_ticks(ax.xaxis)
    drawing.ruled(ax)
    return titled(ax, "Gaps along the samples", x="row")


@documented
def filled_sample(
    model: object, data: object, *, before: bool = False, variable: str | None = None, ax: Axes | None = None
) -> Axes:
    """Draws one sample as `impute` fills it, in the data's own shape and units.

    It is the sample whose gaps are nearest to a third of its cells.

    Parameters
    ----------
    {model}
    {data}
    before : bool, default=False
        Draws it with its gaps instead, on the same scale.
    {variable}
    {ax}

    {example}
    >>> pca = PCA(1).fit(rows)
    >>> rows[4, 0] = np.nan
    >>> plots.filled_sample(pca, rows, ax=ax).get_title("left")
    'After filling · row 4'
    """
    fitted = as_model(model)
    shown, sample = variable_named(fitted, variable), as_portrait(fitted, data).filled
    title, ax = f"{'Before' if before else 'After'} filling", axes_or_new(ax)
    if sample is None:
        return only_words(ax, title, "No sample has both gaps and values.")
    title = f"{title} · {drawing.legible(sample_name(sample), 22)}"
    quantity = shapes.VALUES.measured_in(shown.features.units or "")
    return shapes.draw_variable(ax, shown, sample.before if before else sample.after, quantity, title, sample.after)
