"""Data, clusters and jobs for the cluster tests. Workers import this module too."""

import copy
import dataclasses
import logging
import os
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from distributed import LocalCluster

from emstream.engine.blocks import Blocks
from emstream.engine.memory import Footprint
from emstream.engine.statistics import Accumulator
from emstream.options import FitOptions, ReadOptions, Resources
from emstream.workflows.fit import fit
from emstream.workflows.shared.context import Context

SMALL = Footprint(worker=2**22, result=64)


def start_cluster(workers, **options):
    quiet = {"dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    return LocalCluster(n_workers=workers, host="127.0.0.1", silence_logs=logging.CRITICAL, **quiet, **options)


def make_rows(n, p, gaps=0.0):
    """Two groups of rows, each near a plane of its own."""
    rng = np.random.default_rng(n + p)
    groups = [4 * side + rng.normal(size=(n // 2, 3)) * [5, 3, 2] @ rng.normal(size=(3, p)) for side in (-3, 3)]
    rows = np.vstack(groups) + rng.normal(size=(n, p))
    return np.where(rng.random((n, p)) < gaps, np.nan, rows).astype(np.float32)


def write_hdf5(path, rows, **options):
    with h5py.File(path, "w") as file:
        file.create_dataset("deep/inside/rows", data=rows, **options)
    return path


def context(read=None, listener=lambda event: None, **resources):
    return Context(read or ReadOptions(), Resources(**resources), listener)


def fitted(data, where=None, **options):
    return fit(data, FitOptions(**{"k": 3, **options}), where or context())


def bits(value):
    """Every number in a model or result, comparable with ==."""
    if dataclasses.is_dataclass(value):
        names = (item.name for item in dataclasses.fields(value) if item.name not in ("provenance", "features"))
        value = {name: getattr(value, name) for name in names}
    if isinstance(value, dict):
        return {name: bits(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [bits(item) for item in value]
    if isinstance(value, np.ndarray | float):
        return np.shape(value), np.asarray(value).dtype.str, np.asarray(value).tobytes()
    return value


def single_rows(count):
    return Blocks(count, 1, 1, 1, range(count))


@dataclass(frozen=True)
class Noise:
    """Statistics whose sum shows any change in the order of merging. `first` is called before each block."""

    first: Any = None

    def __call__(self, block, scratch):
        if self.first:
            self.first(block.start)
        rng = np.random.default_rng(block.start)
        return None if block.start % 7 == 3 else rng.normal(size=8) * 10.0 ** rng.integers(-3, 4)


def noise_total(count):
    tree = Accumulator()
    for block in single_rows(count):
        tree.add(Noise()(block, None))
    return tree.total()


@dataclass(frozen=True)
class Diary:
    """Notes each block and the process that ran it."""

    path: Path
    pause: float = 0.0

    def __call__(self, block):
        with open(self.path, "a") as file:
            print(block, os.getpid(), file=file)
        time.sleep(self.pause)

    def entries(self):
        return (
            [tuple(map(int, line.split())) for line in self.path.read_text().splitlines()] if self.path.exists() else []
        )


class Watch:
    def __init__(self, on_advance=lambda done: False):
        self.advance, self.saved = on_advance, []

    def save(self, tree):
        self.saved.append(copy.deepcopy(tree))


def summed(executor, job, count, tree=None, watch=None, footprint=SMALL):
    return executor.reduce(job, single_rows(count), footprint, tree or Accumulator(), watch or Watch())


def until(condition, seconds=60, describe=lambda: "it never happened"):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, describe()
        time.sleep(0.01)


def require_clean(client):
    """No task on the scheduler, and no data or running task on a worker."""
    tasks = client.cluster.scheduler.tasks
    until(lambda: not tasks, 10, lambda: [(task, task.who_wants) for task in tasks.values()])
    until(
        lambda: not any(client.run(lambda dask_worker: len(dask_worker.data) + len(dask_worker.state.tasks)).values())
    )
