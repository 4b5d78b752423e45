"""What runs on a worker."""

import functools
import gc
import hashlib
import queue
import threading
import weakref
from collections import Counter, deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from distributed import get_worker, rejoin, secede

from emstream import version
from emstream.arrays import Scratch
from emstream.engine.blocks import Blocks
from emstream.engine.cluster.serialisation import Parcel, Stamps, pack, require_same_files, unpack
from emstream.engine.machine import single_threaded_blas
from emstream.engine.memory import Budget
from emstream.engine.statistics import Accumulator, accumulate
from emstream.errors import RunError
from emstream.sources.source import Source

Label = tuple[str, Stamps]  # a parcel's name, and the files that its contents read

_REMEMBERED = 1024

_guard = threading.Lock()
_stopped: deque[str] = deque(maxlen=_REMEMBERED)  # names of jobs
_running: Counter[str] = Counter()  # tasks, by the name of their job
_opened: dict[tuple[str, str], "_Opened"] = {}  # by worker and name, for as long as Dask holds the parcel there


def release() -> str:
    """The version, with a digest of the code: two checkouts of one version can give different numbers."""
    return f"{version.VERSION} (code {_code_digest()})"


@functools.cache
def _code_digest() -> str:
    hashed = hashlib.sha256()
    for path in sorted(Path(version.__file__).parent.rglob("*.py")):
        hashed.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return hashed.hexdigest()[:8]


def entry_point() -> Callable[..., Any]:
    """`enter(name, *arguments)` calls the function of that name in this module, if the release there is this one.

    A closure is pickled by value, so it loads on a scheduler without emstream, and on a worker it can say what is
    wrong. It may use nothing but built-ins and its own variables. `Client.run` supplies the worker as first argument.
    """
    ours = release()

    def enter(name: str, *arguments: Any, dask_worker: Any = None) -> Any:
        try:
            from emstream.engine.cluster import tasks

            theirs = f"has emstream {tasks.release()}"
        except Exception as error:
            theirs = f"cannot import emstream ({error})"
        if theirs != f"has emstream {ours}":
            raise ImportError(f"{theirs}, but this run has emstream {ours}", name="emstream")
        return getattr(tasks, name)(*([dask_worker] if dask_worker else []), *arguments)

    return enter


def describe(worker: Any) -> tuple[int, int, int, int]:
    """This worker's threads, its own memory limit (0 for none), its machine's memory and what is resident."""
    budget = Budget.of_this_process(None)
    return worker.state.nthreads, worker.memory_manager.memory_limit or 0, budget.cap, budget.baseline


def call(labels: list[Label], parcels: list[Parcel], threads: int) -> Parcel:
    with _turn(labels, parcels, threads) as turn:
        return pack(turn.job())


def map_blocks(labels: list[Label], parcels: list[Parcel], threads: int, positions: slice) -> Parcel:
    with _turn(labels, parcels, threads) as turn:
        return pack(list(turn.results(positions)))


def sum_blocks(labels: list[Label], parcels: list[Parcel], threads: int, positions: slice) -> Parcel:
    """One subtree of the pass."""
    tree = Accumulator()
    with _turn(labels, parcels, threads) as turn:
        for statistics in turn.results(positions):
            tree.add(statistics)
            del statistics
        return pack(tree.total())


def merge(*parcels: Parcel) -> Parcel:
    """Left to right, as a group of the tree is merged."""
    total = None
    with single_threaded_blas():
        for parcel in parcels:
            total = unpack(parcel) if total is None else accumulate(total, unpack(parcel))
    return pack(total)


def stop(worker: Any, job: str) -> int:
    """Ends a job's tasks at their next block, and counts those still running."""
    with _guard:
        if job not in _stopped:
            _stopped.append(job)
        return _running[job]


def forget(worker: Any, names: list[str]) -> None:
    """Closes the sources in these parcels, which no task reads any more."""
    for name in names:
        opened = _opened.pop((worker.address, name), None)
        if opened and isinstance(opened.value, Source):
            opened.value.close()
        del opened
    gc.collect(1)


class _Opened:
    """A parcel's contents, unpacked once. A job's buffers are here too, and their number limits its running tasks."""

    def __init__(self, threads: int) -> None:
        self.lock = threading.Lock()
        self.value: Any = None
        self.scratches: queue.LifoQueue[Scratch] = queue.LifoQueue()
        for _ in range(threads):
            self.scratches.put(Scratch())

    def take_scratch(self) -> Scratch:
        try:
            return self.scratches.get_nowait()
        except queue.Empty:
            secede()  # the holder may be waiting for a task that needs this thread
            scratch = self.scratches.get()
            rejoin()
            return scratch


@dataclass(frozen=True)
class _Turn:
    name: str
    job: Any
    blocks: Blocks
    scratch: Scratch

    def results(self, positions: slice) -> Iterator[Any]:
        for block in self.blocks.part(positions):
            if self.name in _stopped:
                raise _Stopped
            yield self.job(block, self.scratch)


class _Stopped(RunError):
    """Nobody waits for this task any more."""


@contextmanager
def _turn(labels: list[Label], parcels: list[Parcel], threads: int) -> Iterator[_Turn]:
    """The job, which is in the last parcel, once there is memory to run it."""
    name = labels[-1][0]
    with _counted(name):
        opened = _open(labels, parcels, threads)
        scratch = opened.take_scratch()
        try:
            with single_threaded_blas():
                yield _Turn(name, opened.value[0], opened.value[1], scratch)
        finally:
            opened.scratches.put(scratch)


@contextmanager
def _counted(job: str) -> Iterator[None]:
    with _guard:
        if job in _stopped:
            raise _Stopped
        _running[job] += 1
    try:
        yield
    finally:
        with _guard:
            _running[job] -= 1
            if not _running[job]:
                del _running[job]


def _open(labels: list[Label], parcels: list[Parcel], threads: int) -> _Opened:
    worker, named = get_worker().address, dict[str, object]()
    for (name, stamps), parcel in zip(labels, parcels, strict=True):
        opened = _opened.setdefault((worker, name), _Opened(threads))
        with opened.lock:
            if opened.value is None:
                weakref.finalize(parcel[0], _opened.pop, (worker, name), None)
                require_same_files(stamps, worker)
                opened.value = unpack(parcel, named, copy=parcel is parcels[-1])
        named[name] = opened.value
    return opened
