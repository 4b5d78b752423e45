"""MATLAB files before version 7.3, through SciPy, which loads a variable whole. The format caps one at 2 GiB."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.io

from emstream.arrays import Array, Scratch
from emstream.errors import InputError
from emstream.sources.decoding.failures import blaming
from emstream.sources.decoding.files import ByteFile
from emstream.sources.decoding.handle import Handle
from emstream.sources.grid import Grid, digest
from emstream.sources.layout import Box
from emstream.sources.read_costs import IN_MEMORY
from emstream.sources.stores.store import Node, Store

_SPARSE_PARTS = ("data", "indices", "indptr")


class Matlab5Store(Store):
    """A struct appears as a group, and so does a sparse matrix, in AnnData's encoding."""

    format = "MATLAB"

    def __init__(self, file: ByteFile) -> None:
        super().__init__()
        self._file = file
        self.name = file.name
        self._loaded: Handle[dict[str, Any]] = Handle()
        self._held: Handle[dict[str, Handle[Array]]] = Handle()
        self._names = [name for name, _, _ in self._call(scipy.io.whosmat) if not name.startswith("__")]

    def members(self, group: str) -> list[str]:
        return list(self.value(group).dtype.names or ()) if group else self._names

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
        if name not in self._names:
            return None
        loaded = self._loaded.get(dict)
        if (value := loaded.get(name)) is None:
            loaded.clear()
            value = loaded[name] = self._call(scipy.io.loadmat, variable_names=[name])[name]
        for field in fields:
            if hasattr(value, "tocsc") and field in _SPARSE_PARTS:
                value = getattr(value.tocsc(), field)
            elif _is_struct(value) and field in value.dtype.names:
                value = value.reshape(-1)[0][field]
            else:
                return None
        return value

    def _call(self, reader: Callable[..., Any], **options: Any) -> Any:
        with blaming(self._corrupt), warnings.catch_warnings(action="ignore"):
            return reader(self._file.stream(), **options)

    def _corrupt(self, error: Exception) -> InputError:
        return InputError(f"{self.name} is a truncated or corrupt MATLAB file ({error}). Save it again.")

    def _describe(self, path: str) -> Node | None:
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


def _is_struct(value: Any) -> bool:
    return type(value) is np.ndarray and value.dtype.names is not None and value.size == 1
