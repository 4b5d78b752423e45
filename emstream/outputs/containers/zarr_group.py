"""Zarr stores, written so that xarray sees their dimensions."""

import contextlib
import itertools
import json
import os
import re
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import zarr
from zarr.abc.store import Store
from zarr.core.sync import sync
from zarr.storage import LocalStore

from emstream.arrays import Array
from emstream.errors import RunError
from emstream.outputs.containers.interface import (
    CONTENTS,
    TEXT,
    Attrs,
    Dimensions,
    StorageOptions,
    bounded_chunks,
    contents,
    plain,
)
from emstream.outputs.containers.raw_array import write_file
from emstream.outputs.containers.remote_store import RemoteStore
from emstream.sources.layout import Box
from emstream.sources.remote import Remote, is_url

_CHUNK_KEY = re.compile(r"[c\d./]+")


def open_store(location: str, storage_options: StorageOptions, read_only: bool) -> Store:
    if is_url(location):
        return RemoteStore(Remote(location, storage_options), read_only)
    return LocalStore(location, read_only=read_only)


class _Array:
    """Pickles, so that any process can write its own chunks."""

    def __init__(self, array: Any, folder: str | None) -> None:
        self._array = array
        self._folder = folder  # set where a chunk is a local file of plain numbers

    def __setitem__(self, box: Any, values: Array) -> None:
        if not values.size:
            return
        if self._folder is not None and self._covers_whole_chunks(box):
            self._write_chunks(self._folder, box, values)
        else:
            self._array[box] = values

    def _covers_whole_chunks(self, box: Box) -> bool:
        sides = zip(box, self._array.chunks, self._array.shape, strict=True)
        return all(
            side.start % chunk == 0 and (side.stop % chunk == 0 or side.stop == size) for side, chunk, size in sides
        )

    def _write_chunks(self, folder: str, box: Box, values: Array) -> None:
        """Zarr would copy each chunk twice, on one thread for the whole process."""
        chunks, dtype = self._array.chunks, self._array.dtype.newbyteorder("<")
        for corner in itertools.product(*map(range, [0] * values.ndim, values.shape, chunks)):
            cells = values[tuple(slice(start, start + size) for start, size in zip(corner, chunks, strict=True))]
            if cells.shape != chunks:  # at an edge
                cells = np.pad(cells, [(0, size - filled) for size, filled in zip(chunks, cells.shape, strict=True)])
            index = tuple((side.start + start) // size for side, start, size in zip(box, corner, chunks, strict=True))
            path = os.path.join(folder, self._array.metadata.encode_chunk_key(index))
            if os.path.isdir(folder):  # a worker that does not share the disk writes nothing, and `finish` says so
                os.makedirs(os.path.dirname(path), exist_ok=True)
                write_file(path, cells.astype(dtype, copy=False))


class Writer:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._root = zarr.create_group(store, zarr_format=3)
        self._arrays: dict[str, Any] = {}

    def create(
        self,
        name: str,
        dimensions: Dimensions,
        dtype: np.dtype[Any],
        attrs: Attrs,
        chunks: Sequence[int] | None = None,
        streamed: bool = False,
    ) -> _Array:
        attrs = {key: value for key, value in attrs.items() if key != "_FillValue"}  # Zarr has a field of its own
        shape = tuple(dimensions.values())
        self._arrays[name] = self._root.create_array(
            name,
            shape=shape,
            dtype=str if dtype == TEXT else dtype,
            chunks=tuple(chunks or bounded_chunks(shape, 64 if dtype == TEXT else dtype.itemsize)),
            compressors=None,  # computed floats barely shrink
            fill_value=np.nan if dtype.kind == "f" else None,  # a lost chunk must not read as zeros
            dimension_names=tuple(dimensions),
            attributes=_strict_json(plain(attrs)),
            config={"write_empty_chunks": True},
        )
        if streamed and dtype != TEXT and isinstance(self._store, LocalStore):
            return _Array(self._arrays[name], os.path.join(self._store.root, name))
        return _Array(self._arrays[name], None)

    def finish(self, attrs: Attrs) -> None:
        for name, array in self._arrays.items():
            if array.size and (absent := array.nchunks - stored_chunks(array)):
                raise RunError(
                    f"{absent:,} of the {array.nchunks:,} chunks of {name} did not reach the output. "
                    "On a cluster, write to a folder or bucket that every worker shares."
                )
        self._root.update_attributes(_strict_json(plain({**attrs, CONTENTS: contents(list(self._arrays), attrs)})))
        with warnings.catch_warnings():
            # Zarr warns that this is an extension of its format, and xarray warns when it is absent.
            warnings.filterwarnings("ignore", "Consolidated metadata")
            zarr.consolidate_metadata(self._store)


@contextlib.contextmanager
def create(location: str, storage_options: StorageOptions) -> Iterator[Writer]:
    yield Writer(open_store(location, storage_options, read_only=False))


def stored_chunks(array: Any) -> int:
    """Counted from a listing, without the set of all keys that Zarr's own count would build."""

    async def count() -> int:
        stored = 0
        async for key in array.store.list_prefix(f"{array.path}/"):
            stored += bool(_CHUNK_KEY.fullmatch(key.removeprefix(f"{array.path}/")))
        return stored

    return sync(count())


def _strict_json(value: Any) -> Any:
    """With NaN and the infinities spelled as text, as Zarr spells them in fill values."""
    return json.loads(json.dumps(value), parse_constant=str)
