"""The scratch files in which data that is slow to read is kept: cached blocks, copies in row order, parsed tables.

Each process keeps its files in one folder and holds a lock in it. The system releases the lock of a process that is
killed, so the next run can tell that the folder is abandoned, and removes it.
"""

import os
import shutil
import tempfile
import threading
import time
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from emstream.arrays import Array
from emstream.errors import InputError, RunError
from emstream.options import named
from emstream.sources.decoding.files import LocalFile

_PREFIX = "emstream-temporary-"
_LOCK = "lock"
_GRACE_SECONDS = 60  # an empty folder this new may not have been locked yet
_ON_DISK = "/var/tmp"  # on systems that keep /tmp in RAM
_MOUNTS = Path("/proc/self/mounts")
_IN_RAM = ("tmpfs", "ramfs", "devtmpfs")

_folders: "weakref.WeakValueDictionary[tuple[int, str], _Folder]" = weakref.WeakValueDictionary()
_folders_guard = threading.Lock()


class _Space(NamedTuple):
    folder: str | None = None
    progress: Callable[[str, float], None] | None = None


_space: ContextVar[_Space] = ContextVar("scratch space", default=_Space())  # noqa: B039


@contextmanager
def scratch_space(folder: str | None, progress: Callable[[str, float], None]) -> Iterator[None]:
    """Within this, files go to `folder` if there is one, and `progress` hears what `report_progress` is told."""
    token = _space.set(_Space(folder, progress))
    try:
        yield
    finally:
        _space.reset(token)


def report_progress(task: str, fraction: float) -> None:
    """Tell how far the filling of a scratch file has come."""
    if (progress := _space.get().progress) is not None:
        progress(task, fraction)


def scratch_folder() -> str:
    """Where a new file goes."""
    return _space.get().folder or default_folder()


def default_folder() -> str:
    """The system's temporary folder, or its twin on disk if that one is in RAM and TMPDIR does not ask for it."""
    folder = tempfile.gettempdir()
    has_twin = folder == "/tmp" and "TMPDIR" not in os.environ and os.access(_ON_DISK, os.W_OK)
    return _ON_DISK if has_twin and is_in_ram(folder) and not is_in_ram(_ON_DISK) else folder


def is_in_ram(folder: str) -> bool:
    """Whether files in the folder take memory. Only Linux tells."""
    try:
        mounts = [line.split()[1:3] for line in _MOUNTS.read_text(errors="replace").splitlines()]
    except OSError:
        return False
    systems = {Path(point.replace(r"\040", " ")): system for point, system in mounts}
    path = Path(folder).resolve()
    return next((systems[each] for each in (path, *path.parents) if each in systems), None) in _IN_RAM


def free_bytes(folder: str) -> int:
    """In the folder, which is made if need be and cleared of what killed runs have left."""
    if (os.getpid(), folder) not in _folders:
        os.makedirs(folder, exist_ok=True)
        _sweep(folder)
    return shutil.disk_usage(folder).free


def no_room_in(folder: str, task: str, cause: OSError | str) -> RunError:
    """The error for a scratch file that a run cannot do without."""
    return RunError(
        f"Cannot {task} in {folder}: {getattr(cause, 'strerror', None) or cause}. "
        f"Name a folder with more room, with {named('cache')} or TMPDIR."
    )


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
            raise no_room_in(str(Path(self.name).parents[1]), "keep a copy of the data", error) from error

    def _open(self) -> int:
        try:
            return super()._open()
        except InputError:
            raise self._unseen() from None

    def _unseen(self) -> RunError:
        return RunError(
            f"The temporary copy {self.name} cannot be seen from here. "
            f"On a cluster, name a folder that all workers share, with {named('cache')} or TMPDIR."
        )


class TemporaryFile(BorrowedFile):
    """An empty file, removed when this object is dropped. A pickled or forked copy only borrows it."""

    def __init__(self, parent: str | None = None) -> None:
        parent = parent or scratch_folder()
        try:
            folder = _own_folder(parent)
            descriptor, path = tempfile.mkstemp(dir=folder.path)
        except OSError as error:
            raise no_room_in(parent, "create a file", error) from error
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

        os.makedirs(parent, exist_ok=True)
        _sweep(parent)
        self.path = tempfile.mkdtemp(prefix=_PREFIX, dir=parent)
        lock = FileLock(Path(self.path, _LOCK), thread_local=False)
        lock.acquire()
        weakref.finalize(self, _remove_folder, self.path, lock, os.getpid())


def _own_folder(parent: str) -> _Folder:
    key = (os.getpid(), parent)
    with _folders_guard:
        folder = _folders[key] = _folders.get(key) or _Folder(parent)
    return folder


def _sweep(parent: str) -> None:
    for folder in Path(parent).glob(f"{_PREFIX}*"):
        from filelock import FileLock

        with suppress(OSError):  # still in use, or another user's
            status = folder.lstat()
            ours = status.st_uid == os.getuid() and not folder.is_symlink()
            is_old = time.time() - status.st_mtime > _GRACE_SECONDS
            if ours and (is_old or any(file.name != _LOCK for file in folder.iterdir())):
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
