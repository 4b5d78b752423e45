"""Kernels that apply a model: each gives named arrays with one entry for each row of a tile."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, TypeAlias

import numpy as np

from emstream.arrays import Array, Scratch
from emstream.engine.blocks import split_evenly
from emstream.engine.dataset import NotFinite, Tile
from emstream.errors import InputError
from emstream.models.model import Model
from emstream.models.rowwise.operators import Cluster, Operators
from emstream.models.rowwise.products import DOUBLE, SINGLE, Real, keep_observed
from emstream.models.rowwise.rows import Rows, RowsWithGaps

Arrays: TypeAlias = dict[str, Array]


@dataclass(frozen=True, eq=False)
class Rowwise(ABC):
    """What a kernel returns may live in the scratch."""

    model: Model
    rows_with_gaps: int = 64  # at a time, since each has a posterior covariance of its own
    gap_refusal: str | None = None  # set when there is no memory for that
    single: bool = False  # whether it may multiply in float32, where the cells and the model allow

    measures_noise: ClassVar[bool] = True  # whether one cluster's result depends on what the components leave over
    wide_results: ClassVar[int] = 0  # the most arrays of a tile's own shape that it makes

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @cached_property
    def operators(self) -> Operators:
        return Operators.of(self.model)

    def __call__(self, tile: Tile, scratch: Scratch) -> Arrays:
        live = tile.columns(self.operators.density.columns, scratch, "live")
        if self.precision(tile.values.dtype) == SINGLE:
            try:
                return self._in_precision(SINGLE, tile, live, scratch)
            except NotFinite:
                pass  # a wild value may overflow only in float32
        return self._in_precision(DOUBLE, tile, live, scratch)

    def precision(self, cells: np.dtype[Any]) -> Real:
        if not (self.single and np.can_cast(cells, SINGLE) and self.operators.scores_allow_single):
            return DOUBLE
        needs_noise = self.measures_noise or self.model.n_clusters > 1
        return SINGLE if not needs_noise or self.operators.noise_allows_single else DOUBLE

    def _in_precision(self, real: Real, tile: Tile, live: Tile, scratch: Scratch) -> Arrays:
        clusters = self.operators.clusters(real)
        first = clusters[0].projector(live, scratch)
        if not (first.has_gaps or self._has_other_gaps(tile)):
            return self._of(tile, Rows(clusters, live, scratch, first.values))
        if self.gap_refusal:
            raise InputError(self.gap_refusal)
        if len(tile) <= self.rows_with_gaps:
            return self._of(tile, RowsWithGaps(clusters, live, scratch))
        arrays: Arrays = {}
        for span in split_evenly(len(tile), self.rows_with_gaps):
            for name, part in self._of(tile[span], RowsWithGaps(clusters, live[span], scratch)).items():
                if name not in arrays:
                    arrays[name] = np.empty((len(tile), *part.shape[1:]), part.dtype)
                arrays[name][span] = part
        return arrays

    def _has_other_gaps(self, tile: Tile) -> bool:
        """Whether features that take no part have gaps which need the rows' posteriors."""
        return False

    @abstractmethod
    def _of(self, tile: Tile, rows: Rows) -> Arrays:
        """`rows` are the tile's features that take part."""


@dataclass(frozen=True, eq=False)
class Encode(Rowwise):
    """`scores` in the most probable `cluster`, or in the `nearest`: the one that reconstructs the row best."""

    whiten: bool = False
    nearest: bool = False

    measures_noise = False

    def _of(self, tile: Tile, rows: Rows) -> Arrays:
        def scores_in(cluster: int) -> Array:
            return rows.clusters[cluster].coder.scores(rows.coordinates(cluster), self.whiten)

        cluster_of = rows.assigned(self.nearest)
        return {"scores": rows.in_own_cluster(cluster_of, scores_in), "cluster": cluster_of}


@dataclass(frozen=True, eq=False)
class Reconstruct(Rowwise):
    """`data` in the model's units. A feature that was set aside is NaN."""

    nearest: bool = False

    measures_noise = False
    wide_results = 1

    def _of(self, tile: Tile, rows: Rows) -> Arrays:
        cluster_of = rows.assigned(self.nearest)
        coordinates = rows.in_own_cluster(cluster_of, rows.coordinates)
        return {"data": _decoded(list(rows.clusters), coordinates, cluster_of, rows.scratch)}


def _decoded(clusters: list[Cluster], coordinates: Array, cluster_of: Array, scratch: Scratch) -> Array:
    if len(clusters) == 1:
        return clusters[0].decoder(coordinates, scratch, "rowwise.data")
    data = scratch.take("rowwise.data", (len(coordinates), clusters[0].density.width), clusters[0].real)
    for cluster in np.unique(cluster_of):
        members = cluster_of == cluster
        data[members] = clusters[cluster].decoder(coordinates[members], scratch, "rowwise.part")
    return data


