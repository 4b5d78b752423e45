"""A workflow's array for a Dask array, as another Dask array. Each chunk of whole rows is a run of its own."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from emstream.arrays import Array
from emstream.engine.preparation import Preparation
from emstream.estimators.inputs import Input
from emstream.models.rowwise import Arrays
from emstream.options import Resources
from emstream.sources.dense import DenseSource
from emstream.sources.grid import ArrayGrid
from emstream.sources.layout import Axis, Features, Layout
from emstream.sources.libraries import is_instance
from emstream.sources.opening import open_source
from emstream.sources.source import Source
from emstream.workflows import apply
from emstream.workflows.shared.context import Context
from emstream.workflows.shared.excerpts import Excerpt

Workflow: TypeAlias = "partial[Arrays]"  # which holds the model first, and still takes data, a context and an output


def lazily(workflow: Workflow, given: Input, name: str, shape: tuple[int, ...], dtype: np.dtype[Any]) -> Any:
    """The named array, with the sample axes first. `shape` is that of each row's result."""
    array, layout = given.unmatched.dask_array, given.unmatched.layout
    samples = len(layout.sample_axes)
    order = [*layout.sample_axes, *layout.feature_axes]
    if order != sorted(order):
        array = array.transpose(order)
    if math.prod(array.numblocks[samples:]) > 1:
        array = array.rechunk({axis: "auto" if axis < samples else -1 for axis in range(array.ndim)})
    context = Context(resources=Resources(threads=1), write=given.context.write)
    task = _Chunk(workflow, context, layout.features, _bound_steps(workflow, given), name, shape, dtype)
    return array.map_blocks(
        task,
        chunks=(*array.chunks[:samples], *((size,) for size in shape)),
        drop_axis=list(range(samples + len(shape), array.ndim)),
        new_axis=list(range(array.ndim, samples + len(shape))) or None,
        meta=np.empty((0,) * (samples + len(shape)), dtype),
    )


def _bound_steps(workflow: Workflow, given: Input) -> Preparation:
    """The steps that must know each row's time or covariates. A chunk alone would not know where it lies."""
    model = workflow.args[0]
    if workflow.func is apply.decode:
        steps = apply.undone_from_scores(model, given.source, given.context)
    else:
        steps = model.preparation.bound(given.source, given.context.read).steps
    return Preparation(tuple(step for step in steps if step.needs_samples))


@dataclass(frozen=True, eq=False)
class _Chunk:
    workflow: Workflow
    context: Context
    features: Features
    bound: Preparation
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    __name__ = "emstream"  # of Dask's tasks

    def __call__(self, cells: Any, block_info: Any = None) -> Array:
        samples = cells.shape[: cells.ndim - len(self.features.axes)]
        if not math.prod(samples):
            return np.empty((*samples, *self.shape), self.dtype)
        source = self._source_of(cells, math.prod(samples))
        if self.bound.steps:
            source = Excerpt(source, self.bound, _row_numbers(block_info[0], len(samples)))
        values = self.workflow(source, self.context, None)[self.name]
        return values.astype(self.dtype, copy=False).reshape(*samples, *self.shape)

    def _source_of(self, cells: Any, rows: int) -> Source:
        if is_instance(cells, "scipy.sparse", "sparray", "spmatrix"):
            return open_source(cells)
        cells = np.ma.filled(cells.astype(np.float64), np.nan) if np.ma.is_masked(cells) else np.asarray(cells)
        layout = Layout.of((Axis("", rows),), self.features)
        return DenseSource(ArrayGrid(cells.reshape(layout.shape)), layout, name="a chunk", format="Dask")


def _row_numbers(chunk: Any, sample_axes: int) -> Array:
    """Those of a chunk's rows in the whole array, from what Dask says of the chunk."""
    spans = [np.arange(start, stop) for start, stop in chunk["array-location"][:sample_axes]]
    return np.ravel(np.ravel_multi_index(np.ix_(*spans), chunk["shape"][:sample_axes]))
