"""Putting a panel on a figure in the report's own style, which is set on each artist and never through rcParams."""

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.transforms import Bbox

from emstream.plots.drawing import FONT, INK, MASK, MUTED, SMALL, literally
from emstream.plots.outline import Panel

MARK = "emstream-report"  # by which an earlier report is known, and may be replaced
_PADDING = (0.13, 0.08)  # inches at the sides, and above and below


def blank_figure(width: float, height: float, dpi: float) -> Figure:
    """One that pyplot does not know, so that it needs no backend and no closing."""
    figure = Figure((width, height), dpi, facecolor="white")
    figure.set_layout_engine("none")
    FigureCanvasAgg(figure)
    return figure


class Placed(Artist):
    """A panel with its corner so many inches from the figure's. Its axes exist only while it is drawn."""

    def __init__(self, panel: Panel, left: float = 0, bottom: float = 0) -> None:
        super().__init__()
        self._panel, self._corner = panel, (left, bottom)
        self.title = ""  # once it has been drawn

    def draw(self, renderer: RendererBase) -> None:
        assert isinstance(self.figure, Figure)
        ax = _axes_of(self._panel, self.figure, renderer, *self._corner)
        ax.draw(renderer)
        self.title = ax.get_title("left")
        _release(ax)


def _release(ax: Axes) -> None:
    """Axes are freed only by the cycle collector, so their large arrays are taken from them."""
    for cells in (*ax.collections, *ax.images):
        cells.remove()
    ax.remove()


def _axes_of(panel: Panel, figure: Figure, renderer: RendererBase, left: float, bottom: float) -> Axes:
    cell = Bbox.from_bounds(left, bottom, panel.size.width, panel.size.height).padded(-_PADDING[0], -_PADDING[1])
    cell = cell.transformed(figure.dpi_scale_trans)
    ax = figure.add_axes(cell.shrunk(0.8, 0.8).transformed(figure.transFigure.inverted()).bounds, facecolor="white")
    ax.grid(False)
    panel.draw(ax=ax)
    _dress(ax)
    _fit(ax, cell, renderer)
    return ax


def _dress(ax: Axes) -> None:
    for each in (ax, *ax.child_axes):
        each.tick_params(which="both", color=MASK, labelcolor=MUTED, labelsize=SMALL, labelfontfamily=FONT)
        for axis in (each.xaxis, each.yaxis):
            for text in (axis.label, axis.get_offset_text()):
                text.set(color=MUTED, fontsize=SMALL + 0.5)
    ax.yaxis.set_offset_position("right")  # clear of the title
    framed = ax.get_box_aspect() is not None
    for side, spine in ax.spines.items():
        spine.set(color=MASK, linewidth=0.7, visible=framed or side in ("left", "bottom"))
    for text in legend.get_texts() if (legend := ax.get_legend()) else ():
        text.set_color(INK)
    literally(ax.set_title(ax.get_title("left"), {"fontsize": 10, "color": INK}, "left", 6, y=1))
    for text in ax.findobj(Text):
        font = text.get_fontproperties()
        font.set_family(FONT)
        font.set_weight("normal")
        font.set_style("normal")
        literally(text)


def _fit(ax: Axes, cell: Bbox, renderer: RendererBase) -> None:
    """Shrinks the axes until their labels lie inside the cell, which is in pixels."""
    ax.set_anchor("NW")
    whole, inner = ax.get_tightbbox(renderer, for_layout_only=True) or ax.bbox, ax.bbox
    left = cell.x0 + min(inner.x0 - whole.x0, 0.7 * cell.width)
    bottom = cell.y0 + min(inner.y0 - whole.y0, 0.5 * cell.height)
    right, top = cell.x1 - min(whole.x1 - inner.x1, 0.35 * cell.width), cell.y1 - (whole.y1 - inner.y1)
    ax.set_position(Bbox.from_extents(left, bottom, right, top).transformed(ax.figure.transFigure.inverted()))
    title = next(
        text for text in ax.get_children() if isinstance(text, Text) and text.get_text() == ax.get_title("left")
    )
    title.set_fontsize(10 * min((cell.x1 - left) / max(title.get_window_extent(renderer).width, 1), 1))
