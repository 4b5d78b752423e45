"""Two ways to read a Zarr array: through zarr, or straight from the chunk files of a local directory."""

import math
import posixpath
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np

from emstream.arrays import Array, Scratch, divide_up
from emstream.errors import InputError
from emstream.sources.decoding.chunked import Chunk, ChunkedGrid, Index, chunk_counts, places
from emstream.sources.decoding.codecs import can_decode, decode, decoding_cost
from emstream.sources.decoding.failures import blaming
from emstream.sources.decoding.files import Extent, LocalFile
from emstream.sources.grid import Grid
from emstream.sources.layout import Box
from emstream.sources.source import FAST_CODEC
from emstream.sources.stores.folders import LocalFolder

_CONCURRENT_CHUNKS = 10  # zarr's default
_NOT_STORED = 2**64 - 1


class LibraryGrid(Grid):
    """Any array in any folder. It asks for whole shards: zarr fetches part of one a chunk at a time."""

    def __init__(self, name: str, array: Callable[[], Any], fingerprint: Callable[[], str], read_cost: float) -> None:
        self.name, self.array, self._fingerprint = name, array, fingerprint
        opened = array()
        self.shape, self.dtype, self.chunks = opened.shape, opened.dtype, opened.shards or opened.chunks
        self.read_cost = max(read_cost, 2 * FAST_CODEC)

    def read(self, box: Box, scratch: Scratch, slot: str) -> Array:
        with blaming(self._corrupt):
            return np.asarray(self.array()[box])

    def read_bytes(self, cells: int) -> int:
        tile = self.chunks or self.shape
        per_row = math.prod(chunk_counts(self.shape, tile)[1:])
        at_once = min(_CONCURRENT_CHUNKS, math.prod(chunk_counts(self.shape, tile)), cells // math.prod(tile) + per_row)
        return (2 * cells + 3 * at_once * math.prod(tile)) * self.dtype.itemsize  # the last result is still held

    def fingerprint(self) -> str:
        return self._fingerprint()

    def _corrupt(self, error: Exception) -> InputError:
        return InputError(
            f"{self.name} has a corrupt chunk ({error}). Restore the store from a copy, or write it again."
        )


@dataclass(frozen=True)
class Encoding:
    """How an array's chunks are laid out, where all of it is of a kind that is decoded here."""

    dtype: np.dtype[Any]
    tile: tuple[int, ...]
    codecs: tuple[str, ...]
    key_prefix: tuple[str, ...]
    separator: str
    fortran: bool = False
    shard: tuple[int, ...] | None = None
    index_codecs: tuple[str, ...] = ()
    index_at_end: bool = True

    @classmethod
    def parse(cls, metadata: Mapping[str, Any], dtype: np.dtype[Any]) -> "Encoding | None":
        encoding = _parse_v2(metadata, dtype) if metadata["zarr_format"] == 2 else _parse_v3(metadata, dtype)
        return encoding if encoding and dtype.kind in "biuf" and can_decode(encoding.codecs) else None


class ChunkFileGrid(ChunkedGrid):
    """The array as it is stored: with reversed axes if it is in Fortran order."""

    def __init__(self, library: LibraryGrid, folder: LocalFolder, path: str, encoding: Encoding) -> None:
        self._order = slice(None, None, -1 if encoding.fortran else 1)
        shape, tile = library.shape[self._order], encoding.tile[self._order]
        super().__init__(library.name, shape, encoding.dtype, tile, encoding.codecs)
        self._library, self._folder, self._path, self._encoding = library, folder, path, encoding
        fill = library.array().fill_value
        self._fill = 0 if fill is None else fill
        self._per_shard = chunk_counts(encoding.shard or tile, tile)
        self.read_cost = decoding_cost(encoding.codecs)

    def locate(self, spans: Sequence[range]) -> Generator[Chunk, None, None]:
        steps = self._per_shard
        for outer in places([range(s.start // n, divide_up(s.stop, n)) for s, n in zip(spans, steps, strict=True)]):
            sides = zip(spans, outer, steps, strict=True)
            wanted = places([range(max(s.start, i * n), min(s.stop, (i + 1) * n)) for s, i, n in sides])
            name = self._encoding.separator.join([*self._encoding.key_prefix, *map(str, outer[self._order])])
            if not self._folder.holds(key := posixpath.join(self._path, name)):
                yield from (Chunk(place, None, ()) for place in wanted)
                continue
            with closing(LocalFile(self._folder.path(key))) as file:
                if self._encoding.shard:
                    yield from self._in_shard(file, outer, wanted)
                else:
                    yield Chunk(outer, Extent(file, 0, file.size()), self.codecs)

    def read_absent(self, box: Box, out: Array) -> None:
        out[...] = self._fill

    def read_bytes(self, cells: int) -> int:
        return super().read_bytes(cells) + 32 * math.prod(self._per_shard)

    def fingerprint(self) -> str:
        return self._library.fingerprint()

    def _in_shard(self, file: LocalFile, outer: Index, wanted: Iterator[Index]) -> Iterator[Chunk]:
        index, length = np.empty((*self._per_shard, 2), "<u8"), file.size()
        size = index.nbytes + 4 * len(self._encoding.index_codecs)
        data = np.frombuffer(file.read(max(0, length - size) if self._encoding.index_at_end else 0, size), np.uint8)
        try:
            index = decode(self._encoding.index_codecs, data, index, Scratch())
        except ValueError as error:
            raise self.corrupt(outer, f"in the shard's index, {error}") from None
        for place in wanted:
            offset, size = index[tuple(i % n for i, n in zip(place, self._per_shard, strict=True))].tolist()
            if offset == size == _NOT_STORED:
                yield Chunk(place, None, ())
            elif offset + size > length:
                raise self.corrupt(place, "it lies beyond the end of its shard")
            else:
                yield Chunk(place, Extent(file, offset, size), self.codecs)


def codec_names(metadata: Mapping[str, Any]) -> list[str]:
    """Every codec in the order of writing, those inside shards too."""
    if metadata["zarr_format"] == 2:
        return [codec["id"] for codec in (*(metadata.get("filters") or ()), metadata.get("compressor")) if codec]
    return _v3_names(metadata["codecs"])


def _v3_names(codecs: Sequence[Any]) -> list[str]:
    names = []
    for name, settings in map(_split, codecs):
        inner = [*_v3_names(settings.get("codecs", ())), *(["pickle"] if "pickle" in str(settings) else [])]
        names += inner if name == "sharding_indexed" else [name.removeprefix("numcodecs.")]
    return [name for name in names if name != "bytes"]


def _split(entry: Any) -> tuple[str, Mapping[str, Any]]:
    return (entry, {}) if isinstance(entry, str) else (entry["name"], entry.get("configuration") or {})


def _parse_v2(metadata: Mapping[str, Any], dtype: np.dtype[Any]) -> Encoding | None:
    codecs = [codec for codec in (*(metadata.get("filters") or ()), metadata.get("compressor")) if codec]
    for codec in codecs:
        odd_shuffle = codec["id"] == "shuffle" and codec.get("elementsize", 4) != dtype.itemsize
        if odd_shuffle or codec["id"] == "crc32c":  # numcodecs may put that checksum first
            return None
    separator, fortran = metadata.get("dimension_separator") or ".", metadata["order"] == "F"
    names = tuple(codec["id"] for codec in codecs)
    return Encoding(np.dtype(metadata["dtype"]), tuple(metadata["chunks"]), names, (), separator, fortran)


def _parse_v3(metadata: Mapping[str, Any], dtype: np.dtype[Any]) -> Encoding | None:
    (grid, sizes), (scheme, keys) = _split(metadata["chunk_grid"]), _split(metadata["chunk_key_encoding"])
    if grid != "regular" or scheme not in ("default", "v2") or metadata.get("storage_transformers"):
        return None
    tile, shard, index = tuple(sizes["chunk_shape"]), None, ("<", tuple[str, ...]())
    first, settings = _split(metadata["codecs"][0])
    if sharded := first == "sharding_indexed" and len(metadata["codecs"]) == 1:
        tile, shard = tuple(settings["chunk_shape"]), tile
        index = _byte_codecs(settings["index_codecs"])
    order, codecs = _byte_codecs(settings["codecs"] if sharded else metadata["codecs"])
    if not order or index not in (("<", ()), ("<", ("crc32c",))):
        return None
    prefix, separator = (
        (("c",), keys.get("separator", "/")) if scheme == "default" else ((), keys.get("separator", "."))
    )
    at_end = settings.get("index_location", "end") == "end"
    return Encoding(
        dtype.newbyteorder("<" if order == "<" else ">"),
        tile,
        codecs,
        prefix,
        separator,
        False,
        shard,
        index[1],
        at_end,
    )


def _byte_codecs(codecs: Sequence[Any]) -> tuple[str, tuple[str, ...]]:
    """The byte order and the codecs after it. The order is empty if the cells are first rearranged."""
    (first, settings), *others = map(_split, codecs)
    order = "" if first != "bytes" else ">" if settings.get("endian") == "big" else "<"
    return order, tuple(name for name, _ in others)
