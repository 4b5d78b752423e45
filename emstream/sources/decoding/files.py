"""Bytes that any number of threads can read at any offset."""

import io
import itertools
import os
import tempfile
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache, lru_cache
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from emstream.arrays import Array
from emstream.errors import InputError, RunError
from emstream.sources.decoding.handle import Handle
from emstream.sources.read_costs import UNCOMPRESSED

_LONGEST_READ = 2**30  # macOS refuses a single read of 2 GiB
_BLOCK = 2**16
_CACHED_BLOCKS = 16


class ByteFile(ABC):
    name: str
    read_cost: float = UNCOMPRESSED
    cheap_gap = 2**14  # reading through this many unwanted bytes is faster than a second request
    transfer_bytes = 0  # the memory that a read takes besides its result

    @abstractmethod
    def read_into(self, out: Array, offset: int) -> None:
        """Fill the C-order array `out` with the bytes from `offset` on."""

    def read_strided(self, out: Array, offset: int, stride: int) -> None:
        """Fill each `out[i]`, which is in C order, with the bytes from `offset + i * stride` on."""
        for row in range(len(out)):
            self.read_into(out[row : row + 1], offset + row * stride)

    @abstractmethod
    def size(self) -> int: ...

    @abstractmethod
    def stamp(self) -> object:
        """Plain values, taken afresh, that change when the bytes do."""

    def advise(self, offset: int, size: int) -> None:  # noqa: B027
        """A hint that these bytes come next."""

    def close(self) -> None:  # noqa: B027
        """Let go of the handle. A later read opens it again."""

    def read(self, offset: int, size: int) -> bytes:
        """Up to `size` bytes."""
        out = np.empty(max(0, min(size, self.size() - offset)), np.uint8)
        self.read_into(out, offset)
        return out.tobytes()

    def stream(self, buffer_bytes: int = 512) -> IO[bytes]:
        """A file object for libraries that parse headers. It holds no handle of its own."""
        return io.BufferedReader(_Stream(self), buffer_size=buffer_bytes)

    def truncated(self) -> InputError:
        return InputError(f"{self.name} is truncated: it ends before its data does. Copy or write it again.")


class Extent(NamedTuple):
    """A run of bytes in a file."""

    file: ByteFile
    offset: int
    size: int


class LocalFile(ByteFile):
    def __init__(self, path: str) -> None:
        self.name = path
        self._descriptor: Handle[int] = Handle(os.close)

    def read_into(self, out: Array, offset: int) -> None:
        try:
            descriptor = self.descriptor()
            rest = out.reshape(-1).view(np.uint8).data
            while rest:
                if not (count := os.preadv(descriptor, [rest[:_LONGEST_READ]], offset)):
                    raise self.truncated()
                rest, offset = rest[count:], offset + count
        except OSError as error:
            raise RunError(f"Reading {self.name} failed: {error.strerror}. Check its disk, then run again.") from None

    def read_strided(self, out: Array, offset: int, stride: int) -> None:
        descriptor = self.descriptor()
        size = out.nbytes // len(out)
        with suppress(OSError):  # short rows cost little besides the call, so nothing else is done for each
            rows = zip(out.reshape(len(out), -1).view(np.uint8), itertools.count(offset, stride), strict=False)
            if size <= _LONGEST_READ and all(os.preadv(descriptor, (row.data,), at) == size for row, at in rows):
                return
        super().read_strided(out, offset, stride)

    def descriptor(self) -> int:
        """For positioned reads. It is valid until the file is closed."""
        return self._descriptor.get(self._open)

    def size(self) -> int:
        return os.fstat(self.descriptor()).st_size

    def stamp(self) -> object:
        return file_stamp(self.name)

    def advise(self, offset: int, size: int) -> None:
        """Within a file, the system's own read-ahead is faster wherever it reaches far enough."""
        descriptor = self.descriptor()
        if size and hasattr(os, "posix_fadvise") and (not offset or size > _read_ahead(os.fstat(descriptor).st_dev)):
            os.posix_fadvise(descriptor, offset, size, os.POSIX_FADV_WILLNEED)

    def close(self) -> None:
        self._descriptor.close()

    def _open(self) -> int:
        try:
            descriptor = os.open(self.name, os.O_RDONLY)
        except OSError as error:
            raise InputError(
                f"Cannot open {self.name}: {error.strerror}. Check the path and its permissions, "
                "on every machine that reads it."
            ) from None
        with suppress(AttributeError, OSError):
            os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_SEQUENTIAL)
        return descriptor


