"""What a report shows of some data under a model, gathered in one pass. Nothing here grows with the number of rows.

A row's surprise is its squared Mahalanobis distance D^2 from its most probable cluster, over its m observed cells, put
on the scale of a standard normal by Wilson and Hilferty's cube root: ((D^2 / m)^(1/3) - 1 + v) / sqrt(v), v = 2 / 9m.
Unlike a likelihood, it compares rows that have different gaps, and it does not depend on the data's units.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from emstream.arrays import Array, Scratch
from emstream.engine.dataset import Dataset, Tile
from emstream.engine.driver import Driver, Run, Stage
from emstream.engine.memory import Budget, Footprint
from emstream.engine.passes import Pass
from emstream.engine.statistics import Statistics, Sums
from emstream.models.gaussians import Posterior, Scaled
from emstream.models.model import Model
from emstream.models.rowwise import Arrays, Encode, Reconstruct, Score
from emstream.sources.layout import Axis
from emstream.sources.source import Source
from emstream.workflows.context import Context
from emstream.workflows.producing import Output
from emstream.workflows.provenance import digest
from emstream.workflows.reading import in_row_order, opened, unchanged
from emstream.workflows.rowwise import as_fitted, block_job

_UNUSUAL = 10
_FEW_ROWS = 2000  # up to so many, every row's place is kept
_STRETCHES = 200  # of rows, in which gaps are counted
_BINS = 400
# In standard deviations: 0.05 wide in the middle and wider in the tails, since the range is not known in advance.
_EDGES = 2 * np.sinh(np.linspace(-5, 5, _BINS + 1))


@dataclass(frozen=True, eq=False)
class Plane:
    """Where rows are drawn: at their first two scores, or for a mixture on the principal axes of all its clusters."""

    rank: int  # axes that have any variance; the others are zero
    axes: Array  # (2, live features), in z
    centres: Array  # (M, 2) of the clusters
    covariances: Array  # (M, 2, 2)
    edges: Array  # (2, bins + 1)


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
        dataset = replace(as_fitted(in_order, model), labels=_RowNumbers(source.shape[0]))
        kernel, request = _planned(model, dataset, executor.budget)
        totals: _Totals = Driver(dataset, executor, context.listener).finish(Run(_OnePass()), request).state
        unusual = _described(totals.leaders, kernel.locate, source)
    n, edges = source.shape[0], kernel.stretch_edges
    return Portrait(
        model_digest(model),
        source.name,
        n,
        kernel.locate.plane,
        totals.cells.amounts[:-1].reshape(_BINS, _BINS),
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
class _Locate(Encode):
    """Each row's `place` on the plane, its `cluster`, and its `surprise`, which is NaN if nothing was observed."""

    @cached_property
    def plane(self) -> Plane:
        density, gaussians = self.density, self.density.gaussians
        leading = self.coder.encoder[0, :2] if self.model.n_clusters == 1 else self._overall_axes()
        axes = np.pad(leading, ((0, 2 - len(leading)), (0, 0)))
        centres, shadows = gaussians.mean @ axes.T, gaussians.loadings @ axes.T
        covariances = shadows.swapaxes(1, 2) @ shadows + (axes * gaussians.noise[:, None]) @ axes.T
        squares = gaussians.weights @ (covariances.diagonal(axis1=1, axis2=2) + centres**2)
        middle = axes @ np.nan_to_num((self.model.feature_mean[density.live] - density.origin) * density.gain)
        spread = np.sqrt(np.maximum(squares - middle**2, 1e-12 * squares))  # an uncentred fit's scores have a mean
        edges = middle[:, None] + np.where(spread > 0, spread, 1.0)[:, None] * _EDGES
        return Plane(int(axes.any(axis=1).sum()), axes, centres, covariances, edges)

    def _overall_axes(self) -> Array:
        gaussians = self.density.gaussians
        rows = (np.sqrt(gaussians.weights)[:, None, None] * gaussians.coefficients).reshape(-1, gaussians.shape[2])
        _, sizes, axes = np.linalg.svd(rows, full_matrices=False)
        leading: Array = axes[:2][sizes[:2] > 1e-7 * sizes[0]]
        return leading * np.sign(np.take_along_axis(leading, np.abs(leading).argmax(axis=1, keepdims=True), 1))

    def _of_complete(self, tile: Tile, live: Tile, scratch: Scratch) -> Arrays:
        return self._of(tile, live, scratch)

    def _of(self, tile: Tile, live: Tile, scratch: Scratch) -> Arrays:
        rows, posterior = self.density.condition(live, scratch)
        cluster_of, axes = posterior.log_joint.argmax(axis=0), self.plane.axes
        place = rows.cells @ axes.T
        if rows.mask is not None:
            latent, gaussians = self._filling(rows, posterior).means, self._filler.gaussians
            for cluster in np.unique(cluster_of):
                members = cluster_of == cluster
                expected = gaussians.mean[cluster] + latent[cluster, members] @ gaussians.loadings[cluster]
                place[members] += (expected * (1 - rows.mask[members])) @ axes.T
        return {"place": place, "cluster": cluster_of, "surprise": self._surprise(rows, posterior, cluster_of)}

    @cached_property
    def _log_noise(self) -> Array:
        """(M, live features), in the data's units."""
        log_noise: Array = np.log(2 * np.pi * self.density.gaussians.noise) - 2 * np.log(self.density.gain)
        return log_noise

    def _surprise(self, rows: Scaled, posterior: Posterior, cluster_of: Array) -> Array:
        """D^2 is what remains of the log density without its constant terms."""
        observed = np.ones((1, rows.cells.shape[1])) if rows.mask is None else rows.mask
        constant = self._log_noise @ observed.T - np.linalg.slogdet(posterior.covariances).logabsdet
        with np.errstate(divide="ignore"):
            distances = 2 * (np.log(self.model.weights)[:, None] - posterior.log_joint) - constant
            distance, cells = distances[cluster_of, np.arange(len(cluster_of))], observed.sum(axis=1)
            variance = 2 / (9 * cells)
            return np.where(cells > 0, (np.cbrt(distance.clip(0) / cells) - 1 + variance) / np.sqrt(variance), np.nan)


