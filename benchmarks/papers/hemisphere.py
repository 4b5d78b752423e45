"""Tipping and Bishop's mixture paper, figures 2 and 3: twelve planes on a hemisphere."""

import numpy as np
from matplotlib.axes import Axes
from scipy import ndimage

from benchmarks.inputs.stores import Array
from benchmarks.papers import data
from benchmarks.papers.findings import BLUE, ORANGE, Findings, sheet, table
from benchmarks.papers.planes import Planes, vqpca
from emstream import MixturePPCA

_ROWS, _CLUSTERS, _Q = 500, 12, 2
_VQPCA_RUNS = 100
_GRID = 500
_SPECK = 0.002  # of the map: a smaller piece is not counted


def run() -> Findings:
    rows = data.hemisphere(_ROWS, np.random.default_rng(0))
    fit = MixturePPCA(_Q, _CLUSTERS, threads=1).fit(rows)
    clouds = {"data": rows, "drawn from the mixture": fit.sample(_ROWS, random_state=0)[0]}
    heights = {name: np.linalg.norm(cloud, axis=1) - 1 for name, cloud in clouds.items()}
    runs = (vqpca(rows, _CLUSTERS, _Q, seed) for seed in range(_VQPCA_RUNS))
    models = {"VQPCA": min(runs, key=lambda planes: planes.error(rows)), "mixture": Planes.of(fit)}
    maps = {name: _partition(planes) for name, planes in models.items()}

    picture, panels = sheet("The hemisphere, a sample from its mixture, and how two models divide it", 2, 3, 6.0)
    for panel, (name, cloud), colour in zip(panels[:2], clouds.items(), (BLUE, ORANGE), strict=True):
        _cloud(panel, cloud, colour, name)
        panels[2].hist(heights[name], 24, range=(-0.16, 0.16), histtype="step", color=colour, linewidth=1.5)
    panels[2].set(title="distance from the sphere", ylabel="points")
    for panel, (name, regions) in zip(panels[3:5], maps.items(), strict=True):
        _map(panel, regions, f"{name}: nearest plane")
    _map(panels[5], _on_map(fit.predict(_surface()[0])), "mixture: most probable")

    distances = [[name, f"{height.mean():.3f}", f"{height.std():.3f}"] for name, height in heights.items()]
    pieces = [[name, f"{models[name].error(rows):.5f}", _pieces(regions)] for name, regions in maps.items()]
    paragraphs = [
        table(["distance from the sphere", "mean", "standard deviation"], distances),
        table(["model", "mean squared error", f"connected pieces of its {_CLUSTERS} regions"], pieces),
    ]
    return Findings(paragraphs, picture)


def _surface() -> tuple[Array, Array]:
    """Points of the hemisphere under the pixels of an equal-area map from above, and which pixels those are."""
    x, y = np.meshgrid(*[np.linspace(-1, 1, _GRID)] * 2)
    inside = x**2 + y**2 <= 1
    x, y = x[inside], y[inside]
    z = 1 - x**2 - y**2
    return np.column_stack([x * np.sqrt(1 + z), y * np.sqrt(1 + z), z]), inside


def _on_map(labels: Array) -> Array:
    regions = np.full((_GRID, _GRID), np.nan)
    regions[_surface()[1]] = labels
    return regions


def _partition(planes: Planes) -> Array:
    return _on_map(planes.nearest(_surface()[0]))


def _pieces(regions: Array) -> int:
    labelled = (ndimage.label(regions == cluster)[0] for cluster in range(_CLUSTERS))
    sizes = np.concatenate([np.bincount(labels.ravel())[1:] for labels in labelled])
    return int((sizes > _SPECK * sizes.sum()).sum())


def _cloud(panel: Axes, points: Array, colour: str, title: str) -> None:
    """Seen from 20 degrees above the rim, with the far side paler."""
    (x, y, z), tilt = points.T, np.radians(20)
    panel.scatter(x, z * np.cos(tilt) + y * np.sin(tilt), 7, colour, alpha=np.clip(0.6 - 0.4 * y, 0, 1), linewidths=0)
    panel.set(title=title, xlim=(-1.15, 1.15), ylim=(-0.75, 1.35), aspect="equal")
    panel.set_axis_off()


def _map(panel: Axes, regions: Array, title: str) -> None:
    panel.imshow(regions, "Set3", vmin=-0.5, vmax=_CLUSTERS - 0.5, interpolation="nearest")
    panel.set_title(title)
    panel.set_axis_off()
