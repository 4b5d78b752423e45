"""One process's shelves, and how much of its disk they may take."""

import threading
import weakref
from dataclasses import dataclass
from typing import Any

from emstream.arrays import Matrix, is_sparse
from emstream.errors import EmstreamError
from emstream.sources.caching.shelves import Shelf, bytes_of
from emstream.sources.decoding.temporary import TemporaryFile, default_folder, free_bytes, is_in_ram

_OWN_SHARE = 0.5  # of the free space, in a folder that nobody named
_GRANTED_SHARE = 0.9  # and in one that the user did: the rest is for the outputs


@dataclass(frozen=True)
class Policy:
    """Where a cache goes, and when."""

    folder: str | None = None  # None for each machine's temporary folder
    most: int | None = None  # bytes, however many are free
    awaits_gap: bool = False  # for a fit that reads complete data once: nothing is kept until a gap is read

    def room(self) -> "Room":
        """What this machine has to give now."""
        folder = self.folder or default_folder()
        if self.folder is None and is_in_ram(folder):
            return Room(folder, 0, 0, "it is in RAM")
        try:
            free = free_bytes(folder)
        except OSError as error:
            return Room(folder, 0, 0, error.strerror)
        size = int(free * (_OWN_SHARE if self.folder is None else _GRANTED_SHARE))
        return Room(folder, min(size, self.most or size), free - size)


@dataclass(frozen=True)
class Room:
    """The part of a disk that a cache may take."""

    folder: str
    size: int
    floor: int  # bytes that stay free, whatever other workers and programs write meanwhile
    obstacle: str | None = None  # why there is no room at all


class Cache:
    """First come, first kept: passes go round in order, so replacing old blocks would lose them all.

    It pickles as an empty one, so that each worker fills its own.
    """

    def __init__(self, policy: Policy, on_worker: bool = False) -> None:
        self.policy = policy
        self.on_worker = on_worker
        self._shelves: dict[str, Shelf] = {}  # by the kind of read
        self.used = 0
        self.is_filling = True
        self.failure: str | None = None
        self.awaits_gap = policy.awaits_gap
        self._room: Room | None = None
        self._lock = threading.Lock()
        self._fetches: weakref.WeakValueDictionary[tuple[str, int], threading.Lock] = weakref.WeakValueDictionary()

    def __reduce__(self) -> tuple[Any, ...]:
        return Cache, (self.policy, True)

    @property
    def room(self) -> Room:
        """As it was when first asked for."""
        self._room = self._room or self.policy.room()
        return self._room

    def missing(self, name: str, span: slice) -> list[slice]:
        """The parts of a span that are not on the shelf of that name."""
        shelf = self._shelves.get(name)
        return [span] if shelf is None else shelf.missing(span)

    def holding(self, name: str, span: slice) -> Shelf | None:
        """The shelf of that name, if all of the span is on it."""
        shelf = self._shelves.get(name)
        return None if shelf is None or shelf.missing(span) else shelf

    def fetching(self, name: str, span: slice) -> "threading.Lock":
        """Held while a span is fetched, so that a second thread waits for it and does not fetch it too."""
        with self._lock:
            return self._fetches.setdefault((name, span.start), threading.Lock())

    def keep(self, name: str, kind: type[Shelf], span: slice, cells: Matrix) -> None:
        """Put a span on the shelf of that name, if there is room."""
        try:
            if (shelf := self._reserve(name, kind, cells)) is not None:
                shelf.put(span, cells)
        except (OSError, EmstreamError) as error:
            self.give_up(error)

    def give_up(self, error: Exception) -> None:
        """Free the disk, which the outputs may need. A file goes once no thread is reading it."""
        self.failure = self.failure or getattr(error.__cause__ or error, "strerror", None) or "its file was damaged"
        self.discard()

    def discard(self) -> None:
        """Drop every block, and keep no more."""
        with self._lock:
            self.is_filling = False
            self._shelves = {}

    def _reserve(self, name: str, kind: type[Shelf], cells: Matrix) -> Shelf | None:
        size = bytes_of(cells.shape, cells.dtype, cells.nnz if is_sparse(cells) else None)
        with self._lock:
            room = self.room
            if not self.is_filling or self.used + size > room.size or free_bytes(room.folder) - size < room.floor:
                self.is_filling = False
                return None
            self.used += size
            if name not in self._shelves:
                file = TemporaryFile(room.folder)
                file.descriptor()  # opened now, it stays readable even if a cleaner removes it
                self._shelves[name] = kind(file, cells)
            return self._shelves[name]
