"""A workflow's flattened array in the form that its input had: shaped, labelled, or still to be computed."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from emstream.arrays import Array
from emstream.estimators.inputs import Input, is_location, is_xarray
from emstream.estimators.labels import as_pandas, as_xarray
from emstream.models.rowwise import Arrays
from emstream.options import Resources
from emstream.outputs.publishing.target import Location
from emstream.sources.dense import DenseSource
from emstream.sources.grid import ArrayGrid
from emstream.sources.in_memory import is_instance
from emstream.sources.layout import Axis, Features, Layout
from emstream.sources.opening import open_source
from emstream.workflows.shared.context import Context

Workflow: TypeAlias = Callable[[Any, Context, Location | None], Arrays]

NO_AXES = Features(())
DOUBLE = np.dtype(np.float64)


@dataclass(frozen=True)
class Result:
    """One of a workflow's arrays."""

    name: str
    features: Features | None = NO_AXES  # of each row; None for the input's own
    dtype: np.dtype[Any] | None = None  # None for the input's precision
    columns: Sequence[str] | None = None  # in pandas, instead of the features' labels
    framed: bool = True  # whether pandas input gives pandas

    def precision(self, given: Input) -> np.dtype[Any]:
        """Files give what the commands write, and float32 arrays stay float32, as in scikit-learn."""
        if self.dtype is not None:
            return self.dtype
        single = given.source.dtype == np.float32 and (self.features is None or not is_location(given.data))
        return np.dtype(np.float32 if single else np.float64)


def along(name: str, size: int, labels: Array | None = None) -> Features:
    return Features((Axis(name, size, labels),))


def computed(workflow: Workflow, given: Input, results: Sequence[Result]) -> list[Any]:
    layout = given.source.layout
    if hasattr(given.unmatched, "dask_array"):
        arrays = [_lazily(workflow, given, result) for result in results]
    else:
        rows = workflow(given.source, given.nearby, None)
        arrays = [rows[result.name].astype(result.precision(given), copy=False) for result in results]
    return [_dressed(array, given.data, layout, result) for array, result in zip(arrays, results, strict=True)]


def _dressed(values: Any, data: Any, layout: Layout, result: Result) -> Any:
    """`values` has the samples first, flattened or not."""
    features = layout.features if result.features is None else result.features
    if is_instance(data, "pandas", "DataFrame") and result.framed and len(features.axes) < 2:
        return as_pandas(values, data, layout, result.name, result.features, result.columns)
    if result.features is not None and not is_xarray(data):
        return values.reshape(layout.n_samples, *features.shape)
    values = values.reshape(*(axis.size for axis in layout.samples), *features.shape)
    if result.features is None:
        values = values.transpose(np.argsort([*layout.sample_axes, *layout.feature_axes]).tolist())
    return as_xarray(values, data, layout, result.name, result.features) if is_xarray(data) else values


def _lazily(workflow: Workflow, given: Input, result: Result) -> Any:
    """Each chunk of whole rows goes through the workflow on its own."""
    array, layout = given.unmatched.dask_array, given.unmatched.layout
    samples, order = len(layout.sample_axes), [*layout.sample_axes, *layout.feature_axes]
    array = array if order == sorted(order) else array.transpose(order)
    if math.prod(array.numblocks[samples:]) > 1:
        array = array.rechunk({axis: "auto" if axis < samples else -1 for axis in range(array.ndim)})
    shape = (given.source.layout.features if result.features is None else result.features).shape
    context = Context(resources=Resources(threads=1))
    task = _Chunk(workflow, context, layout.features, result.name, shape, result.precision(given))
    return array.map_blocks(
        task,
        chunks=(*array.chunks[:samples], *((size,) for size in shape)),
        drop_axis=list(range(samples + len(shape), array.ndim)),
        new_axis=list(range(array.ndim, samples + len(shape))) or None,
        meta=np.empty((0,) * (samples + len(shape)), task.dtype),
    )


@dataclass(frozen=True, eq=False)
class _Chunk:
    workflow: Workflow
    context: Context
    features: Features
    name: str
    shape: tuple[int, ...]  # of each row's result
    dtype: np.dtype[Any]

    __name__ = "emstream"  # of Dask's tasks

    def __call__(self, cells: Any) -> Array:
        samples = cells.shape[: cells.ndim - len(self.features.axes)]
        if not (rows := math.prod(samples)):
            return np.empty((*samples, *self.shape), self.dtype)
        if is_instance(cells, "scipy.sparse", "sparray", "spmatrix"):
            source = open_source(cells)
        else:
            cells = np.ma.filled(cells.astype(np.float64), np.nan) if np.ma.is_masked(cells) else np.asarray(cells)
            layout = Layout((Axis("", rows), *self.features.axes), (0,), self.features.coordinates)
            source = DenseSource(ArrayGrid(cells.reshape(layout.shape)), layout, name="a chunk", format="Dask")
        values = self.workflow(source, self.context, None)[self.name]
        return values.astype(self.dtype, copy=False).reshape(*samples, *self.shape)
