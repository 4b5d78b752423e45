"""Known cells of real data are hidden and filled again, beside feature means and DINEOF's method."""

from typing import NamedTuple

import numpy as np

from benchmarks.dineof import best_filling
from benchmarks.harness import Bench
from benchmarks.inputs.hidden import CASES, Hidden
from benchmarks.tables import figure, table
from emstream import PPCA

RECIPES = ()
LIBRARIES = ()

_SURPLUS = 3  # times the components that the data supports
_HEADER = ("data, gaps", "missing", "means", "DINEOF (k)", "k", "fit", "error", "coverage", "passes")


class _Filling(NamedTuple):
    method: str
    error: float
    coverage: float
    passes: float  # NaN if the fit did not converge


def run(bench: Bench) -> None:
    rows, passes = [], []
    ratios: dict[int, list[float]] = {1: [], _SURPLUS: []}
    for case in CASES:
        try:
            cells = case.load()
        except FileNotFoundError as absent:
            bench.note(f"Skipped {case.name}: {absent}")
            continue
        dineof, means = best_filling(cells, _SURPLUS * case.k), cells.error(np.nanmean(cells.shown, axis=0))
        about = [
            case.name,
            f"{np.isnan(cells.shown).mean():.0%}",
            figure(means),
            f"{figure(dineof.error)} ({dineof.k})",
        ]
        for times, own in ratios.items():
            ours = _filled(cells, times * case.k)
            measured = (ours.method, figure(ours.error), f"{ours.coverage:.0%}", figure(ours.passes))
            rows.append([*about, str(times * case.k), *measured])
            about = ["" for _ in about]
            own.append(ours.error / dineof.error)
            passes.append(ours.passes)
    bench.note(table(_HEADER, rows))
    bench.target("error over DINEOF's, at worst", max(ratios[1]), "at most", 1)
    bench.target(f"the same with {_SURPLUS} times the components", max(ratios[_SURPLUS]), "at most", 1)
    bench.target("passes, at most", float(np.max(passes)), "at most", 50)


def _filled(cells: Hidden, k: int) -> _Filling:
    fit = PPCA(k).fit(cells.shown)
    filled, deviations = fit.impute(cells.shown, return_std=True)
    passes = fit.model_.report.passes if fit.converged_ else np.nan
    return _Filling(fit.model_.missing, cells.error(filled), cells.coverage(filled, deviations), passes)
