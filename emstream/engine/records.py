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
    """A dataclass of numbers, text, arrays, tuples, lists and other records.

    A checkpoint holds it under the name that its class line gives, `class Lanczos(Stage, stored_as="Accelerated")`,
    which never changes. A field that is added later needs a default, and one that is renamed goes into
    `former_fields`, as `{"old": "new"}`. Base classes need no name.
    """

    kinds: ClassVar[dict[str, type["Record"]]] = {}
    stored_as: ClassVar[str | None] = None
    former_fields: ClassVar[Mapping[str, str]] = {}

    def __init_subclass__(cls, stored_as: str | None = None, former_fields: Mapping[str, str] | None = None) -> None:
        cls.stored_as, cls.former_fields = stored_as, former_fields or {}
        if stored_as is None:
            return
        other = Record.kinds.get(stored_as, cls)
        if (other.__module__, other.__qualname__) != (cls.__module__, cls.__qualname__):  # a module may be reloaded
            raise TypeError(f"{cls.__qualname__} and {other.__qualname__} are both stored as {stored_as!r}.")
        Record.kinds[stored_as] = cls


def encode(value: Any, arrays: dict[str, Array]) -> Any:
    """A JSON value for `value`, whose arrays are added to `arrays`."""
    if isinstance(value, Record) and dataclasses.is_dataclass(value):
        if value.stored_as is None:
            raise TypeError(f"{type(value).__qualname__} has no stored name. Add stored_as to its class line.")
        fields = {item.name: encode(getattr(value, item.name), arrays) for item in dataclasses.fields(value)}
        return {"record": value.stored_as, "fields": fields}
    if isinstance(value, np.ndarray):
        name = next((name for name, known in arrays.items() if known is value), f"array{len(arrays)}")
        arrays[name] = value
        return {"array": name, "strides": list(value.strides)}
    if isinstance(value, tuple | list):
        return {"list" if isinstance(value, list) else "tuple": [encode(item, arrays) for item in value]}
    return {"scalar": value.item(), "type": value.dtype.name} if isinstance(value, np.generic) else value


def array_bytes(value: Any) -> int:
    """Of all the arrays in it."""
    arrays: dict[str, Array] = {}
    encode(value, arrays)
    return sum(array.nbytes for array in arrays.values())


def decode(value: Any, arrays: Mapping[str, Array]) -> Any:
    if not isinstance(value, dict):
        return value
    if "record" in value:
        kind, fields = Record.kinds[value["record"]], value["fields"]
        return kind(**{kind.former_fields.get(name, name): decode(item, arrays) for name, item in fields.items()})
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
