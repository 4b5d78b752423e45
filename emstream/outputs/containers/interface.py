"""One small interface over the root of an HDF5 file or a Zarr store: named arrays with dimensions, and attributes."""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

import numpy as np

from emstream.arrays import Array

Attrs: TypeAlias = Mapping[str, Any]
Dimensions: TypeAlias = Mapping[str, int]  # names and sizes, in order
StorageOptions: TypeAlias = Mapping[str, Any] | None

TEXT = np.dtype(object)  # how text of any length is held
CONTENTS = "emstream_contents"  # the root attribute that lists what was written, so that a later addition shows
ZARR_ROOTS = ("zarr.json", ".zgroup", ".zarray")  # any of these makes a folder a store
_CHUNK_BYTES = 16 << 20


class NoGroupError(Exception):
    """What is there is neither an HDF5 file nor a Zarr group."""


class StoredArray(Protocol):
    def __setitem__(self, box: Any, values: Array, /) -> None: ...


class GroupWriter(Protocol):
    def create(
        self,
        name: str,
        dimensions: Dimensions,
        dtype: np.dtype[Any],
        attrs: Attrs,
        chunks: Sequence[int] | None = None,
        streamed: bool = False,
    ) -> StoredArray:
        """A new array, every cell of which must be written. One named after its only dimension labels it.

        A `streamed` one is large, and is only given boxes with explicit bounds, which may bypass the library.
        """

    def finish(self, attrs: Attrs) -> None:
        """Add the root attributes, after which the group is complete."""


@dataclass(frozen=True)
class Declared:
    """What a file says of an array, before any of it is read."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    chunk_cells: int


class GroupReader(Protocol):
    """Reads a file that nobody vouches for. A fault is any exception, for the caller to put into words."""

    def attrs(self) -> dict[str, Any]: ...

    def names(self) -> list[str]: ...

    def declared(self, name: str) -> Declared | None:
        """None for an absent array. Raises for one that leads out of the file, or needs other code to be decoded."""

    def read(self, name: str) -> Array: ...


def contents(names: Sequence[str], attrs: Attrs) -> str:
    return json.dumps({"arrays": sorted(names), "attributes": sorted(set(attrs) - {CONTENTS})})


def bounded_chunks(shape: Sequence[int], itemsize: int) -> tuple[int, ...]:
    """`shape`, cut evenly along its leading axes until a chunk is of modest size."""
    chunks = [max(1, size) for size in shape]
    for axis, size in enumerate(chunks):
        parts = math.ceil(math.prod(chunks) * itemsize / _CHUNK_BYTES)
        chunks[axis] = math.ceil(size / max(1, parts))
        if chunks[axis] > 1:
            break
    return tuple(chunks)


def plain(value: Any) -> Any:
    """An attribute as JSON would hold it."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.astype(str).tolist() if value.dtype.kind in "Mm" else value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return value if value is None or isinstance(value, str | int | float) else str(value)


def storable(text: str) -> str:
    """Text without what UTF-8 or a C string cannot hold."""
    return text.encode(errors="backslashreplace").decode().replace("\0", "\\0")
