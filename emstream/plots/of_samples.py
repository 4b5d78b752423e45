"""Plots of where samples lie under a model, and of those that lie farthest from it."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, LogNorm
from matplotlib.patheffects import withStroke

from emstream.arrays import Array
from emstream.models.model import Model
from emstream.plots import drawing, shapes
from emstream.plots.docstrings import documented
from emstream.plots.drawing import BLUE, INK, SMALL, axes_or_new, cluster_colour, only_words, titled
from emstream.plots.facts import cluster_name, sample_name, score_name
from emstream.plots.subjects import as_model, as_portrait, require_index
from emstream.plots.variables import prepared_units, variable_named
from emstream.text import counted
from emstream.workflows.portrait.gathering import Portrait

_TAIL = 0.0005  # of the samples, at each end of an axis, may lie outside a density plot
_RINGED = 5
_SIDES = np.exp(2j * np.pi * np.arange(8) / 8)
_PLENTY = 50_000
_DENSITY = ListedColormap(colormaps["YlGnBu"](np.linspace(0.18, 1, 200)))
_HALO = [withStroke(linewidth=2.5, foreground="white")]


@documented
def scores(model: object, data: object, *, ax: Axes | None = None) -> Axes:
    """Draws the first two scores, as points if they are few and as a density otherwise; a histogram when k = 1.

    A mixture is seen along the principal axes of all its clusters together, each ringed at two standard deviations.

    Parameters
    ----------
    {model}
    {data}
    {ax}

    {example}
    >>> plots.scores(PCA(2).fit(rows), rows, ax=ax).get_title("left")
    'Scores of 6 samples'
    """
    fitted = as_model(model)
    seen, ax = as_portrait(fitted, data), axes_or_new(ax)
    if not seen.plane.rank or not seen.cluster_counts.any():
        return only_words(ax, "Scores", "There are no scores to show.")
    if seen.points is None and not seen.histogram.any():
        return only_words(ax, "Scores", "Every sample lies far outside the range of the fitted data.")
    if seen.points is not None and seen.plane.rank == 2:
        colours = [cluster_colour(int(cluster)) for cluster in seen.points[:, 2]]
        size = float(np.clip(6000 / len(colours), 6, 26))
        ax.scatter(seen.points[:, 0], seen.points[:, 1], size, colours, alpha=0.65, linewidths=0)
        outside = 0
    else:
        outside = _density(ax, seen) if seen.plane.rank == 2 else _histogram(ax, seen)
    if seen.plane.rank == 2:
        _outline_clusters(ax, fitted, seen)
        _ring_unusual(ax, seen)
    ax.locator_params(nbins=5)
    x, y = score_name(fitted, 0), score_name(fitted, seen.plane.rank - 1)
    title = f"Scores of {counted(int(seen.cluster_counts.sum()), 'sample')}{f' · {outside:,} outside' * bool(outside)}"
    return titled(ax, title, x, y if seen.plane.rank == 2 else "samples per unit")


def _coarsened(seen: Portrait) -> tuple[Array, Array]:
    """The histogram and its edges, with bins joined unless there are samples enough to fill them."""
    joined = 1 if seen.n_samples >= _PLENTY else 2
    bins = len(seen.histogram) // joined
    return seen.histogram.reshape(bins, joined, bins, joined).sum(axis=(1, 3)), seen.plane.edges[:, ::joined]


def _bulk(counts: Array) -> slice:
    """The bins that hold all but the tails, and a few around them."""
    below, total = counts.cumsum(), counts.sum()
    first, last = np.searchsorted(below, _TAIL * total, "right"), np.searchsorted(below, (1 - _TAIL) * total)
    return slice(max(int(first) - 3, 0), int(last) + 4)


def _density(ax: Axes, seen: Portrait) -> int:
    """Gives the number of samples that are out of view."""
    counts, edges = _coarsened(seen)
    across, up = _bulk(counts.sum(axis=1)), _bulk(counts.sum(axis=0))
    counts, x, y = counts[across, up], edges[0, across.start : across.stop + 1], edges[1, up.start : up.stop + 1]
    areas = np.outer(np.diff(x), np.diff(y))
    density = np.ma.masked_equal(counts / areas, 0).T
    density /= density.max()
    scale = LogNorm(min(density.min(), 0.1), 1)
    bar = shapes.colour_bar(ax, ax.pcolormesh(x, y, density, cmap=_DENSITY, norm=scale, rasterized=True))
    bar.set_label("density, relative to its peak")
    drawing.power_ticks(bar.ax.yaxis)
    ax.set(xlim=x[[0, -1]], ylim=y[[0, -1]])
    return int(seen.cluster_counts.sum() - counts.sum())


def _histogram(ax: Axes, seen: Portrait) -> int:
    if seen.points is not None:
        counts, edges = np.histogram(seen.points[:, 0], "sqrt")
    else:
        cells, both_edges = _coarsened(seen)
        span = _bulk(cells.sum(axis=1))
        counts, edges = cells[span].sum(axis=1), both_edges[0, span.start : span.stop + 1]
    ax.stairs(counts / np.diff(edges), edges, fill=True, color=BLUE, alpha=0.8)
    drawing.ruled(ax)
    return int(seen.cluster_counts.sum() - counts.sum())


def _outline_clusters(ax: Axes, model: Model, seen: Portrait) -> None:
    angles, has_legend = np.linspace(0, 2 * np.pi, 100), drawing.cluster_legend(ax, model)
    for cluster in range(model.n_clusters) if model.n_clusters > 1 else ():
        variances, axes = np.linalg.eigh(seen.plane.covariances[cluster])
        centre, colour = seen.plane.centres[cluster], cluster_colour(cluster)
        ring = centre[:, None] + 2 * axes * np.sqrt(variances.clip(0)) @ [np.cos(angles), np.sin(angles)]
        ax.plot(*ring, color=colour, linewidth=1.2, path_effects=_HALO)
        if not has_legend:
            name = drawing.legible(cluster_name(model, cluster).partition(" ")[2], 14)
            badge = {"boxstyle": "round,pad=0.25", "facecolor": colour, "edgecolor": "white", "linewidth": 0.6}
            label = ax.annotate(name, tuple(centre), ha="center", va="center", color="white", size=SMALL, bbox=badge)
            drawing.literally(label)


def _ring_unusual(ax: Axes, seen: Portrait) -> None:
    """Each label takes the side of its ring that is farthest from the other rings and labels."""
    places = np.array([sample.place for sample in seen.unusual[:_RINGED]])
    spots = places / [np.ptp(ax.get_xlim()), np.ptp(ax.get_ylim())] @ [1, 1j]
    style: dict[str, Any] = {"color": INK, "path_effects": _HALO}
    ax.plot(*places.T, "o", markersize=7, markerfacecolor="none", scalex=False, scaley=False, **style)
    style |= {"textcoords": "offset points", "ha": "center", "va": "center", "fontsize": SMALL}
    for index, place in enumerate(places):
        choices = spots[index] + 0.06 * _SIDES  # about where the label would be, as a share of the axes
        best = np.abs(choices[:, None] - np.delete(spots, index)).min(axis=1, initial=0.2).argmax()
        spots = np.append(spots, choices[best])
        ax.annotate(f"#{index + 1}", tuple(place), (14 * _SIDES[best].real, 11 * _SIDES[best].imag), **style)


@documented
def unusual_samples(model: object, data: object, *, ax: Axes | None = None) -> Axes:
    """Draws the ten samples that lie farthest from the model, by name.

    Parameters
    ----------
    {model}
    {data}
    {ax}

    {example}
    >>> pca = PCA(1).fit(rows)
    >>> rows[2, 0] = 50
    >>> plots.unusual_samples(pca, rows, ax=ax).get_yticklabels()[0].get_text()
    '#1 row 2'
    """
    seen, ax = as_portrait(as_model(model), data), axes_or_new(ax)
    if not seen.unusual:
        return only_words(ax, "Most unusual samples", "No sample holds data.")
    names = [f"#{rank} {sample_name(sample)}" for rank, sample in enumerate(seen.unusual, 1)]
    drawing.name_bars(ax, names, [sample.surprise for sample in seen.unusual], [BLUE])
    return titled(ax, "Most unusual samples", x="surprise (standard deviations)")


@documented
def unusual_sample(
    model: object, data: object, index: int = 0, *, variable: str | None = None, ax: Axes | None = None
) -> Axes:
    """Draws one of the ten most unusual samples in its own shape, as it is after preparation.

    Parameters
    ----------
    {model}
    {data}
    index : int, default=0
        Its rank; 0 is the most unusual.
    {variable}
    {ax}

    {example}
    >>> pca = PCA(1).fit(rows)
    >>> rows[2, 0] = 50
    >>> plots.unusual_sample(pca, rows, ax=ax).get_title("left")
    '#1 row 2'
    """
    fitted = as_model(model)
    shown, samples = variable_named(fitted, variable), as_portrait(fitted, data).unusual
    require_index("unusual sample", index, len(samples))
    title = f"#{index + 1} {drawing.legible(sample_name(samples[index]), 22)}"
    are_anomalies = fitted.preparation.needs_samples
    quantity = (shapes.SIGNED if are_anomalies else shapes.VALUES).measured_in(prepared_units(fitted, shown))
    return shapes.draw_variable(axes_or_new(ax), shown, samples[index].values, quantity, title)
