"""Which of xarray's objects are several variables of the same samples."""

from collections.abc import Sequence
from typing import Any

from emstream.sources.libraries import is_instance

_POINTERS = ("bounds", "climatology", "ancillary_variables", "cell_measures", "grid_mapping", "coordinates")


def variables_of(dataset: Any) -> tuple[list[str], str]:
    """A Dataset's fields along its samples' dimension, and that dimension. What only describes another is no field."""
    described = [{**variable.encoding, **variable.attrs} for variable in dataset.variables.values()]
    auxiliary = {name for attrs in described for key in _POINTERS for name in str(attrs.get(key, "")).split()}
    fields = {
        name: array
        for name, array in dataset.items()
        if isinstance(name, str) and name not in auxiliary and not name.endswith(("_bnds", "_bounds"))
        if array.dtype.kind in "biuf" and array.ndim > 1 and not {"flag_values", "flag_masks"} & set(array.attrs)
    }
    if not fields:
        return [], ""
    dimension = max(fields.values(), key=lambda array: array.ndim).dims[0]
    return [name for name, array in fields.items() if dimension in array.dims], str(dimension)


def are_variables(items: Sequence[Any]) -> bool:
    """Whether a list holds DataArrays of different names whose first dimension has the same coordinates."""
    if len(items) < 2 or not all(is_instance(item, "xarray", "DataArray") and item.ndim for item in items):
        return False
    names = {item.name for item in items}
    indexes = [item.indexes.get(item.dims[0]) for item in items]
    if None in names or len(names) < len(items) or any(index is None for index in indexes):
        return False
    return all(index.equals(indexes[0]) for index in indexes)
