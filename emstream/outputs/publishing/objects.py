"""The requests that outputs make of an object store. Keys are relative to the folder given."""

import contextlib
import io
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import IO, Any

from emstream.sources.remote import Remote

_REQUESTS_AT_ONCE = 16
_KEYS_QUEUED = 1024
_READ_AHEAD, _LONGEST_READ = 1 << 20, 16 << 20


def exists(remote: Remote) -> bool:
    """Whether this very object is there; a folder does not count."""
    try:
        return bool(remote.info()["type"] == "file")
    except FileNotFoundError:
        return False


def put(remote: Remote, data: bytes) -> None:
    remote.call(lambda system, path: system.pipe_file(path, data))


def open_object(remote: Remote) -> IO[bytes]:
    """A seekable file that fetches only the ranges that are read."""
    return io.BufferedReader(_Ranges(remote), _READ_AHEAD)


class _Ranges(io.RawIOBase):
    def __init__(self, remote: Remote) -> None:
        self._remote, self._position = remote, 0
        self._size = int(remote.info().get("size") or len(remote.read()))

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET, /) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def readinto(self, buffer: Any, /) -> int:
        stop = min(self._position + min(len(buffer), _LONGEST_READ), self._size)
        data = self._remote.read(self._position, stop) if self._position < stop else b""
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)


def entries(folder: Remote) -> list[str]:
    """The names of the objects and folders directly inside."""
    try:
        return folder.call(lambda system, path: _relative(system.ls(path, detail=False), path))
    except FileNotFoundError:
        return []


def keys(folder: Remote) -> list[str]:
    """Every object inside, at any depth."""
    try:
        return folder.call(lambda system, path: _relative(system.find(path), path))
    except FileNotFoundError:
        return []


def delete(folder: Remote, names: Sequence[str]) -> None:
    def delete_one(name: str) -> None:
        with contextlib.suppress(FileNotFoundError):
            folder.child(name).call(lambda system, path: system.rm_file(path))

    _for_each(delete_one, names)


def copy(source: Remote, destination: Remote, names: Sequence[str]) -> None:
    """Copy within the store, so that no data passes through this process."""

    def copy_one(name: str) -> None:
        _, copied = destination.child(name).filesystem()
        source.child(name).call(lambda system, path: system.cp_file(path, copied))

    _for_each(copy_one, names)


def _for_each(request: Callable[[str], None], names: Sequence[str]) -> None:
    """Keys go one to a request, since fsspec's bulk calls would read them as glob patterns."""
    with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as pool:
        for start in range(0, len(names), _KEYS_QUEUED):
            list(pool.map(request, names[start : start + _KEYS_QUEUED]))


def _relative(paths: Sequence[str], folder: str) -> list[str]:
    prefix = f"{folder.rstrip('/')}/"
    return sorted({path[len(prefix) :].rstrip("/") for path in paths if path.startswith(prefix)} - {""})
