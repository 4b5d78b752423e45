"""Putting a finished file or folder in place, so that its path never holds part of one."""

import contextlib
import errno
import hashlib
import os
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

_AT_FDCWD, _RENAME_EXCHANGE = -100, 2
_SYNCS_AT_ONCE, _SYNCS_QUEUED = 16, 1024
_UNSUPPORTED = (errno.EINVAL, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP)


def hidden_stem(name: str) -> str:
    """How the names of an output's working files begin: hidden from globs, and short however long `name` is."""
    return f".emstream-{hashlib.sha256(os.fsencode(name)).hexdigest()[:16]}"


def publish(temporary: str, path: str, parked: str) -> None:
    """Move `temporary` to `path`, durably. What was there may be left at `temporary`, for the caller to remove."""
    _sync_all(list(tree(temporary)))
    if not (os.path.lexists(path) and (os.path.isdir(path) or os.path.isdir(temporary))):
        os.replace(temporary, path)
    elif not _exchange(temporary, path):
        os.rename(path, parked)  # until the next line, only `recover` brings the old output back
        os.rename(temporary, path)
        os.rename(parked, temporary)
    _sync(os.path.dirname(path))


def recover(path: str, parked: str, discarded: str) -> None:
    """Undo or finish a replacement that stopped half way. An old output that is done with goes to `discarded`."""
    if os.path.lexists(parked):
        os.rename(parked, discarded if os.path.lexists(path) else path)


def remove(path: str) -> None:
    """Delete a file or a folder, as far as that can be done; the next run tries again."""
    if os.path.isdir(path) and not os.path.islink(path):
        import shutil

        shutil.rmtree(path, ignore_errors=True)
    else:
        with contextlib.suppress(OSError):
            os.unlink(path)


def tree(path: str) -> Iterator[str]:
    """A file, or everything in a folder and then the folder itself."""
    for folder, folders, files in os.walk(path):
        yield from (os.path.join(folder, name) for name in (*files, *folders))
    yield path


def _sync_all(paths: list[str]) -> None:
    """The system merges the flushes that wait together."""
    with ThreadPoolExecutor(min(len(paths), _SYNCS_AT_ONCE)) as pool:
        for start in range(0, len(paths), _SYNCS_QUEUED):
            list(pool.map(_sync, paths[start : start + _SYNCS_QUEUED]))


def _sync(path: str) -> None:
    if sys.platform == "win32" and os.path.isdir(path):
        return
    descriptor = os.open(path, os.O_RDWR if sys.platform == "win32" else os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in _UNSUPPORTED:
            raise
    finally:
        os.close(descriptor)


def _exchange(first: str, second: str) -> bool:
    """Swap two paths in one step. False where the system or the file system cannot."""
    if sys.platform != "linux":
        return False
    import ctypes

    renameat2 = getattr(ctypes.CDLL(None), "renameat2", None)
    if renameat2 is None:
        return False
    return bool(renameat2(_AT_FDCWD, os.fsencode(first), _AT_FDCWD, os.fsencode(second), _RENAME_EXCHANGE) == 0)