class UnpackedFile(LocalFile):
    """A stream that cannot seek, copied on first use to a temporary file that has no name and so cannot be left."""

    def __init__(self, origin: ByteFile, unpack: Callable[[IO[bytes]], None]) -> None:
        super().__init__(origin.name)
        self._origin = origin
        self._unpack = unpack

    def stamp(self) -> object:
        return self._origin.stamp()

    def _open(self) -> int:
        try:
            with tempfile.TemporaryFile() as copy:
                self._unpack(copy)
                copy.flush()
                return os.dup(copy.fileno())
        except OSError as error:
            raise no_room(f"unpack {self.name}", error) from None


class MemoryFile(ByteFile):
    def __init__(self, name: str, data: bytes) -> None:
        self.name = name
        self._data = np.frombuffer(data, np.uint8)

    def read_into(self, out: Array, offset: int) -> None:
        if offset + out.nbytes > self._data.size:
            raise self.truncated()
        out.reshape(-1).view(np.uint8)[:] = self._data[offset : offset + out.nbytes]

    def size(self) -> int:
        return self._data.size

    def stamp(self) -> object:
        return self._data.tobytes()


class SplicedFile(ByteFile):
    """Runs of other files, end to end. Whoever opened those files closes them."""

    def __init__(self, name: str, parts: Sequence[Extent]) -> None:
        self.name = name
        self._parts = parts

    def read_into(self, out: Array, offset: int) -> None:
        rest = out.reshape(-1).view(np.uint8)
        for part in self._parts:
            if (count := min(rest.size, part.size - offset)) > 0:
                part.file.read_into(rest[:count], part.offset + offset)
                rest = rest[count:]
            offset = max(0, offset - part.size)
        if rest.size:
            raise self.truncated()

    def size(self) -> int:
        return sum(part.size for part in self._parts)

    def stamp(self) -> object:
        return [part.file.stamp() for part in self._parts]


def file_stamp(path: str) -> tuple[int, int] | None:
    """Size and time of change, which every machine that shares the file sees alike."""
    try:
        status = os.stat(path)
    except OSError:
        return None
    return status.st_size, status.st_mtime_ns


@cache
def _read_ahead(device: int) -> int:
    """The bytes that Linux reads ahead of a sequential reader on a disk, a partition or a network mount."""
    name = f"{os.major(device)}:{os.minor(device)}"
    for folder in (f"/sys/class/bdi/{name}", f"/sys/dev/block/{name}/../queue"):
        with suppress(OSError, ValueError):
            return 2 * 1024 * int(Path(folder, "read_ahead_kb").read_text())
    return 0


def no_room(task: str, cause: OSError | str) -> RunError:
    reason = getattr(cause, "strerror", None) or cause
    return RunError(
        f"Cannot {task} in the temporary folder {tempfile.gettempdir()}: {reason}. "
        "Set TMPDIR to a folder with more room."
    )


class _Stream(io.RawIOBase):
    """Serves small reads from a few cached blocks, since parsers hop about and each request may cross a network."""

    def __init__(self, file: ByteFile) -> None:
        self._file = file
        self._size = file.size()
        self._position = 0
        self._block = lru_cache(_CACHED_BLOCKS)(lambda number: file.read(number * _BLOCK, _BLOCK))

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        origins = {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: self._size}
        position = origins[whence] + offset
        if position < 0:
            raise OSError("a seek before the start of the file")
        self._position = position
        return position

    def readinto(self, buffer: Any) -> int:
        out = np.frombuffer(buffer, np.uint8)[: max(0, self._size - self._position)]
        if out.size >= _BLOCK:
            self._file.read_into(out, self._position)
        elif out.size:
            number, start = divmod(self._position, _BLOCK)
            cached = np.frombuffer(self._block(number), np.uint8)[start : start + out.size]
            out = out[: cached.size]
            out[:] = cached
        self._position += out.size
        return out.size
