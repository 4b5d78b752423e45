"""A Dask array, computed one box at a time."""

import math
import sys
from typing import Any

import numpy as np

from emstream.arrays import Array, Scratch, is_sparse
from emstream.errors import InputError
from emstream.sources.dense import DenseSource
from emstream.sources.grid import Grid, describe_chunks, digest
from emstream.sources.in_memory import require_numbers
from emstream.sources.layout import Box
from emstream.sources.source import FAST_CODEC


class DaskGrid(Grid):
    read_cost = FAST_CODEC

    def __init__(self, array: Any) -> None:
        if math.isnan(array.size):
            raise InputError("The Dask array's chunk sizes are unknown. Call its compute_chunk_sizes() first.")
        require_numbers(array.shape, array.dtype)
        self.array, self.shape = array, tuple(int(size) for size in array.shape)
        may_be_masked = isinstance(array._meta, np.ma.MaskedArray) and array.dtype.kind in "biu"
        self.dtype = np.result_type(array.dtype, np.float32) if may_be_masked else array.dtype
        self.chunks = tuple(int(size) for size in array.chunksize)
        self.description = f"Dask, {describe_chunks(self.chunks)}"
        self._on_cluster = bool(_futures(array))

    def read(self, box: Box, scratch: Scratch, slot: str) -> Array:
        part = self.array[box]
        cells = self._gather(part) if self._on_cluster else part.compute(scheduler="synchronous")
        if is_sparse(cells):
            cells = cells.todense()
        if np.ma.is_masked(cells):
            cells = cells.astype(self.dtype).filled(np.nan)
        return np.asarray(cells, self.dtype)

    def read_bytes(self, cells: int) -> int:
        return 2 * (cells + 2 * math.prod(self.chunks or ())) * self.dtype.itemsize

    def fingerprint(self) -> str:
        return digest(self.array.name, self.shape)  # Dask derives the name from how the array is made

    def _gather(self, part: Any) -> Any:
        from distributed import get_worker, worker_client

        try:
            get_worker()
        except ValueError:
            return part.compute(scheduler=_futures(self.array)[0].client)
        with worker_client() as client:  # gives up this task's thread, which computing the part may need
            return part.compute(scheduler=client)


class DaskSource(DenseSource):
    grid: DaskGrid

    @property
    def dask_array(self) -> Any:
        """With the axes of `layout`."""
        return self.grid.array


def _futures(array: Any) -> list[Any]:
    distributed = sys.modules.get("distributed")
    return list(distributed.futures_of(array)) if distributed else []
