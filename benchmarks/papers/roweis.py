"""Roweis (1998), figure 2: what the first principal component costs, and how many iterations it takes."""

import math
import time
import warnings

import numpy as np
from matplotlib.ticker import NullLocator

from benchmarks import machine
from benchmarks.inputs.stores import Array
from benchmarks.papers import data
from benchmarks.papers.findings import BLUE, GREEN, GREY, ORANGE, Findings, mean_and_deviation, sheet, table
from benchmarks.tables import figure
from emstream import PCA, ConvergenceWarning

_COST_DIMENSIONS = (25, 50, 100, 200, 400, 800, 1600)
_WIDEST_SNAPSHOT = 200
_PAPER_ITERATIONS = 20
_PAPER_POWERS = {"em": 2, "covariance": 3, "snapshot": 3}  # of p, in k n p, n p^2 and n^2 p with n = 10 p

_ITERATION_DIMENSIONS = (10, 25, 50, 100, 200, 450)
_RUNS = 10
_LEAD = 4
_ALIGNED = 0.999
_PAPER_MEAN = 3.6


def em(rows: Array, steps: int, start: PCA | None = None, seed: int = 0) -> PCA:
    """Exactly that many steps. A pass measures the guess that it was given, so one more is needed than steps."""
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        return PCA(1, solver="em", max_passes=steps + 1, tol=1e-14, init=start, random_state=seed, threads=1).fit(rows)


def steps_to_align(rows: Array, axis: Array, seed: int) -> int:
    """The inner product only rises, so long strides can be taken until one goes too far, and then shorter ones."""
    guess, steps = em(rows, 0, seed=seed), 0
    if _inner_product(guess, axis) >= _ALIGNED:
        return 0
    for stride in (36, 6, 1):
        while _inner_product(ahead := em(rows, stride, guess), axis) < _ALIGNED:
            guess, steps = ahead, steps + stride
    return steps + 1


def cost() -> Findings:
    seconds: dict[str, list[float]] = {solver: [] for solver in _PAPER_POWERS}
    lines = []
    for p in _COST_DIMENSIONS:
        rows = data.gaussian(p, np.random.default_rng(p))
        timed = {solver: _timed(rows, solver) for solver in seconds if solver != "snapshot" or p <= _WIDEST_SNAPSHOT}
        for solver, (least, _) in timed.items():
            seconds[solver].append(least)
        reached = _inner_product(timed["em"][1], timed["covariance"][1].components_[0])
        lines.append(
            [p, *(f"{timed[solver][0]:.3f}" if solver in timed else "" for solver in seconds), f"{reached:.3f}"]
        )
    powers = (f"{math.log2(spent[-1] / spent[-2]):.1f}" for spent in seconds.values())
    lines += [["power of p, last doubling", *powers, ""], ["power of p, paper", *_PAPER_POWERS.values(), ""]]

    picture, (panel,) = sheet("CPU seconds against dimension for the three solvers", 1, 1, 3.6)
    for (solver, spent), colour in zip(seconds.items(), (BLUE, ORANGE, GREEN), strict=True):
        panel.loglog(_COST_DIMENSIONS[: len(spent)], spent, "o-", color=colour, label=solver)
    panel.set(xlabel="dimension p, with n = 10 p", ylabel="CPU seconds")
    panel.set_xticks(_COST_DIMENSIONS, map(str, _COST_DIMENSIONS))
    panel.xaxis.set_minor_locator(NullLocator())
    panel.legend(frameon=False)
    header = ["p", *(f"`{solver}`, s" for solver in seconds), "EM's inner product"]
    return Findings([table(header, lines), machine.setting(["scikit-learn"])], picture)


def iterations() -> Findings:
    """Both arrays are (dimension, run, figure)."""
    uniform, led = (
        np.array([[_trial(p, run, lead) for run in range(_RUNS)] for p in _ITERATION_DIMENSIONS])
        for lead in (None, _LEAD)
    )
    header = ["p", "paper", "iterations", "median", "λ₁ / λ₂, median", f"iterations with λ₁ = {_LEAD} λ₂"]
    lines = [
        [p, _PAPER_MEAN, mean_and_deviation(ours[:, 0], ".0f"), figure(np.median(ours[:, 0])),
         f"{np.median(ours[:, 1]):.3f}", mean_and_deviation(control[:, 0], ".1f")]
        for p, ours, control in zip(_ITERATION_DIMENSIONS, uniform, led, strict=True)
    ]  # fmt: skip

    picture, panels = sheet("Iterations against dimension, and against the eigenvalues' ratio", 1, 2, 3.6, sharey=True)
    for trials, colour, label in ((uniform, BLUE, "uniform eigenvalues"), (led, ORANGE, f"λ₁ = {_LEAD} λ₂")):
        steps, ratios = trials.T
        panels[0].loglog(_ITERATION_DIMENSIONS, steps.T, ".", color=colour, alpha=0.35)
        panels[0].loglog(_ITERATION_DIMENSIONS, steps.mean(axis=0), color=colour, label=f"{label}, mean")
        panels[1].loglog(np.log(ratios), steps, ".", color=colour, alpha=0.6)
    for panel in panels:
        panel.axhline(_PAPER_MEAN, color=GREY, linestyle="--", label="paper's mean")
    panels[0].set(xlabel="dimension p, with n = 10 p", ylabel=f"iterations to an inner product of {_ALIGNED}")
    panels[0].set_xticks(_ITERATION_DIMENSIONS, map(str, _ITERATION_DIMENSIONS))
    panels[0].xaxis.set_minor_locator(NullLocator())
    panels[1].set(xlabel="log(λ₁ / λ₂) of the sample")
    panels[1].legend(*panels[0].get_legend_handles_labels(), frameon=False)
    return Findings([table(header, lines)], picture)


def _inner_product(fit: PCA, axis: Array) -> float:
    return float(abs(fit.components_[0] @ axis))


def _timed(rows: Array, solver: str) -> tuple[float, PCA]:
    """The least of three, which leaves out imports."""
    spent = []
    for _ in range(3):
        start = time.process_time()
        fit = em(rows, _PAPER_ITERATIONS) if solver == "em" else PCA(1, solver=solver, threads=1).fit(rows)
        spent.append(time.process_time() - start)
    return min(spent), fit


def _trial(p: int, run: int, lead: float | None) -> tuple[int, float]:
    """The iterations, and the ratio of the sample's two largest eigenvalues."""
    rows = data.gaussian(p, np.random.default_rng([p, run]), lead)
    values, vectors = np.linalg.eigh(np.cov(rows, rowvar=False))
    return steps_to_align(rows, vectors[:, -1], seed=run), values[-1] / values[-2]
