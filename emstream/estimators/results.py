"""A workflow's flattened array in the form that its input had: shaped, labelled, or still to be computed."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from emstream.arrays import Array
from emstream.estimators.inputs import Input, is_labelled, is_location
from emstream.estimators.labels import as_pandas, as_xarray
from emstream.estimators.lazy_results import Workflow, lazily
from emstream.outputs.containers.interface import Attrs
from emstream.outputs.rows.fields import deviation_attributes
from emstream.sources.layout import Axis, Features, Layout
from emstream.sources.libraries import is_instance
from emstream.sources.matching import input_order
from emstream.workflows import apply

__all__ = ["DOUBLE", "Result", "Workflow", "along", "computed"]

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

    def precision(self, cells: np.dtype[Any], from_files: bool = False) -> np.dtype[Any]:
        """Files give what the commands write, and float32 arrays stay float32, as in scikit-learn."""
        if self.dtype is not None:
            return self.dtype
        single = cells == np.float32 and (self.features is None or not from_files)
        return np.dtype(np.float32 if single else np.float64)


def along(name: str, size: int, labels: Array | None = None) -> Features:
    return Features((Axis(name, size, labels),))


def computed(workflow: Workflow, given: Input, results: Sequence[Result]) -> list[Any]:
    """The results of a workflow on this input. Those of a Dask array are left to compute."""
    order = input_order(given.source)
    layout = given.source.layout if order is None else order.layout
    dtypes = [result.precision(given.source.dtype, is_location(given.data)) for result in results]
    if all(dtype == np.float32 for dtype in dtypes):  # spares a copy in float64
        given = replace(given, context=replace(given.context, write=replace(given.context.write, dtype="float32")))
    if hasattr(given.unmatched, "dask_array"):
        arrays = [
            lazily(workflow, given, result.name, (result.features or layout.features).shape, dtype)
            for result, dtype in zip(results, dtypes, strict=True)
        ]
    else:
        rows = workflow(given.source, given.nearby, None)
        arrays = [rows[result.name].astype(dtype, copy=False) for result, dtype in zip(results, dtypes, strict=True)]
    return [
        _dressed(array, given.data, layout, result, _describing(workflow, given, result))
        for array, result in zip(arrays, results, strict=True)
    ]


def _describing(workflow: Workflow, given: Input, result: Result) -> Callable[[Attrs], Attrs]:
    """What the input's attributes become in this result."""
    if result.name == "std":
        return deviation_attributes
    if workflow.func is apply.reconstruct:
        preparation = workflow.args[0].preparation
        return apply.describing(preparation, apply.put_back(preparation, given.context))
    return dict


def _dressed(values: Any, data: Any, layout: Layout, result: Result, attrs_of: Callable[[Attrs], Attrs]) -> Any:
    """`values` has the samples first, flattened or not."""
    features = result.features or layout.features
    if is_instance(data, "pandas", "DataFrame") and result.framed and len(features.axes) < 2:
        return as_pandas(values, data, layout, result.name, result.features, result.columns)
    labelled = is_labelled(data, layout)
    if result.features is not None and not labelled:
        return values.reshape(layout.n_samples, *features.shape)
    values = values.reshape(*(axis.size for axis in layout.samples), *features.shape)
    if result.features is None and not layout.variables:
        values = values.transpose(np.argsort([*layout.sample_axes, *layout.feature_axes]).tolist())
    return as_xarray(values, data, layout, result.name, result.features, attrs_of) if labelled else values