@dataclass(frozen=True, eq=False)
class _Slots(Statistics):
    """Sums in `size` slots. A tile touches few of them, so it only says which."""

    size: int
    amounts: Array
    slots: Array | None = None

    def copy(self) -> Self:
        return type(self)(self.size, np.zeros((self.size, *self.amounts.shape[1:]))).absorb(self)

    def absorb(self, other: Self) -> Self:
        if other.slots is None:
            np.add(self.amounts, other.amounts, out=self.amounts)
        else:
            np.add.at(self.amounts, other.slots, other.amounts)
        return self


@dataclass(frozen=True, eq=False)
class _Leaders(Statistics):
    """The most surprising rows; of equals, the earliest. A tile offers all of its own, and merging keeps the best."""

    surprise: Array
    rows: Array
    values: Array

    def copy(self) -> Self:
        best = self._best(self.surprise)
        return type(self)(self.surprise[best], self.rows[best], self.values[best])

    def absorb(self, other: Self) -> Self:
        surprise, ours = np.concatenate([self.surprise, other.surprise]), len(self.rows)
        best = self._best(surprise)
        if not (best >= ours).any():
            return self
        values = np.stack([self.values[i] if i < ours else other.values[i - ours] for i in best])
        return type(self)(surprise[best], np.concatenate([self.rows, other.rows])[best], values)

    @staticmethod
    def _best(surprise: Array) -> Array:
        order = np.argsort(-surprise, kind="stable")[:_UNUSUAL]
        return order[~np.isnan(surprise[order])]


@dataclass(frozen=True, eq=False)
class _Totals(Sums):
    cells: _Slots  # of the plane; last, all that lies beyond
    points: _Slots | None  # by row: place, cluster, and 1 if it holds data
    clusters: Array
    feature_gaps: Array
    stretch_gaps: Array
    leaders: _Leaders

    def progress(self) -> tuple[float, float]:
        return np.nan, np.nan


@dataclass(frozen=True, eq=False)
class _Portray:
    locate: _Locate
    n_samples: int

    @cached_property
    def stretch_edges(self) -> Array:
        count = min(_STRETCHES, self.n_samples)
        return np.arange(count + 1) * self.n_samples // count

    def __call__(self, tile: Tile, scratch: Scratch) -> _Totals:
        assert tile.labels is not None
        rows, tile = tile.labels, tile.dense()
        found, gaps = self.locate(tile, scratch), np.isnan(tile.values)
        held = ~np.isnan(found["surprise"])
        points = np.column_stack([found["place"], found["cluster"], held])
        stretch_of = np.searchsorted(self.stretch_edges, rows, side="right") - 1
        gaps = gaps if gaps.any() else gaps[:0]
        return _Totals(
            _Slots(_BINS**2 + 1, held.astype(np.float64), self._cells_of(found["place"])),
            _Slots(self.n_samples, points, rows) if self.n_samples <= _FEW_ROWS else None,
            np.bincount(found["cluster"][held], minlength=self.locate.model.n_clusters),
            gaps.sum(axis=0),
            np.bincount(stretch_of[: len(gaps)], gaps.sum(axis=1), len(self.stretch_edges) - 1),
            _Leaders(found["surprise"], rows, tile.values),
        )

    def _cells_of(self, places: Array) -> Array:
        edges = self.locate.plane.edges
        bins = np.stack([np.searchsorted(edges[axis], places[:, axis], side="right") - 1 for axis in range(2)])
        return np.where(((bins >= 0) & (bins < _BINS)).all(axis=0), bins[0] * _BINS + bins[1], _BINS**2)


@dataclass(frozen=True, eq=False)
class _OnePass(Stage):
    def request(self, problem: Pass) -> Pass:
        return problem


def _planned(model: Model, dataset: Dataset, budget: Budget) -> tuple[_Portray, Pass]:
    """The memory of any per-row kernel, and that of the totals besides."""
    n, p = dataset.shape
    totals = 8 * (_BINS**2 + 4 * _FEW_ROWS + (min(_UNUSUAL, n) + 1) * p)
    extra = Footprint(shared=32 * p, worker=2 * totals, result=totals, step=5 * totals)
    rest = replace(budget, baseline=budget.baseline + extra.peak(1, n))
    job, footprint = block_job(_Locate(model), dataset, Output([], dataset.source.layout), rest)
    assert isinstance(job.kernel, _Locate)
    kernel, reading = _Portray(job.kernel, n), dataset.read_bytes(job.blocks.slab)
    return kernel, Pass(kernel, replace(footprint, worker=footprint.worker - reading) + extra, job.blocks.tile)


def _described(leaders: _Leaders, locate: _Locate, source: Source) -> tuple[Unusual, ...]:
    if not len(leaders.rows):
        return ()
    model, tile, scratch = locate.model, Tile(leaders.values), Scratch()
    with np.errstate(over="ignore", invalid="ignore", under="ignore"):
        found = locate(tile, scratch) | Score(model, locate.rows_with_gaps)(tile, scratch)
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
