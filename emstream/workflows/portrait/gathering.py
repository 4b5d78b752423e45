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
from emstream.models.rowwise import Impute, Reconstruct, Score
from emstream.preparation.undoing import undoing
from emstream.sources.layout import Axis
from emstream.sources.source import Source
from emstream.workflows.portrait.places import BINS, Locate, Plane
from emstream.workflows.portrait.pooling import Maps, Mosaic, Series, Timeline
from emstream.workflows.portrait.totals import FEW_ROWS, POOLED_SCORES, UNUSUAL, Leaders, Portray, Totals
from emstream.workflows.shared.context import Context
from emstream.workflows.shared.producing import Output
from emstream.workflows.shared.provenance import digest
from emstream.workflows.shared.reading import in_row_order, opened, unchanged
from emstream.workflows.shared.rowwise import allows_single, as_fitted, block_job


@dataclass(frozen=True, eq=False)
class Sample:
    row: int
    labels: tuple[tuple[Axis, Any], ...]  # its label or index along each sample axis; none for plain numbered rows


@dataclass(frozen=True, eq=False)
class Filled(Sample):
    """In the data's own units."""

    before: Array  # (p,)
    after: Array


@dataclass(frozen=True, eq=False)
class Unusual(Sample):
    surprise: float
    cluster: int
    place: Array  # (2,)
    values: Array  # (p,) after preparation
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
    filled: Filled | None  # the sample whose gaps are nearest to a third of its cells, if any has gaps
    series: Series | None  # if the samples have times
    maps: Maps | None  # if they lie on a grid


def portrait(model: Model, data: object, context: Context) -> Portrait:
    with opened(data, context, model) as source:
        return portrait_of(model, source, context)


def model_digest(model: Model) -> str:
    return digest(model.kind, model.weights, model.mean, model.explained_variance, model.loadings)


def portrait_of(model: Model, source: Source, context: Context, drawing: int = 0) -> Portrait:
    """`source` has the model's columns. `drawing` is the memory that will be needed afterwards."""
    with (
        context.running() as (context, executor),
        unchanged(source),
        in_row_order(source, executor, context) as in_order,
    ):
        dataset = replace(as_fitted(in_order, model, context.read, fill=False), keeps_stored=True)
        locate = Locate(model, single=allows_single(source, context))
        kernel = Portray(locate, source.shape[0], Timeline.of(source), Mosaic.of(source))
        kernel, request = _planned(kernel, dataset, executor.budget, drawing if executor.local else 0)
        totals: Totals = Driver(dataset, executor, context.listener).finish(Run(_OnePass()), request).state
        unusual = _described(totals.unusual, kernel.locate, source)
        filled = _filled(totals.with_gaps, kernel.locate, dataset)
    (n, p), edges = source.shape, kernel.stretch_edges
    feature_gaps = np.zeros(p) if totals.feature_gaps is None else totals.feature_gaps
    stretch_gaps = np.zeros(len(edges) - 1) if totals.stretch_gaps is None else totals.stretch_gaps
    series = maps = None
    if kernel.timeline and totals.by_time and totals.peaks_by_time:
        series = kernel.timeline.series(totals.by_time.amounts, totals.peaks_by_time.amounts)
    if kernel.mosaic and totals.by_pixel:
        maps = kernel.mosaic.maps(totals.by_pixel.amounts, source)
    return Portrait(
        model_digest=model_digest(model),
        source=source.name,
        n_samples=n,
        plane=kernel.locate.plane,
        histogram=totals.cells.amounts[:-1].reshape(BINS, BINS),
        beyond=int(totals.cells.amounts[-1]),
        points=None if totals.points is None else totals.points.amounts[totals.points.amounts[:, 3] > 0, :3],
        cluster_counts=totals.clusters,
        feature_gaps=feature_gaps,
        stretch_edges=edges,
        stretch_gaps=stretch_gaps - np.diff(edges) * np.count_nonzero(feature_gaps == n),
        unusual=unusual,
        filled=filled,
        series=series,
        maps=maps,
    )


@dataclass(frozen=True, eq=False)
class _OnePass(Stage, stored_as="OnePass"):
    def request(self, problem: Pass) -> Pass:
        return problem


def _planned(kernel: Portray, dataset: Dataset, budget: Budget, drawing: int) -> tuple[Portray, Pass]:
    """The memory of any per-row kernel, and that of the totals besides."""
    n, p = dataset.shape
    slots = (3 * kernel.timeline.size if kernel.timeline else 0) + (kernel.mosaic.size if kernel.mosaic else 0)
    totals = 8 * (BINS**2 + 4 * FEW_ROWS + (min(UNUSUAL, n) + 3) * p + (POOLED_SCORES + 1) * slots)
    extra = Footprint(shared=32 * p, worker=2 * totals, result=totals, step=max(5 * totals, drawing))
    job, footprint = block_job(kernel.locate, dataset, Output([], dataset.source.layout), budget, besides=extra)
    assert isinstance(job.kernel, Locate)
    kernel, reading = replace(kernel, locate=job.kernel), dataset.read_bytes(job.blocks.slab)
    return kernel, Pass(kernel, replace(footprint, worker=footprint.worker - reading), job.blocks.tile)


def _filled(leader: Leaders | None, locate: Locate, dataset: Dataset) -> Filled | None:
    if leader is None or not len(leader.rows):
        return None
    row, (prepared, stored) = int(leader.rows[0]), leader.values.swapaxes(0, 1)
    impute = undoing(Impute(locate.model), dataset.preparation.steps, dataset.source, gaps_only=True)
    with np.errstate(over="ignore", invalid="ignore", under="ignore"):
        completed = impute(Tile(prepared, stored=stored, rows=leader.rows), Scratch())["data"]
    return Filled(row, _labels_of(row, dataset.source.layout.samples), stored[0], completed[0])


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
            float(leaders.merit[i]),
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
