"""The report as one tall figure, for PNG, PDF and SVG. Lengths are in inches."""

import math
import textwrap
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from matplotlib.artist import Artist
from matplotlib.backend_bases import get_registered_canvas_class

from emstream.models.model import Model
from emstream.plots import facts
from emstream.plots.drawing import BLUE, FONT, INK, MUTED, RED, legible, literally
from emstream.plots.outline import WIDTH, Panel, Section
from emstream.plots.panels import MARK, Placed, blank_figure

_MARGIN = 0.45
_DPI = 130
MOST_PIXELS = 16_000_000
_METADATA: dict[str, dict[str, Any]] = {
    "png": {"Software": MARK},
    "pdf": {"Creator": MARK, "CreationDate": None},
    "svg": {"Creator": MARK, "Date": None},
}


@dataclass(frozen=True)
class _Line:
    text: str
    points: float
    colour: str = MUTED
    space_above: float = 0.0

    @property
    def height(self) -> float:
        return self.space_above + 1.55 * self.points / 72


@dataclass(frozen=True)
class _Row:
    panels: list[Panel]

    @property
    def height(self) -> float:
        return max(panel.size.height for panel in self.panels) + 0.05


class _CroppedImages(Artist):
    """Makes a PDF copy its pictures, each of which would otherwise keep a raster of the whole sheet alive."""

    def draw(self, renderer: Any) -> None:
        keep = renderer.file.imageObject
        renderer.file.imageObject = lambda image: keep(image.copy())


def write_sheet(path: str, suffix: str, model: Model, sections: Iterable[Section]) -> None:
    rows = [*_heading(model), *(row for section in sections for row in _rows(section))]
    width, height = WIDTH + 2 * _MARGIN, sum(row.height for row in rows) + 2 * _MARGIN
    figure = blank_figure(width, height, min(_DPI, int(math.sqrt(MOST_PIXELS / (width * height)))))
    if suffix == "pdf":
        figure.add_artist(_CroppedImages())
    level = height - _MARGIN
    for row in rows:
        if isinstance(row, _Line):
            style: dict[str, Any] = {"fontsize": row.points, "color": row.colour, "fontfamily": FONT}
            literally(
                figure.text(_MARGIN / width, (level - row.height + 0.4 * row.points / 72) / height, row.text, style)
            )
        else:
            left = _MARGIN
            for panel in row.panels:
                figure.add_artist(Placed(panel, left, level - 0.05 - panel.size.height))
                left += panel.size.width
        level -= row.height
    canvas = get_registered_canvas_class(suffix)(figure)  # savefig would heed the caller's rcParams
    getattr(canvas, f"print_{suffix}")(path, metadata=_METADATA[suffix])


def _heading(model: Model) -> Iterator[_Line]:
    yield _Line(facts.kind_of(model), 11, BLUE)
    yield _Line(legible(facts.source_of(model), 60), 19, INK)
    yield _Line("   ·   ".join(f"{value} {name}" for name, value in facts.key_figures(model).items()), 10.5, INK)
    yield from _paragraph(facts.outcome(model), MUTED if model.report.converged or model.report.approximate else RED)
    for notice in facts.notices(model):
        yield from _paragraph(notice)


def _paragraph(words: str, colour: str = MUTED) -> Iterator[_Line]:
    return (_Line(line, 9.5, colour) for line in textwrap.wrap(legible(words, 600), 160))


def _rows(section: Section) -> Iterator[_Line | _Row]:
    yield _Line(legible(section.title, 100), 11 if section.minor else 14, INK, 0.1 if section.minor else 0.3)
    yield from _paragraph(section.words)
    row: list[Panel] = []
    for panel in section.panels:
        if sum(each.size.width for each in (*row, panel)) > WIDTH + 1e-9:
            yield _Row(row)
            row = []
        row.append(panel)
    if row:
        yield _Row(row)
