"""Writers that turn blocks of rows into a file. HDF5 files hold one array, named by DATASET."""

from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import Any, TypeAlias

import h5py
import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Blocks: TypeAlias = Iterator[Array]

DATASET = "data"


def contiguous_hdf5(path: Path, rows: int, blocks: Blocks) -> None:
    first = next(blocks)
    with h5py.File(path, "w") as file:
        array = file.create_dataset(DATASET, (rows, first.shape[1]), first.dtype)
        start = 0
        for block in chain([first], blocks):
            array[start : start + len(block)] = block
            start += len(block)


def gzip_hdf5(path: Path, rows: int, blocks: Blocks) -> None:
    data = np.concatenate(list(blocks))
    with h5py.File(path, "w") as file:
        file.create_dataset(DATASET, data=data, chunks=(min(256, rows), data.shape[1]), compression="gzip")


def zstd_zarr(path: Path, rows: int, blocks: Blocks) -> None:
    import zarr
    from zarr.codecs import ZstdCodec

    data = np.concatenate(list(blocks))
    zarr.create_array(path, data=data, chunks=(min(1024, rows), data.shape[1]), compressors=ZstdCodec())


def csr_h5ad(path: Path, rows: int, blocks: Blocks) -> None:
    import anndata  # type: ignore[import-untyped]
    from scipy import sparse

    anndata.AnnData(sparse.vstack([sparse.csr_matrix(block) for block in blocks])).write_h5ad(path)
