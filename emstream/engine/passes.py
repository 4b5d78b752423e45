"""The two things a solver can ask for, a pass or a look at a sample, and the jobs that an executor runs for them."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from emstream.arrays import Array, Scratch
from emstream.engine.blocks import Blocks, split, split_evenly
from emstream.engine.dataset import Dataset, NotFinite, Tile
from emstream.engine.memory import Footprint
from emstream.engine.sampling import gather
from emstream.engine.statistics import Several, accumulate
from emstream.errors import InputError

# A pure function of a tile. What it returns may live in the scratch, so callers fold or copy it at once.
Kernel: TypeAlias = Callable[[Tile, Scratch], Any]


@dataclass(frozen=True)
class Pass:
    """Map a kernel over the data and merge what it returns."""

    kernel: Kernel
    footprint: Footprint  # reading aside
    tile: int  # rows at a time, or columns
    by_columns: bool = False  # then a tile is all rows of some columns, and the kernel has an `at(columns)` method
    batch: tuple[int, int] = (0, 1)  # (i, m): only every m-th block, from the i-th

    def blocks(self, dataset: Dataset) -> Blocks:
        (n, p), storage = dataset.shape, dataset.source.storage
        if self.by_columns:
            chunk = storage.column_chunk if storage.column_chunk <= 4 * self.tile else 1
            blocks = Blocks.aligned(p, chunk, self.tile, 8 * n, self.footprint.result)
        else:
            result = self.footprint.result // self.batch[1]
            blocks = Blocks.aligned(n, storage.row_chunk, self.tile, dataset.row_bytes, result)
        return blocks.part(slice(self.batch[0], None, self.batch[1]))

    def full_footprint(self, dataset: Dataset) -> Footprint:
        slab = self.blocks(dataset).slab
        if not self.by_columns:
            return self.footprint + Footprint(worker=dataset.read_bytes(slab))
        (n, p), kept = dataset.source.shape, dataset.kept
        width = slab if kept is None else int(np.diff(kept[::slab], append=p).max())
        return self.footprint + Footprint(worker=dataset.source.read_bytes(n, width) + 16 * n * width)


@dataclass(frozen=True)
class OnSample:
    """Call a function on a sample of the rows, held in memory."""

    function: Callable[[Tile], Any]
    footprint: Footprint  # reading aside
    rows: int
    seed: int
    label: int | None = None


@dataclass(frozen=True)
class Restricted:
    """A kernel that sees only the rows of one class, only some columns, or both."""

    kernel: Kernel
    label: int | None = None
    columns: Array | None = None

    def __call__(self, tile: Tile, scratch: Scratch) -> Any:
        if self.label is not None and tile.labels is not None:
            tile = tile[np.flatnonzero(tile.labels == self.label)]
        return self.kernel(tile.columns(self.columns, scratch, "restricted"), scratch) if len(tile) else None


@dataclass(frozen=True)
class SideBySide:
    """Several kernels in one pass."""

    kernels: tuple[Kernel, ...]

    def __call__(self, tile: Tile, scratch: Scratch) -> Several:
        return Several(tuple(accumulate(None, kernel(tile, scratch)) for kernel in self.kernels))


def side_by_side(passes: list[Pass]) -> Pass:
    footprint = sum((one.footprint for one in passes), Footprint())
    worker = max(one.footprint.worker for one in passes) + footprint.result  # the kernels share their buffers
    kernel = SideBySide(tuple(one.kernel for one in passes))
    return Pass(kernel, replace(footprint, worker=worker), min(one.tile for one in passes), batch=passes[0].batch)


@dataclass(frozen=True)
class _OverTiles:
    dataset: Dataset
    kernel: Kernel
    blocks: Blocks

    def _results(self, block: slice, scratch: Scratch, by_columns: bool = False) -> Iterator[Any]:
        dataset = self.dataset
        for span in split(block, self.blocks.slab):
            if not by_columns:
                ahead = min(span.stop + self.blocks.slab, dataset.shape[0])
                dataset.source.prefetch(slice(span.stop, ahead))
            slab = dataset.read_columns(span, scratch) if by_columns else dataset.read_rows(span, scratch)
            try:
                with np.errstate(over="ignore", invalid="ignore", under="ignore"):  # kernels check what they return
                    yield from self._of_slab(slab, span, scratch, by_columns)
            except NotFinite:
                dataset.refuse_bad_cells(slab, *((0, span.start) if by_columns else (span.start, 0)))
                raise InputError(NotFinite.OVERFLOW) from None

    def _of_slab(self, slab: Tile, span: slice, scratch: Scratch, by_columns: bool) -> Iterator[Any]:
        if by_columns:
            yield self.kernel.at(span)(slab, scratch)  # type: ignore[attr-defined]
            return
        if slab.weights is not None and not slab.weights.all():
            slab = slab[np.flatnonzero(slab.weights)]
        for rows in split_evenly(len(slab), self.blocks.tile) if len(slab) else ():
            yield self.kernel(slab[rows], scratch)


@dataclass(frozen=True)
class SummariseBlock(_OverTiles):
    """One block's statistics. Rows of weight zero are left out."""

    by_columns: bool = False

    def __call__(self, block: slice, scratch: Scratch) -> Any:
        total = None
        for part in self._results(block, scratch, self.by_columns):
            total = accumulate(total, part)
            del part  # or two tiles' statistics would be alive at once
        return total


@dataclass(frozen=True)
class MapBlock(_OverTiles):
    """One block's named per-row arrays, from a kernel that gives them for a tile. For data without weights."""

    dtypes: Mapping[str, np.dtype[Any]]  # of the arrays to keep

    def __call__(self, block: slice, scratch: Scratch) -> dict[str, Array]:
        arrays: dict[str, Array] = {}
        filled = 0
        for part in self._results(block, scratch):
            for name, dtype in self.dtypes.items():
                values = part[name]
                if name not in arrays:
                    arrays[name] = np.empty((block.stop - block.start, *values.shape[1:]), dtype)
                arrays[name][filled : filled + len(values)] = values
            filled += len(values)
        return arrays


@dataclass(frozen=True, eq=False)
class SampleJob:
    dataset: Dataset
    function: Callable[[Tile], Any]
    rows: Array

    def __call__(self) -> Any:
        return self.function(gather(self.dataset, self.rows, Scratch()))
