"""Where a Zarr store's objects are: a directory, a zip file, or a URL."""

import json
import os
import posixpath
import time
import zipfile
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cached_property, partial
from http import HTTPStatus
from itertools import chain
from typing import NamedTuple, TypeAlias, TypeVar

from emstream.arrays import divide_up
from emstream.errors import InputError, RunError
from emstream.sources.decoding.failures import blaming
from emstream.sources.decoding.files import ByteFile, file_stamp
from emstream.sources.decoding.handle import Handle
from emstream.sources.read_costs import REMOTE, UNCOMPRESSED
from emstream.sources.remote import Refused, Remote, is_http, version_of

S = TypeVar("S")
T = TypeVar("T")

METADATA = ("zarr.json", ".zarray", ".zgroup")


_ABSENT_KEY = ".emstream-absent"
_LISTED_BY_PREFIX = ("s3://", "s3a://", "gs://", "gcs://")
_LOCAL_THREADS = 16
_REMOTE_THREADS = 32
_LISTINGS_AT_ONCE = 16  # each is held in memory, at about 1 kB an object
_CALLS_AT_ONCE = 2048
_TRIED_CALLS = 8
_SLOW_CALL_SECONDS = 2e-4

Listing: TypeAlias = Iterator[tuple[str, object]]  # keys, each with a value that changes when its object does


class Folder(ABC):
    name: str
    read_cost: float = UNCOMPRESSED
    threads = 1  # that are worth using to ask about many objects

    @property
    def listable(self) -> bool:
        return True

    @abstractmethod
    def get(self, key: str, start: int | None = None, stop: int | None = None) -> bytes | None:
        """An object or a slice of it; None only when it is surely absent."""

    @abstractmethod
    def folders(self, prefix: str) -> list[str]:
        """The names of the folders directly under `prefix`."""

    @abstractmethod
    def objects(self, prefix: str) -> Listing:
        """Every key under `prefix`, in any order."""

    def holds(self, key: str) -> bool:
        return self.get(key, 0, 1) is not None

    def keys(self, prefix: str) -> Iterator[str]:
        """Every key under `prefix`, as `get` takes it."""
        return (self.relative(key) for key, _ in self.objects(prefix))

    def objects_in_parts(self, prefix: str, starts: Sequence[str], others: Sequence[str]) -> Listing:
        """The same as `objects`, given that each name under `prefix` has one of the `starts` or is among the `others`.
        A bucket lists the parts side by side."""
        return self.objects(prefix)

    def relative(self, listed_key: str) -> str:
        """A key of a listing, as `get` takes it."""
        return listed_key

    def above(self) -> "tuple[Folder, str] | None":
        """The folder that holds this one, if that is a Zarr group, and this one's name in it."""
        return None

    def identity(self, prefix: str) -> str:
        return prefix

    def each(self, ask: Callable[[S], T], items: Sequence[S]) -> list[T]:
        """The answers in order, with several requests under way at once."""
        if self.threads == 1 or len(items) < 2:
            return [ask(item) for item in items]
        with ThreadPoolExecutor(self.threads) as pool:
            return list(pool.map(ask, items))

    def close(self) -> None:  # noqa: B027
        """Let go of every handle."""


