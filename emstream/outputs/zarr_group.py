"""Zarr stores, written so that xarray sees their dimensions, and read without trusting them."""

import contextlib
import json
import math
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import zarr
from zarr.abc.store import Store
from zarr.core.buffer import default_buffer_prototype
from zarr.core.sync import sync
from zarr.storage import LocalStore

from emstream.arrays import Array
from emstream.errors import RunError
from emstream.outputs.groups import (
    CONTENTS,
    TEXT,
    Attrs,
    Declared,
    Dimensions,
    StorageOptions,
    bounded_chunks,
    contents,
    plain,
)
from emstream.outputs.remote_store import RemoteStore
from emstream.sources.remote import Remote, is_url

# Codecs that only unpack bytes. Zarr offers others, pickle among them.
_PLAIN_CODECS = {"bytes", "vlen-utf8", "transpose", "crc32c", "zstd", "gzip", "zlib", "blosc"}
_METADATA = {"zarr.json", ".zgroup", ".zattrs", ".zmetadata"}


def _store(location: str, storage_options: StorageOptions, read_only: bool) -> Store:
    if is_url(location):
        return RemoteStore(Remote(location, storage_options), read_only)
    return LocalStore(location, read_only=read_only)


class _Array:
    """Pickles, so that any process can write its own chunks."""

    def __init__(self, array: Any) -> None:
        self._array = array

    def __setitem__(self, box: Any, values: Array) -> None:
        if values.size:
            self._array[box] = values


class Writer:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._root = zarr.create_group(store, zarr_format=3)
        self._arrays: dict[str, Any] = {}

    def create(
        self, name: str, dimensions: Dimensions, dtype: np.dtype[Any], attrs: Attrs, chunks: Sequence[int] | None = None
    ) -> _Array:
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
        return _Array(self._arrays[name])

    def finish(self, attrs: Attrs) -> None:
        for name, array in self._arrays.items():
            if array.size and (absent := array.nchunks - _stored_chunks(array)):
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
    yield Writer(_store(location, storage_options, read_only=False))


def _stored_chunks(array: Any) -> int:
    """Counted from a listing, without the set of all keys that Zarr's own count would build."""

    async def count() -> int:
        stored = 0
        async for key in array.store.list_prefix(f"{array.path}/"):
            stored += key.removeprefix(f"{array.path}/").replace("/", "").removeprefix("c").isdigit()
            stored += key == f"{array.path}/c"  # the one chunk of a scalar
        return stored

    return sync(count())


def _strict_json(value: Any) -> Any:
    """With NaN and the infinities spelled as text, as Zarr spells them in fill values."""
    return json.loads(json.dumps(value), parse_constant=str)


class Reader:
    def __init__(self, location: str, storage_options: StorageOptions) -> None:
        self._store = _store(location, storage_options, read_only=True)
        self._root = zarr.open_group(self._store, mode="r", use_consolidated=False)

    def attrs(self) -> dict[str, Any]:
        return dict(self._root.attrs)

    def names(self) -> list[str]:
        async def entries() -> list[str]:
            return [name async for name in self._store.list_dir("") if name not in _METADATA]

        return sync(entries())

    def declared(self, name: str) -> Declared | None:
        if "/" in name or (codecs := self._codecs(name)) is None:
            return None
        if unknown := codecs - _PLAIN_CODECS:
            raise ValueError(f"{name} needs the codec {min(unknown)}, which is not run")
        array = self._array(name)
        if array.dtype.kind not in "biufT":
            raise ValueError(f"{name} holds neither real numbers nor text")
        return Declared(array.shape, TEXT if array.dtype.kind == "T" else array.dtype, math.prod(array.chunks))

    def read(self, name: str) -> Array:
        array = self._array(name)
        if CONTENTS in self._root.attrs and array.size and _stored_chunks(array) != array.nchunks:
            raise ValueError(f"part of {name} is missing")
        values = np.asarray(array[...])
        return values.astype(TEXT) if values.dtype.kind == "T" else values

    def _array(self, name: str) -> Any:
        return zarr.open_array(self._store, path=name, mode="r", zarr_format=self._root.metadata.zarr_format)

    def _codecs(self, name: str) -> set[str] | None:
        """Read from the bare metadata, since opening an array already builds its codecs."""
        key = f"{name}/{'zarr.json' if self._root.metadata.zarr_format == 3 else '.zarray'}"
        if (stored := sync(self._store.get(key, default_buffer_prototype()))) is None:
            return None
        metadata = json.loads(stored.to_bytes())
        codecs = [*metadata.get("codecs", ()), *(metadata.get("filters") or ()), metadata.get("compressor")]
        return {str(codec.get(field)) for codec in filter(None, codecs) for field in ("name", "id") if field in codec}
