"""Running one of a model's per-row kernels over a source, in blocks that fit the memory."""

import math
from dataclasses import replace

from emstream.engine.blocks import Blocks
from emstream.engine.dataset import Dataset
from emstream.engine.memory import MIB, Budget, Footprint
from emstream.engine.passes import MapBlock
from emstream.engine.preparation import Step
from emstream.errors import InputError
from emstream.models.model import Model
from emstream.models.rowwise import Arrays, Encode, Impute, Rowwise
from emstream.options import ReadOptions
from emstream.outputs.publishing.target import Location
from emstream.preparation.undoing import undoing
from emstream.solvers.em.passes import posterior_tile
from emstream.solvers.footprints import tile_rows
from emstream.sources.source import Source
from emstream.workflows.shared.context import Context
from emstream.workflows.shared.producing import Output, producing
from emstream.workflows.shared.reading import in_row_order, unchanged

_BLOCK_BYTES = 4 * MIB  # of output, where the chunks allow
_COPIES = 7  # of a tile in float64 that a kernel may hold


def as_fitted(source: Source, model: Model, read: ReadOptions, fill: bool = True) -> Dataset:
    """The source under the model's preparation, at its full width: kernels choose the features themselves.

    Without `fill`, gaps stay gaps even if the fit counted them as their feature's mean.
    """
    preparation = model.preprocessing if fill else model.preprocessing.without_filling()
    return Dataset(source, preparation.bound(source, read), full_width=True)


def run_rowwise(
    kernel: Rowwise,
    dataset: Dataset,
    output: Output,
    out: Location | None,
    context: Context,
    undo: tuple[Step, ...] = (),
) -> Arrays:
    """`undo` are the steps of the dataset's preparation that `data` and `std` are taken back through."""
    dataset = replace(dataset, keeps_stored=bool(undo))
    source = dataset.source
    with (
        producing(output, out, context, source.paths) as producer,
        unchanged(source),
        in_row_order(source, producer.executor, context) as in_order,
    ):
        job, footprint = block_job(kernel, replace(dataset, source=in_order), output, producer.executor.budget)
        job = replace(job, kernel=undoing(job.kernel, undo, in_order, gaps_only=isinstance(kernel, Impute)))
        return producer.run(job, job.blocks, footprint, source.shape[0] * dataset.row_bytes)


def block_job(kernel: Rowwise, dataset: Dataset, output: Output, budget: Budget) -> tuple[MapBlock, Footprint]:
    """Gaps take more memory. If there is none for them, the job is refused only when it meets one."""
    (clusters, k, p), n, written = kernel.model.components.shape, dataset.shape[0], max(output.row_bytes, 1)
    stays_sparse = dataset.sparse and type(kernel) is Encode and clusters == 1
    dense_row = 8 * (p + clusters * (k + 1))
    row = dataset.row_bytes + 8 * k if stays_sparse else dense_row
    blocks = Blocks.aligned(n, dataset.source.storage.row_chunk, tile_rows(row * (1 if stays_sparse else 4), least=4))
    size = min(blocks.size, blocks.slab * max(_BLOCK_BYTES // (blocks.slab * written), 1))
    blocks = replace(blocks, size=size, indices=range(math.ceil(n / size)))
    footprint = Footprint(
        shared=64 * clusters * (k + 2) * p,
        worker=dataset.read_bytes(blocks.slab) + _COPIES * blocks.tile * row,
        result=2 * min(size, n) * written,
    )
    rows, each = posterior_tile(p, clusters, k, gaps=True)
    rows = min(rows, tile_rows(4 * dense_row, least=4), n)
    with_gaps = footprint + Footprint(
        shared=4 * clusters * (k + 2) ** 2 * p, worker=rows * (each + _COPIES * dense_row * stays_sparse)
    )
    try:
        budget.threads_for(with_gaps, 1, len(blocks))
        kernel, footprint = replace(kernel, rows_with_gaps=rows), with_gaps
    except InputError as error:
        kernel = replace(kernel, gap_refusal=f"The data has gaps. {error}")
    return MapBlock(dataset, kernel, blocks, output.dtypes), footprint
