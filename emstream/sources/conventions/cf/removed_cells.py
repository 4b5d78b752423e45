"""Counting the cells that a valid range turns into gaps, so that none goes without a word."""

import math
from collections.abc import Iterator

import numpy as np

from emstream.arrays import Scratch
from emstream.options import named
from emstream.sources.conventions.cf.decoding import DecodedGrid
from emstream.sources.conventions.cf.valid_range import Bounds
from emstream.sources.decoding.chunked import chunk_counts
from emstream.sources.grid import Grid
from emstream.sources.layout import Box
from emstream.sources.read_costs import UNCOMPRESSED

_COUNTING_SECONDS = 0.4  # by the constant read costs: about 160 MiB of gzip, or 40 MiB from a URL
_TILE_BYTES = 2**21
_LARGEST_TILE_BYTES = 2**25


def range_notices(grid: DecodedGrid, title: str, share: float, memory: int | None) -> list[str]:
    """The count is exact unless the array is slow to read; then tiles from all over it give an estimate.

    `share` is this array's part of the effort, when it is one of many. `memory` is the process's cap.
    """
    decoding = grid.decoding
    cells = math.prod(grid.shape)
    if decoding.bounds == Bounds() or not cells:
        return []
    affordable = share * _COUNTING_SECONDS / max(grid.read_cost, 4 * UNCOMPRESSED) * 2**30
    largest = _LARGEST_TILE_BYTES if memory is None else min(_LARGEST_TILE_BYTES, max(_TILE_BYTES, memory // 32))
    seen = removed = 0
    scratch = Scratch()
    for box in _spread_tiles(grid.stored, affordable, largest):
        stored = grid.stored.read(box, scratch, "cells").view(decoding.cells.seen_as)
        for gaps in decoding.outside(stored, np.empty(stored.shape, bool)):
            removed += int(np.count_nonzero(~np.isin(stored[gaps], decoding.marks)))
        seen += stored.size
    where = f"outside its {decoding.valid}"
    remedy = f"{named('valid_range', False)} keeps them."
    if seen == cells:
        return [f"{removed:,} of the {cells:,} cells of {title} lie {where} and are gaps. {remedy}"] if removed else []
    counted = f"{removed:,} of the {seen:,} in a sample did" if seen else "it is too large to count them first"
    return [f"Any cells of {title} that lie {where} are gaps: {counted}. {remedy}"]


def _spread_tiles(grid: Grid, total_bytes: float, largest: int) -> Iterator[Box]:
    """Evenly spaced boxes of whole chunks, of at most so many bytes in all. None if a chunk is over `largest`."""
    tile = [min(side, size) for side, size in zip(grid.chunks or (1,) * len(grid.shape), grid.shape, strict=True)]
    for axis in reversed(range(len(tile))):
        repeats = max(1, int(min(_TILE_BYTES, total_bytes)) // (math.prod(tile) * grid.dtype.itemsize))
        tile[axis] = min(grid.shape[axis], tile[axis] * repeats)
    tile_bytes = math.prod(tile) * grid.dtype.itemsize
    if tile_bytes > largest:
        return
    counts = chunk_counts(grid.shape, tile)
    taken = math.prod(counts)
    if math.prod(grid.shape) * grid.dtype.itemsize > total_bytes:
        taken = min(taken, int(total_bytes // tile_bytes))
    for number in range(taken):
        place = map(int, np.unravel_index(number * math.prod(counts) // taken, counts))
        sides = zip(place, tile, grid.shape, strict=True)
        yield tuple(slice(index * step, min(size, (index + 1) * step)) for index, step, size in sides)
