"""Plots of the leading scores along the samples' own axes: against time, and as maps."""

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes

from emstream.arrays import Array
from emstream.errors import InputError
from emstream.models.maps import score_covariance
from emstream.models.model import Model
from emstream.plots import drawing, shapes
from emstream.plots.docstrings import documented
from emstream.plots.drawing import BLUE, INK, MUTED, RED, axes_or_new, titled
from emstream.plots.facts import score_title
from emstream.plots.geometry import caption
from emstream.plots.subjects import as_model, as_portrait, require_index
from emstream.preparation.design import year_length
from emstream.sources.times import calendar_of
from emstream.workflows.portrait.pooling import Series

_GREGORIAN = ("standard", "gregorian", "proleptic_gregorian")
_DRAWN_AS_DATES = np.array(["1583", "9000"], "M8[D]").astype(np.float64)  # in days since 1970
_BREAK = 5  # a line is broken where the time to the next score is so many times the usual one


@documented
def score_series(model: object, data: object, index: int = 0, *, ax: Axes | None = None) -> Axes:
    """Draws one of the first six scores against the samples' times, in standard deviations.

    Samples are pooled if they share a time, or if there are more than 2,000 times. The line is then their mean, and a
    band shows their range. A mixture is seen along the principal axes of all its clusters together.

    Parameters
    ----------
    {model}
    {data}
    {index}
    {ax}

    {example}
    >>> import xarray as xr
    >>> days = xr.DataArray(rows, {"time": xr.date_range("2001", periods=6)}, ("time", "station"))
    >>> plots.score_series(PCA(2).fit(days), days, 0, ax=ax).get_title("left")
    'Score of component 1 · 98.2%'
    """
    fitted = as_model(model)
    if (series := as_portrait(fitted, data).series) is None:
        raise InputError("The samples have no times to draw scores against. Give data with a time coordinate.")
    require_index("score", index, len(series.means))
    ax, deviation = axes_or_new(ax), _deviation(fitted, index)
    steps = np.diff(series.times)
    breaks = 1 + np.flatnonzero(steps > _BREAK * np.median(steps if len(steps) else 0))
    times, label = _along_time(ax, series, np.insert(series.times, breaks, series.times[breaks]))
    means, lowest, highest = (
        np.insert(scores[index] / deviation, breaks, np.nan) for scores in (series.means, series.lowest, series.highest)
    )
    if (highest > lowest).any():
        ax.fill_between(times, lowest, highest, color=BLUE, alpha=0.25, linewidth=0)
    else:
        for colour, side in ((RED, means > 0), (BLUE, means < 0)):
            ax.fill_between(times, 0, means, side, interpolate=True, color=colour, alpha=0.3, linewidth=0)
    drawing.broken_line(ax, times, means, INK, 0.9 if len(times) < 300 else 0.5)
    ax.axhline(0, color=MUTED, linewidth=0.6)
    drawing.ruled(ax)
    return titled(ax, score_title(fitted, index), label, "standard deviations" if fitted.n_clusters == 1 else "")


def _deviation(model: Model, index: int) -> float:
    return 1.0 if model.n_clusters > 1 else float(np.sqrt(max(score_covariance(model)[index, index], 0))) or 1.0


def _along_time(ax: Axes, series: Series, times: Array) -> tuple[Array, str]:
    """The times as they are drawn, and what the axis is called. matplotlib knows only the Gregorian calendar."""
    if (calendar := calendar_of(series.axis)) is None:
        return times, caption(series.axis)
    if calendar in _GREGORIAN and ((times > _DRAWN_AS_DATES[0]) & (times < _DRAWN_AS_DATES[1])).all():
        ax.xaxis.set_major_locator(locator := dates.AutoDateLocator(minticks=3, maxticks=8))  # type: ignore[no-untyped-call]
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, usetex=False))  # type: ignore[no-untyped-call]
        return (times * 86_400e6).round().astype("M8[us]"), ""
    ax.ticklabel_format(axis="x", style="plain", useOffset=False)
    return 1970 + times / year_length(series.axis), f"year ({calendar} calendar)"


@documented
def score_map(model: object, data: object, index: int = 0, *, ax: Axes | None = None) -> Axes:
    """Draws one of the first six scores on the samples' grid, such as the pixels of a spectrum image.

    Samples are averaged down to about 256 a side, and over any third axis. A mixture is seen along the principal axes
    of all its clusters together.

    Parameters
    ----------
    {model}
    {data}
    {index}
    {ax}

    {example}
    >>> from emstream import open_array
    >>> pixels = open_array(rows.reshape(2, 3, 3), sample_axes=[0, 1])
    >>> plots.score_map(PCA(2).fit(pixels), pixels, 0, ax=ax).images[0].get_array().shape
    (2, 3)
    """
    fitted = as_model(model)
    if (maps := as_portrait(fitted, data).maps) is None:
        raise InputError("The samples lie on no grid to map scores on. Give data with two sample axes besides time.")
    require_index("score", index, len(maps.means))
    scores = maps.means[index]
    quantity = shapes.SIGNED if (scores < 0).any() else shapes.AMOUNTS
    return shapes.draw(axes_or_new(ax), maps.grid, scores, quantity, score_title(fitted, index))
