"""Running one of a model's per-row kernels over a source, in blocks that fit the memory."""

import math
from dataclasses import dataclass, replace

import numpy as np

from emstream.arrays import Array, Scratch, divide_up
from emstream.engine.blocks import Blocks
from emstream.engine.dataset import Dataset, Tile
from emstream.engine.memory import MIB, Budget, Footprint, TooLittleMemory
from emstream.engine.passes import Kernel, MapBlock
from emstream.engine.preparation import Step
from emstream.engine.sampling import shows_gaps
from emstream.models.model import Model
from emstream.models.rowwise import Arrays, Encode, Impute, Rowwise
from emstream.options import ReadOptions
from emstream.outputs.publishing.target import Location
from emstream.preparation.undoing import undoing
from emstream.solvers.footprints import tile_rows
from emstream.sources.source import Source
from emstream.workflows.shared.context import Context
from emstream.workflows.shared.excerpts import bound_to
from emstream.workflows.shared.producing import Output, producing
from emstream.workflows.shared.reading import in_row_order, unchanged

_BLOCK_BYTES = 4 * MIB  # of output, where the chunks allow
_EXACT_CELLS = 2**20  # up to this size, float64 costs nothing that a user would notice
_ROOMY = 512 * MIB
_UNDOING_COPIES = 4  # of a tile in float64
_NOTHING = Footprint()


def as_fitted(source: Source, model: Model, read: ReadOptions, fill: bool = True) -> Dataset:
    """The source under the model's preparation, at its full width: kernels choose the features themselves.

    Without `fill`, gaps stay gaps even if the fit counted them as their feature's mean.
    """
    preparation = model.preparation if fill else model.preparation.without_filling()
    return Dataset(source, bound_to(preparation, source, read), full_width=True)


def allows_single(source: Source, context: Context) -> bool:
    """Whether kernels may multiply in float32, if the cells and the model allow that too."""
    return math.prod(source.shape) > _EXACT_CELLS and context.write.dtype != "float64"


def run_rowwise(
    kernel: Rowwise,
    dataset: Dataset,
    output: Output,
    out: Location | None,
    context: Context,
    undo: tuple[Step, ...] = (),
    columns: Array | None = None,
) -> Arrays:
    """`data` and `std` are taken back through the steps in `undo`, and then have these of the model's `columns`."""
    source = dataset.source
    kernel = replace(kernel, single=allows_single(source, context))
    dataset = replace(dataset, keeps_stored=bool(undo))
    with (
        producing(output, out, context, source.paths) as producer,
        unchanged(source),
        in_row_order(source, producer.executor, context) as in_order,
    ):
        copies = (_UNDOING_COPIES if undo else 0) + (0 if columns is None else kernel.wide_results)
        dataset = replace(dataset, source=in_order)
        job, footprint = block_job(kernel, dataset, producer.output, producer.executor.budget, copies)
        whole = undoing(job.kernel, undo, in_order, gaps_only=isinstance(kernel, Impute))
        job = replace(job, kernel=whole if columns is None else _Rearranged(whole, columns))
        return producer.run(job, job.blocks, footprint, source.shape[0] * dataset.row_bytes)


@dataclass(frozen=True, eq=False)
class _Rearranged:
    kernel: Kernel
    columns: Array

    def __call__(self, tile: Tile, scratch: Scratch) -> Arrays:
        return {name: np.take(values, self.columns, axis=1) for name, values in self.kernel(tile, scratch).items()}


def block_job(
    kernel: Rowwise,
    dataset: Dataset,
    output: Output,
    budget: Budget,
    further_copies: int = 0,
    besides: Footprint = _NOTHING,
) -> tuple[MapBlock, Footprint]:
    """Gaps take more memory. If there is none for them, the job is refused only when it meets one.

    `further_copies` of a tile in float64 are made by whatever wraps the kernel, which may hold more `besides`.
    """
    clusters, k, p = kernel.model.components.shape
    n, written = dataset.shape[0], max(output.row_bytes, 1)
    stays_sparse = dataset.sparse and isinstance(kernel, Encode) and clusters == 1
    latent_row = 32 * clusters * (k + 4)
    cell_row = 2 * dataset.row_bytes if stays_sparse else 8 * p
    blocks = Blocks.aligned(n, dataset.source.storage.row_chunk, _tile(cell_row, latent_row, budget))
    size = min(blocks.size, blocks.slab * max(_BLOCK_BYTES // (blocks.slab * written), 1))
    blocks = replace(blocks, size=size, indices=range(divide_up(n, size)))
    copies = 2 + kernel.wide_results * (1 if clusters == 1 else 3) + further_copies
    footprint = besides + Footprint(
        shared=64 * clusters * (k + 2) * p + dataset.preparation.held_bytes(p),
        worker=dataset.read_bytes(blocks.slab) + blocks.tile * (copies * cell_row + latent_row),
        result=2 * min(size, n) * written,
    )
    rows, for_gaps = _gap_footprint(kernel, blocks.tile, stays_sparse, budget)
    try:
        budget.threads_for(footprint + for_gaps, 1, len(blocks))
        kernel, footprint = replace(kernel, rows_with_gaps=rows), footprint + for_gaps
    except TooLittleMemory as error:
        refused_anyway = budget.peak(footprint, 1, len(blocks)) > budget.cap
        if refused_anyway and shows_gaps(dataset, budget.cap):
            raise  # so that the size which is suggested covers the gaps
        kernel = replace(kernel, gap_refusal=f"The data has gaps. {error}")
    return MapBlock(dataset, kernel, blocks, output.dtypes), footprint


def _tile(cell_row: int, latent_row: int, budget: Budget) -> int:
    """Between two tiles a thread holds the interpreter's lock, so tiles are taller where there is room."""
    if budget.allowance < _ROOMY:
        return tile_rows(cell_row + latent_row // 4, least=4)
    return tile_rows(max(cell_row // 2, latent_row // 4), least=4)


def _gap_footprint(kernel: Rowwise, tile: int, sparse: bool, budget: Budget) -> tuple[int, Footprint]:
    """How many rows with gaps to take at a time, and what they need besides."""
    model = kernel.model
    clusters, k, p = model.components.shape
    pairs = (k + 1) * (k + 2) // 2
    bayesian = model.parameter_covariance is not None
    posteriors = 2 if bayesian or model.missing == "least-squares" else 1
    tables = posteriors
    if bayesian and not model.gain.all():
        tables += 1  # the live features' covariances
    if isinstance(kernel, Impute) and kernel.std:
        tables += 2 if bayesian else 1
    latent_row = 8 * pairs * (posteriors * clusters + 4)
    rows = min(tile, _tile(8 * p, latent_row, budget))
    cell_row = 8 * p * (3 if sparse else 1)
    return rows, Footprint(shared=8 * tables * clusters * pairs * p, worker=rows * (latent_row + cell_row))
