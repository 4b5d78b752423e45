"""The two things a solver can ask for, a pass or a look at a sample, and the jobs that an executor runs for them."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from emstream.arrays import Array, FileRows, Scratch, divide_up
from emstream.engine import feature_tiles
from emstream.engine.blocks import Blocks, split, split_evenly
from emstream.engine.dataset import Dataset, NotFinite, Tile
from emstream.engine.memory import Footprint
from emstream.engine.sampling import gather
from emstream.engine.statistics import Several, accumulate
from emstream.errors import InputError
from emstream.sources.decoding.files import Extent

# A pure function of a tile. What it returns may live in the scratch, so callers fold or copy it at once.
# One that can read rows from a file by itself also has a method `from_file(rows: FileRows, scratch)`, which gives the
# same result, or None if it takes the tile after all. In a pass by columns, the tile is a FeatureTile.
Kernel: TypeAlias = Callable[[Any, Scratch], Any]


@dataclass(frozen=True)
class Pass:
    """Map a kernel over the data and merge what it returns."""

    kernel: Kernel
    footprint: Footprint  # reading aside
    tile: int  # rows at a time, or columns
    by_columns: bool = False  # then a tile is all rows of some columns
    batch: tuple[int, int] = (0, 1)  # (i, m): only every m-th block, from the i-th
    least_result: int | None = None  # sizes the blocks, if the footprint is one of several that must share them

    def blocks(self, dataset: Dataset) -> Blocks:
        n, p = dataset.shape
        storage = dataset.source.storage
        if self.by_columns:
            whole_chunks = storage.by_feature or storage.column_chunk <= 4 * self.tile
            chunk = storage.column_chunk if whole_chunks else 1
            column_bytes = divide_up(n * dataset.row_bytes, p) if dataset.sparse else 8 * n
            blocks = Blocks.aligned(p, chunk, self.tile, column_bytes, self.footprint.result)
        else:
            result = (self.least_result or self.footprint.result) // self.batch[1]
            blocks = Blocks.aligned(n, storage.row_chunk, self.tile, dataset.row_bytes, result)
        return blocks.part(slice(self.batch[0], None, self.batch[1]))

    def full_footprint(self, dataset: Dataset) -> Footprint:
        slab = self.blocks(dataset).slab
        reading = feature_tiles.read_bytes(dataset, slab) if self.by_columns else dataset.read_bytes(slab)
        learnt = dataset.preparation.held_bytes(dataset.source.shape[1])
        return self.footprint + Footprint(shared=learnt, worker=reading)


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

    def _of_rows(self, block: slice, scratch: Scratch) -> Iterator[Any]:
        dataset = self.dataset
        for span in split(block, self.blocks.slab):
            ahead = min(span.stop + self.blocks.slab, dataset.shape[0])
            dataset.source.prefetch(slice(span.stop, ahead))
            if (extent := self._in_file(span)) is None:
                results = self._of_slab(dataset.read_rows(span, scratch), scratch)
            else:
                results = self._of_file(extent, span, scratch)
            try:
                with _unchecked_arithmetic():
                    yield from results
            except NotFinite:
                dataset.refuse_bad_cells(dataset.read_rows(span, scratch), span.start)
                raise InputError(NotFinite.OVERFLOW) from None

    def _of_slab(self, slab: Tile, scratch: Scratch) -> Iterator[Any]:
        if slab.weights is not None and not slab.weights.all():
            slab = slab[np.flatnonzero(slab.weights)]
        for rows in split_evenly(len(slab), self.blocks.tile):
            yield self.kernel(slab[rows], scratch)

    def _in_file(self, span: slice) -> Extent | None:
        """Where the rows lie, if the kernel can read them there."""
        dataset = self.dataset
        bare = dataset.as_stored and dataset.weights is None and dataset.labels is None
        return dataset.source.locate(span) if bare and hasattr(self.kernel, "from_file") else None

    def _of_file(self, extent: Extent, span: slice, scratch: Scratch) -> Iterator[Any]:
        dataset, slab = self.dataset, None
        for rows in split_evenly(span.stop - span.start, self.blocks.tile):
            offset = extent.offset + rows.start * dataset.row_bytes
            shape = (rows.stop - rows.start, dataset.shape[1])
            unread = FileRows(extent.file.descriptor(), offset, shape, dataset.source.dtype)  # type: ignore[attr-defined]
            result = self.kernel.from_file(unread, scratch)  # type: ignore[attr-defined]
            if result is None:
                slab = dataset.read_rows(span, scratch) if slab is None else slab
                result = self.kernel(slab[rows], scratch)
            yield result

    def _of_features(self, block: slice, scratch: Scratch) -> Iterator[Any]:
        dataset = self.dataset
        for span in split(block, self.blocks.slab):
            slab = feature_tiles.read_features(dataset, span, scratch)
            try:
                with _unchecked_arithmetic():
                    for features in split_evenly(len(slab), self.blocks.tile):
                        yield self.kernel(slab[features], scratch)
            except NotFinite:
                dataset.refuse_bad_cells(dataset.read_columns(span, scratch), 0, span.start)
                raise InputError(NotFinite.OVERFLOW) from None


def _unchecked_arithmetic() -> np.errstate:
    """Kernels check what they return."""
    return np.errstate(over="ignore", invalid="ignore", under="ignore")


@dataclass(frozen=True)
class SummariseBlock(_OverTiles):
    """One block's statistics. Rows of weight zero are left out."""

    by_columns: bool = False

    def __call__(self, block: slice, scratch: Scratch) -> Any:
        total = None
        for part in self._of_features(block, scratch) if self.by_columns else self._of_rows(block, scratch):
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
        for part in self._of_rows(block, scratch):
            for name, dtype in self.dtypes.items():
                values = part[name]
                if name not in arrays:
                    arrays[name] = np.empty((block.stop - block.start, *values.shape[1:]), dtype)
                arrays[name][filled : filled + len(values)] = values
            filled += len(values)
        return arrays

    def borrowed(self, block: slice, scratch: Scratch) -> dict[str, Array]:
        """For a caller that uses the arrays at once: a lone tile's are left in the scratch, in the kernel's types."""
        if block.stop - block.start > self.blocks.tile:
            return self(block, scratch)
        (part,) = self._of_rows(block, scratch)
        return {name: part[name] for name in self.dtypes}


@dataclass(frozen=True, eq=False)
class SampleJob:
    dataset: Dataset
    function: Callable[[Tile], Any]
    rows: Array

    def __call__(self) -> Any:
        return self.function(gather(self.dataset, self.rows, Scratch()))
