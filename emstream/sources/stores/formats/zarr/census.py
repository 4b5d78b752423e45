"""What a Zarr array has stored: a fingerprint of its objects, and a count of the chunks that were never written."""

import math
import operator
import re
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from emstream.sources.decoding.chunked import Index, chunk_counts
from emstream.sources.grid import digest
from emstream.sources.read_costs import REMOTE
from emstream.sources.stores.folders import Folder, Listing
from emstream.sources.stores.formats.zarr.encoding import NOT_STORED, Sharding
from emstream.sources.stores.store import absent_chunks, join

_ASKED_LOCALLY = 4096  # objects; of more, so many give an estimate
_ASKED_REMOTELY = 256
_PART_OBJECTS = 2000  # in a listing that is not worth splitting
_NOT_CHUNKS = ("zarr.json", ".zarray", ".zattrs")


class Listed(NamedTuple):
    fingerprint: str
    when: float


class Census:
    """An object is what the folder holds under one key: a chunk, or a shard of them."""

    def __init__(self, folder: Folder, path: str, array: Any, sharding: Sharding | None) -> None:
        self._folder = folder
        self._path = path
        self._array = array
        self._sharding = sharding
        self.just_listed: Listed | None = None
        self._tile = sharding.chunk if sharding else array.shards or array.chunks
        self._chunks = chunk_counts(array.shape, self._tile)
        self._objects = chunk_counts(array.shape, sharding.shard) if sharding else self._chunks

    def notices(self, title: str) -> list[str]:
        expected = math.prod(self._chunks)
        fill = 0 if self._array.fill_value is None else self._array.fill_value
        if not expected or not self._chunks:
            return []
        # A view of another format may list none of the chunks that it serves.
        if self._folder.listable and not self._sharding and (listed := self._count_listed()):
            return absent_chunks(title, listed, expected, fill)
        places = self._spread_places()
        stored = sum(self._folder.each(self._count_stored, places))
        asked = sum(math.prod(self._extent(place)) for place in places)
        return absent_chunks(title, round(expected * stored / asked), expected, fill, exact=asked == expected)

    def fingerprint(self) -> str:
        return digest(sum(map(_number, self._listing())))

    def _count_listed(self) -> int:
        """A long listing is digested on the way, so that a job need not make it again for its first fingerprint."""
        is_chunk = self._chunk_test()
        if not self._is_long:
            return sum(map(is_chunk, self._folder.keys(self._path)))
        count = total = 0
        for entry in self._listing():
            count += is_chunk(self._folder.relative(entry[0]))
            total += _number(entry)
        self.just_listed = Listed(digest(total), time.monotonic())
        return count

    def _chunk_test(self) -> Callable[[str], bool]:
        """Neither stray files nor chunks beyond an array that has shrunk pass it."""
        first = self._key((0,) * len(self._objects))
        start = self._before_axis(first, 0)
        pattern = re.compile(re.escape(start) + first[len(start) :].replace(".", r"\.").replace("0", r"(\d+)"))

        def is_chunk(key: str) -> bool:
            match = pattern.fullmatch(key)
            return match is not None and all(map(operator.lt, map(int, match.groups()), self._objects))

        return is_chunk

    @property
    def _is_long(self) -> bool:
        return math.prod(self._objects) > _PART_OBJECTS

    def _listing(self) -> Listing:
        """A long one is split by the first digits of the chunks' numbers along their first long axis."""
        if not self._is_long:
            return self._folder.objects(self._path)
        first = self._array.metadata.encode_chunk_key((0,) * len(self._objects))
        axis = next(axis for axis, count in enumerate(self._objects) if count > 1)
        start = self._before_axis(first, axis)
        separator = first[len(start) + 1 :][:1]  # none after the last axis
        count = self._objects[axis]
        parts = list(_by_first_digits(count, _PART_OBJECTS * count // math.prod(self._objects)))
        starts = [start + digits for digits, is_whole in parts if not is_whole]
        whole = [start + digits + separator for digits, is_whole in parts if is_whole]
        if separator:
            return self._folder.objects_in_parts(self._path, [*whole, *starts], _NOT_CHUNKS)
        return self._folder.objects_in_parts(self._path, starts, [*whole, *_NOT_CHUNKS])

    def _before_axis(self, first_key: str, axis: int) -> str:
        """The part of the first chunk's key before its number along an axis. Each number is a 0 and a separator."""
        return first_key[: len(first_key) - 2 * (len(self._objects) - axis) + 1]

    def _spread_places(self) -> list[Index]:
        count = math.prod(self._objects)
        asked = min(count, _ASKED_REMOTELY if self._folder.read_cost >= REMOTE else _ASKED_LOCALLY)
        numbers = [number * (count - 1) // max(1, asked - 1) for number in range(asked)]
        return [tuple(map(int, np.unravel_index(number, self._objects))) for number in numbers]

    def _count_stored(self, place: Index) -> int:
        if self._sharding is None:
            return int(self._folder.holds(self._key(place)))
        span = self._sharding.index_span
        data = self._folder.get(self._key(place), span.start, span.stop)
        if data is None:
            return 0
        try:
            index = self._sharding.decode_index(data)
        except ValueError:
            return math.prod(self._extent(place))  # reading it reports the damage
        offsets = index[..., 0][tuple(map(slice, self._extent(place)))]
        return int((offsets != NOT_STORED).sum())

    def _extent(self, place: Index) -> tuple[int, ...]:
        """The chunks along each axis of an object that lie within the array."""
        steps = self._sharding.per_shard if self._sharding else (1,) * len(place)
        return tuple(min(step, count - at * step) for at, step, count in zip(place, steps, self._chunks, strict=True))

    def _key(self, place: Index) -> str:
        return join(self._path, self._array.metadata.encode_chunk_key(place))


def _number(entry: tuple[str, object]) -> int:
    """The sum of these is the same in any order of listing."""
    return int(digest(entry), 16)


def _by_first_digits(count: int, most: int) -> Iterator[tuple[str, bool]]:
    """The numbers below `count` in sets of up to `most`: the digits that start a set, or that are a whole number."""
    yield "0", True
    pending = list(range(1, min(10, count)))
    while pending:
        first = pending.pop()
        scales = (10**power for power in range(len(str(count))))
        size = sum(max(0, min(count, (first + 1) * scale) - first * scale) for scale in scales)
        yield str(first), size > most
        if size > most:
            pending += range(10 * first, min(count, 10 * first + 10))
