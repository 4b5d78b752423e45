"""Drawing one value for each feature in the features' own shape. NaN marks a feature that has no value."""

from dataclasses import dataclass, replace

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.axis import Axis as Ruler
from matplotlib.cm import ScalarMappable
from matplotlib.colorbar import Colorbar
from matplotlib.colors import Colormap, Normalize, to_rgb

from emstream.arrays import Array, divide_up
from emstream.plots import drawing
from emstream.plots.drawing import BLUE, MASK, MUTED, RED, titled
from emstream.plots.facts import number
from emstream.plots.geometry import Picture, Side, caption, earth_coordinates, long_axes, picture_of, positions
from emstream.sources.layout import Axis, Coordinate, Features, Variable

_BARS = 60  # columns that are drawn as bars
_TICKS = 16  # names along an axis
_BUCKETS = 1000  # a longer curve keeps the least and the greatest value of each


@dataclass(frozen=True)
class Quantity:
    """How values become colours."""

    colours: str
    signed: bool = False  # about zero, and of no particular size
    share: bool = False
    light: bool = False  # like the data itself, so that an image shows as one
    units: str = ""

    def measured_in(self, units: str) -> "Quantity":
        return replace(self, units="" if units == "1" else drawing.legible(units, 20))


SIGNED = Quantity("RdBu_r", signed=True)
VALUES = Quantity("viridis", light=True)
AMOUNTS = Quantity("viridis")
SHARES = Quantity("YlOrRd", share=True)


def draw_variable(
    ax: Axes, variable: Variable, values: Array, quantity: Quantity, title: str, whole: Array | None = None
) -> Axes:
    """One variable's part of values for all the columns."""
    title = f"{title} · {drawing.legible(variable.name, 20)}" if variable.name else title
    part = None if whole is None else whole[variable.columns]
    return draw(ax, variable.features, values[variable.columns], quantity, title, part)


def draw(
    ax: Axes, features: Features, values: Array, quantity: Quantity, title: str, whole: Array | None = None
) -> Axes:
    """`whole` is the same values with their gaps filled. It decides the scale, so that the two can be compared."""
    values = np.asarray(values, np.float64)
    whole = values if whole is None else np.asarray(whole, np.float64)
    if (picture := picture_of(features)) is not None:
        plane, where = picture.largest_plane(whole)
        cells = picture.cells(values, plane)
        _picture(ax, picture, cells, cells if whole is values else picture.cells(whole, plane), quantity)
        return titled(ax, f"{title} · {where}" if where else title)
    axis = next((features.axes[index] for index in long_axes(features)), (*features.axes, Axis("feature", 1))[0])
    if stations := earth_coordinates(features, [axis]):
        _stations(ax, *stations, values, whole, quantity)
    else:
        _line(ax, axis, values, quantity)
        if whole is not values and np.isfinite(whole).any():
            ax.update_datalim([(0, np.nanmin(whole)), (0, np.nanmax(whole))], updatex=False)
            ax.autoscale_view()
    return titled(ax, title)


def _scale(values: Array, quantity: Quantity, grey: bool = False) -> tuple[Colormap, Normalize]:
    known = values[np.isfinite(values)]
    low, high = (known.min(), known.max()) if known.size else (0.0, 0.0)
    if quantity.signed:
        high = max(-low, high) or 1.0
    low = -high if quantity.signed else 0.0 if quantity.share else low
    high = high if high > low else low + (abs(low) or 1.0)
    colours = colormaps["gray" if grey else quantity.colours]
    return colours.with_extremes(bad=MASK, under=BLUE if grey else "white"), Normalize(low, high)


def colour_bar(ax: Axes, colours: ScalarMappable, quantity: Quantity = AMOUNTS) -> Colorbar:
    """Beside the axes, as tall as they are."""
    width = 0.03 * min(ax.get_box_aspect() or 0.8, 0.8) ** 0.6
    bar = ax.figure.colorbar(colours, cax=ax.inset_axes((1 + width, 0, width, 1)))
    bar.outline.set_visible(False)
    if quantity.share:
        drawing.percent_ticks(bar.ax.yaxis)
    drawing.literally(bar.ax.set_ylabel(quantity.units))
    return bar


def _picture(ax: Axes, picture: Picture, cells: Array, whole: Array, quantity: Quantity) -> None:
    as_colour = picture.coloured and (quantity.signed or quantity.light)
    colours = scale = None
    if as_colour:
        cells = _colours(cells[..., :3], whole[..., :3], quantity)
    else:
        cells, whole = (each.mean(axis=-1) if picture.coloured else each for each in (cells, whole))
        colours, scale = _scale(whole, quantity, picture.bare and quantity.light)
        cells = _with_gaps_below(cells, whole, scale)
    if picture.bare:
        ax.imshow(cells, colours, scale, aspect="auto", origin="upper" if picture.y.downward else "lower")
        ax.set(xticks=[], yticks=[])
    else:
        x, y = picture.x.places, picture.y.places
        ax.pcolormesh(_corners(x), _corners(y), cells, cmap=colours, norm=scale, shading="flat", rasterized=True)
        ax.yaxis.set_inverted(picture.y.downward)
        _rule(ax.xaxis, picture.x, 5)
        _rule(ax.yaxis, picture.y, _TICKS)
    ax.grid(False)
    ax.set_box_aspect(picture.aspect)
    if scale is None:
        return
    if picture.bare and (quantity.signed or quantity.light):  # these stand in rows, with no room for a bar
        span = _span(float(scale.vmin or 0), float(scale.vmax or 0))
        drawing.literally(ax.set_xlabel(f"{span} {quantity.units}".strip()))
    else:
        colour_bar(ax, ScalarMappable(scale, colours), quantity)


