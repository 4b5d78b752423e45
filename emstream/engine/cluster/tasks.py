"""What runs on a worker."""

import functools
import gc
import hashlib
import threading
import time
import weakref
from collections import Counter, deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from distributed import get_worker, rejoin, secede

from emstream import version
from emstream.arrays import Scratch
from emstream.engine.blocks import Blocks
from emstream.engine.cluster.capacity import USABLE, Needs
from emstream.engine.cluster.serialisation import Packet, Stamps, pack, require_same_files, size_of, unpack
from emstream.engine.machine import allowed_memory, resident_memory, single_threaded_blas
from emstream.engine.memory import MIB
from emstream.engine.statistics import Accumulator, accumulate
from emstream.errors import EmstreamError, InputError, RunError
from emstream.sources.source import Source

_REMEMBERED = 1024
_CACHE_SECONDS = 300  # for which a worker keeps a source's cached blocks once Dask has dropped its packet
_LATE_IMPORTS = 24 * MIB  # the libraries that open a store

_guard = threading.Lock()
_stopped: deque[str] = deque(maxlen=_REMEMBERED)  # names of jobs
_running: Counter[str] = Counter()  # tasks, by the name of their job
_opened: dict[tuple[str, str], "_Opened"] = {}  # by worker and name, for as long as Dask holds the packet there


class Label(NamedTuple):
    """Of a packet."""

    name: str
    stamps: Stamps  # of the files that its contents read


class Visit(NamedTuple):
    span: slice
    worker: str
    seconds: float = 0.0


class Outcome(NamedTuple):
    """What a task gives, or several that were merged."""

    value: Any
    visits: tuple[Visit, ...] = ()
    size: int = 0  # in bytes, as the client received it


@dataclass(eq=False)
class WorkerFull(Exception):
    """A worker declines a task, as it holds too much for now."""

    address: str
    cap: int
    held: int


@dataclass(eq=False)
class WorkerUnfit(Exception):
    """A worker declines a task, and would decline any other of this run."""

    address: str
    reason: EmstreamError

    @classmethod
    def for_its_software(cls, address: str, problem: str) -> "WorkerUnfit":
        remedy = "Install the same Python and packages on every worker, and restart them."
        return cls(address, RunError(f"The worker {address} {problem}. {remedy}"))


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
    wrong. It may use nothing but Dask and its own variables. `Client.run` supplies the worker as first argument.
    """
    ours = release()

    def enter(name: str, *arguments: Any, dask_worker: Any = None) -> Any:
        try:
            from emstream.engine.cluster import tasks

            theirs = f"has emstream {tasks.release()}"
        except Exception as error:
            theirs = f"cannot import emstream ({error})"
        if theirs != f"has emstream {ours}":
            from distributed import get_worker

            address = (dask_worker or get_worker()).address
            raise ImportError(f"{theirs}, but this run has emstream {ours}", name="emstream", path=address)
        if dask_worker is not None:
            arguments = (dask_worker, *arguments)
        return getattr(tasks, name)(*arguments)

    return enter


def call(labels: list[Label], packets: list[Packet], needs: Needs, span: slice) -> Packet:
    with _turn(labels, packets, needs) as turn:
        return pack(Outcome(turn.job()))


def map_blocks(labels: list[Label], packets: list[Packet], needs: Needs, span: slice) -> Packet:
    with _turn(labels, packets, needs) as turn:
        return pack(Outcome(list(turn.results(span)), (Visit(span, get_worker().address),)))


def sum_blocks(labels: list[Label], packets: list[Packet], needs: Needs, span: slice) -> Packet:
    accumulator = Accumulator()
    with _turn(labels, packets, needs) as turn:
        started = time.perf_counter()
        for statistics in turn.results(span):
            accumulator.add(statistics)
            del statistics
        visit = Visit(span, get_worker().address, time.perf_counter() - started)
        return pack(Outcome(accumulator.total(), (visit,)))


def merge(left: Packet, right: Packet) -> Packet:
    first, second = unpack(left), unpack(right)
    with single_threaded_blas():
        total = second.value if first.value is None else accumulate(first.value, second.value)
    return pack(Outcome(total, first.visits + second.visits))


def stop(worker: Any, job: str) -> int:
    """Ends a job's tasks at their next block, and counts those still running."""
    with _guard:
        if job not in _stopped:
            _stopped.append(job)
        return _running[job]


