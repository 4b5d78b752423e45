"""The file or URL that a table comes from, as a stream of bytes."""

import io
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, BinaryIO

import numpy as np

from emstream.errors import InputError
from emstream.sources.decoding.files import file_stamp
from emstream.sources.decoding.remote_file import RemoteFile, download, open_remote_file
from emstream.sources.decoding.temporary import TemporaryFile, report_progress
from emstream.sources.remote import Remote, is_url, redact

PARQUET_MAGIC = b"PAR1"
PARQUET_SUFFIXES = (".parquet", ".parq", ".pq")
_PIECE_BYTES = 2**21  # of a Parquet file, fetched in one request


class Origin:
    def __init__(self, location: str, storage_options: Mapping[str, Any] | None) -> None:
        self.name = redact(location)
        self._remote = Remote(location, storage_options) if is_url(location) else None
        self.path = self.name if self._remote else os.path.abspath(location)

    def open(self) -> BinaryIO:
        """A seekable stream."""
        try:
            return open(self.path, "rb") if self._remote is None else self._fetch(self._remote)
        except OSError as error:
            reason = "it does not exist" if isinstance(error, FileNotFoundError) else error.strerror
            raise InputError(f"Cannot read {self.name}: {reason}. Check the path and its permissions.") from None

    def version(self) -> object:
        """What changes when the content does."""
        return self._remote.version() if self._remote else file_stamp(self.path)

    @contextmanager
    def parsing(self) -> Iterator[None]:
        """Tell when parsing starts and when it has ended."""
        self.advance(0.0)
        yield
        report_progress(f"parsing {self.name}", 1.0)

    def advance(self, share: float) -> None:
        """Tell how much of the table has been parsed. The end is for `parsing` to tell."""
        report_progress(f"parsing {self.name}", min(share, 0.99))

    def _fetch(self, remote: Remote) -> BinaryIO:
        """Of Parquet, the parts that are read. Else all in one request, which any web server can answer."""
        if self.name.lower().endswith(PARQUET_SUFFIXES):
            file, _ = open_remote_file(remote, len(PARQUET_MAGIC))
            if isinstance(file, RemoteFile):
                return io.BufferedReader(_PartialCopy(file))
        copy = TemporaryFile()
        with open(copy.name, "wb") as stream:
            download(remote, stream)
        return _Download(copy)


class _Download(io.BufferedReader):
    def __init__(self, copy: TemporaryFile) -> None:
        super().__init__(io.FileIO(copy.name))
        self._copy = copy  # lives as long as the stream


class _PartialCopy(io.FileIO):
    """A sparse local copy of a remote file, whose pieces are fetched when they are first read."""

    def __init__(self, remote: RemoteFile) -> None:
        self._remote = remote
        self._copy = TemporaryFile()
        self._fetched: set[int] = set()
        os.truncate(self._copy.name, remote.size())
        super().__init__(self._copy.name)

    def readinto(self, buffer: Any, /) -> int | None:
        start = self.tell()
        stop = min(start + memoryview(buffer).nbytes, self._remote.size())
        for offset in range(start - start % _PIECE_BYTES, stop, _PIECE_BYTES):
            if offset not in self._fetched:
                piece = np.empty(min(_PIECE_BYTES, self._remote.size() - offset), np.uint8)
                self._remote.read_into(piece, offset)
                self._copy.write(piece, offset)
                self._fetched.add(offset)
        return super().readinto(buffer)
