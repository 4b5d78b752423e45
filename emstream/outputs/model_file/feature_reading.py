"""A model's features, from the axes and coordinates in its file."""

import math
from collections.abc import Sequence
from dataclasses import fields

from emstream.arrays import Array
from emstream.outputs.containers.groups import Attrs
from emstream.outputs.model_file.checked_arrays import CheckedArrays
from emstream.outputs.model_file.checked_attributes import amount, attribute
from emstream.sources.layout import Axis, Coordinate, Features, Quantity

_MOST_AXES = 32


def read_features(details: Attrs, arrays: CheckedArrays) -> Features:
    n_features = arrays.sizes["feature"]
    table = attribute(details, "features", dict, None)
    if table is None:
        return Features((Axis("feature", n_features),))
    variables = attribute(table, "variables", list, [])
    if sum(math.prod(_shape(each)) for each in variables or [table]) != n_features:
        raise ValueError("its feature axes do not match its number of features")
    if not variables:
        return _features(table, arrays)
    by_name = {attribute(each, "name", str): _features(each, arrays) for each in variables}
    if len(by_name) < len(variables):
        raise ValueError("two of its variables have the same name")
    return Features.side_by_side(by_name)


def _shape(table: Attrs) -> list[int]:
    axes = attribute(table, "axes", list)
    if len(axes) > _MOST_AXES:
        raise ValueError("its feature axes do not match its number of features")
    return [amount(axis, "size", int) for axis in axes]


def _features(table: Attrs, arrays: CheckedArrays) -> Features:
    axes = tuple(_axis(item, arrays) for item in attribute(table, "axes", list))
    quantity = attribute(table, "quantity", dict, {})
    return Features(
        axes,
        coordinates=tuple(_coordinate(item, axes, arrays) for item in attribute(table, "coordinates", list)),
        scalars=tuple(_coordinate(item, (), arrays) for item in attribute(table, "scalars", list, [])),
        quantity=Quantity(**{field.name: attribute(quantity, field.name, str, None) for field in fields(Quantity)}),
    )


def _axis(item: Attrs, arrays: CheckedArrays) -> Axis:
    size = amount(item, "size", int)
    labels = _labels(item, [size], arrays) if item["at"] else None
    return Axis(attribute(item, "name", str), size, labels, attribute(item, "attrs", dict))


def _coordinate(item: Attrs, axes: Sequence[Axis], arrays: CheckedArrays) -> Coordinate:
    over = tuple(attribute(item, "axes", list))
    unused = list(axes)  # axes of one name are taken in turn
    shape = []
    for name in over:
        axis = next((axis for axis in unused if axis.name == name), None)
        if axis is None:
            raise ValueError("a coordinate lies along an axis that the features do not have")
        unused.remove(axis)
        shape.append(axis.size)
    return Coordinate(attribute(item, "name", str), over, _labels(item, shape, arrays), attribute(item, "attrs", dict))


def _labels(item: Attrs, shape: Sequence[int], arrays: CheckedArrays) -> Array:
    stored = attribute(item, "at", dict)
    return arrays.labels(attribute(stored, "array", str), shape, attribute(stored, "dtype", str))