def forget(worker: Any, names: list[str]) -> None:
    """Closes the sources in these packets, which no task reads any more."""
    for name in names:
        _close((worker.address, name))
    gc.collect(1)


def _close(key: tuple[str, str]) -> None:
    opened = _opened.pop(key, None)
    if opened and isinstance(opened.value, Source):
        opened.value.close()


def _packet_dropped(worker: Any, key: tuple[str, str]) -> None:
    """Dask drops spare copies between passes, and all of them when the client is killed. Only time tells which."""
    opened = _opened.get(key)
    if opened is None or not getattr(opened.value, "keeps_blocks", False):
        _opened.pop(key, None)
        return
    dropped = opened.finaliser

    def close_unless_back() -> None:
        if key in _opened and _opened[key].finaliser is dropped:
            _close(key)

    worker.loop.add_callback(worker.loop.call_later, _CACHE_SECONDS, close_unless_back)


class _Opened:
    """A packet's contents, unpacked once. A job's buffers are here too, and the limit on its running tasks."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.value: Any = None
        self.finaliser: Any = None  # of the copy of the packet that Dask holds here
        self.turns = threading.Semaphore(0)
        self.spare: list[Scratch] = []

    @contextmanager
    def scratch(self) -> Iterator[Scratch]:
        if not self.turns.acquire(blocking=False):
            secede()  # a running task may be waiting for another that needs this thread
            self.turns.acquire()
            rejoin()
        with _guard:
            scratch = self.spare.pop() if self.spare else Scratch()
        try:
            yield scratch
        finally:
            self.spare.append(scratch)
            self.turns.release()


@dataclass(frozen=True)
class _Turn:
    name: str
    job: Any
    blocks: Blocks
    scratch: Scratch

    def results(self, span: slice) -> Iterator[Any]:
        for block in self.blocks.part(span):
            if self.name in _stopped:
                raise _Stopped
            yield self.job(block, self.scratch)


class _Stopped(RunError):
    """Nobody waits for this task any more."""


@contextmanager
def _turn(labels: list[Label], packets: list[Packet], needs: Needs) -> Iterator[_Turn]:
    """The job, which is in the last packet, once there is memory to run it."""
    name = labels[-1].name
    with _counted(name):
        try:
            opened = _open(labels, packets, needs)
            job, blocks = opened.value
            with opened.scratch() as scratch, single_threaded_blas():
                yield _Turn(name, job, blocks, scratch)
        except ImportError as error:
            problem = f"cannot run this job ({type(error).__name__}: {error})"
            raise WorkerUnfit.for_its_software(get_worker().address, problem) from None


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


def _open(labels: list[Label], packets: list[Packet], needs: Needs) -> _Opened:
    worker, named = get_worker(), dict[str, object]()
    address = worker.address
    for (name, stamps), packet in zip(labels, packets, strict=True):
        opened, is_job = _opened.setdefault((address, name), _Opened()), packet is packets[-1]
        with opened.lock:
            if opened.finaliser is None or not opened.finaliser.alive:
                opened.finaliser = weakref.finalize(packet[0], _packet_dropped, worker, (address, name))
                opened.finaliser.atexit = False
            if opened.value is None:
                try:
                    require_same_files(stamps, address)
                except InputError as error:
                    raise WorkerUnfit(address, error) from None
                threads = _threads_that_fit(needs, packets) if is_job else 1
                opened.value = unpack(packet, named, copy=is_job)
                opened.turns.release(threads)
        named[name] = opened.value
    return opened


def _threads_that_fit(needs: Needs, packets: list[Packet]) -> int:
    """Beside all that this worker holds now, for whomever. The needs count the job's own packets."""
    with _guard:
        for earlier in list(_opened.values()):
            earlier.spare.clear()
    worker = get_worker()
    limit = worker.memory_manager.memory_limit
    cap = int(USABLE * limit) if limit else allowed_memory() // needs.workers_per_machine
    held = resident_memory() - sum(map(size_of, packets[:-1]))
    if not (threads := needs.threads_within(cap - held - _LATE_IMPORTS, worker.state.nthreads)):
        raise WorkerFull(worker.address, cap, held)
    return threads
