"""Kernels that apply a model: each gives named arrays with one entry for each row of a tile."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from emstream.arrays import Array, Scratch, is_sparse
from emstream.engine.blocks import split_evenly
from emstream.engine.dataset import NotFinite, Tile
from emstream.errors import InputError
from emstream.models.centring import centre
from emstream.models.coder import Coder
from emstream.models.density import Density
from emstream.models.gaussians import Gaussians
from emstream.models.linalg import row_norms
from emstream.models.model import Model
from emstream.models.moments import widen
from emstream.models.posterior import Inference, Posterior, Scaled

Arrays: TypeAlias = dict[str, Array]


@dataclass(frozen=True, eq=False)
class Rowwise(ABC):
    model: Model
    rows_with_gaps: int = 64  # at a time, since each has a posterior covariance of its own
    gap_refusal: str | None = None  # set when there is no memory for that

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    def __call__(self, tile: Tile, scratch: Scratch) -> Arrays:
        live = tile.columns(self.density.columns, scratch, "live")
        if not _has_gaps(live):
            return self._of_complete(tile, live, scratch)
        if self.gap_refusal:
            raise InputError(self.gap_refusal)
        parts = [self._of(tile[rows], live[rows], scratch) for rows in split_evenly(len(tile), self.rows_with_gaps)]
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    @abstractmethod
    def _of(self, tile: Tile, live: Tile, scratch: Scratch) -> Arrays:
        """`live` is the tile's features that take part."""

    def _of_complete(self, tile: Tile, live: Tile, scratch: Scratch) -> Arrays:
        return self._of(tile, live, scratch)

    @cached_property
    def density(self) -> Density:
        return Density.of(self.model).well_conditioned(self.model)

    @cached_property
    def _filler(self) -> Inference:
        """What completes a row: the posterior, or the nearest point of the subspace for a least-squares fit."""
        density = self.density
        if self.model.missing != "least-squares":
            return density.inference
        axes = Gaussians.single(self.model.components[0][:, density.live], 1.0)
        return Inference(axes, density.origin, density.gain, least_squares=True)

    def _filling(self, rows: Scaled, posterior: Posterior) -> Posterior:
        return self._filler.posterior(rows) if self._filler.least_squares else posterior


def _has_gaps(tile: Tile) -> bool:
    cells = tile.values.data if is_sparse(tile.values) else tile.values
    if cells.dtype.kind != "f" or np.isfinite(cells).all():
        return False
    if np.isinf(cells).any():
        raise NotFinite
    return True


@dataclass(frozen=True, eq=False)
class Encode(Rowwise):
    """`scores` in the most probable `cluster`, or in the `nearest`: the one that reconstructs the row best."""

    whiten: bool = False
    nearest: bool = False

    @cached_property
    def coder(self) -> Coder:
        return Coder.of(self.model, self.whiten)

    @cached_property
    def _projector(self) -> Array:
        projector: Array = self.coder.encoder[0] * self.density.gain
        return projector

    def _of_complete(self, tile: Tile, live: Tile, scratch: Scratch) -> Arrays:
        if self.model.n_clusters > 1:
            return self._of(tile, live, scratch)
        scores = centre(live, self.density.origin, scratch).times(self._projector)
        if not np.isfinite(scores).all():
            raise NotFinite
        return self._finished(scores, np.zeros(len(tile), np.intp))

    def _of(self, tile: Tile, live: Tile, scratch: Scratch) -> Arrays:
        return self._finished(*self._encoded(*self.density.condition(live, scratch)))

    def _finished(self, scores: Array, cluster_of: Array) -> Arrays:
        return {"scores": scores, "cluster": cluster_of}

    def _encoded(self, rows: Scaled, posterior: Posterior) -> tuple[Array, Array]:
        latent, merits = self._filling(rows, posterior).means, posterior.log_joint
        if self.nearest:
            merits = -np.array([self._misfit(rows, latent, cluster) for cluster in range(len(merits))])
        cluster_of = merits.argmax(axis=0)
        scores = np.empty((len(cluster_of), self.model.n_components))
        for cluster in np.unique(cluster_of):
            members = np.flatnonzero(cluster_of == cluster)
            scores[members] = self._completed(rows, latent, cluster, members) @ self.coder.encoder[cluster].T
        return scores, cluster_of

    def _completed(self, rows: Scaled, latent: Array, cluster: int, members: Array | slice) -> Array:
        """Centred on a cluster, and with its expectations in the gaps."""
        gaussians = self._filler.gaussians
        centred: Array = rows.cells[members] - gaussians.mean[cluster]
        if rows.mask is None:
            return centred
        return np.where(rows.mask[members], centred, latent[cluster, members] @ gaussians.loadings[cluster])

    def _misfit(self, rows: Scaled, latent: Array, cluster: int) -> Array:
        errors = self._completed(rows, latent, cluster, slice(None))
        errors -= (errors @ self.coder.encoder[cluster].T) @ self.coder.decoder[cluster]
        return row_norms(errors if rows.mask is None else errors * rows.mask)

    @cached_property
    def _decoder(self) -> Array:
        return widen(self.coder.decoder / self.density.gain, self.density.live, self.density.width)

    def decoded(self, scores: Array, cluster_of: Array) -> Array:
        """Rows in the data's units. A feature that was set aside is NaN."""
        if self.model.n_clusters == 1:
            rows: Array = scores @ self._decoder[0]
            rows += self.model.mean[0]
            return rows
        rows = self.model.mean[cluster_of]
        for cluster in np.unique(cluster_of):
            members = cluster_of == cluster
            rows[members] += scores[members] @ self._decoder[cluster]
        return rows


