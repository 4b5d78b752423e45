"""The programs that emstream is measured against. Each imports only what it needs, since its start-up is timed.

python -m benchmarks.peers NAME DATA K MODEL
"""

import json
import math
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any, TypeAlias

import h5py
import numpy as np

from benchmarks import page_cache
from benchmarks.inputs.stores import DATASET, Array

Report: TypeAlias = dict[str, Any]

CLUSTERS = 10
SGEMM_SIDE = 2048
_DASK_ROWS = 4096
_BATCH_ROWS = 256
_PPCA_RS_WORK = 20_480  # rows x k x clusters: a few seconds an iteration


class _CountingArray:
    """An HDF5 array that counts its full reads."""

    def __init__(self, path: Path) -> None:
        self._array = h5py.File(path)[DATASET]
        self._cells_read: list[int] = []
        self.shape, self.dtype, self.ndim = self._array.shape, self._array.dtype, 2

    def __getitem__(self, index: Any) -> Array:
        block: Array = self._array[index]
        self._cells_read.append(block.size)
        return block

    @property
    def passes(self) -> float:
        return float(sum(self._cells_read) / math.prod(self.shape))


@dataclass(frozen=True)
class Job:
    path: Path
    k: int
    model: Path

    def save(self, values: Any, vectors: Any, passes: float) -> Report:
        with h5py.File(self.model, "w") as file:
            file["explained_variance"], file["components"] = values, vectors
        return {"passes": passes}


def scikit_learn(job: Job, solver: str, dtype: str | None = None) -> Report:
    from sklearn.decomposition import PCA

    array = h5py.File(job.path)[DATASET]
    data = array.astype(dtype)[...] if dtype else array[...].astype(np.result_type(array.dtype, "f4"), copy=False)
    pca = PCA(job.k, svd_solver=solver, copy=False, random_state=0).fit(data)
    return job.save(pca.explained_variance_, pca.components_, passes=1)


def scikit_learn_sparse(job: Job) -> Report:
    from scipy.sparse import csr_array
    from sklearn.decomposition import PCA

    group = h5py.File(job.path)["X"]  # quicker than importing anndata
    data = csr_array(tuple(group[name][...] for name in ("data", "indices", "indptr")), tuple(group.attrs["shape"]))
    pca = PCA(job.k, svd_solver="arpack", copy=False, random_state=0).fit(data)
    return job.save(pca.explained_variance_, pca.components_, passes=1)


def incremental_pca(job: Job) -> Report:
    from sklearn.decomposition import IncrementalPCA
    from sklearn.utils import gen_batches

    array, pca = _CountingArray(job.path), IncrementalPCA(job.k, copy=False)
    for batch in gen_batches(array.shape[0], _BATCH_ROWS, min_batch_size=job.k):
        pca.partial_fit(array[batch])
    return job.save(pca.explained_variance_, pca.components_, array.passes)


def on_dask_threads(job: Job, fit: Callable[[Any, int], tuple[Array, Array]]) -> Report:
    import dask.array as da
    import scipy.linalg  # noqa: F401  (loads its BLAS, so that the limit below covers it)
    from threadpoolctl import threadpool_limits

    array = _CountingArray(job.path)
    with threadpool_limits(1):  # Dask's own threads fill the cores
        values, vectors = fit(da.from_array(array, chunks=(_DASK_ROWS, -1), name=False), job.k)
    return job.save(values, vectors, array.passes)


def dask_ml_pca(data: Any, k: int) -> tuple[Array, Array]:
    from dask_ml.decomposition import PCA  # type: ignore[import-untyped]

    pca = PCA(k, random_state=0).fit(data)
    return pca.explained_variance_, pca.components_


def svd_compressed(data: Any, k: int) -> tuple[Array, Array]:
    import dask.array as da

    centred = data - data.mean(axis=0, dtype=np.float64).compute().astype(data.dtype)
    _, singular, vectors = da.linalg.svd_compressed(centred, k, iterator="QR", n_power_iter=6, seed=0, compute=True)
    singular, vectors = da.compute(singular, vectors)
    return singular**2 / (len(data) - 1), vectors


