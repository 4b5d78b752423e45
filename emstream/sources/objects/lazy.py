"""A Dask array, computed one chunk at a time."""

import bisect
import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from emstream.arrays import Array, Scratch, is_sparse
from emstream.errors import InputError
from emstream.sources.decoding.handle import Handle
from emstream.sources.dense import DenseSource
from emstream.sources.grid import Grid, box_shape, describe_chunks, digest
from emstream.sources.layout import Box
from emstream.sources.objects.checks import require_numbers
from emstream.sources.read_costs import FAST_CODEC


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
        self._name = array.name  # Dask derives it from how the array is made
        self._edges = [[0, *itertools.accumulate(map(int, sizes))] for sizes in array.chunks]
        self._graph: Handle[Any] = Handle()
        if any("p2p" in type(layer).__name__.lower() for layer in array.dask.layers.values()):
            self.array = array.persist()  # only a cluster can run Dask's peer-to-peer rechunking

    def read(self, box: Box, scratch: Scratch, slot: str) -> Array:
        pieces = [tuple(zip(*sides, strict=True)) for sides in itertools.product(*map(_overlaps, self._edges, box))]
        if len(pieces) == 1:
            return np.asarray(self._chunk(pieces[0][0])[pieces[0][1]])
        cells = scratch.take(slot, box_shape(box), self.dtype)
        for index, inside, place in pieces:
            cells[place] = self._chunk(index)[inside]
        return cells

    def read_bytes(self, cells: int) -> int:
        return (cells + 2 * math.prod(self.chunks or ())) * self.dtype.itemsize

    def fingerprint(self) -> str:
        return digest(self._name, self.shape)

    def _chunk(self, index: tuple[int, ...]) -> Array:
        from emstream.sources.objects.lazy_graph import ChunkGraph

        cells = self._graph.get(lambda: ChunkGraph(self.array)).chunk(index)
        if is_sparse(cells) and hasattr(cells, "todense"):
            cells = cells.todense()
        if np.ma.is_masked(cells):
            cells = cells.astype(self.dtype).filled(np.nan)
        promised = tuple(edges[at + 1] - edges[at] for edges, at in zip(self._edges, index, strict=True))
        if np.shape(cells) != promised or not np.can_cast(cells.dtype, self.dtype, "same_kind"):
            raise InputError(
                f"Chunk {index} of the Dask array holds {cells.dtype} of shape {np.shape(cells)}, but the array says "
                f"{self.dtype} of shape {promised}. Correct the `chunks` or `dtype` given where the array was made."
            )
        return np.asarray(cells, self.dtype)


class DaskSource(DenseSource):
    grid: DaskGrid

    @property
    def dask_array(self) -> Any:
        """With the axes of `layout`."""
        return self.grid.array


def _overlaps(edges: list[int], side: slice) -> Iterator[tuple[int, slice, slice]]:
    """Each chunk that has cells in the side: its number, those cells within it, and their place in the side."""
    for number in range(bisect.bisect_right(edges, side.start) - 1, bisect.bisect_left(edges, side.stop)):
        first = edges[number]
        start, stop = max(first, side.start), min(edges[number + 1], side.stop)
        if start < stop:
            yield number, slice(start - first, stop - first), slice(start - side.start, stop - side.start)