def _with_gaps_below(cells: Array, whole: Array, scale: Normalize) -> Array:
    """Gaps that can be filled go below the scale, where they get a colour of their own."""
    low, high = float(scale.vmin or 0), float(scale.vmax or 0)
    return np.where(np.isnan(cells) & ~np.isnan(whole), 2 * low - high, cells.clip(low, high))


def _span(low: float, high: float) -> str:
    """With digits enough to tell the ends apart."""
    digits = 3 + max(int(np.log10(max(abs(low), abs(high)) / (high - low))), 0)
    return f"± {number(high, 2)}" if low == -high else f"{number(low, digits)} to {number(high, digits)}"


def _colours(cells: Array, whole: Array, quantity: Quantity) -> Array:
    """Signed values lie about mid-grey. Others keep their colours if they fit the usual ranges, 0 to 1 or to 255."""
    scale = _scale(whole, quantity)[1]
    low, high = float(scale.vmin or 0), float(scale.vmax or 0)
    if low >= 0 and high <= 255:
        low, high = 0, 1 if high <= 1 else 255
    return np.where(
        np.isnan(cells).any(axis=-1, keepdims=True), to_rgb(MASK), ((cells - low) / (high - low)).clip(0, 1)
    )


def _corners(centres: Array) -> Array:
    corners = np.pad(centres.astype(np.float64), 1, "reflect", reflect_type="odd")
    for axis in range(centres.ndim):
        corners = (np.delete(corners, 0, axis) + np.delete(corners, -1, axis)) / 2
    return corners


def _rule(ruler: Ruler, side: Side, most: int) -> None:
    drawing.literally(ruler.set_label_text(drawing.legible(side.caption, 30)))
    if not side.measured:
        _index_ticks(ruler, side.axis, most)


def _index_ticks(ruler: Ruler, axis: Axis, most: int) -> None:
    if axis.labels is None:
        drawing.whole_ticks(ruler)
        return
    step, labels = divide_up(axis.size, most), axis.labels[:]
    names = np.datetime_as_string(labels[::step], "auto") if labels.dtype.kind == "M" else labels[::step]
    drawing.name_ticks(ruler, range(0, axis.size, step), list(names), 16)


def _stations(ax: Axes, east: Coordinate, north: Coordinate, values: Array, whole: Array, quantity: Quantity) -> None:
    colours, scale = _scale(whole, quantity)
    values = _with_gaps_below(values, whole, scale)
    size = float(np.clip(8000 / len(values), 0.5, 40))
    dots = ax.scatter(east.values, north.values, size, values, cmap=colours, norm=scale, plotnonfinite=True)
    dots.set(rasterized=True, edgecolor=MUTED, linewidth=0.3 * (size > 10))
    titled(ax, "", caption(east), caption(north))
    colour_bar(ax, dots, quantity)


def _line(ax: Axes, axis: Axis, values: Array, quantity: Quantity) -> None:
    """A curve over coordinates or many numbered columns; bars over names, whose order means nothing."""
    places, named = positions(axis), axis.labels is not None
    indices = np.arange(axis.size)
    if places is not None and axis.size > 1:
        _curve(ax, places, values)
        titled(ax, "", caption(axis))
    elif axis.size <= (_BARS if named else _TICKS + 8):
        ax.bar(indices, values, 0.75, color=list(np.where(quantity.signed & (values > 0), RED, BLUE)))
    elif named:
        at, heights = _extremes(indices, values)
        ax.vlines(at, 0, heights, list(np.where(quantity.signed & (heights > 0), RED, BLUE)), linewidth=0.8)
    else:
        _curve(ax, indices, values)
    if places is None or axis.size == 1:
        _index_ticks(ax.xaxis, axis, _TICKS)
        ax.tick_params(axis="x", labelrotation=90 * named)
        titled(ax, "", "" if named else axis.name)
    if quantity.signed:
        ax.axhline(0, color=MUTED, linewidth=0.6)
    if quantity.share:
        ax.set_ylim(bottom=0)
        drawing.percent_ticks(ax.yaxis)
    drawing.literally(ax.set_ylabel(quantity.units))
    drawing.ruled(ax)


def _curve(ax: Axes, places: Array, values: Array) -> None:
    places, values = _extremes(places, values)
    drawing.broken_line(ax, places, values, BLUE, 1.2 if len(values) < _BUCKETS else 0.6)


def _extremes(places: Array, values: Array) -> tuple[Array, Array]:
    if len(values) <= 2 * _BUCKETS:
        return places, values
    starts = np.arange(_BUCKETS) * len(values) // _BUCKETS
    both = np.column_stack([np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)])
    return places[starts].repeat(2), both.ravel()
