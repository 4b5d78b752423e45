"""Where a Zarr store's objects are: a directory, a zip file, or a URL."""

import os
import posixpath
import zipfile
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import suppress

from emstream.errors import InputError, RunError
from emstream.sources.decoding.failures import blaming
from emstream.sources.decoding.files import ByteFile, file_stamp
from emstream.sources.decoding.handle import Handle
from emstream.sources.read_costs import REMOTE, UNCOMPRESSED
from emstream.sources.remote import Remote, is_http, version_of

METADATA = ("zarr.json", ".zarray", ".zgroup")


class Folder(ABC):
    name: str
    read_cost: float = UNCOMPRESSED
    listable = True

    @abstractmethod
    def get(self, key: str, start: int | None = None, stop: int | None = None) -> bytes | None:
        """An object or a slice of it; None only when it is surely absent."""

    @abstractmethod
    def folders(self, prefix: str) -> list[str]:
        """The names of the folders directly under `prefix`."""

    @abstractmethod
    def objects(self, prefix: str) -> Iterator[tuple[str, object]]:
        """Every key under `prefix`, with values that change when its object does."""

    def identity(self, prefix: str) -> str:
        return prefix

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

    def objects(self, prefix: str, above: tuple[str, ...] = ()) -> Iterator[tuple[str, object]]:
        if (real := self.identity(prefix)) in above:
            return
        with suppress(FileNotFoundError, PermissionError), os.scandir(self.path(prefix)) as entries:
            for entry in entries:
                key = posixpath.join(prefix, entry.name)
                yield from self.objects(key, (*above, real)) if entry.is_dir() else [(key, file_stamp(entry.path))]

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

    def objects(self, prefix: str) -> Iterator[tuple[str, object]]:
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

    def __init__(self, remote: Remote, anchor: str) -> None:
        """`anchor` is a key that is known to exist."""
        self._remote = remote
        self._anchor = anchor
        self.name = remote.name
        self.listable = not is_http(remote.name)

    def get(self, key: str, start: int | None = None, stop: int | None = None) -> bytes | None:
        with suppress(FileNotFoundError):
            return self._remote.child(key).read(start, stop)
        if posixpath.basename(key) in (*METADATA, ".zmetadata"):
            return None
        # An absent chunk reads as the fill value, so believe it only twice over, and from a store that still answers.
        try:
            self._remote.child(self._anchor).read()
        except FileNotFoundError:
            raise RunError(f"{self.name} vanished while it was being read. Restore it and run again.") from None
        with suppress(FileNotFoundError):
            return self._remote.child(key).read(start, stop)
        return None

    def folders(self, prefix: str) -> list[str]:
        try:
            entries = self._remote.child(prefix).call(lambda system, path: system.ls(path, detail=True))
        except (FileNotFoundError, InputError):
            if self.listable:
                raise
            return []  # a web server may have an index page, but need not
        return [entry["name"].rstrip("/").rsplit("/", 1)[-1] for entry in entries if entry["type"] == "directory"]

    def objects(self, prefix: str) -> Iterator[tuple[str, object]]:
        found = self._remote.child(prefix).call(lambda system, path: system.find(path, detail=True))
        return ((key, version_of(info)) for key, info in found.items())

    def version(self, key: str) -> object:
        return self._remote.child(key).version()


def open_zip(file: ByteFile) -> zipfile.ZipFile:
    with blaming(damaged_zip, file.name):
        return zipfile.ZipFile(file.stream())


def damaged_zip(name: str, error: Exception) -> InputError:
    return InputError(f"{name} is a truncated or corrupt zip file ({error}). Copy or write it again.")
