"""The files in one folder, on a disk or at a URL, for formats that are made of several."""

import os
from contextlib import suppress
from dataclasses import dataclass

from emstream.sources.decoding.files import ByteFile, LocalFile
from emstream.sources.decoding.remote_file import open_remote_file
from emstream.sources.remote import Refused, Remote


@dataclass(frozen=True)
class Neighbours:
    folder: str | Remote | None
    own_name: str = ""  # of the file that was given, unless the folder was

    @classmethod
    def of(cls, file: str | Remote) -> "Neighbours":
        return cls(*os.path.split(file)) if isinstance(file, str) else cls(file.parent(), file.base_name)

    def first(self, *names: str) -> ByteFile | None:
        """The first of these that exists. A server may refuse one that does not."""
        for name in names:
            if isinstance(self.folder, str) and os.path.isfile(path := os.path.join(self.folder, name)):
                return LocalFile(path)
            if isinstance(self.folder, Remote):
                with suppress(FileNotFoundError, Refused):
                    return open_remote_file(self.folder.child(name), 0)[0]
        return None
