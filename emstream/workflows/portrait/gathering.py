"""What a report shows of some data under a model, gathered in one pass. Nothing here grows with the number of rows."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from emstream.arrays import Array, Scratch
from emstream.engine.dataset import Dataset, Tile
from emstream.engine.driver import Driver, Run, Stage
from emstream.engine.memory import Budget, Footprint
from emstream.engine.passes import Pass
from emstream.models.model import Model
from emstream.models.rowwise import Reconstruct, Score
from emstream.sources.layout import Axis
from emstream.sources.source import Source
from emstream.workflows.portrait.places import BINS, Locate, Plane
from emstream.workflows.portrait.totals import FEW_ROWS, UNUSUAL, Leaders, Portray, Totals
from emstream.workflows.shared.context import Context
from emstream.workflows.shared.producing import Output
from emstream.workflows.shared.provenance import digest
from emstream.workflows.shared.reading import in_row_order, opened, unchanged
from emstream.workflows.shared.rowwise import allows_single, as_fitted, block_job


@dataclass(frozen=True, eq=False)
class Unusual:
    row: int
    labels: tuple[tuple[Axis, Any], ...]  # its label or index along each sample axis; none for plain numbered rows
    surprise: float
    cluster: int
    place: Array  # (2,)
    values: Array  # (p,) after preprocessing
    log_likelihood: float
    reconstruction_error: float
    worst_feature: int  # the farthest from its reconstruction, in standard deviations of its noise


@dataclass(frozen=True, eq=False)
class Portrait:
    """Every row counts once, whatever its weight in the fit. A row with no observed cell counts only as gaps."""

    model_digest: str
    source: str
    n_samples: int
    plane: Plane
    histogram: Array  # (bins, bins) rows in each cell of the plane
    beyond: int  # rows outside it
    points: Array | None  # (rows, 3): each row's place and cluster, when there are few
    cluster_counts: Array  # (M,)
    feature_gaps: Array  # (p,)
    stretch_edges: Array  # (stretches + 1,) row numbers
    stretch_gaps: Array  # (stretches,) leaving out the features that are never observed
    unusual: tuple[Unusual, ...]  # by falling surprise


def portrait(model: Model, data: object, context: Context) -> Portrait:
    with opened(data, context, model) as source:
        return portrait_of(model, source, context)


def model_digest(model: Model) -> str:
    return digest(model.kind, model.weights, model.mean, model.explained_variance)


def portrait_of(model: Model, source: Source, context: Context) -> Portrait:
    """`source` has the model's columns."""
    with (
        context.running() as (context, executor),
        unchanged(source),
        in_row_order(source, executor, context) as in_order,
    ):
        dataset = replace(as_fitted(in_order, model, context.read, fill=False), labels=_RowNumbers(source.shape[0]))
        kernel, request = _planned(Locate(model, single=allows_single(source, context)), dataset, executor.budget)
        totals: Totals = Driver(dataset, executor, context.listener).finish(Run(_OnePass()), request).state
        unusual = _described(totals.leaders, kernel.locate, source)
    n, edges = source.shape[0], kernel.stretch_edges
    return Portrait(
        model_digest(model),
        source.name,
        n,
        kernel.locate.plane,
        totals.cells.amounts[:-1].reshape(BINS, BINS),
        int(totals.cells.amounts[-1]),
        None if totals.points is None else totals.points.amounts[totals.points.amounts[:, 3] > 0, :3],
        totals.clusters,
        totals.feature_gaps,
        edges,
        totals.stretch_gaps - np.diff(edges) * np.count_nonzero(totals.feature_gaps == n),
        unusual,
    )


@dataclass(frozen=True)
class _RowNumbers:
    """Stands in for class labels, so that each tile knows which rows it holds."""

    count: int

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, rows: slice, /) -> Array:
        return np.arange(*rows.indices(self.count))


@dataclass(frozen=True, eq=False)
class _OnePass(Stage, stored_as="OnePass"):
    def request(self, problem: Pass) -> Pass:
        return problem


def _planned(locate: Locate, dataset: Dataset, budget: Budget) -> tuple[Portray, Pass]:
    """The memory of any per-row kernel, and that of the totals besides."""
    n, p = dataset.shape
    totals = 8 * (BINS**2 + 4 * FEW_ROWS + (min(UNUSUAL, n) + 1) * p)
    extra = Footprint(shared=32 * p, worker=2 * totals, result=totals, step=5 * totals)
    rest = replace(budget, baseline=budget.baseline + extra.peak(1, n))
    job, footprint = block_job(locate, dataset, Output([], dataset.source.layout), rest)
    assert isinstance(job.kernel, Locate)
    kernel, reading = Portray(job.kernel, n), dataset.read_bytes(job.blocks.slab)
    return kernel, Pass(kernel, replace(footprint, worker=footprint.worker - reading) + extra, job.blocks.tile)


def _described(leaders: Leaders, locate: Locate, source: Source) -> tuple[Unusual, ...]:
    if not len(leaders.rows):
        return ()
    model, tile, scratch = locate.model, Tile(leaders.values), Scratch()
    with np.errstate(over="ignore", invalid="ignore", under="ignore"):
        found = replace(locate, single=False)(tile, scratch) | Score(model, locate.rows_with_gaps)(tile, scratch)
        misfit = np.abs(Reconstruct(model, locate.rows_with_gaps)(tile, scratch)["data"] - leaders.values)
        misfit *= model.gain / np.sqrt(model.noise_variance[found["cluster"]])
    worst = np.nan_to_num(misfit, copy=False, nan=-1.0).argmax(axis=1)
    return tuple(
        Unusual(
            int(row),
            _labels_of(int(row), source.layout.samples),
            float(leaders.surprise[i]),
            int(found["cluster"][i]),
            found["place"][i],
            leaders.values[i],
            float(found["log_likelihood"][i]),
            float(found["reconstruction_error"][i]),
            int(worst[i]),
        )
        for i, row in enumerate(leaders.rows)
    )


def _labels_of(row: int, axes: tuple[Axis, ...]) -> tuple[tuple[Axis, Any], ...]:
    indices = map(int, np.unravel_index(row, [axis.size for axis in axes])) if axes else ()
    return tuple(
        (axis, index if axis.labels is None else axis.labels[index : index + 1][0])
        for axis, index in zip(axes, indices, strict=True)
        if axis.labels is not None or len(axes) > 1
    )
