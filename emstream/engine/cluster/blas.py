"""The limit on BLAS in a worker, whose threads take it and lift it in any order."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from threadpoolctl import OpenBLASController

from emstream.engine.machine import single_threaded_blas

_lock = threading.Lock()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    limit = ExitStack()
    with _in_control():
        limit.enter_context(single_threaded_blas())
    try:
        yield
    finally:
        with _in_control():
            limit.close()


@contextmanager
def _in_control() -> Iterator[None]:
    """Recent threadpoolctl heeds only the first thread to set OpenBLAS's limit, for as long as that thread lives."""
    unclaim = getattr(OpenBLASController, "clear_controlling_thread", lambda force: None)
    with _lock:
        unclaim(force=True)
        yield
        unclaim(force=True)
