"""An object at a URL, read by ranges where the server allows it."""

from functools import partial
from typing import IO, Any

import numpy as np

from emstream.arrays import Array
from emstream.errors import RunError
from emstream.sources.decoding.files import ByteFile, UnpackedFile, no_room
from emstream.sources.read_costs import REMOTE
from emstream.sources.remote import Remote, is_http

_LONGEST_REQUEST = 2**22


class RemoteFile(ByteFile):
    read_cost = REMOTE
    cheap_gap = 2**20
    transfer_bytes = 2 * _LONGEST_REQUEST

    def __init__(self, remote: Remote, size: int) -> None:
        self._remote = remote
        self.name = remote.name
        self._size = size

    def read_into(self, out: Array, offset: int) -> None:
        if offset + out.nbytes > self._size:
            raise self.truncated()
        target = out.reshape(-1).view(np.uint8)
        for start in range(0, target.size, _LONGEST_REQUEST):
            part = target[start : start + _LONGEST_REQUEST]
            try:
                data = self._remote.read(offset + start, offset + start + part.size)
            except FileNotFoundError:
                raise RunError(f"{self.name} vanished while it was being read. Restore it and run again.") from None
            if len(data) != part.size:
                raise self.truncated()
            part[:] = np.frombuffer(data, np.uint8)

    def size(self) -> int:
        return self._size

    def stamp(self) -> object:
        return self._remote.version()


def open_remote_file(remote: Remote, head_bytes: int) -> tuple[ByteFile, bytes]:
    """The object and its first bytes. From a web server that cannot send ranges, it is fetched whole on first use."""
    info = remote.info()
    if info["type"] != "file":
        raise FileNotFoundError(remote.name)
    file = RemoteFile(remote, info["size"] or 0)
    if not is_http(remote.name) or (file.size() and _serves_ranges(remote)):
        return file, file.read(0, head_bytes)
    return UnpackedFile(file, partial(download, remote)), remote.call(partial(_start, head_bytes, None))


def _serves_ranges(remote: Remote) -> bool:
    return len(remote.call(partial(_start, 2, "bytes=0-0"))) == 1


def _start(size: int, span: str | None, system: Any, path: str) -> bytes:
    """The first bytes of the answer to a request, without waiting for the rest."""
    headers = {**system.kwargs.get("headers", {}), **({"Range": span} if span else {})}
    data = b""
    with system.open(path, block_size=0, headers=headers) as stream:
        while len(data) < size and (more := stream.read(size - len(data))):
            data += more
    return data


def download(remote: Remote, copy: IO[bytes]) -> None:
    def attempt(system: Any, path: str) -> None:
        copy.seek(0)
        copy.truncate()
        with system.open(path, block_size=0) as stream:
            while data := stream.read(_LONGEST_REQUEST):
                try:
                    copy.write(data)
                except OSError as error:
                    raise no_room(f"download {remote.name}", error) from None

    remote.call(attempt)
