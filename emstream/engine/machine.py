"""What this process may use: cores, memory and BLAS threads."""

import ctypes
import functools
import math
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from threadpoolctl import OpenBLASController, ThreadpoolController

_CGROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")


@functools.cache
def allowed_cores() -> int:
    """The cores in the affinity mask, or fewer under a cgroup's CPU quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    quotas = [*_cgroup_numbers("cpu.max"), *_cgroup_numbers("cpu.cfs_quota_us", "cpu.cfs_period_us")]
    return min([cores, *(math.ceil(quota[0] / quota[1]) for quota in quotas if quota[0] > 0)])


@functools.cache
def allowed_memory() -> int:
    """The machine's memory, or less under a cgroup's limit."""
    if hasattr(os, "sysconf"):
        physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    else:
        import psutil

        physical = psutil.virtual_memory().total
    limits = [*_cgroup_numbers("memory.max"), *_cgroup_numbers("memory.limit_in_bytes")]
    return int(min([physical, *(limit[0] for limit in limits)]))


def _cgroup_numbers(*names: str) -> Iterator[list[int]]:
    """The numbers in these control files, for each cgroup (v1 or v2) above this process that sets them."""
    with suppress(OSError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            for group in (Path(path), *Path(path).parents):
                folder = _CGROUPS / controllers / group.relative_to("/")
                with suppress(OSError, ValueError):  # absent, or "max"
                    yield [int(word) for name in names for word in (folder / name).read_text().split()]


def resident_memory() -> int:
    with suppress(OSError), open("/proc/self/statm") as status:
        return int(status.read().split()[1]) * os.sysconf("SC_PAGE_SIZE")
    import psutil

    return int(psutil.Process().memory_info().rss)


def release_freed_memory() -> None:
    """Has glibc return its free pages to the system. Other allocators do so by themselves."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)) is not None:
        trim(0)


def peak_memory() -> int:
    """The most that has been resident since this program started."""
    with suppress(OSError, StopIteration), open("/proc/self/status") as status:
        return 1024 * next(int(line.split()[1]) for line in status if line.startswith("VmHWM"))
    if sys.platform == "win32":
        import psutil

        return int(psutil.Process().memory_info().peak_wset)
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


class _BlasLimit:
    """BLAS's thread count is global, so overlapping runs share one limit and the last to leave lifts it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = self._modules = 0
        self._controller: Any = None
        self._limit: Any = None

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._in_control():
            if not self._holders:
                if self._modules != len(sys.modules):  # a new module may have loaded a BLAS of its own
                    self._controller, self._modules = ThreadpoolController(), len(sys.modules)
                self._limit = self._controller.limit(limits=1, user_api="blas")
            self._holders += 1
        try:
            yield
        finally:
            with self._in_control():
                self._holders -= 1
                if not self._holders:
                    self._limit.restore_original_limits()

    @contextmanager
    def _in_control(self) -> Iterator[None]:
        """Recent threadpoolctl heeds only the first thread to set OpenBLAS's limit, while that thread lives."""
        unclaim = getattr(OpenBLASController, "clear_controlling_thread", lambda force: None)
        with self._lock:
            unclaim(force=True)
            yield
            unclaim(force=True)


single_threaded_blas = _BlasLimit()
