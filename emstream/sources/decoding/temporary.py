"""Temporary files that other processes may read, and that do not outlive the process that made them.

Each process keeps its files in one folder and holds a lock in it. The system releases the lock of a process that is
killed, so the next run can tell that the folder is abandoned, and removes it.
"""

import os
import shutil
import tempfile
import threading
import time
import weakref
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from emstream.arrays import Array
from emstream.errors import InputError, RunError
from emstream.sources.decoding.files import LocalFile, no_room

_PREFIX = "emstream-temporary-"
_LOCK = "lock"
_GRACE_SECONDS = 60  # a folder this new may not have been locked yet

_folders: "weakref.WeakValueDictionary[tuple[int, str], _Folder]" = weakref.WeakValueDictionary()
_folders_guard = threading.Lock()


class BorrowedFile(LocalFile):
    """A temporary file that something else will remove."""

    def write(self, cells: Array, offset: int) -> None:
        try:
            with open(self.name, "r+b") as file:
                file.seek(offset)
                file.write(np.ascontiguousarray(cells).reshape(-1).view(np.uint8).data)
        except FileNotFoundError:
            raise self._unseen() from None
        except OSError as error:
            raise no_room("keep a copy of the data", error) from None

    def _open(self) -> int:
        try:
            return super()._open()
        except InputError:
            raise self._unseen() from None

    def _unseen(self) -> RunError:
        return RunError(
            f"The temporary copy {self.name} cannot be seen from here. "
            "On a cluster, set TMPDIR to a folder that all workers share."
        )


class TemporaryFile(BorrowedFile):
    """An empty file, removed when this object is dropped. A pickled or forked copy only borrows it."""

    def __init__(self) -> None:
        try:
            folder = _own_folder()
            descriptor, path = tempfile.mkstemp(dir=folder.path)
        except OSError as error:
            raise no_room("create a file", error) from None
        os.close(descriptor)
        super().__init__(path)
        self._remove = weakref.finalize(self, _remove_file, path, os.getpid(), folder)

    def __reduce__(self) -> tuple[Any, ...]:
        return BorrowedFile, (self.name,)

    def __deepcopy__(self, memo: object) -> "TemporaryFile":
        return self

    def remove(self) -> None:
        self.close()
        self._remove()


class _Folder:
    def __init__(self, parent: str) -> None:
        from filelock import FileLock

        _sweep(parent)
        self.path = tempfile.mkdtemp(prefix=_PREFIX, dir=parent)
        lock = FileLock(Path(self.path, _LOCK), thread_local=False)
        lock.acquire()
        weakref.finalize(self, _remove_folder, self.path, lock, os.getpid())


def _own_folder() -> _Folder:
    key = (os.getpid(), tempfile.gettempdir())
    with _folders_guard:
        folder = _folders[key] = _folders.get(key) or _Folder(key[1])
    return folder


def _sweep(parent: str) -> None:
    from filelock import FileLock

    for folder in Path(parent).glob(f"{_PREFIX}*"):
        with suppress(OSError):  # still in use, or another user's
            status = folder.lstat()
            ours = status.st_uid == os.getuid() and not folder.is_symlink()
            if ours and time.time() - status.st_mtime > _GRACE_SECONDS:
                with FileLock(folder / _LOCK, blocking=False):
                    shutil.rmtree(folder)


def _remove_file(path: str, owner: int, folder: _Folder) -> None:
    """Holds `folder`, which so lasts as long as any of its files."""
    if os.getpid() == owner:
        with suppress(OSError):
            os.remove(path)


def _remove_folder(path: str, lock: Any, owner: int) -> None:
    if os.getpid() == owner:
        lock.release()
        shutil.rmtree(path, ignore_errors=True)
