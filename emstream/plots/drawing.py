"""What all plots share: their colours, their axes, and labels that show a name from a file exactly as it is."""

import contextlib
import functools
import math
from collections.abc import Sequence

import numpy as np
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.lines import Line2D
from matplotlib.text import Text
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from emstream.arrays import Array
from emstream.models.model import Model
from emstream.plots.facts import cluster_name, shortened

BLUE, RED, INK, MUTED, MASK = "#2a6fb0", "#c8442f", "#1d2733", "#5d6977", "#b9bec4"
FONT = "DejaVu Sans"  # comes with matplotlib
SMALL = 8  # points
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_CLUSTER_COLOURS = (BLUE, "#e8871e", "#2f9e6e", "#8e5bb5", "#d65fa0", "#23a7bd", "#8c6239", "#a3a516", MUTED, RED)
_IN_A_LEGEND = 6


def cluster_colour(cluster: int) -> str:
    return _CLUSTER_COLOURS[cluster % len(_CLUSTER_COLOURS)]


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


@functools.cache
def _characters(path: str) -> frozenset[int]:
    with contextlib.suppress(OSError, RuntimeError):  # a font that is listed, but gone or damaged
        return frozenset(font_manager.get_font(path).get_charmap())
    return frozenset()


@functools.cache
def _family_with(character: str) -> str | None:
    regular = (
        font
        for font in font_manager.fontManager.ttflist
        if (font.style, font.weight) == ("normal", 400) and not font.name.startswith(("Last", "cm", "STIXNon"))
    )
    for family in dict.fromkeys([FONT, *sorted(font.name for font in regular)]):
        wanted = font_manager.FontProperties(family=[family], style="normal", weight="normal")
        if ord(character) in _characters(font_manager.findfont(wanted)):
            return family
    return None


def legible(name: object, limit: int = 60) -> str:
    """Shortened, with any character that no installed font has spelled out."""
    text = shortened(name, limit)
    return shortened("".join(c if c.isascii() or _family_with(c) else ascii(c)[1:-1] for c in text), limit)


def literally(*texts: Text) -> None:
    """No mathtext and no TeX, and other fonts for the characters that the caller's lacks."""
    for text in texts:
        others = sorted({family for c in text.get_text() if not c.isascii() and (family := _family_with(c))})
        text.set_parse_math(False)
        text.set_usetex(False)
        text.set_fontfamily([*text.get_fontfamily(), *others])


def titled(ax: Axes, title: str, x: str | None = None, y: str | None = None) -> Axes:
    literally(ax.set_title(legible(title), loc="left"))
    for axis, label in ((ax.xaxis, x), (ax.yaxis, y)):
        if label is not None:
            literally(axis.set_label_text(legible(label, 40)))
    return ax


def name_ticks(axis: Axis, positions: Sequence[int], names: Sequence[object], limit: int) -> None:
    axis.set_ticks(positions)
    literally(*axis.set_ticklabels([legible(name, limit) for name in names]))


def whole_ticks(axis: Axis) -> None:
    axis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))


def log_scale(ax: Axes) -> None:
    """Marked with plain numbers where it spans too few powers of ten."""
    ax.set_yscale("log")
    power_ticks(ax.yaxis)
    if (limits := ax.get_ylim())[1] < 300 * limits[0]:
        ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        ax.yaxis.set_major_formatter(FuncFormatter(lambda x, _: f"{x:,g}"))


def power_ticks(axis: Axis) -> None:
    axis.set_major_formatter(FuncFormatter(lambda x, _: f"10{str(round(math.log10(x))).translate(_RAISED)}"))
    axis.set_minor_formatter(NullFormatter())


def percent_ticks(axis: Axis) -> None:
    axis.set_major_formatter(FuncFormatter(lambda x, _: f"{round(100 * x, 12):g}%"))


def cluster_legend(ax: Axes, model: Model) -> bool:
    """Whether the clusters are few enough to have had one."""
    if not 1 < model.n_clusters <= _IN_A_LEGEND:
        return False
    lines = [Line2D([], [], color=cluster_colour(cluster)) for cluster in range(model.n_clusters)]
    names = [legible(cluster_name(model, cluster), 30) for cluster in range(model.n_clusters)]
    literally(*ax.legend(lines, names, frameon=False, fontsize=SMALL, handlelength=1.2, loc="best").get_texts())
    return True


def ruled(ax: Axes) -> None:
    ax.grid(axis="y", color=MASK, alpha=0.35, linewidth=0.7)
    ax.set_axisbelow(True)


def broken_line(ax: Axes, places: Array, values: Array, colour: str, width: float) -> None:
    """Broken at each NaN, with a dot for a value that has no neighbour."""
    known = np.pad(np.isfinite(values), 1)
    alone = known[1:-1] & ~known[:-2] & ~known[2:]
    ax.plot(places, values, color=colour, linewidth=width)
    ax.plot(places[alone], values[alone], ".", color=colour, markersize=2)
    ax.margins(x=0.01)


def only_words(ax: Axes, title: str, words: str) -> Axes:
    """In place of a plot that has nothing to show."""
    ax.text(0.5, 0.5, words, transform=ax.transAxes, ha="center", va="center", color=MUTED, fontsize=SMALL + 1)
    ax.set_axis_off()
    return titled(ax, title)


def name_bars(ax: Axes, names: Sequence[str], values: Sequence[float], colours: Sequence[str]) -> None:
    """One horizontal bar for each name, from the top down."""
    ax.barh(range(len(names)), values, height=0.55, color=colours)
    name_ticks(ax.yaxis, range(len(names)), names, 26)
    ax.set_ylim(len(names) - 0.4, -0.6)
    ax.tick_params(axis="y", length=0)
