"""Tipping and Bishop's mixture paper, figure 8 and table 2: four kinds of Gaussian mixture on a noisy spiral."""

from collections.abc import Callable
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from sklearn.mixture import GaussianMixture

from benchmarks.inputs.stores import Array
from benchmarks.papers import data
from benchmarks.papers.findings import BLUE, GREY, ORANGE, Findings, sheet, table
from emstream import MixtureFA, MixturePPCA

_CLUSTERS = 8
_DRAWS = 20
_MODELS: dict[str, Callable[[], MixturePPCA | MixtureFA]] = {
    "isotropic": partial(MixturePPCA, 0, _CLUSTERS, threads=1),
    "diagonal": partial(MixtureFA, 0, _CLUSTERS, noise="per-cluster", threads=1),
    "full": partial(MixturePPCA, 2, _CLUSTERS, threads=1),
    "PPCA": partial(MixturePPCA, 1, _CLUSTERS, threads=1),
}
_PEERS = [
    partial(GaussianMixture, _CLUSTERS, covariance_type=kind, n_init=MixturePPCA().n_init, random_state=0)
    for kind in ("spherical", "diag", "full")
]
_PAPER = {"training": (-3.14, -2.74, -1.47, -1.65), "test": (-3.68, -3.43, -3.09, -2.37)}


def run() -> Findings:
    """The scores are (model, draw, training or test)."""
    draws = [(data.spiral(100, rng), data.spiral(1000, rng)) for rng in map(np.random.default_rng, range(_DRAWS))]
    ours, peers = (
        np.array([[_scores(model, *draw) for draw in draws] for model in models])
        for models in (_MODELS.values(), _PEERS)
    )
    lines: list[list[object]] = []
    for index, (part, paper) in enumerate(_PAPER.items()):
        wins = np.bincount(ours[..., index].argmax(axis=0), minlength=len(_MODELS))
        lines += [
            [f"{part}: paper", *paper],
            [f"{part}: emstream", *map(_quartiles, ours[..., index])],
            [f"{part}: scikit-learn", *map(_quartiles, peers[..., index]), ""],
            [f"{part}: draws won", *wins],
        ]
    return Findings([table(["log-likelihood per point", *_MODELS], lines)], _picture())


def _scores(
    model: Callable[[], MixturePPCA | MixtureFA | GaussianMixture], training: Array, test: Array
) -> list[float]:
    fit = model().fit(training)
    return [fit.score(training), fit.score(test)]


def _quartiles(scores: Array) -> str:
    return "{:.2f} ({:.2f}, {:.2f})".format(*np.percentile(scores, [50, 25, 75]))


def _picture() -> Figure:
    rows = data.spiral(500, np.random.default_rng(0))
    picture, panels = sheet("Diagonal and PPCA mixtures on the spiral", 2, 2, 6.4, width_ratios=(1.75, 1))
    for (side, end), name, colour in ((panels[:2], "diagonal", ORANGE), (panels[2:], "PPCA", BLUE)):
        fit = _MODELS[name]().fit(rows)
        _view(side, rows, fit, [0, 1], colour, f"{name}: log-likelihood {fit.log_likelihood_:.2f} per point")
        _view(end, rows, fit, [2, 1], colour, "from the end")
    return picture


def _view(panel: Axes, rows: Array, fit: MixturePPCA | MixtureFA, axes: list[int], colour: str, title: str) -> None:
    """Each ellipse is the shadow of a cluster's ellipsoid at Mahalanobis distance 1."""
    angles = np.linspace(0, 2 * np.pi, 100)
    panel.scatter(rows[:, axes[0]], rows[:, axes[1]], 5, GREY, linewidths=0)
    for mean, covariance in zip(fit.means_, fit.get_covariance(), strict=True):
        outline = np.linalg.cholesky(covariance[np.ix_(axes, axes)]) @ [np.cos(angles), np.sin(angles)]
        panel.plot(*(mean[axes, None] + outline), color=colour)
    panel.set(title=title, aspect="equal")
    panel.set_axis_off()