@dataclass(frozen=True, eq=False)
class Decode(Reconstruct):
    """The tile holds scores. A mixture's clusters are its labels, or else its first column."""

    whiten: bool = False

    def __call__(self, tile: Tile, scratch: Scratch) -> Arrays:
        scores = tile.dense().values.astype(np.float64)
        if np.isinf(scores).any():
            raise NotFinite
        cluster_of = np.zeros(len(tile)) if tile.labels is None else tile.labels
        if scores.shape[1] > self.model.n_components:
            cluster_of, scores = scores[:, 0], scores[:, 1:]
        clusters = self.operators.clusters(DOUBLE)
        if (unknown := cluster_of[~np.isin(cluster_of, np.arange(len(clusters)))]).size:
            raise InputError(
                f"The scores name cluster {unknown[0]}, but the model's are 0 to {len(clusters) - 1}. "
                "Decode them with the model that made them."
            )
        cluster_of = cluster_of.astype(np.intp)
        coordinates = np.empty_like(scores)
        for cluster in np.unique(cluster_of):
            members = cluster_of == cluster
            coordinates[members] = clusters[cluster].coder.coordinates(scores[members], self.whiten)
        return {"data": _decoded(clusters, coordinates, cluster_of, scratch)}

    def precision(self, cells: np.dtype[Any]) -> Real:
        return DOUBLE


@dataclass(frozen=True, eq=False)
class Score(Rowwise):
    """Both over the observed cells. The error is the summed square of the row minus its reconstruction."""

    nearest: bool = False

    def _of(self, tile: Tile, rows: Rows) -> Arrays:
        errors = rows.in_own_cluster(rows.assigned(self.nearest), lambda cluster: rows.errors(cluster).of_data)
        return {"log_likelihood": rows.responsibilities()[1], "reconstruction_error": errors}


@dataclass(frozen=True, eq=False)
class Impute(Rowwise):
    """`data`: the prepared tile with its gaps filled; and perhaps `std`, which is zero for the other cells."""

    std: bool = False

    wide_results = 2

    def _has_other_gaps(self, tile: Tile) -> bool:
        if not len(self._fillable_others):
            return False
        return bool(np.isnan(Tile(tile.values[:, self._fillable_others]).dense().values).any())

    @cached_property
    def _fillable_others(self) -> Array:
        """The features that take no part, but have a mean."""
        return np.flatnonzero((self.model.gain == 0) & ~np.isnan(self.model.feature_mean))

    def _of(self, tile: Tile, rows: Rows) -> Arrays:
        values = tile.dense().values
        if not isinstance(rows, RowsWithGaps):
            return {"data": values, "std": np.where(np.isnan(values), values, 0)} if self.std else {"data": values}
        if len(rows.clusters) == 1:
            estimates = self._expected(rows, 0, slice(None), "rowwise.data")
            variances = self._variances(rows, 0, slice(None), "rowwise.std") if self.std else None
        else:
            estimates, variances = self._over_clusters(rows)
        deviations = None if variances is None else np.sqrt(variances, out=variances)
        keep_observed(values, estimates, deviations)
        return {"data": estimates} if deviations is None else {"data": estimates, "std": deviations}

    def _expected(self, rows: RowsWithGaps, cluster: int, members: Array | slice, buffer: str) -> Array:
        own = rows.clusters[cluster]
        return own.expectations(rows.latent(own.filler).means[members], rows.scratch, buffer)

    def _variances(self, rows: RowsWithGaps, cluster: int, members: Array | slice, buffer: str) -> Array:
        own = rows.clusters[cluster]
        latent = rows.latent(own.uncertain)
        return own.variances(latent.means[members], latent.covariances[:, members], rows.scratch, buffer)

    def _over_clusters(self, rows: RowsWithGaps) -> tuple[Array, Array | None]:
        """Each cell's mean, and its variance within and between the clusters that have any share in its row."""
        real = rows.clusters[0].real
        shares = rows.responsibilities()[0].astype(real)
        members_of = {cluster: np.flatnonzero(share > 1e-30) for cluster, share in enumerate(shares)}
        members_of = {cluster: members for cluster, members in members_of.items() if len(members)}
        means = np.zeros((len(rows.tile), self.model.n_features), real)
        for cluster, members in members_of.items():
            means[members] += shares[cluster, members, None] * self._expected(rows, cluster, members, "rowwise.part")
        if not self.std:
            return means, None
        variances = np.zeros_like(means)
        for cluster, members in members_of.items():
            spread = (self._expected(rows, cluster, members, "rowwise.part") - means[members]) ** 2
            spread += self._variances(rows, cluster, members, "rowwise.part")
            variances[members] += shares[cluster, members, None] * spread
        return means, variances


@dataclass(frozen=True, eq=False)
class Predict(Rowwise):
    """The posterior of each class, or of each cluster when there are no classes."""

    reject: float | None = None  # the least probability at which a label is given

    @cached_property
    def labels(self) -> Array:
        """Each class's label; with `reject`, then that of a rejected row: empty text, or a number below the others."""
        labels = np.arange(self.model.n_clusters) if self.model.classes is None else self.model.classes
        if self.reject is None:
            return labels
        if labels.dtype.kind not in "biuf":
            return np.append(labels.astype(str), "")
        labels = labels.astype(np.float64 if labels.dtype.kind == "f" else np.int64)
        return np.append(labels, -1 if -1 not in labels else labels.min() - 1)

    def _of(self, tile: Tile, rows: Rows) -> Arrays:
        classes = self.model.n_clusters if self.model.classes is None else len(self.model.classes)
        by_class = np.logaddexp.reduce(rows.log_joint.reshape(classes, -1, len(tile)), axis=1).T
        by_class -= by_class.max(axis=1, keepdims=True)
        log_probability = by_class - np.logaddexp.reduce(by_class, axis=1, keepdims=True)
        probability = np.exp(log_probability)
        rejected = probability.max(axis=1) < (self.reject or 0.0)
        return {
            "label": self.labels[np.where(rejected, classes, by_class.argmax(axis=1))],
            "probability": probability,
            "log_probability": log_probability,
            "rejected": rejected,
        }
