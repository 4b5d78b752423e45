"""Local PCA with each row given to the plane that reconstructs it best, and VQPCA, which fits planes by that rule."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from benchmarks.inputs.stores import Array
from emstream import DensityClassifier, MixturePPCA

_MOST_ROUNDS = 1000  # the error never rises, but ties can make rows swap for ever


@dataclass(frozen=True, eq=False)
class Planes:
    means: Array  # (M, p)
    axes: Array  # (M, q, p), orthonormal or zero

    @classmethod
    def of(cls, mixture: MixturePPCA | DensityClassifier) -> "Planes":
        return cls(mixture.means_, mixture.components_)

    def errors(self, rows: Array) -> Array:
        """(M, n) squared distances."""
        centred = rows - self.means[:, None]
        return np.asarray((centred**2).sum(axis=2) - ((centred @ self.axes.mT) ** 2).sum(axis=2))

    def nearest(self, rows: Array) -> Array:
        return np.asarray(self.errors(rows).argmin(axis=0))

    def error(self, rows: Array) -> float:
        return float(self.errors(rows).min(axis=0).mean())

    def transform(self, rows: Array) -> Array:
        """(n, 1 + q): the cluster, then the coordinates, as from emstream's mixtures."""
        cluster = self.nearest(rows)
        return np.column_stack([cluster, np.einsum("nqp,np->nq", self.axes[cluster], rows - self.means[cluster])])

    def inverse_transform(self, codes: Array) -> Array:
        cluster = codes[:, 0].astype(int)
        return np.asarray(self.means[cluster] + np.einsum("nq,nqp->np", codes[:, 1:], self.axes[cluster]))


def vqpca(rows: Array, clusters: int, q: int, seed: int) -> Planes:
    """Kambhatla and Leen's algorithm as Tipping and Bishop list it (section 5.2). An empty cluster is dropped."""
    centres = np.random.default_rng(seed).choice(rows, clusters, replace=False)
    members = cdist(rows, centres).argmin(axis=1)
    for _ in range(_MOST_ROUNDS):
        present, members = np.unique(members, return_inverse=True)
        groups = [rows[members == cluster] for cluster in range(len(present))]
        planes = Planes(np.array([group.mean(axis=0) for group in groups]), np.array([_axes(g, q) for g in groups]))
        before, members = members, planes.nearest(rows)
        if np.array_equal(members, before):
            break
    return planes


def _axes(rows: Array, q: int) -> Array:
    """m rows span only m - 1 directions; the other axes are zero."""
    axes = np.linalg.svd(rows - rows.mean(axis=0), full_matrices=False).Vh[: min(q, len(rows) - 1)]
    return np.pad(axes, ((0, q - len(axes)), (0, 0)))
