"""`python -m benchmarks.clouds` draws the picture in docs/gaps.md: real clouds, filled at default settings."""

from pathlib import Path

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

from benchmarks.inputs.hidden import alboran_sea
from benchmarks.papers.findings import save
from emstream import PPCA

_PICTURE = Path(__file__).parents[1] / "docs" / "images" / "gaps-clouds.png"
_COMPONENTS = 3


def picture() -> Figure:
    """A day of median cloudiness, and the cloudiest."""
    days = alboran_sea()
    rows = days.reshape(len(days), -1)
    filled, deviations = (
        each.reshape(days.shape) for each in PPCA(_COMPONENTS).fit(rows).impute(rows, return_std=True)
    )
    sea = np.isfinite(days).any(axis=0)
    cloudiness = np.isnan(days[:, sea]).mean(axis=1)
    low, high = np.nanquantile(days, [0.002, 0.998])
    figure = Figure(figsize=(10, 4.4), layout="constrained")
    panels = figure.subplots(2, 3, subplot_kw={"xticks": [], "yticks": []})
    for (left, middle, right), day in zip(panels, np.argsort(cloudiness)[[len(days) // 2, -1]], strict=True):
        for panel in (left, middle, right):
            panel.imshow(sea, cmap=ListedColormap(["0.75", "white"]), origin="lower")
        for panel, cells in ((left, days), (middle, filled)):
            temperature = panel.imshow(cells[day], cmap="viridis", vmin=low, vmax=high, origin="lower")
        spread = right.imshow(deviations[day], cmap="Oranges", vmin=0, vmax=0.8, origin="lower")
        left.set_ylabel(f"day {day + 1}, {cloudiness[day]:.0%} cloud")
    for panel, title in zip(panels[0], ("observed", "filled", "standard deviation"), strict=True):
        panel.set_title(title)
    figure.colorbar(temperature, ax=panels[:, :2], label="°C", shrink=0.8)
    figure.colorbar(spread, ax=panels[:, 2], label="°C", shrink=0.8)
    return figure


if __name__ == "__main__":
    save(picture(), _PICTURE)
