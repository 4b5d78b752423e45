"""DINEOF's method of filling gaps (Beckers and Rixen 2003), in memory: a truncated SVD and its filling, in turn."""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from benchmarks.inputs.hidden import Hidden
from benchmarks.inputs.stores import Array

_SETTLED = 1e-3  # the gaps' change in a sweep, as a share of the data's standard deviation
_MOST_SWEEPS = 300


class Best(NamedTuple):
    error: float
    k: int


def best_filling(cells: Hidden, most: int) -> Best:
    """The rank is chosen on the hidden cells themselves, which no user could do."""
    return min(Best(cells.error(filled), k) for k, filled in enumerate(islice(fillings(cells.shown), most), 1))


def fillings(shown: Array) -> Iterator[Array]:
    """With one mode, then two, and so on. Gaps begin at the mean of all cells, and each rank goes on from the last."""
    if shown.shape[0] < shown.shape[1]:
        yield from (filled.T for filled in fillings(shown.T))
        return
    gaps, level = np.isnan(shown), np.nanmean(shown)
    anomalies = np.where(gaps, 0.0, shown - level)
    enough = _SETTLED * np.nanstd(shown) * np.sqrt(gaps.sum())
    columns = shown.shape[1]
    for rank in range(1, columns):
        for _ in range(_MOST_SWEEPS):
            _, modes = eigh(anomalies.T @ anomalies, subset_by_index=(columns - rank, columns - 1))
            change = (anomalies @ modes @ modes.T - anomalies) * gaps
            anomalies += change
            if np.linalg.norm(change) <= enough:
                break
        yield anomalies + level
