"""Tipping and Bishop's PPCA paper, section 4: the Tobamovirus data."""

import math
from collections.abc import Callable, Iterable
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from scipy.cluster.hierarchy import cut_tree, ward
from scipy.linalg import orthogonal_procrustes, subspace_angles
from scipy.stats import zscore

from benchmarks.inputs.stores import Array
from benchmarks.papers import data
from benchmarks.papers.findings import BLUE, GREEN, ORANGE, Findings, sheet, table
from emstream import PCA, PPCA, DensityClassifier, FactorAnalysis, MixturePPCA

_MASKS = 20
_RESAMPLES = 200
_COLOURS = np.array([BLUE, ORANGE, GREEN])
_MODELS: dict[str, tuple[Callable[..., PPCA | FactorAnalysis], float]] = {  # with the paper's prediction error
    "isotropic": (partial(PPCA, 0), 18.6),
    "diagonal": (partial(FactorAnalysis, 0), 19.6),
    "q = 1": (partial(PPCA, 1), 16.8),
    "q = 2": (partial(PPCA, 2), 14.8),
    "q = 3": (partial(PPCA, 3), 15.6),
    "full": (partial(PPCA, 17), 3193.5),
}


def gaps() -> Findings:
    rows = _viruses()
    whole = PCA(2).fit(rows)
    scores = whole.transform(rows)
    trials = [_with_gaps(rows, whole, seed) for seed in range(_MASKS)]
    figures = np.array([measured for _, measured in trials])
    names = ("values missing", "rows with a gap", "angle between the planes, degrees", "shift of the points, %")
    lines = [
        [
            name,
            paper,
            *(f"{value:.0f}" for value in (ours[0], np.median(ours))),
            f"{ours.min():.0f} to {ours.max():.0f}",
        ]
        for name, paper, ours in zip(names, (136, 38, "", ""), figures.T, strict=True)
    ]

    picture, panels = sheet("The viruses projected without and with gaps", 1, 2, 4.2, sharex=True, sharey=True)
    colours = _COLOURS[_groups(scores)]
    _numbered(panels[0], scores, range(len(rows)), colours, "PCA of all values")
    _numbered(panels[1], trials[0][0], range(len(rows)), colours, f"PPCA with {figures[0, 0]:.0f} values missing")
    return Findings([table(["", "paper", "pictured", f"median of {_MASKS} masks", "range"], lines)], picture)


def mixture() -> Findings:
    rows = _viruses()
    fit = MixturePPCA(2, 3, threads=1).fit(rows)
    codes, certainty = fit.transform(rows), fit.predict_proba(rows).max(axis=1)
    cluster, scores, lines = codes[:, 0].astype(int), PCA(2).fit_transform(rows), []

    picture, panels = sheet("The three clusters in the PCA plane, and each in its own plane", 2, 2, 6.6)
    _numbered(panels[0], scores, range(len(rows)), _COLOURS[cluster], "PCA of all viruses")
    for index, panel in enumerate(panels[1:]):
        members = np.flatnonzero(cluster == index)
        _numbered(panel, codes[members, 1:], members, _COLOURS[cluster[members]], f"cluster {index}")
        noise, least = fit.noise_variance_[index], certainty[members].min()
        lines.append([index, ", ".join(map(str, members + 1)), f"{noise:.3f}", f"{least:.3f}"])
    others = [MixturePPCA(2, 3, random_state=seed, threads=1).fit(rows).log_likelihood_ for seed in range(1, 20)]
    by_eye = DensityClassifier(2, threads=1).fit(rows, _groups(scores)).score_samples(rows).mean()
    remark = (
        f"The log-likelihood per virus is {fit.log_likelihood_:.2f}. "
        f"From {len(others)} other seeds it is {min(others):.2f} to {max(others):.2f}. "
        f"With one plane for each of the projection's three groups it is {by_eye:.2f}."
    )
    return Findings([table(["cluster", "viruses", "noise variance", "least responsibility"], lines), remark], picture)


