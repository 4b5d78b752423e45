"""How a tile's rows lie to each cluster. A row with gaps is completed by its conditional mean, and coded as that.

Distances are sums of squared residuals, and never a difference of norms, so nothing in them cancels.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from emstream.arrays import Array, Scratch
from emstream.engine.dataset import Tile
from emstream.models.rowwise.conditioning import Conditioner, Latent
from emstream.models.rowwise.operators import Cluster
from emstream.models.rowwise.products import finite, keep_observed


class Errors(NamedTuple):
    """Each row's summed squared difference from its reconstruction, over its observed cells."""

    of_noise: Array  # in units of each feature's noise
    of_data: Array
    of_scaled: Array  # in those of z


class Deviance(NamedTuple):
    """The two parts of -2 log density."""

    distance: Array  # Mahalanobis's, squared
    constant: Array | float


class Rows:
    """Complete rows of the live features. Clusters are given by number, and nothing is computed twice."""

    def __init__(self, clusters: Sequence[Cluster], tile: Tile, scratch: Scratch, first: Array | None = None) -> None:
        """`first` are the coordinates in the first cluster, if they are known."""
        self.clusters = clusters
        self.tile = tile
        self.scratch = scratch
        self._coordinates = {} if first is None else {0: first}
        self._errors: dict[int, Errors] = {}

    def completed(self, cluster: int) -> Tile:
        return self.tile

    def coordinates(self, cluster: int) -> Array:
        if cluster not in self._coordinates:
            self._coordinates[cluster] = self.clusters[cluster].projector(self.completed(cluster), self.scratch).values
        return self._coordinates[cluster]

    def errors(self, cluster: int) -> Errors:
        if cluster not in self._errors:
            sums = self.clusters[cluster].residuals(self._dense, self.coordinates(cluster), self.scratch)
            self._errors[cluster] = Errors(*sums)
        return self._errors[cluster]

    @cached_property
    def deviances(self) -> list[Deviance]:
        return [self._deviance(cluster) for cluster in range(len(self.clusters))]

    @property
    def cells(self) -> Array:
        """How many each row has observed."""
        return np.full(len(self.tile), self.tile.values.shape[1])

    @cached_property
    def log_joint(self) -> Array:
        """(M, rows): log weight + log density."""
        deviances = finite(np.array([each.distance + each.constant for each in self.deviances]))
        with np.errstate(divide="ignore"):
            log_joint: Array = np.log(self.clusters[0].model.weights)[:, None] - deviances / 2
        return log_joint

    def responsibilities(self) -> tuple[Array, Array]:
        """(M, rows), and each row's log-likelihood."""
        best = self.log_joint.max(axis=0)
        shares = np.exp(self.log_joint - best)
        total = shares.sum(axis=0)
        return shares / total, best + np.log(total)

    def assigned(self, nearest: bool = False) -> Array:
        """Each row's most probable cluster, or the `nearest`: the one that reconstructs it best."""
        if len(self.clusters) == 1:
            return np.zeros(len(self.tile), np.intp)
        if nearest:
            return np.asarray(np.argmin([self.errors(each).of_scaled for each in range(len(self.clusters))], axis=0))
        return np.asarray(self.log_joint.argmax(axis=0))

    def in_own_cluster(self, cluster_of: Array, values_in: Callable[[int], Array]) -> Array:
        """Each row's entry of what a function gives for its cluster."""
        if len(self.clusters) == 1:
            return values_in(0)
        first, *others = np.unique(cluster_of).tolist()
        chosen = values_in(first).copy()
        for cluster in others:
            members = cluster_of == cluster
            chosen[members] = values_in(cluster)[members]
        return chosen

    @cached_property
    def _dense(self) -> Tile:
        return self.tile.dense()

    def _deviance(self, cluster: int) -> Deviance:
        spread = self.clusters[cluster].spread
        whitened = self.coordinates(cluster) @ spread.whitening
        return Deviance(np.vecdot(whitened, whitened) + self.errors(cluster).of_noise, spread.constant)


class RowsWithGaps(Rows):
    def __init__(self, clusters: Sequence[Cluster], tile: Tile, scratch: Scratch) -> None:
        super().__init__(clusters, tile.dense(), scratch)
        self._latent: dict[Conditioner, Latent] = {}

    def latent(self, conditioner: Conditioner) -> Latent:
        if conditioner not in self._latent:
            self._latent[conditioner] = conditioner(self.tile, self.scratch)
        return self._latent[conditioner]

    def completed(self, cluster: int) -> Tile:
        """In the scratch."""
        own = self.clusters[cluster]
        values = own.live_expectations(self.latent(own.filler).means, self.scratch, "rowwise.completed")
        keep_observed(self.tile.values, values)
        return Tile(values)

    @property
    def cells(self) -> Array:
        return self.latent(self.clusters[0].certain).cells

    def _deviance(self, cluster: int) -> Deviance:
        """|z - W x|^2 / psi + |x|^2 at the posterior mean."""
        own = self.clusters[cluster]
        latent = self.latent(own.certain)
        (errors,) = own.latent_residuals(self.tile, latent.means, self.scratch)
        return Deviance(errors + np.vecdot(latent.means, latent.means), latent.constant)
