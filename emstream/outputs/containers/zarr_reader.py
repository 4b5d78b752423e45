"""Zarr stores, read without trusting them."""

import functools
import json
import math
import os
import zlib
from typing import Any

import numcodecs
import numpy as np
import zarr
from zarr.core.buffer import default_buffer_prototype
from zarr.core.sync import collect_aiterator, sync
from zarr.errors import ContainsArrayError, GroupNotFoundError

from emstream.arrays import Array
from emstream.outputs.containers.interface import CONTENTS, TEXT, ZARR_ROOTS, Declared, NoGroupError, StorageOptions
from emstream.outputs.containers.zarr_group import open_store, stored_chunks
from emstream.outputs.publishing.publish import tree

# Codecs that only unpack bytes. Zarr offers others, pickle among them.
_LAYOUTS, _COMPRESSORS = {"bytes", "vlen-utf8", "transpose"}, {"zstd", "blosc", "gzip", "zlib"}
_NOT_MEMBERS = {*ZARR_ROOTS, ".zattrs", ".zmetadata", ".DS_Store"}
_ZLIB_OR_GZIP = 32 + zlib.MAX_WBITS


class Reader:
    def __init__(self, location: str, storage_options: StorageOptions) -> None:
        self._location, self._store = location, open_store(location, storage_options, read_only=True)
        # An array is asked about several times, and at a URL each time would be a request.
        self._array, self._codecs = functools.cache(self._open_array), functools.cache(self._read_codecs)
        try:
            self._root = zarr.open_group(self._store, mode="r", use_consolidated=False)
        except (GroupNotFoundError, ContainsArrayError):
            raise (NoGroupError if self.names() or os.path.isdir(location) else FileNotFoundError) from None

    def attrs(self) -> dict[str, Any]:
        return dict(self._root.attrs)

    def names(self) -> list[str]:
        return [name for name in collect_aiterator(self._store.list_dir("")) if name not in _NOT_MEMBERS]

    def declared(self, name: str) -> Declared | None:
        if "/" in name or name.startswith("."):
            return None
        if any(map(_leads_elsewhere, tree(os.path.join(self._location, name)))):
            raise ValueError(f"{name} holds a link or a pipe, and links are not followed")
        if (codecs := self._codecs(name)) is None:
            return None
        if unknown := set(codecs) - _LAYOUTS - _COMPRESSORS:
            raise ValueError(f"{name} needs the codec {min(unknown)}, which is not run")
        array = self._array(name)
        if array.dtype.kind not in "biufT":
            raise ValueError(f"{name} holds neither real numbers nor text")
        if sum(codec in _COMPRESSORS for codec in codecs) > (array.dtype.kind != "T"):
            raise ValueError(f"{name} is compressed in a way that hides its size")
        return Declared(array.shape, TEXT if array.dtype.kind == "T" else array.dtype, math.prod(array.chunks))

    def read(self, name: str) -> Array:
        array = self._array(name)
        if CONTENTS in self._root.attrs and array.size and stored_chunks(array) != array.nchunks:
            raise ValueError(f"part of {name} is missing")
        for codec in set(self._codecs(name) or ()) & {"vlen-utf8", *_COMPRESSORS}:
            for place in np.ndindex(array.cdata_shape):
                chunk = self._get(f"{name}/{array.metadata.encode_chunk_key(place)}")
                if chunk is not None and not _fits(codec, chunk, math.prod(array.chunks), array.dtype.itemsize):
                    raise ValueError(f"a chunk of {name} is damaged, or unpacks to more than it declares")
        values = np.asarray(array[...])
        return values.astype(TEXT) if values.dtype.kind == "T" else values

    def _open_array(self, name: str) -> Any:
        return zarr.open_array(self._store, path=name, mode="r", zarr_format=self._root.metadata.zarr_format)

    def _get(self, key: str) -> bytes | None:
        stored = sync(self._store.get(key, default_buffer_prototype()))
        return None if stored is None else stored.to_bytes()

    def _read_codecs(self, name: str) -> list[str] | None:
        """Read from the bare metadata, since opening an array already builds its codecs."""
        stored = self._get(f"{name}/{'zarr.json' if self._root.metadata.zarr_format == 3 else '.zarray'}")
        if stored is None:
            return None
        metadata = json.loads(stored)
        codecs = [*metadata.get("codecs", ()), *(metadata.get("filters") or ()), metadata.get("compressor")]
        named = [{"name": codec} if isinstance(codec, str) else codec for codec in codecs if codec]
        return [str(codec[field]) for codec in named for field in ("name", "id") if field in codec]


def _leads_elsewhere(path: str) -> bool:
    return os.path.islink(path) or (os.path.exists(path) and not (os.path.isfile(path) or os.path.isdir(path)))


def _fits(codec: str, chunk: bytes, cells: int, itemsize: int) -> bool:
    """Whether a chunk decodes within its declared size. Zarr itself allocates whatever the chunk asks for."""
    if codec == "vlen-utf8":
        return int.from_bytes(chunk[:4], "little") == cells
    try:
        if codec in ("zstd", "blosc"):
            numcodecs.get_codec({"id": codec}).decode(chunk, bytearray(cells * itemsize))
            return True
        stream = zlib.decompressobj(_ZLIB_OR_GZIP)
        stream.decompress(chunk, cells * itemsize + 1)
    except (ValueError, RuntimeError, zlib.error):
        return False
    return stream.eof and not stream.unused_data
