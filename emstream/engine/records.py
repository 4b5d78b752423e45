"""Dataclasses that a checkpoint may hold, and their conversion to JSON and plain arrays. Nothing is pickled.

The type of a scalar and the strides of an array decide how later steps round, so both come back as they were.
"""

import dataclasses
from abc import ABC
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np

from emstream.arrays import Array


class Record(ABC):  # noqa: B024
    """A dataclass of numbers, text, arrays, tuples, lists and other records. Its name and fields are stored."""

    kinds: ClassVar[dict[str, type["Record"]]] = {}

    def __init_subclass__(cls) -> None:
        Record.kinds[cls.__name__] = cls


def encode(value: Any, arrays: dict[str, Array]) -> Any:
    """A JSON value for `value`, whose arrays are added to `arrays`."""
    if isinstance(value, Record) and dataclasses.is_dataclass(value):
        fields = {item.name: encode(getattr(value, item.name), arrays) for item in dataclasses.fields(value)}
        return {"record": type(value).__name__, "fields": fields}
    if isinstance(value, np.ndarray):
        name = next((name for name, known in arrays.items() if known is value), f"array{len(arrays)}")
        arrays[name] = value
        return {"array": name, "strides": list(value.strides)}
    if isinstance(value, tuple | list):
        return {"list" if isinstance(value, list) else "tuple": [encode(item, arrays) for item in value]}
    return {"scalar": value.item(), "type": value.dtype.name} if isinstance(value, np.generic) else value


def decode(value: Any, arrays: Mapping[str, Array]) -> Any:
    if not isinstance(value, dict):
        return value
    if "record" in value:
        return Record.kinds[value["record"]](**{name: decode(item, arrays) for name, item in value["fields"].items()})
    if "array" in value:
        return _laid_out(arrays[value["array"]], value["strides"])
    if "scalar" in value:
        return np.dtype(value["type"]).type(value["scalar"])
    if "tuple" in value:
        return tuple(decode(item, arrays) for item in value["tuple"])
    return [decode(item, arrays) for item in value["list"]]


def _laid_out(values: Array, strides: Sequence[int]) -> Array:
    if values.strides == tuple(strides) or not values.size:
        return values
    reaches = [(size - 1) * stride for size, stride in zip(values.shape, strides, strict=True)]
    buffer = np.empty(sum(map(abs, reaches)) + values.itemsize, np.uint8)
    array: Array = np.ndarray(values.shape, values.dtype, buffer, -sum(min(reach, 0) for reach in reaches), strides)
    array[...] = values
    return array
