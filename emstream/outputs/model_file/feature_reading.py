"""A model's features, from the axes and coordinates in its file."""

import math
from collections.abc import Sequence

from emstream.arrays import Array
from emstream.outputs.containers.groups import Attrs
from emstream.outputs.model_file.checked_arrays import CheckedArrays
from emstream.outputs.model_file.checked_attributes import amount, attribute
from emstream.sources.layout import Axis, Coordinate, Features

_MOST_AXES = 32


def read_features(details: Attrs, arrays: CheckedArrays) -> Features:
    if (table := attribute(details, "features", dict, None)) is None:
        return Features((Axis("feature", arrays.sizes["feature"]),))
    described = attribute(table, "axes", list)
    sizes = [amount(axis, "size", int) for axis in described[:_MOST_AXES]]
    if len(described) > _MOST_AXES or math.prod(sizes) != arrays.sizes["feature"]:
        raise ValueError("its feature axes do not match its number of features")
    axes = tuple(
        Axis(
            attribute(axis, "name", str),
            size,
            _labels(axis, [size], arrays) if axis["at"] else None,
            attribute(axis, "attrs", dict),
        )
        for axis, size in zip(described, sizes, strict=True)
    )
    return Features(axes, tuple(_coordinate(item, axes, arrays) for item in attribute(table, "coordinates", list)))


def _coordinate(item: Attrs, axes: Sequence[Axis], arrays: CheckedArrays) -> Coordinate:
    over, unused = tuple(attribute(item, "axes", list)), list(axes)
    if any(over.count(name) > [axis.name for axis in axes].count(name) for name in over):
        raise ValueError("a coordinate lies along an axis that the features do not have")
    shape = [unused.pop([axis.name for axis in unused].index(name)).size for name in over]
    return Coordinate(attribute(item, "name", str), over, _labels(item, shape, arrays), attribute(item, "attrs", dict))


def _labels(item: Attrs, shape: Sequence[int], arrays: CheckedArrays) -> Array:
    stored = attribute(item, "at", dict)
    return arrays.labels(attribute(stored, "array", str), shape, attribute(stored, "dtype", str))
