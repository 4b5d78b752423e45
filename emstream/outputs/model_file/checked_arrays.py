"""The arrays of a model file, each checked for shape, type and size before it is read, and for its values after."""

import math
import re
from collections.abc import Sequence

import numpy as np

from emstream.arrays import Array
from emstream.engine.machine import allowed_memory
from emstream.outputs.containers.groups import TEXT, Declared, GroupReader
from emstream.outputs.containers.labels import from_stored
from emstream.outputs.model_file.schema import MODEL_ARRAYS, Entry
from emstream.text import format_bytes

_LABEL_TYPE = re.compile(r"[UT]|[<|>](O|[biuf]\d{1,2}|[Mm]8(\[\d*\w{1,2}\])?)")
_LABEL_BYTES = 64  # a short Python string
_ROUNDING = 1e-9  # how far below zero, relative to the largest, a variance may be
_MOST_CHUNKS = 100_000  # of one array: the libraries spend time and memory on each, stored or not
_MEMORY_SHARE = 0.5  # leaves room for a converted copy


class CheckedArrays:
    def __init__(self, group: GroupReader, is_mixture: bool) -> None:
        self._group, self.is_mixture = group, is_mixture
        self._room = int(allowed_memory() * _MEMORY_SHARE)
        shape = self._required("components").shape
        if len(shape) != 2 + is_mixture:
            raise ValueError(f"components has shape {shape}, and not ({'M, ' * is_mixture}k, p)")
        clusters, k, p = shape if is_mixture else (1, *shape)
        if not clusters or not p or k > p:
            raise ValueError(f"components has shape {shape}, which no model has")
        self.sizes = {"cluster": clusters, "component": k, "feature": p, "history_column": 3}
        self.sizes |= {"unrotated_component": k, "parameter_pair": (k + 1) * (k + 2) // 2}
        self._refuse_beyond("components", 8 * clusters * p * (2 * k + 2), self._room)  # with loadings, mean and noise
        self._required("mean")
        self._mean = self._read("mean", MODEL_ARRAYS["mean"])
        self.kept: Array = ~np.isnan(self._mean[0])  # the features that were not set aside
        if not np.isnan(self._mean[:, ~self.kept]).all():
            raise ValueError("mean is NaN for a feature in some clusters only")

    def rank(self, name: str) -> int | None:
        declared = self._group.declared(name)
        return None if declared is None else len(declared.shape)

    def numbers(self, name: str, entry: Entry) -> Array | None:
        """In float64, and with the cluster axis whether or not the file has one. None when it is absent."""
        if self._group.declared(name) is None:
            return None
        values = self._mean if name == "mean" else self._read(name, entry)
        if entry.finite == "none" or not values.size:
            return values
        checked = values[..., self.kept] if entry.finite == "kept" and entry.dimensions[-1] == "feature" else values
        least, most = checked.min(initial=0), checked.max(initial=0)  # NaN reaches both, with no array of flags
        if not (math.isfinite(least) and math.isfinite(most)):
            raise ValueError(f"{name} holds values that are not finite")
        if entry.non_negative and least < -_ROUNDING * most:
            raise ValueError(f"{name} holds negative values")
        if name == "scale" and not checked.all():
            raise ValueError("scale holds zeros")
        return values

    def labels(self, name: str, shape: Sequence[int | None], type_name: str | None) -> Array:
        """Numbers, times or text, restored to the type that the file names."""
        declared = self._required(name)
        self._admit(name, declared, shape)
        if type_name is not None and not _LABEL_TYPE.fullmatch(type_name):
            raise ValueError(f"{name} is said to have a type that labels cannot have")
        values = self._group.read(name)
        dtype = np.dtype(type_name or ("U" if declared.dtype == TEXT else declared.dtype))
        if (dtype.kind in "OUT") != (declared.dtype == TEXT):
            raise ValueError(f"{name} does not have the type that it is said to have")
        if dtype.kind == "U":  # each entry becomes as wide as the longest
            self.reserve(name, 4 * values.size * max(map(len, values.flat), default=0))
        with np.errstate(invalid="ignore", over="ignore"):
            return from_stored(values, dtype)

    def reserve(self, name: str, n_bytes: int) -> None:
        self._refuse_beyond(name, n_bytes, self._room)
        self._room -= n_bytes

    def _read(self, name: str, entry: Entry) -> Array:
        declared = self._required(name)
        stored = [dimension for dimension in entry.dimensions if self.is_mixture or dimension != "cluster"]
        shape = [self.sizes.get(dimension) for dimension in stored]
        self._admit(name, declared, shape if shape or declared.shape != (1,) else [1])  # R has no scalars
        if declared.dtype == TEXT:
            raise ValueError(f"{name} holds text, and not numbers")
        with np.errstate(invalid="ignore", over="ignore"):
            values = self._group.read(name).astype(np.float64, copy=False)
        return values if len(stored) == len(entry.dimensions) else values.reshape(1, *declared.shape[: len(stored)])

    def _required(self, name: str) -> Declared:
        if (declared := self._group.declared(name)) is None:
            raise ValueError(f"it has no array {name}")
        return declared

    def _admit(self, name: str, declared: Declared, shape: Sequence[int | None]) -> None:
        """Refuse an array of another shape (None stands for any size), or one too large to hold."""
        pairs = zip(shape, declared.shape, strict=False)
        if len(shape) != len(declared.shape) or any(size not in (None, found) for size, found in pairs):
            wanted = ", ".join("any" if size is None else str(size) for size in shape)
            raise ValueError(f"{name} has shape {declared.shape}, where ({wanted}) is needed")
        itemsize = _LABEL_BYTES if declared.dtype == TEXT else 8
        self.reserve(name, itemsize * math.prod(declared.shape))
        self._refuse_beyond(f"a chunk of {name}", itemsize * declared.chunk_cells, self._room)
        if declared.chunk_cells and math.prod(declared.shape) > _MOST_CHUNKS * declared.chunk_cells:
            raise ValueError(f"{name} is cut into more than {_MOST_CHUNKS:,} chunks")

    @staticmethod
    def _refuse_beyond(name: str, n_bytes: int, room: int) -> None:
        if n_bytes > room:
            raise MemoryError(f"{name} would take {format_bytes(n_bytes)}, and there is room for {format_bytes(room)}")
