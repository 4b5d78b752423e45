"""Dataclasses that a checkpoint may hold, and their conversion to JSON and plain arrays. Nothing is pickled."""

import dataclasses
from abc import ABC
from collections.abc import Mapping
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
        name = f"array{len(arrays)}"
        arrays[name] = value
        return {"array": name}
    if isinstance(value, tuple | list):
        return {type(value).__name__: [encode(item, arrays) for item in value]}
    return value.item() if isinstance(value, np.generic) else value


def decode(value: Any, arrays: Mapping[str, Array]) -> Any:
    if not isinstance(value, dict):
        return value
    if "record" in value:
        return Record.kinds[value["record"]](**{name: decode(item, arrays) for name, item in value["fields"].items()})
    if "array" in value:
        return arrays[value["array"]]
    if "tuple" in value:
        return tuple(decode(item, arrays) for item in value["tuple"])
    return [decode(item, arrays) for item in value["list"]]
