"""Tipping and Bishop's mixture paper, section 6.2: handwritten digits, with one mixture for each."""

from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure
from scipy.special import logsumexp
from sklearn.datasets import load_digits
from sklearn.model_selection import GridSearchCV, StratifiedKFold, StratifiedShuffleSplit

from benchmarks.inputs.stores import Array
from benchmarks.papers import data
from benchmarks.papers.findings import BLUE, GREY, ORANGE, Findings, sheet, table
from benchmarks.papers.planes import Planes
from emstream import DensityClassifier

_CLUSTERS, _Q = 10, 10
_GRID = {"n_clusters": (1, 2, 4), "n_components": (5, 10, 15)}
_FOLDS = 3
_REJECTED = 0.05
_PAPER = {"nearest": 4.64, "posterior": 4.61, "rejecting": 2.50}


@dataclass(frozen=True, eq=False)
class _Fold:
    rows: Array
    digits: Array
    large: DensityClassifier  # of the paper's size
    chosen: DensityClassifier


def run() -> Findings:
    rows, digits = load_digits(return_X_y=True)
    splits = StratifiedKFold(_FOLDS, shuffle=True, random_state=0).split(rows, digits)
    folds = [_Fold(rows[test], digits[test], *_fitted(rows[training], digits[training])) for training, test in splits]
    truth = np.concatenate([fold.digits for fold in folds])
    nearest = np.concatenate([Planes.of(fold.large).nearest(fold.rows) // _CLUSTERS for fold in folds]) != truth
    large = mistakes_by_confidence(np.vstack([fold.large.predict_log_proba(fold.rows) for fold in folds]), truth)
    chosen = mistakes_by_confidence(np.vstack([fold.chosen.predict_log_proba(fold.rows) for fold in folds]), truth)
    size, kept = f"M = {_CLUSTERS}, q = {_Q}", round((1 - _REJECTED) * len(truth))
    lines = [
        [size, "nearest plane", f"{_PAPER['nearest']:.2f}%", *_counted(nearest)],
        [size, "largest posterior", "higher", *_counted(large)],
        ["chosen by validation", "largest posterior", f"{_PAPER['posterior']:.2f}%", *_counted(chosen)],
        ["chosen by validation", "the same, 5% rejected", f"{_PAPER['rejecting']:.2f}%", *_counted(chosen[:kept])],
    ]
    sizes = ", ".join(f"({fold.chosen.n_clusters}, {fold.chosen.n_components})" for fold in folds)
    paragraphs = [table(["model", "rule", "paper", "here", "mistakes"], lines), f"The folds chose (M, q) = {sizes}."]
    return Findings(paragraphs, _picture(folds[0].large.means_, large, chosen))


def mistakes_by_confidence(log_posterior: Array, truth: Array) -> Array:
    """Whether each row is wrong, surest first. The rivals' share ranks them, since the winner's rounds to 1."""
    doubt = logsumexp(np.sort(log_posterior, axis=1)[:, :-1], axis=1)
    return np.asarray(log_posterior.argmax(axis=1) != truth)[np.argsort(doubt, kind="stable")]


def _fitted(rows: Array, digits: Array) -> tuple[DensityClassifier, DensityClassifier]:
    validation = StratifiedShuffleSplit(1, test_size=0.25, random_state=0)
    search = GridSearchCV(DensityClassifier(threads=1), _GRID, cv=validation, error_score="raise").fit(rows, digits)
    return DensityClassifier(_Q, _CLUSTERS, threads=1).fit(rows, digits), search.best_estimator_


def _counted(wrong: Array) -> tuple[str, str]:
    return f"{wrong.mean():.2%}", f"{wrong.sum()} of {len(wrong):,}"


def _picture(means: Array, large: Array, chosen: Array) -> Figure:
    picture, (styles, curve) = sheet("The clusters' means, and the error as more digits are rejected", 1, 2, 4.2)
    framed = np.pad(means.reshape(10, _CLUSTERS, data.BLOCK, data.BLOCK), ((0, 0), (0, 0), (1, 1), (1, 1)))
    styles.imshow(np.block([list(row) for row in framed]), "gray_r", vmin=0, vmax=16, interpolation="nearest")
    styles.set_title(f"means of the {_CLUSTERS} clusters of each digit")
    styles.set_axis_off()
    kept = np.arange(1, len(chosen) + 1)
    for wrong, colour, label in ((large, ORANGE, f"M = {_CLUSTERS}, q = {_Q}"), (chosen, BLUE, "chosen by validation")):
        curve.plot(100 * (1 - kept / len(kept)), 100 * wrong.cumsum() / kept, color=colour, label=label)
    paper = _PAPER["posterior"], _PAPER["rejecting"]
    curve.plot((0, 100 * _REJECTED), paper, "s", color=GREY, label="paper, on other digits", clip_on=False)
    curve.set(title="largest posterior", xlabel="rejected, %", ylabel="error, %", xlim=(0, 15), ylim=(0, None))
    curve.legend(frameon=False)
    return picture
