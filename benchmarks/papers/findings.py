"""What an experiment hands back, and the look of its tables and pictures."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image

from benchmarks import tables
from benchmarks.inputs.stores import Array

BLUE, ORANGE, GREEN, GREY = "#0072b2", "#d55e00", "#009e73", "#999999"
_WIDTH, _DPI, _COLOURS = 9.0, 110, 255


@dataclass(frozen=True)
class Findings:
    paragraphs: Sequence[str]  # Markdown
    picture: Figure | None = None


def table(header: Sequence[object], rows: Iterable[Sequence[object]]) -> str:
    return tables.table(list(map(str, header)), [list(map(str, row)) for row in rows])


def mean_and_deviation(values: Array, form: str) -> str:
    return f"{np.mean(values):{form}} ± {np.std(values, ddof=1):{form}}"


def sheet(description: str, rows: int, columns: int, height: float, **layout: Any) -> tuple[Figure, list[Axes]]:
    """A picture as wide as the page, and its panels row by row. The description becomes its alternative text."""
    picture = Figure((_WIDTH, height), _DPI, layout="constrained", label=description)
    panels = list(picture.subplots(rows, columns, squeeze=False, **layout).flat)
    for panel in panels:
        panel.spines[["top", "right"]].set_visible(False)
    return picture, panels


def save(picture: Figure, path: Path) -> None:
    """With a palette, which makes the file a third of the size."""
    drawn = BytesIO()
    picture.savefig(drawn, format="png")
    path.parent.mkdir(exist_ok=True)
    with Image.open(drawn) as image:
        image.convert("RGB").quantize(_COLOURS, Image.Quantize.MAXCOVERAGE).save(path, optimize=True)
