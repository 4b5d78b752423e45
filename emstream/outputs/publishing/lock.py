"""One run at a time for each output."""

import contextlib
import errno
import os
import sys
from collections.abc import Iterator

from emstream.errors import BusyError

_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP, errno.EINVAL)


@contextlib.contextmanager
def hold(path: str, output: str) -> Iterator[None]:
    """Hold the lock file at `path`, or raise BusyError at once. The file is removed on release."""
    busy = f"Another run is writing {output}. Wait for it to end, or choose another output."
    descriptor = _kernel_lock(path, busy)
    if descriptor is None:
        with _marker_lock(f"{path}-holder", busy):
            yield
        return
    try:
        yield
    finally:
        with contextlib.suppress(OSError):
            os.unlink(path)
        os.close(descriptor)


def _kernel_lock(path: str, busy: str) -> int | None:
    """A locked descriptor, which the kernel releases when its process dies; None where there are no such locks.

    filelock would do the same, but importing it takes longer than writing a model.
    """
    if sys.platform == "win32":
        return None
    import fcntl

    while True:
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o666)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            if os.path.samestat(os.fstat(descriptor), os.stat(path)):
                return descriptor
        except FileNotFoundError:
            pass  # the last holder removed the file between our opening and our locking it
        except OSError as error:
            os.close(descriptor)
            if error.errno not in _NO_LOCKS:
                raise (BusyError(busy) if isinstance(error, BlockingIOError | PermissionError) else error) from None
            with contextlib.suppress(FileNotFoundError):
                os.unlink(path)
            return None
        os.close(descriptor)


@contextlib.contextmanager
def _marker_lock(path: str, busy: str) -> Iterator[None]:
    """A file that names its holder, and is taken over when that process has died on this host."""
    import filelock

    lock = filelock.SoftFileLock(path)
    for last_try in (False, True):  # the first try may only clear a dead holder's file
        try:
            lock.acquire(blocking=False)
            break
        except filelock.Timeout:
            if last_try:
                raise BusyError(f"{busy} If that run died on another host, remove {path}.") from None
    try:
        yield
    finally:
        lock.release()