class LocalFolder(Folder):
    def __init__(self, root: str) -> None:
        self.name = root

    def get(self, key: str, start: int | None = None, stop: int | None = None) -> bytes | None:
        if not self.holds(key):
            return None
        try:
            with open(self.path(key), "rb") as file:
                span = range(os.fstat(file.fileno()).st_size)[start:stop]
                file.seek(span.start)
                return file.read(len(span))
        except OSError as error:
            raise self._unreadable(error) from None

    def path(self, key: str) -> str:
        return os.path.join(self.name, key)

    def holds(self, key: str) -> bool:
        """Whether there is such an object. Neither a dangling link nor a lost store counts as an absent object."""
        try:
            os.lstat(self.path(key))
        except (FileNotFoundError, NotADirectoryError):
            if os.path.isdir(self.name):
                return False
            raise InputError(f"{self.name} does not exist here. Check that every machine can see it.") from None
        except OSError as error:
            raise self._unreadable(error) from None
        return True

    def folders(self, prefix: str) -> list[str]:
        try:
            with os.scandir(self.path(prefix)) as entries:
                return [entry.name for entry in entries if entry.is_dir()]
        except OSError as error:
            raise self._unreadable(error) from None

    def objects(self, prefix: str) -> Listing:
        for keys in self._files(prefix):
            yield from zip(keys, self._hastened(self._stamp, keys), strict=True)

    def keys(self, prefix: str) -> Iterator[str]:
        return chain.from_iterable(self._files(prefix))

    def above(self) -> tuple[Folder, str] | None:
        parent, name = os.path.split(self.name)
        return (LocalFolder(parent), name) if name and has_metadata(parent) else None

    def _files(self, prefix: str) -> Iterator[Sequence[str]]:
        """Keys in batches, one level of folders after another."""
        level = [_Directory(prefix, (self.identity(prefix),))]
        while level:
            inner = []
            for batch in _batches(level):
                contents = self._hastened(self._scan, batch)
                inner += [folder for found in contents for folder in found.folders]
                yield from _batches([key for found in contents for key in found.files])
            level = inner

    def _stamp(self, key: str) -> object:
        return file_stamp(f"{self.name}/{key}")

    def _scan(self, directory: "_Directory") -> "_Contents":
        found = _Contents([], [])
        start = f"{directory.key}/" if directory.key else ""
        with suppress(FileNotFoundError, PermissionError), os.scandir(f"{self.name}/{start}") as entries:
            for entry in entries:
                if not entry.is_dir():
                    found.files.append(start + entry.name)
                    continue
                real = os.path.realpath(entry.path) if entry.is_symlink() else f"{directory.real[-1]}/{entry.name}"
                if real not in directory.real:
                    found.folders.append(_Directory(start + entry.name, (*directory.real, real)))
        return found

    @staticmethod
    def _hastened(ask: Callable[[S], T], items: Sequence[S]) -> list[T]:
        """Threads hide a network's delays, but only slow a local disk down. So the first few calls decide."""
        started = time.perf_counter()
        first = [ask(item) for item in items[:_TRIED_CALLS]]
        rest = items[_TRIED_CALLS:]
        if not rest or time.perf_counter() - started < _TRIED_CALLS * _SLOW_CALL_SECONDS:
            return first + [ask(item) for item in rest]
        shares = _batches(rest, divide_up(len(rest), _LOCAL_THREADS))
        with ThreadPoolExecutor(_LOCAL_THREADS) as pool:
            return [*first, *chain.from_iterable(pool.map(lambda share: [ask(item) for item in share], shares))]

    def identity(self, prefix: str) -> str:
        return os.path.realpath(self.path(prefix))

    @staticmethod
    def _unreadable(error: OSError) -> InputError:
        return InputError(f"Cannot read {error.filename}: {error.strerror}. Check it and its permissions.")


class ZipFolder(Folder):
    """The store may sit in a folder inside the zip. Of entries with one name, the last counts."""

    def __init__(self, file: ByteFile, root: str | None = None) -> None:
        self._file = file
        self.name = file.name
        self.read_cost = file.read_cost
        self._zip: Handle[zipfile.ZipFile] = Handle(zipfile.ZipFile.close)
        if root is None:
            found = [name for name in self._names() if posixpath.basename(name) in METADATA]
            root = posixpath.commonpath([posixpath.dirname(name).lstrip("/") for name in found])
        self._root = root

    def get(self, key: str, start: int | None = None, stop: int | None = None) -> bytes | None:
        archive = self._archive()
        with blaming(damaged_zip, self.name), suppress(KeyError):
            return archive.read(posixpath.join(self._root, key))[start:stop]
        return None

    def folders(self, prefix: str) -> list[str]:
        return list({key.split("/")[0] for key in self._under(prefix) if "/" in key})

    def objects(self, prefix: str) -> Listing:
        stamp = self._file.stamp()
        return ((posixpath.join(prefix, key), stamp) for key in self._under(prefix) if not key.endswith("/"))

    def close(self) -> None:
        self._zip.close()
        self._file.close()

    def _archive(self) -> zipfile.ZipFile:
        return self._zip.get(lambda: open_zip(self._file))

    def _names(self) -> set[str]:
        return set(self._archive().namelist())

    def _under(self, prefix: str) -> list[str]:
        start = posixpath.join(self._root, prefix, "")
        return [name[len(start) :] for name in self._names() if name.startswith(start) and name != start]


