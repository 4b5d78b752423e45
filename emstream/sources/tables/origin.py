"""The file or URL that a table comes from, as a stream of bytes."""

import errno
import io
import os
from collections.abc import Mapping
from typing import Any, BinaryIO

from emstream.errors import InputError
from emstream.sources.remote import Remote, is_url, redact
from emstream.sources.temporary import TemporaryFile, no_room


class Origin:
    def __init__(self, location: str, storage_options: Mapping[str, Any] | None) -> None:
        self.name = redact(location)
        self._remote = Remote(location, storage_options) if is_url(location) else None
        self.path = self.name if self._remote else os.path.abspath(location)

    def open(self) -> BinaryIO:
        """A seekable stream. A URL is downloaded in one request, which a server without byte ranges can answer too."""
        try:
            if self._remote is None:
                return open(self.path, "rb")
            copy = TemporaryFile()
            self._remote.call(lambda system, path: _download(system, path, copy.path))
            return _Download(copy)
        except OSError as error:
            reason = "it does not exist" if isinstance(error, FileNotFoundError) else error.strerror
            raise InputError(f"Cannot read {self.name}: {reason}. Check the path and its permissions.") from None

    def version(self) -> tuple[object, ...]:
        """What changes when the content does."""
        try:
            if self._remote:
                return self._remote.version()
            status = os.stat(self.path)
        except FileNotFoundError:
            return ()
        return status.st_size, status.st_mtime_ns


class _Download(io.BufferedReader):
    def __init__(self, copy: TemporaryFile) -> None:
        super().__init__(io.FileIO(copy.path))
        self._copy = copy  # lives as long as the stream


def _download(system: Any, path: str, target: str) -> None:
    try:
        system.get_file(path, target)
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise no_room(error) from None
        raise
