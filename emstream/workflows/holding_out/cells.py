"""Hiding cells in the pattern of the data's own gaps: some rows also get the gaps of another row.

Scattered cells are far easier to fill than a cloud, so they would favour too many components. They are hidden only
where the data has next to no gaps.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from emstream.arrays import Array
from emstream.engine.dataset import Tile
from emstream.engine.driver import sample_footprint
from emstream.engine.executor import Executor
from emstream.engine.memory import MIB, Footprint
from emstream.engine.passes import OnSample, SampleJob
from emstream.engine.preparation import Place, Preparation, Step
from emstream.engine.sampling import choose_rows
from emstream.preparation.row_totals import NormalizeTotal
from emstream.workflows.shared.companions import Inputs

_MOST_PATTERNS, _FEWEST_PATTERNS = 1024, 16
_CELL_BYTES = 16  # of the sample and its masks
_MOST_OF_A_ROW = 0.5  # of its observed cells; with less left, a row is much harder to fill than the data's own
_MOST_THINNINGS = 64
_LEAST_SHARE, _LEAST_CELLS = 0.005, 30  # that the data's own gaps must hide
_GOLDEN, _SILVER = (math.sqrt(5) - 1) / 2, math.sqrt(2) - 1  # their multiples spread evenly over any run of rows


@dataclass(frozen=True, eq=False)
class HideCells(Step):
    """Which cells go depends only on their row and column numbers, so every pass and worker hides the same."""

    patterns: Array  # (count, p / 8) bits
    donors: Array  # the row that each pattern came from; -1 for a made-up one
    row_share: float
    phase: float

    option = "hidden_cells"
    needs_samples = densifies = True

    @property
    def scattered(self) -> bool:
        return bool(self.donors[0] < 0)

    def hidden(self, rows: Array, columns: Array) -> Array:
        """(rows, columns) bool, gaps included."""
        chosen = np.flatnonzero((rows * _GOLDEN + self.phase) % 1 < self.row_share)
        numbers = ((rows[chosen] * _SILVER + self.phase) % 1 * len(self.donors)).astype(np.intp)
        numbers = (numbers + (self.donors[numbers] == rows[chosen])) % len(self.donors)  # never a row's own
        hidden = np.zeros((len(rows), len(columns)), bool)
        hidden[chosen] = np.take(np.unpackbits(self.patterns[numbers], axis=1), columns, axis=1)
        return hidden

    def apply(self, values: Array, place: Place) -> Array:
        np.putmask(values, self.hidden(place.rows, place.columns), np.nan)
        return values


def cells_to_hide(inputs: Inputs, share: float, seed: int, executor: Executor) -> HideCells:
    """About this share of the observed cells, or fewer if the data has fewer gaps."""
    dataset = inputs.dataset
    markers = tuple(step for step in dataset.preparation.steps if step.marks_gaps)
    dataset = replace(dataset, preparation=Preparation(markers))
    n, p = dataset.shape
    affordable = min(32 * MIB, executor.budget.allowance // 4) // (_CELL_BYTES * p)
    count = min(max(affordable, _FEWEST_PATTERNS), _MOST_PATTERNS)
    rows = choose_rows(dataset, count, None, seed)
    function = partial(_from_sample, rows, n, inputs.dataset.preparation.feature_mask, share, seed)
    request = OnSample(function, Footprint(shared=_CELL_BYTES * len(rows) * p), count, seed)
    step: HideCells = executor.call(SampleJob(dataset, function, rows), sample_footprint(request, dataset))
    return step


def _from_sample(rows: Array, n: int, used: Array | None, share: float, seed: int, sample: Tile) -> HideCells:
    rng = np.random.default_rng([seed, 7])
    observed = ~np.isnan(sample.dense().values)
    if used is not None:
        observed &= used
    order = rng.permutation(np.flatnonzero(observed.any(axis=1)))
    observed = observed[order]
    patterns = _thinned(~observed, observed)
    found = _share_hidden(patterns, observed, keeping_some=True)
    if found >= _LEAST_SHARE and found * observed.sum() * n >= _LEAST_CELLS * len(sample):
        row_share = share / _share_hidden(patterns, observed)
        return HideCells(np.packbits(patterns, axis=1), rows[order], row_share, rng.random())
    scattered = [np.packbits(rng.random(observed.shape[1]) < share) for _ in range(4 * max(len(rows), 1))]
    return HideCells(np.array(scattered), np.full(len(scattered), -1), 1.0, rng.random())


def _thinned(gaps: Array, observed: Array) -> Array:
    """Where gaps are so many that they would take most of a row, only those that several rows have in common."""
    patterns = gaps.copy()
    for distance in range(1, min(len(gaps) - 1, _MOST_THINNINGS)):
        if _share_hidden(patterns, observed) <= _MOST_OF_A_ROW:
            break
        patterns &= np.roll(gaps, distance, axis=0)
    return patterns


def _share_hidden(patterns: Array, observed: Array, keeping_some: bool = False) -> float:
    """Of the observed cells, if each row got its neighbour's pattern. `keeping_some` omits rows that would lose all."""
    lost, held = np.count_nonzero(np.roll(patterns, 1, axis=0) & observed, axis=1), observed.sum(axis=1)
    return float(lost[lost < held].sum() if keeping_some else lost.sum()) / max(int(held.sum()), 1)


def with_cells_hidden(inputs: Inputs, hide: HideCells) -> Inputs:
    """Nothing is learnt from hidden cells, except each row's total: without them, it would change the cells' units."""
    ready = inputs.dataset.preparation.steps
    steps = (*ready, *inputs.pending)
    place = sum(step.marks_gaps or isinstance(step, NormalizeTotal) for step in steps)
    steps = (*steps[:place], hide, *steps[place:])
    count = len(ready) + (place <= len(ready))
    preparation = replace(inputs.dataset.preparation, steps=steps[:count])
    return replace(inputs, dataset=replace(inputs.dataset, preparation=preparation), pending=steps[count:])
