"""The file or URL that a table comes from, as a stream of bytes."""

import io
import os
from collections.abc import Mapping
from typing import Any, BinaryIO

from emstream.errors import InputError
from emstream.sources.decoding.files import file_stamp
from emstream.sources.decoding.remote_file import download
from emstream.sources.decoding.temporary import TemporaryFile
from emstream.sources.remote import Remote, is_url, redact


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
            with open(copy.name, "wb") as file:
                download(self._remote, file)
            return _Download(copy)
        except OSError as error:
            reason = "it does not exist" if isinstance(error, FileNotFoundError) else error.strerror
            raise InputError(f"Cannot read {self.name}: {reason}. Check the path and its permissions.") from None

    def version(self) -> object:
        """What changes when the content does."""
        return self._remote.version() if self._remote else file_stamp(self.path)


class _Download(io.BufferedReader):
    def __init__(self, copy: TemporaryFile) -> None:
        super().__init__(io.FileIO(copy.name))
        self._copy = copy  # lives as long as the stream