class RemoteFolder(Folder):
    read_cost = REMOTE
    threads = _REMOTE_THREADS

    def __init__(self, remote: Remote, anchor: str) -> None:
        """`anchor` is a key that is known to exist."""
        self._remote = remote
        self._anchor = anchor
        self.name = remote.name

    @cached_property
    def listable(self) -> bool:
        return not is_http(self.name) and not self._hides_absence

    def get(self, key: str, start: int | None = None, stop: int | None = None) -> bytes | None:
        data = self._ask(key, lambda remote: remote.read(start, stop))
        if data is not None or posixpath.basename(key) in (*METADATA, ".zmetadata"):
            return data
        # An absent chunk reads as the fill value, so believe it only twice over, and from a store that still answers.
        try:
            self._remote.child(self._anchor).read()
        except FileNotFoundError:
            raise RunError(f"{self.name} vanished while it was being read. Restore it and run again.") from None
        return self._ask(key, lambda remote: remote.read(start, stop))

    def holds(self, key: str) -> bool:
        return self.version(key) is not None

    def folders(self, prefix: str) -> list[str]:
        try:
            entries = self._remote.child(prefix).call(lambda system, path: system.ls(path, detail=True))
        except (FileNotFoundError, InputError):
            if self.listable:
                raise
            return []  # a web server may have an index page, but need not
        return [entry["name"].rstrip("/").rsplit("/", 1)[-1] for entry in entries if entry["type"] == "directory"]

    def objects(self, prefix: str) -> Listing:
        """Its keys start with the bucket. One request lists a thousand of them, with their versions."""
        found = self._remote.child(prefix).call(lambda system, path: system.find(path, detail=True))
        return ((key, version_of(info)) for key, info in found.items())

    def objects_in_parts(self, prefix: str, starts: Sequence[str], others: Sequence[str]) -> Listing:
        if not self.name.startswith(_LISTED_BY_PREFIX):
            yield from self.objects(prefix)
            return
        for batch in _batches(starts, _LISTINGS_AT_ONCE):
            yield from chain.from_iterable(self.each(partial(self._starting_with, prefix), batch))
        keys = [posixpath.join(prefix, name) for name in others]
        for key, version in zip(keys, self.each(self.version, keys), strict=True):
            if version is not None:
                yield posixpath.join(self._root, key), version

    def relative(self, listed_key: str) -> str:
        return listed_key.removeprefix(self._root).lstrip("/")

    def _starting_with(self, prefix: str, start: str) -> list[tuple[str, object]]:
        folder, name = posixpath.split(posixpath.join(prefix, start))
        found = self._remote.child(folder).call(lambda system, path: system.find(path, prefix=name, detail=True))
        return [(key, version_of(info)) for key, info in found.items()]

    def above(self) -> tuple[Folder, str] | None:
        parent = self._remote.parent()
        anchor = remote_metadata(parent) if parent else None
        return (RemoteFolder(parent, anchor), self._remote.base_name) if parent and anchor else None

    def version(self, key: str) -> object:
        return self._ask(key, Remote.version)

    @cached_property
    def _root(self) -> str:
        return self._remote.filesystem()[1]

    @cached_property
    def _hides_absence(self) -> bool:
        """Whether the server answers 403 for a key that is absent, as S3 does to those who may not list."""
        try:
            self._remote.child(_ABSENT_KEY).read()
        except FileNotFoundError:
            return False
        except Refused as refusal:
            if refusal.status != HTTPStatus.FORBIDDEN:
                raise
            self._remote.child(self._anchor).read()  # or it refuses everything
            return True
        return False

    def _ask(self, key: str, request: Callable[[Remote], T]) -> T | None:
        try:
            return request(self._remote.child(key))
        except FileNotFoundError:
            return None
        except Refused as refusal:
            if refusal.status == HTTPStatus.FORBIDDEN and self._hides_absence:
                return None
            raise


class _Directory(NamedTuple):
    key: str
    real: tuple[str, ...]  # its real path after those of the folders above it, so that a cycle of links ends


class _Contents(NamedTuple):
    files: list[str]
    folders: list[_Directory]


def _batches(items: Sequence[S], size: int = _CALLS_AT_ONCE) -> Iterator[Sequence[S]]:
    return (items[start : start + size] for start in range(0, len(items), size))


def has_metadata(path: str) -> bool:
    return any(os.path.isfile(os.path.join(path, name)) for name in METADATA)


def remote_metadata(remote: Remote) -> str | None:
    """The key of the Zarr metadata at a URL, if there is some. A server may refuse a key that is absent."""
    for key in METADATA:
        with suppress(FileNotFoundError, Refused, TypeError, ValueError):
            if "zarr_format" in json.loads(remote.child(key).read()):
                return key
    return None


def open_zip(file: ByteFile) -> zipfile.ZipFile:
    with blaming(damaged_zip, file.name):
        return zipfile.ZipFile(file.stream())


def damaged_zip(name: str, error: Exception) -> InputError:
    return InputError(f"{name} is a truncated or corrupt zip file ({error}). Copy or write it again.")
