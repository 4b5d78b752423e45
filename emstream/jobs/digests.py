"""Digests of contents. Unlike sizes and times, they stay the same in a copy, and on any kind of storage."""

import dataclasses
import hashlib
import os
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from emstream.arrays import Array
from emstream.models.model import Model
from emstream.outputs.containers.interface import Attrs, Dimensions, StorageOptions
from emstream.outputs.model_file.writing import store
from emstream.outputs.publishing import objects
from emstream.outputs.publishing.ownership import files_in
from emstream.sources.layout import blocks
from emstream.sources.remote import Remote, is_url

_REQUESTS_AT_ONCE = 4  # each holds a chunk in memory


def digest_of_values(*values: object) -> str:
    """Of dataclasses, containers, arrays and lazy vectors, at any depth. A field that is added later is covered too."""
    hashed = hashlib.sha256()
    for piece in _pieces(values):
        hashed.update(piece)
    return hashed.hexdigest()


def _pieces(value: Any) -> Iterator[bytes]:
    if isinstance(value, np.ndarray):
        yield from _pieces_of_array(value)
    elif isinstance(value, str | bytes):
        yield ascii(value).encode()
    elif isinstance(value, Mapping):
        yield from _pieces(sorted(value.items(), key=lambda item: str(item[0])))
    elif isinstance(value, list | tuple):
        yield b"[%d]" % len(value)
        for item in value:
            yield from _pieces(item)
    elif hasattr(value, "__len__") and hasattr(value, "__getitem__"):
        for block in blocks(value):
            yield from _pieces_of_array(np.asarray(block))
    elif dataclasses.is_dataclass(value):
        yield from _pieces([getattr(value, field.name) for field in dataclasses.fields(value)])
    else:
        yield ascii(str(value)).encode()


def _pieces_of_array(array: Array) -> Iterator[bytes]:
    yield f"{array.shape}".encode()
    if array.dtype.kind in "OTU":
        yield from (ascii(block.tolist()).encode() for block in blocks(array.reshape(-1)))
        return
    yield array.dtype.str.encode()
    for block in blocks(array.reshape(-1)):
        yield (np.where(np.isnan(block), np.nan, block) if array.dtype.kind == "f" else block).tobytes()  # one NaN


def digest_of_model(model: Model) -> str:
    """Of what its file holds, apart from the provenance. It is the same before writing and after reading."""
    store(dataclasses.replace(model, provenance={}), group := _DigestedGroup())
    return digest_of_values(group.digests)


class _DigestedGroup:
    """Stands in for a file, and for each array in it."""

    def __init__(self) -> None:
        self.digests: list[str] = []

    def create(
        self,
        name: str,
        dimensions: Dimensions,
        dtype: np.dtype[Any],
        attrs: Attrs,
        chunks: Sequence[int] | None = None,
        streamed: bool = False,
    ) -> "_DigestedGroup":
        self.digests.append(digest_of_values(name, dimensions, attrs))
        return self

    def __setitem__(self, box: Any, values: Array, /) -> None:
        self.digests.append(digest_of_values(np.asarray(values)))

    def finish(self, attrs: Attrs) -> None:
        self.digests.append(digest_of_values(attrs))


def digest_of_output(location: str, storage_options: StorageOptions = None) -> str | None:
    """Of every byte of a file, a folder or a store in a bucket; None if it cannot be read whole."""
    try:
        if is_url(location):
            return digest_of_values(_digests_of_objects(Remote(location, storage_options)))
        return digest_of_values({path[len(location) :]: _digest_of_file(path) for path in files_in(location)})
    except OSError:
        return None


def _digest_of_file(path: str) -> str:
    if not os.path.isfile(path):  # reading a pipe would never end
        raise FileNotFoundError(path)
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _digests_of_objects(folder: Remote) -> dict[str, str]:
    """A store's own checksums would spare the download, but they may change when an object is copied into place."""

    def digest(key: str) -> str:
        return hashlib.sha256(folder.child(key).read()).hexdigest()

    keys = objects.keys(folder)
    with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as pool:
        return {f"/{key}": found for key, found in zip(keys, pool.map(digest, keys), strict=True)}
