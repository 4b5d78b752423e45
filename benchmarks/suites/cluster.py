"""A running cluster: against local threads and Dask's SVD, under pre-emption, and what a pass costs besides reads."""

import math
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from benchmarks.cluster import Cluster, running_cluster
from benchmarks.commands import MODEL, THREADS, Command, emstream
from benchmarks.harness import Bench
from benchmarks.inputs.folder import Data
from benchmarks.inputs.recipes import EIGHTH_GAPS_20, HEADLINE
from emstream.engine.blocks import Blocks
from emstream.engine.events import Advanced, Event, Listener, PassFinished, ignore
from emstream.engine.machine import peak_memory
from emstream.engine.memory import Footprint
from emstream.engine.placement import open_executor
from emstream.engine.statistics import Accumulator
from emstream.jobs.digests import digest_of_model
from emstream.models.model import Model
from emstream.options import FitOptions, Resources
from emstream.workflows.fit import fit
from emstream.workflows.shared.context import Context

RECIPES = (HEADLINE, EIGHTH_GAPS_20)
LIBRARIES = ("dask", "distributed")

_EMPTY_PASSES = 30
_CHUNKS = 100_000
_PREEMPTED_WORKERS = 8
_KILL_SECONDS = 3.0
_LONG_FIT = FitOptions(k=10, solver="em", max_passes=10)


def run(bench: Bench) -> None:
    data = bench.data(HEADLINE)
    with running_cluster(bench.scratch) as cluster:
        _worker_memory(bench, data, cluster)
        _against_peers(bench, data, cluster.address)
        _traffic(bench, bench.data(EIGHTH_GAPS_20), cluster)
        _many_chunks(bench, max(round(_CHUNKS * min(bench.folder.scale, 1)), 100), cluster)
        _overhead(bench, cluster.client)
    with running_cluster(bench.scratch, _PREEMPTED_WORKERS) as cluster:
        _preemption(bench, data, cluster)


def _worker_memory(bench: Bench, data: Data, cluster: Cluster) -> None:
    """First, because a process's peak never falls."""
    peaks = []
    for rows, label in ((data, "emstream, first run on the cluster"), (data.repeated(10), "ten times the rows")):
        bench.measure("new cluster", emstream(rows, "--scheduler", cluster.address, label=label), repeats=1)
        peaks.append(max(cluster.client.run(peak_memory).values()))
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


def _fitted(paths: tuple[Path, ...], options: FitOptions, client: Any = None, listener: Listener = ignore) -> Model:
    return fit(list(paths), options, Context(resources=Resources(client=client), listener=listener))


def _traffic(bench: Bench, data: Data, cluster: Cluster) -> None:
    sizes = (data, data.repeated(8))
    few, many = (_bytes_in_a_pass(each, cluster) for each in sizes)
    bench.target("bytes moved in a pass with gaps, eight times the rows / once", many / few, "at most", 1.2)
    bench.note(
        f"A pass with gaps moved {few / 1e6:.0f} MB for {sizes[0].shape}, and {many / 1e6:.0f} MB for {sizes[1].shape}."
    )


def _bytes_in_a_pass(data: Data, cluster: Cluster) -> int:
    """All that crosses the loopback interface in the third pass, by which the start is over."""
    sent = []

    def listen(event: Event) -> None:
        if isinstance(event, PassFinished):
            sent.append(psutil.net_io_counters(pernic=True)["lo"].bytes_sent)

    _fitted(data.paths, FitOptions(k=10, max_passes=3), cluster.client, listen)
    return sent[2] - sent[1]


class _Started(Exception):
    """The first pass has."""


def _many_chunks(bench: Bench, chunks: int, cluster: Cluster) -> None:
    def listen(event: Event) -> None:
        if isinstance(event, Advanced):
            raise _Started

    _write_small_chunks(store := bench.scratch / "chunks.zarr", chunks)
    resources = Resources(client=cluster.client, checkpoint=bench.scratch / "checkpoint")
    started = time.perf_counter()
    with suppress(_Started):
        fit(store, FitOptions(k=10), Context(resources=resources, listener=listen))
    seconds = time.perf_counter() - started
    bench.target(f"seconds to the first pass over {chunks:,} chunks", seconds, "at most", 10)


