"""A cluster on this machine: a scheduler in this process, and workers that listen on loopback.

The workers are programs of their own, and not Dask's nannies' children. So a script needs no `__main__` guard, Ctrl-C
at a terminal reaches only the client, and each worker is one process.
"""

import asyncio
import importlib.util
import os
import shutil
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import Any

import dask.config
from distributed import LocalCluster, Worker

from emstream.engine.events import Listener, Notice
from emstream.engine.machine import allowed_cores
from emstream.errors import InputError, RunError
from emstream.options import Resources, named

_LOOPBACK = "127.0.0.1"
_START_SECONDS = 300
_MOST_RESTARTS = 10
_SETTINGS = {
    "distributed.scheduler.active-memory-manager.start": False,  # it would drop the workers' copies between passes
    "distributed.comm.timeouts.connect": "3s",  # for so long a worker may keep calling one that has died
    "distributed.worker.profile.enabled": False,
    "distributed.worker.http.routes": [],
}
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


@contextmanager
def local_cluster(resources: Resources, listener: Listener) -> Iterator[str]:
    """The scheduler's address, once all workers have joined."""
    count = resources.workers or 1
    threads = resources.threads or max(allowed_cores() // count, 1)
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="emstream-workers-")))
        cluster = stack.enter_context(_scheduler(resources.dashboard))
        workers = [
            stack.enter_context(closing(_WorkerProcess(cluster.scheduler_address, threads, folder / str(number))))
            for number in range(count)
        ]
        deadline = time.monotonic() + _START_SECONDS
        while len(cluster.scheduler.workers) < count:
            for worker in workers:
                worker.require_start(deadline)
            time.sleep(0.02)
        if resources.dashboard:
            listener(Notice(f"Dask's dashboard is at {cluster.dashboard_link}"))
        yield cluster.scheduler_address


def _scheduler(dashboard: bool) -> Any:
    if dashboard and importlib.util.find_spec("bokeh") is None:
        raise InputError("Dask's dashboard needs a package that is not installed. Run: pip install bokeh")
    with dask.config.set(_SETTINGS if dashboard else {**_SETTINGS, "distributed.scheduler.http.routes": []}):
        try:
            return LocalCluster(
                n_workers=0,
                host=_LOOPBACK,
                dashboard_address=f"{_LOOPBACK}:0",
                scheduler_kwargs={"dashboard": dashboard},
                silence_logs=False,
            )
        except (OSError, RuntimeError) as error:
            raise RunError(
                f"Cannot start a Dask scheduler on {_LOOPBACK} ({error}). "
                f"Check Dask's settings, or drop {named('workers')}."
            ) from None


class _WorkerProcess:
    """Started again when it dies. It ends when its standard input closes, so it cannot outlive this process."""

    def __init__(self, scheduler: str, threads: int, folder: Path) -> None:
        self._command = [sys.executable, "-P", "-m", __name__, scheduler, str(threads), str(folder)]
        self._log = folder.with_suffix(".log")
        self._environment = {
            **os.environ,
            **_ONE_THREAD,
            "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)),
            "DASK_INTERNAL_INHERIT_CONFIG": dask.config.serialize(_plain(dask.config.config)),
        }
        self._lock, self._closed = threading.Lock(), False
        self._first = self._process = self._start()
        threading.Thread(target=self._keep_alive, name="emstream-worker", daemon=True).start()

    def require_start(self, deadline: float) -> None:
        if self._first.returncode is not None or time.monotonic() > deadline:
            said = self._log.read_text(errors="replace").strip().rpartition("\n")[2]
            raise RunError(
                f"A worker process did not start ({said or 'no reason given'}). Lower or drop {named('workers')}."
            )

    def close(self) -> None:
        with self._lock:
            self._closed = True
        self._process.kill()
        self._process.communicate()

    def _start(self) -> "subprocess.Popen[bytes]":
        with open(self._log, "ab") as log:
            return subprocess.Popen(
                self._command, stdin=subprocess.PIPE, stdout=log, stderr=log, env=self._environment, process_group=0
            )

    def _keep_alive(self) -> None:
        for _ in range(_MOST_RESTARTS):
            self._process.wait()
            with self._lock, suppress(OSError):
                if self._closed:
                    return
                self._process.communicate()
                self._process = self._start()


def _plain(settings: Any) -> Any:
    """The settings that JSON can hold."""
    if isinstance(settings, dict):
        return {str(name): _plain(value) for name, value in settings.items()}
    if isinstance(settings, list | tuple):
        return [_plain(value) for value in settings]
    return settings if isinstance(settings, str | int | float) else None


async def _serve(scheduler: str, threads: int, folder: str) -> None:
    # No memory limit: the plan keeps to --memory, and Dask would pause a worker at 80% of it.
    worker = Worker(
        scheduler,
        nthreads=threads,
        host=_LOOPBACK,
        dashboard_address=f"{_LOOPBACK}:0",
        memory_limit=0,
        local_directory=folder,
    )
    await worker
    await worker.finished()


def _end_with_parent(folder: str) -> None:
    os.read(sys.stdin.fileno(), 1)
    shutil.rmtree(Path(folder).parent, ignore_errors=True)
    os._exit(0)


if __name__ == "__main__":
    threading.Thread(target=_end_with_parent, args=(sys.argv[3],), daemon=True).start()
    dask.config.set(_SETTINGS)
    try:
        asyncio.run(_serve(sys.argv[1], int(sys.argv[2]), sys.argv[3]))
    except Exception as failure:
        print(failure, flush=True)
    os._exit(1)
