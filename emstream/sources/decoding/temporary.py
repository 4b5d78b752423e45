"""A temporary file that other processes can read by its name, and that does not outlive its maker for long."""

import fcntl
import os
import tempfile
import weakref
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from emstream.arrays import Array
from emstream.errors import InputError, RunError
from emstream.sources.decoding.files import LocalFile

PREFIX = "emstream-staged-"


class TemporaryFile(LocalFile):
    """Its maker holds a lock on it, so a file without one was left by a killed run. A pickled copy only reads."""

    def __init__(self) -> None:
        _remove_leftovers()
        self._writer, path = _create()
        super().__init__(path)
        self._remove = weakref.finalize(self, _remove, self._writer, path, os.getpid())

    def __reduce__(self) -> tuple[Any, ...]:
        return _SharedCopy, (self.name,)

    def remove(self) -> None:
        self.close()
        self._remove()

    def write(self, cells: Array, offset: int) -> None:
        data = np.ascontiguousarray(cells).reshape(-1).view(np.uint8)
        done = 0
        while done < data.size:
            done += os.pwrite(self._writer, data[done : done + 2**30].data, offset + done)


class _SharedCopy(LocalFile):
    def _open(self) -> int:
        try:
            return super()._open()
        except InputError:
            raise RunError(
                f"The row-order copy {self.name} cannot be seen from here. "
                "Set TMPDIR to a folder that all workers share, or write the data in chunks of fewer rows."
            ) from None


def _create() -> tuple[int, str]:
    while True:
        descriptor, path = tempfile.mkstemp(prefix=PREFIX)
        with suppress(OSError):  # without locks nothing is ever taken for a leftover either
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        if os.path.exists(path):
            return descriptor, path
        os.close(descriptor)  # another run removed it in the instant before the lock


def _remove(descriptor: int, path: str, maker: int) -> None:
    if os.getpid() == maker:  # not in a forked child
        Path(path).unlink(missing_ok=True)
    os.close(descriptor)


def _remove_leftovers() -> None:
    for path in Path(tempfile.gettempdir()).glob(f"{PREFIX}*"):
        with suppress(OSError), open(path, "r+b", buffering=0) as file:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            path.unlink()
