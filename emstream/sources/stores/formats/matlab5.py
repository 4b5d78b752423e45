"""MATLAB files before version 7.3, through SciPy, which loads a variable whole. The format caps one at 2 GiB."""

import math
import struct
import warnings
import zlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.io

from emstream.arrays import Array, Scratch
from emstream.errors import InputError
from emstream.options import named
from emstream.sources.decoding.failures import blaming
from emstream.sources.decoding.files import ByteFile, Extent, SplicedFile
from emstream.sources.decoding.handle import Handle
from emstream.sources.grid import Grid, digest
from emstream.sources.layout import Box
from emstream.sources.read_costs import IN_MEMORY
from emstream.sources.stores.store import Node, Store
from emstream.text import format_bytes

_SPARSE_PARTS = ("data", "indices", "indptr")
_HEADER_BYTES = 128
_TAG_BYTES = 8
_COMPRESSED = 15  # the type of an element
_OBJECT_CLASSES = (3, 16, 17)  # objects, function handles, and opaque values such as strings and tables
_CELL_BYTES = {"double": 8, "single": 4, "logical": 1, "char": 4}
_CELL_BYTES |= {f"{sign}int{bits}": bits // 8 for sign in ("", "u") for bits in (8, 16, 32, 64)}
_ROOM = 4


class _Variable(NamedTuple):
    name: str
    file: ByteFile  # in which SciPy finds it
    size: int  # in memory, at least


class Matlab5Store(Store):
    """A struct appears as a group, and so does a sparse matrix, in AnnData's encoding."""

    format = "MATLAB"

    def __init__(self, file: ByteFile) -> None:
        super().__init__()
        self._file = file
        self.name = file.name
        self._loaded: Handle[dict[str, Any]] = Handle()
        self._held: Handle[dict[str, Handle[Array]]] = Handle()
        self._variables = {each.name: each for each in self._list() if not each.name.startswith("__")}

    def members(self, group: str) -> list[str]:
        return list(self.value(group).dtype.names or ()) if group else list(self._variables)

    def close(self) -> None:
        self._loaded.close()
        self._held.close()
        self._file.close()

    def notices(self, node: Node) -> list[str]:
        return [f"{self.title(node.path.split('/')[0])} is loaded whole. Save it with -v7.3 to have it streamed."]

    def stamp(self) -> object:
        return self._file.stamp()

    def held(self, path: str) -> Array:
        """An array that is being read, which stays in memory until the store is closed."""
        return self._held.get(dict).setdefault(path, Handle()).get(lambda: self.value(path))

    def value(self, path: str) -> Any:
        """The variable, field or sparse part at `path`, or None. Only the latest variable is kept in memory."""
        name, *fields = path.split("/")
        if name not in self._variables:
            return None
        loaded = self._loaded.get(dict)
        if (value := loaded.get(name)) is None:
            loaded.clear()
            value = loaded[name] = self._call(scipy.io.loadmat, self._variables[name].file, variable_names=[name])[name]
        for field in fields:
            if hasattr(value, "tocsc") and field in _SPARSE_PARTS:
                value = getattr(value.tocsc(), field)
            elif _is_struct(value) and field in value.dtype.names:
                value = value.reshape(-1)[0][field]
            else:
                return None
        return value

    def _list(self) -> Iterator[_Variable]:
        """Each variable is shown to SciPy as a file of its own, so that one which it cannot parse stops no other."""
        for file in self._parts():
            found = [] if _is_object(file) else self._call(scipy.io.whosmat, file)
            for name, shape, kind in found:
                cell_bytes = _CELL_BYTES.get(kind, 0)
                yield _Variable(name, file, max(file.size() if len(found) == 1 else 0, math.prod(shape) * cell_bytes))

    def _parts(self) -> Iterator[ByteFile]:
        """Version 5 is a header and then one tagged element for each variable. Version 4 has no objects."""
        order = _byte_order(self._file)
        if order is None:
            yield self._file
            return
        offset = _HEADER_BYTES
        while len(tag := self._file.read(offset, _TAG_BYTES)) == _TAG_BYTES:
            size = _TAG_BYTES + struct.unpack(f"{order}2I", tag)[1]
            if offset + size > self._file.size():
                raise self._file.truncated()
            yield SplicedFile(self.name, [Extent(self._file, 0, _HEADER_BYTES), Extent(self._file, offset, size)])
            offset += size

    def _call(self, reader: Callable[..., Any], file: ByteFile, **options: Any) -> Any:
        with blaming(self._corrupt), warnings.catch_warnings(action="ignore"):
            return reader(file.stream(), **options)

    def _corrupt(self, error: Exception) -> InputError:
        return InputError(f"{self.name} is a truncated or corrupt MATLAB file ({error}). Save it again.")

    def _describe(self, path: str) -> Node | None:
        variable = self._variables.get(path.split("/")[0])
        if variable and self.memory and variable.size > self.memory // 2:
            return Node(
                path,
                problem=f"can only be loaded whole, which takes {format_bytes(variable.size)}. "
                f"Save it with -v7.3, or raise {named('memory')} to {format_bytes(_ROOM * variable.size)}",
            )
        if not path or _is_struct(value := self.value(path)):
            return Node(path)
        if hasattr(value, "tocsc"):
            return Node(path, {"encoding-type": "csc_matrix", "shape": value.shape})
        return Node(path, {}, value.shape, value.dtype) if isinstance(value, np.ndarray) else None

    def _grid(self, node: Node) -> Grid:
        return _LoadedGrid(self, node)


class _LoadedGrid(Grid):
    read_cost = IN_MEMORY
    description = "loaded whole"

    def __init__(self, store: Matlab5Store, node: Node) -> None:
        self._store = store
        self._path = node.path
        self.shape = node.shape or ()
        self.dtype = node.dtype

    def read(self, box: Box, scratch: Scratch, slot: str) -> Array:
        return np.array(self._store.held(self._path)[box], order="C")

    def read_bytes(self, cells: int) -> int:
        return (2 * cells + math.prod(self.shape)) * self.dtype.itemsize

    def fingerprint(self) -> str:
        return digest(self._store.stamp(), self._path)


def _byte_order(file: ByteFile) -> str | None:
    return {b"\x00\x01IM": "<", b"\x01\x00MI": ">"}.get(file.read(_HEADER_BYTES - 4, 4))


def _is_object(part: ByteFile) -> bool:
    """Whether the one variable in a file is of a class that holds no plain array."""
    order = _byte_order(part)
    element = part.read(_HEADER_BYTES, 1024)
    try:
        if struct.unpack_from(f"{order}I", element)[0] == _COMPRESSED:
            element = zlib.decompressobj().decompress(element[_TAG_BYTES:], 3 * _TAG_BYTES)
        (flags,) = struct.unpack_from(f"{order}I", element, 2 * _TAG_BYTES)
    except (struct.error, zlib.error):
        return False
    return flags & 0xFF in _OBJECT_CLASSES


def _is_struct(value: Any) -> bool:
    return type(value) is np.ndarray and value.dtype.names is not None and value.size == 1
