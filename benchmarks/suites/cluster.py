"""The headline on a running cluster: against local threads and Dask's SVD, as the rows grow, and the cost of a task."""

import sys
import time
from typing import Any

import numpy as np

from benchmarks.cluster import running_cluster
from benchmarks.commands import MODEL, THREADS, Command, emstream
from benchmarks.harness import Bench
from benchmarks.inputs.folder import Data
from benchmarks.inputs.recipes import HEADLINE
from emstream.engine.blocks import Blocks
from emstream.engine.machine import peak_memory
from emstream.engine.memory import MIB, Footprint
from emstream.engine.placement import open_executor
from emstream.engine.statistics import Accumulator
from emstream.options import Resources

RECIPES = (HEADLINE,)
LIBRARIES = ("dask", "distributed")

_TASKS = 10_000
_LONE_BLOCK = Footprint(worker=512 * MIB, result=8)  # a block this large is a task of its own


def run(bench: Bench) -> None:
    data = bench.data(HEADLINE)
    with running_cluster(bench.scratch) as client:
        _worker_memory(bench, data, client)
        _against_peers(bench, data, client.scheduler.address)
    with running_cluster(bench.scratch) as client:
        _overhead(bench, client, max(round(_TASKS * min(bench.folder.scale, 1)), 100))


def _worker_memory(bench: Bench, data: Data, client: Any) -> None:
    """First, because a process's peak never falls."""
    peaks = []
    for rows, label in ((data, "emstream, first run on the cluster"), (data.repeated(10), "ten times the rows")):
        bench.measure("new cluster", emstream(rows, "--scheduler", client.scheduler.address, label=label), repeats=1)
        peaks.append(max(client.run(peak_memory).values()))
    bench.target("peak worker memory, ten times the rows / once", peaks[1] / peaks[0], "at most", 1.1)
    bench.note(f"A worker's peak was {peaks[0] / 1e6:.0f} MB, and {peaks[1] / 1e6:.0f} MB at ten times the rows.")


def _against_peers(bench: Bench, data: Data, address: str) -> None:
    svd = (sys.executable, "-m", "benchmarks.cluster", address, data.path, 10, MODEL)
    ours, threads, peer = bench.measure(
        f"{data.shape}, k = 10",
        emstream(data, "--scheduler", address, label="emstream --scheduler"),
        emstream(data, "--threads", THREADS, label=f"emstream --threads {THREADS}"),
        Command("dask svd_compressed on the cluster", "peer", data, svd),
    )
    bench.target("time on the cluster / on two threads", ours.seconds_to_converge / threads.seconds, "at most", 1.5)
    bench.target("speed-up over svd_compressed", peer.seconds / ours.seconds_to_converge, "at least", 5)
    bench.target("eigenvalue error / svd_compressed's", ours.eigenvalue_error / peer.eigenvalue_error, "below", 1)
    bench.target("subspace sine / svd_compressed's", ours.sine / peer.sine, "below", 1)
    bench.note("The table's memory is the client's alone.")


class _Unwatched:
    def advance(self, blocks_done: int) -> bool:
        return False

    def save(self, tree: Accumulator) -> None:
        """Never asked for."""


def _overhead(bench: Bench, client: Any, tasks: int) -> None:
    """One pass whose tasks read nothing. Each counts itself, and the counts go through the tree's merges."""

    def clocks() -> Any:
        workers = sum(client.run(time.process_time).values())
        return np.array([time.perf_counter(), time.process_time(), client.run_on_scheduler(time.process_time), workers])

    with open_executor(Resources(client=client)) as executor:
        before = clocks()
        blocks = Blocks(tasks, 1, 1, 1, range(tasks))
        counted = executor.reduce(lambda *_: np.ones(1), blocks, _LONE_BLOCK, Accumulator(), _Unwatched())
        wall, ours, scheduler, workers = clocks() - before
    bench.note(
        f"A pass of {counted[0]:,.0f} empty tasks took {wall:.0f} s. CPU time for each, with its share of the merges: "
        f"client {1e3 * ours / tasks:.1f} ms, scheduler {1e3 * scheduler / tasks:.1f} ms, "
        f"worker {1e3 * workers / tasks:.1f} ms."
    )