def svd_lowrank(job: Job) -> Report:
    """PyTorch is no dependency, so this runs only where it happens to be installed."""
    torch = import_module("torch")
    data = torch.from_numpy(h5py.File(job.path)[DATASET][...])
    data -= data.mean(dim=0)
    torch.manual_seed(0)
    _, singular, vectors = torch.svd_lowrank(data, q=32, niter=4)
    return job.save(singular[: job.k].numpy() ** 2 / (len(data) - 1), vectors.T[: job.k].numpy(), passes=1)


def ppca_rs(job: Job, clusters: int = 1) -> Report:
    """Times two EM iterations on rows spread over the file. Their cost per row does not depend on how many."""
    ppca = import_module("ppca_rs")  # its type stubs are out of date
    array = h5py.File(job.path)[DATASET]
    rows = _PPCA_RS_WORK // (job.k * clusters)
    data = ppca.Dataset(array[:: math.ceil(len(array) / rows)].astype(np.float64))
    model = ppca.PPCAMix.init(clusters, job.k, data) if clusters > 1 else ppca.PPCAModel.init(job.k, data)
    seconds = []
    for _ in range(2):
        started = time.perf_counter()
        model = model.iterate(data)
        seconds.append(time.perf_counter() - started)
    return {"n_samples": len(data), "passes": len(seconds), "pass_seconds": [min(seconds)]}


def h5py_read(job: Job) -> Report:
    return _one_pass(lambda: h5py.File(job.path)[DATASET][...])


def zarr_read(job: Job) -> Report:
    import zarr

    return _one_pass(lambda: zarr.open_array(job.path, mode="r")[...])


def cold_read(job: Job) -> Report:
    page_cache.drop(job.path)
    return _one_pass(lambda: page_cache.read_through(job.path))


def sgemm(job: Job) -> Report:
    """The quickest of several square float32 products."""
    square, product = np.ones((2, SGEMM_SIDE, SGEMM_SIDE), np.float32)
    other = square.copy()
    return {"pass_seconds": [min(_seconds(lambda: np.matmul(square, other, out=product)) for _ in range(6))]}


def _one_pass(read: Callable[[], object]) -> Report:
    return {"passes": 1, "pass_seconds": [_seconds(read)]}


def _seconds(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


PEERS: dict[str, Callable[[Job], Report]] = {
    "scikit-learn arpack": partial(scikit_learn, solver="arpack"),
    "scikit-learn randomized": partial(scikit_learn, solver="randomized"),
    "scikit-learn full": partial(scikit_learn, solver="full"),
    "scikit-learn covariance_eigh": partial(scikit_learn, solver="covariance_eigh"),
    "scikit-learn covariance_eigh in float64": partial(scikit_learn, solver="covariance_eigh", dtype="f8"),
    "scikit-learn sparse arpack": scikit_learn_sparse,
    "IncrementalPCA": incremental_pca,
    "dask-ml PCA": partial(on_dask_threads, fit=dask_ml_pca),
    "dask svd_compressed": partial(on_dask_threads, fit=svd_compressed),
    "torch.svd_lowrank": svd_lowrank,
    "ppca-rs": ppca_rs,
    "ppca-rs mixture": partial(ppca_rs, clusters=CLUSTERS),
}

# These fit nothing: they show what the machine and the libraries' readers can do.
YARDSTICKS: dict[str, Callable[[Job], Report]] = {
    "h5py read": h5py_read,
    "zarr read": zarr_read,
    "sequential read": cold_read,
    "sgemm": sgemm,
}

if __name__ == "__main__":
    name, path, k, model = sys.argv[1:]
    print(json.dumps((PEERS | YARDSTICKS)[name](Job(Path(path), int(k), Path(model)))))
