"""How well a model fills the cells that were hidden from it, measured in one pass.

Errors are in the units that the model was fitted in, and count by the weights of their rows and features.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from emstream.arrays import Array, Scratch
from emstream.engine.dataset import Dataset, Tile
from emstream.engine.driver import Driver, Run, Stage
from emstream.engine.memory import Footprint
from emstream.engine.passes import Kernel, Pass
from emstream.engine.statistics import Sums
from emstream.errors import InputError
from emstream.models.model import Model
from emstream.models.rowwise import Impute
from emstream.options import named
from emstream.workflows.holding_out.cells import HideCells
from emstream.workflows.shared.context import Context
from emstream.workflows.shared.producing import Output
from emstream.workflows.shared.rowwise import allows_single, block_job

_GROUPS = 61  # of rows, whose differences give a standard error; a prime, so as not to follow a period in the data
_INTERVAL = 1.959964  # standard deviations that hold 95%
_COPIES = 8  # of a tile in float64


@dataclass(frozen=True, eq=False)
class Filling(Sums, stored_as="Filling"):
    """Weighted sums over the hidden cells."""

    weights: Array  # for each group of rows
    squares: Array  # of the errors, likewise
    baseline_squares: float  # of the errors of the features' means
    covered: float
    log_density: float  # under a normal distribution with the stated mean and deviation

    @property
    def rmse(self) -> float:
        return math.sqrt(self.squares.sum() / self.weights.sum())

    @property
    def baseline_rmse(self) -> float:
        return math.sqrt(self.baseline_squares / self.weights.sum())

    @property
    def coverage(self) -> float:
        return float(self.covered / self.weights.sum())

    @property
    def log_likelihood(self) -> float:
        return float(self.log_density / self.weights.sum())

    def standard_error_from(self, other: "Filling") -> float:
        """Of the difference between two models' mean squared errors on the same cells."""
        differences, total = self.squares - other.squares, self.weights.sum()
        return float(np.linalg.norm(differences - self.weights * differences.sum() / total) / total)

    def progress(self) -> tuple[float, float]:
        return math.nan, self.log_likelihood


@dataclass(frozen=True, eq=False)
class _FillHidden:
    impute: Kernel
    hide: HideCells
    model: Model

    def __call__(self, tile: Tile, scratch: Scratch) -> Filling | None:
        """A cell counts if the model has its feature, and its row has other cells to go by."""
        assert tile.rows is not None
        truth, model = tile.dense().values, self.model
        hidden = self.hide.hidden(tile.rows, np.arange(truth.shape[1]))
        observed = ~np.isnan(truth) & (model.gain > 0)
        judged = np.flatnonzero((observed & hidden).any(axis=1) & (observed & ~hidden).any(axis=1))
        if not len(judged):
            return None
        filled = self.impute(Tile(np.where(hidden[judged], np.nan, truth[judged])), scratch)
        rows, columns = np.nonzero((observed & hidden)[judged])
        values = truth[judged[rows], columns].astype(np.float64)
        errors, deviations = filled["data"][rows, columns] - values, filled["std"][rows, columns].astype(np.float64)
        weights = np.ones(len(rows)) if tile.weights is None else tile.weights[judged[rows]]
        if model.feature_weight is not None:
            weights = weights * model.feature_weight[columns]
        scale = 1.0 if model.scale is None else model.scale[columns]
        groups = tile.rows[judged[rows]] % _GROUPS
        log_densities = -np.log(math.sqrt(2 * math.pi) * deviations) - (errors / deviations) ** 2 / 2
        return Filling(
            np.bincount(groups, weights, _GROUPS),
            np.bincount(groups, weights * (errors / scale) ** 2, _GROUPS),
            baseline_squares=float(weights @ ((model.feature_mean[columns] - values) / scale) ** 2),
            covered=float(weights @ (np.abs(errors) <= _INTERVAL * deviations)),
            log_density=float(weights @ log_densities),
        )


@dataclass(frozen=True, eq=False)
class _OnePass(Stage, stored_as="FillingHidden"):
    """Its problem is the pass itself."""

    def request(self, problem: Pass) -> Pass:
        return problem

    def step(self, problem: Pass, answer: Filling | None) -> Filling:
        if answer is None:
            raise InputError(
                f"No cell could be hidden in a row that has others to go by. Change {named('holdout')}, "
                f"or use {named('by', 'rows')}."
            )
        return answer


def fill_hidden(model: Model, hide: HideCells, given: Dataset, context: Context) -> Filling:
    """`model` was fitted to the `given` data, with these cells hidden."""
    preparation = model.preparation.without_filling()
    preparation = replace(preparation, steps=tuple(step for step in preparation.steps if step is not hide))
    dataset = Dataset(given.source, preparation.bound(given.source, context.read), given.weights, full_width=True)
    model = replace(model, preparation=preparation)
    impute = Impute(model, std=True, single=allows_single(given.source, context))
    with context.running() as (context, executor):
        job, footprint = block_job(impute, dataset, Output((), given.source.layout), executor.budget, _COPIES)
        footprint = Footprint(footprint.shared, footprint.worker - dataset.read_bytes(job.blocks.slab))
        request = Pass(_FillHidden(job.kernel, hide, model), footprint, job.blocks.tile)
        found: Filling = Driver(dataset, executor, context.listener).finish(Run(_OnePass()), request).state
    return found