@dataclass(frozen=True, eq=False)
class Reconstruct(Encode):
    def _finished(self, scores: Array, cluster_of: Array) -> Arrays:
        return {"data": self.decoded(scores, cluster_of)}


@dataclass(frozen=True, eq=False)
class Decode(Encode):
    """The tile holds scores. A mixture's clusters are its labels, or else its first column."""

    def __call__(self, tile: Tile, scratch: Scratch) -> Arrays:
        scores, clusters = tile.dense().values.astype(np.float64), self.model.n_clusters
        if np.isinf(scores).any():
            raise NotFinite
        cluster_of = np.zeros(len(tile)) if tile.labels is None else tile.labels
        if scores.shape[1] > self.model.n_components:
            cluster_of, scores = scores[:, 0], scores[:, 1:]
        if (unknown := cluster_of[~np.isin(cluster_of, np.arange(clusters))]).size:
            raise InputError(
                f"The scores name cluster {unknown[0]}, but the model's are 0 to {clusters - 1}. "
                "Decode them with the model that made them."
            )
        return {"data": self.decoded(scores, cluster_of.astype(np.intp))}


@dataclass(frozen=True, eq=False)
class Score(Encode):
    """Both over the observed cells. The error is the summed square of the row minus its reconstruction."""

    def _of_complete(self, tile: Tile, live: Tile, scratch: Scratch) -> Arrays:
        return self._of(tile, live, scratch)

    def _of(self, tile: Tile, live: Tile, scratch: Scratch) -> Arrays:
        live = live.dense()
        rows, posterior = self.density.condition(live, scratch)
        errors = Tile(self.decoded(*self._encoded(rows, posterior))).columns(self.density.columns, scratch, "errors")
        differences = np.subtract(errors.values, live.values, out=errors.values)
        if rows.mask is not None:
            np.nan_to_num(differences, copy=False)
        return {
            "log_likelihood": posterior.responsibilities()[1],
            "reconstruction_error": np.einsum("ij,ij->i", differences, differences),
        }


@dataclass(frozen=True, eq=False)
class Impute(Rowwise):
    """`data`: the prepared tile with its gaps filled."""

    std: bool = False

    def _of_complete(self, tile: Tile, live: Tile, scratch: Scratch) -> Arrays:
        return self._merged(tile, self.density.origin, np.zeros(len(self.density.live)))

    def _of(self, tile: Tile, live: Tile, scratch: Scratch) -> Arrays:
        density = self.density
        rows, posterior = density.condition(live, scratch)
        mean, variance = density.predictive(posterior, self.std)
        if self._filler.least_squares:
            mean = self._filling(rows, posterior).means[0] @ self._filler.gaussians.loadings[0]
        return self._merged(tile, density.origin + mean / density.gain, np.sqrt(variance) / density.gain)

    def _merged(self, tile: Tile, mean: Array, deviation: Array) -> Arrays:
        """A feature without weight is filled with its own mean."""
        model, live, values = self.model, self.density.live, tile.dense().values
        gaps = np.isnan(values)
        arrays = {"data": np.where(gaps, _placed(mean, live, model.feature_mean), values)}
        if self.std:
            arrays["std"] = np.where(gaps, _placed(deviation, live, np.sqrt(model.feature_variance)), 0.0)
        return arrays


def _placed(values: Array, live: Array, others: Array) -> Array:
    if len(live) == len(others):
        return values
    wide = np.tile(others, (*values.shape[:-1], 1))
    wide[..., live] = values
    return wide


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

    def _of(self, tile: Tile, live: Tile, scratch: Scratch) -> Arrays:
        log_joint = self.density.condition(live, scratch)[1].log_joint
        classes = len(self.labels) - (self.reject is not None)
        by_class = np.logaddexp.reduce(log_joint.reshape(classes, -1, len(tile)), axis=1).T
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