def _write_small_chunks(path: Path, chunks: int) -> None:
    """The library would take minutes over so many, so it writes only the metadata."""
    import zarr

    rows = np.random.default_rng(0).standard_normal((chunks, 8, 32), np.float32)
    zarr.create_array(path, shape=(chunks * 8, 32), chunks=(8, 32), dtype="<f4", compressors=None, zarr_format=2)
    for number, chunk in enumerate(rows):
        chunk.tofile(path / f"{number}.0")


class _Unwatched:
    def advance(self, blocks_done: int) -> bool:
        return False

    def save(self, tree: Accumulator) -> None:
        """Never asked for."""


def _overhead(bench: Bench, client: Any) -> None:
    """Passes whose tasks read nothing."""

    def clocks() -> Any:
        workers = sum(client.run(time.process_time).values())
        tasks = client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks)
        scheduler = client.run_on_scheduler(time.process_time)
        return np.array([tasks, time.perf_counter(), time.process_time(), scheduler, workers])

    with open_executor(Resources(client=client)) as executor:
        before, blocks = clocks(), Blocks(64, 1, 1, 1, range(64))
        for _ in range(_EMPTY_PASSES):
            executor.reduce(lambda *_: np.ones(1), blocks, Footprint(result=8), Accumulator(), _Unwatched())
        tasks, wall, ours, scheduler, workers = clocks() - before
    bench.note(
        f"An empty pass of {tasks / _EMPTY_PASSES:.0f} tasks took {1e3 * wall / _EMPTY_PASSES:.0f} ms. "
        f"CPU time for each task: client {1e3 * ours / tasks:.1f} ms, scheduler {1e3 * scheduler / tasks:.1f} ms, "
        f"worker {1e3 * workers / tasks:.1f} ms."
    )


def _preemption(bench: Bench, data: Data, cluster: Cluster) -> None:
    """A worker's reads are those that the system counts, less what a new worker reads of its own program."""
    local = _fitted(data.paths, _LONG_FIT)
    cluster.client.run(peak_memory)  # which imports emstream
    start_up = float(np.median([_bytes_read(worker) for worker in cluster.workers]))
    started = time.perf_counter()
    with _killing_workers(cluster) as read_by_the_dead:
        model = _fitted(data.paths, _LONG_FIT, cluster.client)
    seconds = time.perf_counter() - started
    read = sum(max(each - start_up, 0) for each in (*read_by_the_dead, *map(_bytes_read, cluster.workers)))
    one_pass = data.path.stat().st_size
    extra, kills = read / one_pass - model.report.passes, len(read_by_the_dead)
    differs = digest_of_model(model) != digest_of_model(local)
    bench.target("models that differ from the local one under pre-emption", differs, "at most", 0)
    bench.target("passes read again for each worker killed", extra / kills if kills else math.nan, "at most", 0.125)
    bench.note(
        f"{_PREEMPTED_WORKERS} workers made {model.report.passes:.0f} passes in {seconds:.0f} s, while {kills} were "
        f"killed and replaced. They read {extra / model.report.passes:.1%} more than those passes take."
    )


def _bytes_read(worker: psutil.Popen) -> int:
    return int(worker.io_counters().read_chars)


@contextmanager
def _killing_workers(cluster: Cluster) -> Iterator[list[int]]:
    """Replaces the oldest worker every few seconds, if the last one has joined. Yields what each had read."""
    read_by_the_dead: list[int] = []
    ended = threading.Event()

    def kill() -> None:
        while not ended.wait(_KILL_SECONDS):
            cluster.client.wait_for_workers(len(cluster.workers))
            read_by_the_dead.append(_bytes_read(oldest := cluster.workers.popleft()))
            oldest.kill()
            cluster.workers.append(cluster.start_worker())

    killer = threading.Thread(target=kill)
    killer.start()
    try:
        yield read_by_the_dead
    finally:
        ended.set()
        killer.join()
