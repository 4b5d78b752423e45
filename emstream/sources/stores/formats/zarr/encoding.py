"""How a Zarr array's metadata says that its chunks are encoded and laid out."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from emstream.arrays import Array, Scratch
from emstream.sources.decoding.chunked import chunk_counts
from emstream.sources.decoding.codecs import can_decode, decode

NOT_STORED = 2**64 - 1  # in a shard's index


@dataclass(frozen=True)
class Sharding:
    """Chunks are stored many to an object, with an index of their offsets and sizes."""

    shard: tuple[int, ...]
    chunk: tuple[int, ...]
    index_codecs: tuple[str, ...]
    index_at_end: bool

    @property
    def per_shard(self) -> tuple[int, ...]:
        return chunk_counts(self.shard, self.chunk)

    @property
    def index_span(self) -> slice:
        """Where the index lies among a shard's bytes."""
        size = 16 * math.prod(self.per_shard) + 4 * len(self.index_codecs)
        return slice(-size, None) if self.index_at_end else slice(0, size)

    def decode_index(self, data: bytes) -> Array:
        """An offset and a size for each chunk. Raises ValueError if the index is damaged."""
        index = np.empty((*self.per_shard, 2), "<u8")
        return decode(self.index_codecs, np.frombuffer(data, np.uint8), index, Scratch())


@dataclass(frozen=True)
class Encoding:
    """How an array's chunks are laid out, where all of it is of a kind that is decoded here."""

    dtype: np.dtype[Any]
    tile: tuple[int, ...]
    codecs: tuple[str, ...]
    key_prefix: tuple[str, ...]
    separator: str
    fortran: bool = False
    sharding: Sharding | None = None

    @classmethod
    def parse(cls, metadata: Mapping[str, Any], dtype: np.dtype[Any]) -> "Encoding | None":
        encoding = _parse_v2(metadata, dtype) if metadata["zarr_format"] == 2 else _parse_v3(metadata, dtype)
        return encoding if encoding and dtype.kind in "biuf" and can_decode(encoding.codecs) else None


def codec_names(metadata: Mapping[str, Any]) -> list[str]:
    """Every codec in the order of writing, those inside shards too."""
    if metadata["zarr_format"] == 2:
        return [codec["id"] for codec in (*(metadata.get("filters") or ()), metadata.get("compressor")) if codec]
    return _v3_names(metadata["codecs"])


def _v3_names(codecs: Sequence[Any]) -> list[str]:
    names = []
    for codec in map(_entry, codecs):
        if codec.name != "sharding_indexed":
            names.append(codec.name.removeprefix("numcodecs."))
            continue
        names += _v3_names(codec.settings.get("codecs", ()))
        if "pickle" in str(codec.settings):  # among the index's codecs
            names.append("pickle")
    return [name for name in names if name != "bytes"]


class _Entry(NamedTuple):
    """A codec, chunk grid or key scheme of version 3."""

    name: str
    settings: Mapping[str, Any]


def _entry(stored: Any) -> _Entry:
    if isinstance(stored, str):
        return _Entry(stored, {})
    return _Entry(stored["name"], stored.get("configuration") or {})


def _parse_v2(metadata: Mapping[str, Any], dtype: np.dtype[Any]) -> Encoding | None:
    codecs = [codec for codec in (*(metadata.get("filters") or ()), metadata.get("compressor")) if codec]
    for codec in codecs:
        odd_shuffle = codec["id"] == "shuffle" and codec.get("elementsize", 4) != dtype.itemsize
        if odd_shuffle or codec["id"] == "crc32c":  # numcodecs may put that checksum first
            return None
    separator = metadata.get("dimension_separator") or "."
    fortran = metadata["order"] == "F"
    names = tuple(codec["id"] for codec in codecs)
    return Encoding(np.dtype(metadata["dtype"]), tuple(metadata["chunks"]), names, (), separator, fortran)


def _parse_v3(metadata: Mapping[str, Any], dtype: np.dtype[Any]) -> Encoding | None:
    grid = _entry(metadata["chunk_grid"])
    keys = _entry(metadata["chunk_key_encoding"])
    if grid.name != "regular" or keys.name not in ("default", "v2") or metadata.get("storage_transformers"):
        return None
    sharding = parse_sharding(metadata)
    codecs = metadata["codecs"]
    tile = tuple(grid.settings["chunk_shape"])
    if sharding:
        codecs = _entry(codecs[0]).settings["codecs"]
        tile = sharding.chunk
    first, *others = map(_entry, codecs)
    if first.name != "bytes":  # the cells are rearranged first
        return None
    return Encoding(
        dtype=dtype.newbyteorder(">" if first.settings.get("endian") == "big" else "<"),
        tile=tile,
        codecs=tuple(codec.name for codec in others),
        key_prefix=("c",) if keys.name == "default" else (),
        separator=keys.settings.get("separator", "/" if keys.name == "default" else "."),
        sharding=sharding,
    )


def parse_sharding(metadata: Mapping[str, Any]) -> Sharding | None:
    """None unless the array has plain shards, whose index is of a kind that is decoded here."""
    codecs = [_entry(codec) for codec in metadata.get("codecs", ())]
    if [codec.name for codec in codecs] != ["sharding_indexed"]:
        return None
    settings = codecs[0].settings
    first, *others = map(_entry, settings["index_codecs"])
    checksums = tuple(codec.name for codec in others)
    if first.name != "bytes" or first.settings.get("endian") == "big" or checksums not in ((), ("crc32c",)):
        return None
    shard = tuple(_entry(metadata["chunk_grid"]).settings["chunk_shape"])
    return Sharding(shard, tuple(settings["chunk_shape"]), checksums, settings.get("index_location", "end") == "end")
