"""Decoded slabs that are kept from pass to pass."""

import threading
from typing import Any

from emstream.arrays import Matrix, Scratch, is_sparse
from emstream.sources.source import Source


class SlabCache:
    """Decoded slabs in their stored type, first come first kept, so that later passes skip the read."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._slabs: dict[tuple[int, int], Matrix] = {}
        self._used = self._room = self._slab = 0
        self._whole: Matrix = None

    def keep_whole(self, source: Source) -> None:
        """For a small matrix, which then serves any span."""
        if self._whole is None:
            self._whole = source.read(slice(0, source.shape[0]), slice(0, source.shape[1]), Scratch())

    def __reduce__(self) -> tuple[Any, ...]:
        return SlabCache, ()

    def allow(self, room: int, slab: int) -> None:
        if self._used > room or slab != self._slab:
            self._slabs, self._used = {}, 0
        self._room, self._slab = room, slab

    def read(self, source: Source, rows: slice, scratch: Scratch) -> Matrix:
        if self._whole is not None:
            return self._whole[rows]
        key = (rows.start, rows.stop)
        if (values := self._slabs.get(key)) is not None:
            return values
        values = source.read(rows, slice(0, source.shape[1]), scratch)
        size = values.data.nbytes + values.indices.nbytes if is_sparse(values) else values.nbytes
        with self._lock:
            keep = self._used + size <= self._room
            self._used += size * keep
        if keep:
            self._slabs[key] = values.copy()
        return values
