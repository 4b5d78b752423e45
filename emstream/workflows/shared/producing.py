"""A pass with a writer in place of the merge: each block's per-row arrays go to a file, or are gathered in memory."""

import math
import time
from collections.abc import Generator, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from emstream.arrays import Scratch
from emstream.engine.blocks import Blocks
from emstream.engine.events import Advanced, Listener, PassFinished, Written
from emstream.engine.executor import Executor, Job
from emstream.engine.memory import Footprint
from emstream.engine.passes import MapBlock
from emstream.models.model import Model
from emstream.models.rowwise import Arrays
from emstream.options import WriteOptions, named
from emstream.outputs.publishing.target import Location, Target
from emstream.outputs.rows.fields import Field
from emstream.outputs.rows.writers import SINGLE_ARRAY_FORMATS, Extras, RowWriter, open_rows, output_format
from emstream.sources.annotations import Metadata
from emstream.sources.layout import Layout
from emstream.sources.source import Source
from emstream.workflows.shared.context import Context


@dataclass(frozen=True)
class Output:
    """What a job's arrays become."""

    fields: Sequence[Field]
    layout: Layout
    attrs: Mapping[str, Any] = field(default_factory=dict)
    source: Source | None = None  # whose bounds, grid mapping and tables some formats keep
    model: Model | None = None  # whose components an .h5ad file keeps beside the scores

    @property
    def dtypes(self) -> dict[str, np.dtype[Any]]:
        return {item.name: np.dtype(item.dtype) for item in self.fields}

    @property
    def row_bytes(self) -> int:
        return sum(item.layout(self.layout).n_features * self.dtypes[item.name].itemsize for item in self.fields)

    def written_to(self, out: Location | None, options: WriteOptions) -> "Output":
        """With the arrays that the format holds, in the type that was asked for."""
        fields = self.fields
        if out is not None and output_format(out) in SINGLE_ARRAY_FORMATS:
            fields = fields[:1]
        if options.dtype is not None:
            fields = [replace(item, dtype=options.dtype) if _is_measured(item) else item for item in fields]
        return replace(self, fields=fields)

    def least_bytes(self, out: Location) -> int:
        """A digit and a comma may stand for eight bytes, and Parquet is compressed."""
        return self.layout.n_samples * self.row_bytes // (8 if output_format(out) in ("csv", "parquet") else 1)


def _is_measured(item: Field) -> bool:
    """A class's label may be a float too, but is never rounded."""
    return np.dtype(item.dtype).kind == "f" and item.name != "label"


@dataclass(frozen=True)
class Producer:
    output: Output
    target: Target | None
    executor: Executor
    listener: Listener
    like_input: bool = False

    def run(self, job: Job, blocks: Blocks, footprint: Footprint, size: int) -> Arrays:
        """The arrays, with rows and features flattened; none if they were written. `size` is the bytes gone through."""
        output = self.output
        if self.target is None:
            return _gathered(self._results(job, blocks, footprint, size), blocks.length)
        extras = Extras(output.source.metadata if output.source else Metadata, output.model, self.like_input)
        with open_rows(self.target, output.fields, output.layout, blocks.size, output.attrs, extras) as writer:
            # Where the format allows, each worker writes its own block while the others compute theirs.
            workers_write = writer.threaded if self.executor.local else writer.parallel
            with closing(
                self._results(_Stored(job, writer) if workers_write else job, blocks, footprint, size)
            ) as parts:
                for block, arrays in parts:
                    if not workers_write:
                        writer.write(block.start, arrays)
        return {}

    def _results(
        self, job: Job, blocks: Blocks, footprint: Footprint, size: int
    ) -> Generator[tuple[slice, Arrays], None, None]:
        started = time.perf_counter()
        with closing(self.executor.map(job, blocks, footprint)) as parts:
            for block, arrays in zip(blocks, parts, strict=True):
                yield block, arrays
                self.listener(Advanced(1, block.stop / blocks.length, size))
        self.listener(PassFinished(1, time.perf_counter() - started, size, math.nan, math.nan))


@contextmanager
def producing(output: Output, out: Location | None, context: Context, inputs: Sequence[str] = ()) -> Iterator[Producer]:
    output = output.written_to(out, context.write)
    if context.write.like_input and out is not None and output_format(out) in SINGLE_ARRAY_FORMATS:
        context.say(f"This format has no place for what {named('like_input')} keeps. Write .nc, .h5 or .zarr for that.")
    size = 0 if out is None else output.least_bytes(out)
    with context.claim(out, inputs, size) as target, context.running() as (context, executor):
        yield Producer(output, target, executor, context.listener, context.write.like_input)
    if target is not None:
        context.listener(Written(target.location, tuple(output.dtypes), output.layout.n_samples))


def _gathered(results: Iterator[tuple[slice, Arrays]], n: int) -> Arrays:
    whole: Arrays = {}
    for block, arrays in results:
        for name, values in arrays.items():
            if name not in whole:
                whole[name] = np.empty((n, *values.shape[1:]), values.dtype)
            whole[name][block] = values
    return whole


@dataclass(frozen=True)
class _Stored:
    """A job that stores its own block, wherever it runs."""

    job: Job
    writer: RowWriter

    def __call__(self, block: slice, scratch: Scratch) -> Arrays:
        compute = self.job.borrowed if isinstance(self.job, MapBlock) else self.job
        self.writer.write(block.start, compute(block, scratch))
        return {}
