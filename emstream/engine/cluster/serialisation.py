"""Objects as plain byte arrays. The scheduler never looks inside one, and a task never changes its input.

An object arrives with the memory layout that it left with, since BLAS rounds differently for different strides.
"""

import hashlib
import io
import mmap
import os
import pickle
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, TypeAlias

import cloudpickle
import numpy as np
from numpy.lib.array_utils import byte_bounds

from emstream.arrays import Array
from emstream.errors import InputError
from emstream.sources.libraries import is_instance
from emstream.sources.remote import is_url
from emstream.sources.stores.folders import METADATA
from emstream.sources.stores.stored_source import StoredSource

Packet: TypeAlias = list[Array]  # a pickle, then the buffers of its arrays
Stamps: TypeAlias = dict[str, object]  # by path

_ALIGNMENT = 16
_STAMPED_BYTES = 2**12


class Packer(cloudpickle.Pickler):  # type: ignore[misc]
    """Packs one object. `name_of` gives the name of any part that travels in a packet of its own."""

    def __init__(self, name_of: Callable[[object], str | None] = lambda _: None, exact: bool = True) -> None:
        self._stream = io.BytesIO()
        self._buffers: list[pickle.PickleBuffer] = []
        super().__init__(self._stream, protocol=5, buffer_callback=self._buffers.append)
        self.persistent_id, self._exact = name_of, exact
        self.paths: set[str] = set()  # that the receiver will open

    def pack(self, value: object) -> Packet:
        self.dump(value)
        frames = (memoryview(self._stream.getvalue()), *(buffer.raw() for buffer in self._buffers))
        return [np.frombuffer(frame, np.uint8) for frame in frames]

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, StoredSource):
            self.paths.update(path for path in value.paths if not is_url(path))
        elif is_instance(value, "zarr.storage", "LocalStore"):  # unseen, it would read as fill values or be made anew
            self.paths.add(os.fspath(value.root))
        elif type(value) in (np.ndarray, np.memmap) and value.size and not value.dtype.hasobject:
            return self._reduce_array(value)
        elif is_instance(value, "h5py", "Dataset") and value.file.driver == "sec2" and value.file.mode == "r":
            self.paths.add(path := os.path.abspath(value.file.filename))
            return _open_dataset, (path, value.name)
        return super().reducer_override(value)

    def _reduce_array(self, array: Array) -> Any:
        low, high = byte_bounds(array)
        view = (array.shape, array.dtype, array.ctypes.data - low, array.strides)
        if (mapped := _mapped_file(array)) is not None:
            self.paths.add(path := os.fspath(mapped.filename))
            return _map_file, (path, mapped.offset + low - mapped.ctypes.data, high - low, *view)
        if self._exact and not array.flags.forc:
            distinct = array[tuple(slice(None) if stride else slice(1) for stride in array.strides)]
            return _spread_out, (distinct.copy(), high - low, *view)
        return NotImplemented


def pack(value: object) -> Packet:
    return Packer().pack(value)


def unpack(packet: Packet, named: Mapping[str, object] | None = None, copy: bool = True) -> Any:
    """Without `copy`, arrays share the packet's memory and must not be changed."""
    buffers = (frame.copy() if copy or frame.ctypes.data % _ALIGNMENT else frame for frame in packet[1:])
    return _Unpacker(io.BytesIO(packet[0].data), buffers, named or {}).load()


def size_of(packet: Packet) -> int:
    return sum(frame.nbytes for frame in packet)


class _Unpacker(pickle.Unpickler):
    def __init__(self, stream: io.BytesIO, buffers: Any, named: Mapping[str, object]) -> None:
        super().__init__(stream, buffers=buffers)
        self._named = named

    def persistent_load(self, name: str) -> object:
        return self._named[name]


def stamp(path: str) -> object:
    """What tells a file or Zarr store from another at the same path, at the cost of a few reads. None if absent."""
    if os.path.isdir(path):
        return [stamp(os.path.join(path, name)) for name in METADATA]
    with suppress(OSError), open(path, "rb") as file:
        status, hashed = os.fstat(file.fileno()), hashlib.sha256()
        for offset in (0, status.st_size // 2, max(status.st_size - _STAMPED_BYTES, 0)):
            hashed.update(os.pread(file.fileno(), _STAMPED_BYTES, offset))
        return status.st_size, int(status.st_mtime), hashed.hexdigest()
    return None


def require_same_files(stamps: Stamps, worker: str) -> None:
    for path, expected in stamps.items():
        if (found := stamp(path)) is None and expected is not None:
            raise InputError(
                f"The worker {worker} cannot see {path}. Use a path that every worker shares, or an object store."
            )
        if found != expected:
            raise InputError(
                f"The worker {worker} sees other contents at {path} than this machine did. Give data that has "
                "stopped changing, on a shared file system; copies must keep their times (cp -p, rsync -a)."
            )


def _mapped_file(array: Array) -> Any:
    """The memory map that the array is a view of, if its file shows the same cells."""
    root: Any = array
    while isinstance(root.base, np.ndarray):
        root = root.base
    if not (isinstance(root, np.memmap) and isinstance(root.base, mmap.mmap) and root.mode != "c"):
        return None
    if root.filename is None or not os.path.isfile(root.filename):
        return None
    root.flush()
    return root


def _map_file(path: str, start: int, size: int, shape: Any, dtype: Any, offset: int, strides: Any) -> Array:
    return np.ndarray(shape, dtype, np.memmap(path, np.uint8, "r", start, size), offset, strides)


def _spread_out(values: Array, size: int, shape: Any, dtype: Any, offset: int, strides: Any) -> Array:
    array: Array = np.ndarray(shape, dtype, np.empty(size, np.uint8), offset, strides)
    array[tuple(map(slice, values.shape))] = values
    return array


def _open_dataset(path: str, name: str) -> Any:
    import hdf5plugin  # noqa: F401

    from emstream.sources.stores.formats.hdf5.file import open_file

    return open_file(path, path)[name]
