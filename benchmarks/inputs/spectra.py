"""Leading eigenpairs of a covariance: the float64 references, and a fit's distance from them."""

from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np
from scipy import linalg
from scipy.sparse.linalg import LinearOperator, eigsh

from benchmarks.inputs.stores import DATASET, Array, Blocks

_BLOCK_CELLS = 2**24


@dataclass(frozen=True)
class Spectrum:
    values: Array  # (k,), falling, divisor n - 1
    vectors: Array  # (k, p)

    @classmethod
    def load(cls, path: Path) -> "Spectrum":
        """Reads emstream's model files too."""
        with h5py.File(path) as file:
            return cls(file["explained_variance"][...], file["components"][...])

    def save(self, path: Path) -> None:
        with h5py.File(path, "w") as file:
            file["explained_variance"], file["components"] = self.values, self.vectors

    def errors(self, fitted: "Spectrum") -> tuple[float, float]:
        """The largest relative error of the fit's eigenvalues, and the sine of the largest principal angle."""
        k = len(fitted.values)
        angles = linalg.subspace_angles(self.vectors[:k].T, fitted.vectors.T.astype(np.float64))
        return float(np.abs(fitted.values / self.values[:k] - 1).max()), float(np.sin(angles.max()))


def dense_spectrum(path: Path, k: int) -> Spectrum:
    """LAPACK on the covariance, or on the data itself when there are fewer samples than features."""
    with h5py.File(path) as file:
        data = file[DATASET]
        n, p = data.shape
        mean = sum(block.sum(axis=0) for block in _float64_blocks(data)) / n
        if n < p:
            vectors, singular, _ = linalg.svd((data[...] - mean).T, full_matrices=False, overwrite_a=True)
            return Spectrum(singular[:k] ** 2 / (n - 1), vectors.T[:k])
        scatter = np.zeros((p, p))
        for block in _float64_blocks(data):
            block -= mean
            scatter += block.T @ block
    values, vectors = linalg.eigh(scatter / (n - 1), subset_by_index=(max(p - k, 0), p - 1))
    return Spectrum(values[::-1], vectors.T[::-1])


def sparse_spectrum(path: Path, k: int) -> Spectrum:
    """Lanczos to a residual of 1e-10, on a covariance that is too large to form."""
    import anndata  # type: ignore[import-untyped]

    data = anndata.read_h5ad(path).X.astype(np.float64)
    n, p = data.shape
    mean = data.T @ np.full(n, 1 / n)

    def covariance_times(vector: Array) -> Array:
        return np.asarray(data.T @ (data @ vector - mean @ vector) / (n - 1))

    values, vectors = eigsh(LinearOperator((p, p), covariance_times, dtype=np.float64), k, tol=1e-10, v0=np.ones(p))
    return Spectrum(values[::-1], vectors.T[::-1])


def _float64_blocks(data: h5py.Dataset) -> Blocks:
    step = max(_BLOCK_CELLS // data.shape[1], 1)
    for start in range(0, len(data), step):
        yield data[start : start + step].astype(np.float64)
