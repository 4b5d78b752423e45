"""A running cluster of single-thread workers on loopback, and Dask's own SVD on it.

python -m benchmarks.cluster SCHEDULER DATA K MODEL
"""

import json
import os
import subprocess
import sys
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import psutil
from distributed import Client

from benchmarks.inputs.stores import DATASET
from benchmarks.peers import Job, svd_compressed

WORKERS = 2

_DASK_ROWS = 4096
_LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
_START_SECONDS = 120


@dataclass(frozen=True)
class Cluster:
    """The scheduler and each worker are processes of their own, with Dask's default settings."""

    client: Any
    workers: deque[psutil.Popen]  # the oldest first
    start_worker: Callable[[], psutil.Popen]

    @property
    def address(self) -> str:
        return str(self.client.scheduler.address)


@contextmanager
def running_cluster(folder: Path, workers: int = WORKERS) -> Iterator[Cluster]:
    meeting = ("--scheduler-file", str(file := folder / "scheduler.json"))
    with ExitStack() as stack:

        def start_worker() -> psutil.Popen:
            return stack.enter_context(_program("worker", *meeting, "--nthreads", "1", "--no-nanny"))

        stack.enter_context(_program("scheduler", *meeting, "--port", "0"))
        processes = deque(start_worker() for _ in range(workers))
        stack.callback(file.unlink, missing_ok=True)
        client = stack.enter_context(Client(scheduler_file=str(file), timeout=_START_SECONDS, set_as_default=False))
        client.wait_for_workers(workers, _START_SECONDS)
        yield Cluster(client, processes, start_worker)


@contextmanager
def _program(name: str, *options: str) -> Iterator[psutil.Popen]:
    environment = {**os.environ, "OPENBLAS_NUM_THREADS": "1", "PYTHONPATH": str(Path(__file__).parent.parent)}
    words = [sys.executable, "-m", "dask", name, *_LOOPBACK, *options]
    with psutil.Popen(words, env=environment, stderr=subprocess.DEVNULL) as process:
        try:
            yield process
        finally:
            with suppress(psutil.NoSuchProcess):
                process.kill()


class _StoredRows:
    """An HDF5 array that each worker opens for itself."""

    def __init__(self, path: Path) -> None:
        with h5py.File(path) as file:
            self._path, self.shape, self.dtype, self.ndim = path, file[DATASET].shape, file[DATASET].dtype, 2

    def __getitem__(self, index: Any) -> Any:
        with h5py.File(self._path) as file:
            return file[DATASET][index]


def _svd_on(scheduler: str, job: Job) -> None:
    import dask.array as da

    with Client(scheduler):
        job.save(*svd_compressed(da.from_array(_StoredRows(job.path), (_DASK_ROWS, -1), name=False), job.k), passes=0)


if __name__ == "__main__":
    address, data, k, model = sys.argv[1:]
    _svd_on(address, Job(Path(data), int(k), Path(model)))
    print(json.dumps({}))