def prediction_error() -> Findings:
    rows = _viruses()
    resamples = np.random.default_rng(0).integers(len(rows), size=(_RESAMPLES, len(rows)))
    blended, left_out = np.transpose(
        [bootstrap(partial(loss, model), rows, resamples) for model, _ in _MODELS.values()]
    )
    lines = {
        "paper": [paper for _, paper in _MODELS.values()],
        "emstream, .632 bootstrap": blended,
        "emstream, left-out rows alone": left_out,
        "emstream, .632, as a negative log-likelihood": (blended + rows.shape[1] * math.log(2 * math.pi)) / 2,
    }
    return Findings([table(["", *_MODELS], ([name, *_least_in_bold(errors)] for name, errors in lines.items()))])


def loss(model: Callable[..., PPCA | FactorAnalysis], training: Array, rows: Array) -> Array:
    """log |C| plus each row's squared Mahalanobis distance."""
    log_likelihood = model(threads=1).fit(training).score_samples(rows)
    return np.asarray(-2 * log_likelihood - rows.shape[1] * math.log(2 * math.pi))


def bootstrap(losses: Callable[[Array, Array], Array], rows: Array, resamples: Array) -> tuple[float, float]:
    """Efron's .632 estimate, and its main part: each row's mean loss under the resamples that lack it, averaged."""
    drawn = (resamples[:, :, None] == np.arange(len(rows))).any(axis=1)
    unseen = np.ma.masked_array([losses(rows[resample], rows) for resample in resamples], drawn)
    left_out = float(unseen.mean(axis=0).mean())
    return 0.368 * float(losses(rows, rows).mean()) + 0.632 * left_out, left_out


def _viruses() -> Array:
    rows = data.outside("virus3.dat", (38, 18))
    return np.asarray(zscore(rows, ddof=1))


def _groups(scores: Array) -> Array:
    """The three that the eye finds in the projection."""
    return np.ravel(cut_tree(ward(scores), 3))


def _with_gaps(rows: Array, whole: PCA, seed: int) -> tuple[Array, list[float]]:
    """The projection, turned onto that of the complete data, and the figures of the table."""
    missing = np.random.default_rng(seed).random(rows.shape) < 0.2
    holed, target = np.where(missing, np.nan, rows), whole.transform(rows)
    fit = PPCA(2, missing="likelihood", threads=1).fit(holed)
    scores = (fit.reconstruct(holed) - fit.mean_) @ fit.components_.T
    scores = scores @ orthogonal_procrustes(scores, target)[0]
    angle = np.degrees(subspace_angles(fit.components_.T, whole.components_.T).max())
    shift = 100 * np.linalg.norm(scores - target) / np.linalg.norm(target)
    return scores, [missing.sum(), missing.any(axis=1).sum(), angle, shift]


def _least_in_bold(errors: Array | list[float]) -> list[str]:
    cells = [f"{error:.1f}" if error < 1e4 else f"{error:.0e}" for error in errors]
    return [f"**{cell}**" if error == min(errors) else cell for cell, error in zip(cells, errors, strict=True)]


def _numbered(panel: Axes, points: Array, indices: Iterable[int], colours: Array, title: str) -> None:
    """A dot for each virus, with its number where there is room."""
    panel.scatter(points[:, 0], points[:, 1], s=14, c=colours, linewidths=0)
    room = np.ptp(points, axis=0) * (0.035, 0.025)  # half a number's width and height
    taken = points
    for point, index, colour in zip(points, indices, colours, strict=True):
        spots = point + room * [(1.1, 0), (-1.1, 0), (0, 1.5), (0, -1.5)]
        if free := [spot for spot in spots if not (np.abs(taken - spot) < room * (1, 1.4)).all(axis=1).any()]:
            x, y = free[0]
            panel.text(x, y, str(index + 1), color=colour, fontsize=8, ha="center", va="center_baseline")
            taken = np.vstack([taken, free[0] + room * [(0.5, 0), (-0.5, 0)]])
    panel.set_title(title)
    panel.margins(0.08)
    panel.locator_params(nbins=5)
