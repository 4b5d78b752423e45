"""The report as one HTML page, which holds its own pictures and style, and no script."""

import base64
import io
from collections.abc import Iterable
from dataclasses import replace
from importlib.resources import files

import jinja2
from matplotlib.backends.backend_agg import FigureCanvasAgg

from emstream.models.model import Model
from emstream.plots import facts
from emstream.plots.outline import Panel, Section
from emstream.plots.panels import MARK, Placed, blank_figure
from emstream.text import counted
from emstream.version import VERSION

_DPI = 180  # about two pixels for each of the page's, for dense screens


def write_page(path: str, model: Model, sections: Iterable[Section]) -> None:
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    folder = files("emstream.plots")
    page = environment.from_string((folder / "page.html").read_text("utf-8")).generate(
        style=(folder / "page.css").read_text("utf-8"),
        mark=MARK,
        version=VERSION,
        model=model,
        facts=facts,
        counted=counted,
        sections=list(sections),
        picture=_picture,
    )
    with open(path, "w", encoding="utf-8") as file:
        file.writelines(page)


def _picture(panel: Panel, narrow: bool = False) -> dict[str, object]:
    panel = replace(panel, size=panel.size.narrowed()) if narrow else panel
    figure, png = blank_figure(panel.size.width, panel.size.height, _DPI), io.BytesIO()
    figure.add_artist(placed := Placed(panel))
    figure.canvas.print_png(png, metadata={"Software": None})  # type: ignore[attr-defined]
    width, height = figure.canvas.get_width_height()
    FigureCanvasAgg(figure)  # frees the pixels now, and not when the cycle collector comes by
    return {"alt": placed.title, "width": width, "height": height, "png": base64.b64encode(png.getvalue()).decode()}
