"""One job's tasks on the cluster, and their results in order.

Dask's queue hands each task to the next free worker, and runs it again if that worker dies. A task names a worker only
where the queue cannot serve:

- Dask queues a group of tasks once it outnumbers the threads two to one. It would leave the first ones on the worker
  that holds the job's parameters.
- The queue cannot leave a worker out, or use only some of its threads.
- A worker that keeps blocks in its cache should get them again, unless it falls far behind.
"""

from __future__ import annotations  # older versions of Dask cannot subscript Future

import asyncio
import concurrent.futures
import queue
import time
from collections import Counter, deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

from distributed import Future, KilledWorker
from distributed.comm.core import CommClosedError

from emstream.engine.cluster.capacity import Needs
from emstream.engine.cluster.connection import POLL, Connection, Request
from emstream.engine.cluster.serialisation import Packet, size_of, unpack
from emstream.engine.cluster.shipping import Shipment, new_name
from emstream.engine.cluster.tasks import Outcome, WorkerFull, WorkerUnfit
from emstream.engine.cluster.workers import Workers
from emstream.engine.statistics import Accumulator, Statistics
from emstream.errors import RunError
from emstream.options import named

_STOP_SECONDS = 5.0
_MOST_INPUTS = 4  # Dask does not queue tasks that depend on more


@dataclass(frozen=True)
class Limits:
    """How far the cluster may run ahead of the caller."""

    tasks_per_thread: int  # submitted and not yet fetched
    fetched: int  # results that may wait in this process for an earlier one


@dataclass(eq=False)
class _Part:
    """Tasks whose results merge on the workers into one, which the client fetches. Usually there is one task."""

    spans: tuple[slice, ...]
    homes: list[str | None]  # of each span: the worker that has its blocks, or is to keep them
    result: Future[Packet] | None = None  # None until it is submitted
    fetch: Request | None = None
    keys: set[Any] = field(default_factory=set)
    bound_to: set[str] = field(default_factory=set)  # workers that it cannot do without
    finished_before: int = 0  # the job's count of results when it was submitted
    outcome: Outcome | None = None
    error: BaseException | None = None

    @property
    def settled(self) -> bool:
        return self.outcome is not None or self.error is not None

    @property
    def unsent(self) -> bool:
        return self.result is None and not self.settled


@dataclass(eq=False)
class _RemoteSum(Statistics):
    """Statistics that stay on the workers, where merging them is a task."""

    future: Future[Packet]
    submit_merge: Callable[[Future[Packet], Future[Packet]], Future[Packet]]

    def copy(self) -> Self:
        return replace(self)

    def merge(self, other: Self) -> Self:
        return replace(self, future=self.submit_merge(self.future, other.future))


class JobTasks:
    def __init__(self, workers: Workers, job: Shipment, needs: Needs, limits: Limits) -> None:
        self._workers, self._job, self._needs, self._limits = workers, job, needs, limits
        self._connection = workers.connection
        self.usable = workers.usable(needs)  # threads, by address
        self._roll_calls = workers.roll_calls
        self._parts: deque[_Part] = deque()
        self._unfinished: dict[Any, tuple[Future[Packet], str | None]] = {}  # by key, with any worker that it names
        self._load = Counter[str | None]()  # unfinished tasks, by the worker that they name
        self._news: queue.SimpleQueue[Any] = queue.SimpleQueue()  # the keys of finished tasks; None for a fetch
        self._wake = partial(_tell, self._news)  # a method would keep this object, and so its futures, alive
        self._submitted = self._finished = 0
        self._has_strays = False  # tasks that were given up, and may still be running
        self._function = self._group = ""

    def run(
        self,
        function: str,
        parts: Iterator[tuple[slice, ...]],
        meanwhile: Callable[[], object] = lambda: None,
        home_of: Callable[[slice], str | None] = lambda span: None,
    ) -> Iterator[tuple[tuple[slice, ...], Outcome]]:
        """Each part with its outcome, in order, so that the first error is the one that a local run meets.

        `function` is that of `tasks` which takes a span.
        """
        self._function, self._group = function, new_name(function)
        upcoming = next(parts, None)
        while upcoming is not None or self._parts:
            self._look_at_workers()
            self._collect()
            room = self._room()
            while upcoming is not None and room > 0:
                self._parts.append(_Part(upcoming, [home_of(span) for span in upcoming]))
                room -= len(upcoming)
                upcoming = next(parts, None)
            for part in self._parts:
                if part.unsent and self._can_place(part):
                    self._submit(part)
            self._relieve_laggard()
            if self._parts and self._parts[0].settled:
                yield self._take_first()
            else:
                self._hear()
                meanwhile()
        if self._has_strays:
            self.stop()

    def stop(self) -> None:
        """Cancels the tasks, and gives those that are running a moment to end: they may be writing."""
        for part in self._parts:
            self._withdraw(part)
        self._job.future.release()
        deadline = time.monotonic() + _STOP_SECONDS
        while (left := deadline - time.monotonic()) > 0:
            if not any(self._connection.tell_all(left, "stop", self._job.name)):
                break
            time.sleep(POLL / 5)

    def _look_at_workers(self) -> None:
        workers = self._workers
        workers.check()
        if workers.roll_calls != self._roll_calls:
            self._roll_calls, self.usable = workers.roll_calls, workers.usable(self._needs)
            working = {address for address, worker in workers.present.items() if not worker.stalled}
            for part in self._parts:
                is_stuck = not (part.keys.isdisjoint(workers.stalled_keys) and part.bound_to <= working)
                if is_stuck and self.usable:
                    self._has_strays = True
                    self._withdraw(part)
        workers.mind_waiting(self._needs, waiting=not self.usable)

    def _room(self) -> int:
        """For further tasks, whose results wait on the workers until they are fetched.

        Half of the workers' spare memory is kept for one that is faster than the others.
        """
        footprint, room = self._needs.footprint, 0
        for address, threads in self.usable.items():
            spare = min(self._workers.present[address].room, self._needs.most_bytes)
            spare -= footprint.peak(threads, self._needs.blocks)
            waiting = max(spare, 0) / 2 / max(footprint.result, 1)
            room += int(min(threads + waiting, threads * self._limits.tasks_per_thread))
        return room - sum(len(part.spans) for part in self._parts if not part.settled)

    @property
    def _all_usable(self) -> bool:
        present = self._workers.present
        return all(self.usable.get(address) == worker.threads for address, worker in present.items())

    def _can_queue(self) -> bool:
        outnumbers = self._submitted >= 2 * sum(self.usable.values())
        return outnumbers and self._all_usable and len(self._job.whole) <= _MOST_INPUTS

    def _idlest(self) -> str:
        return min(self.usable, key=lambda address: self._load[address] / self._capacity(address))

    def _capacity(self, address: str) -> int:
        """A worker that uses all its threads may have the next tasks at hand."""
        threads = self.usable[address]
        return 2 * threads if threads == self._workers.present[address].threads else threads

    def _can_place(self, part: _Part) -> bool:
        if not self.usable:
            return False
        if (worker := part.homes[0]) not in self.usable:
            if self._can_queue():
                return True
            worker = self._idlest()
        assert worker is not None
        return self._load[worker] < self._capacity(worker)

    def _relieve_laggard(self) -> None:
        """An idle worker takes over blocks, which it must read anew, from one that has twice its fill still to do."""
        waiting = [part for part in self._parts if part.unsent and part.homes[0] in self.usable]
        if not waiting or self._load[idlest := self._idlest()] >= self.usable[idlest]:
            return
        backlog = Counter(home for part in waiting for home in part.homes)
        laggard = max(self.usable, key=lambda address: backlog[address] / self._capacity(address))
        theirs = [part for part in waiting if part.homes[0] == laggard]
        if theirs and backlog[laggard] >= self._capacity(laggard):
            theirs[-1].homes = [idlest if home == laggard else home for home in theirs[-1].homes]
            self._submit(theirs[-1])

    def _submit(self, part: _Part) -> None:
        def submit_merge(left: Future[Packet], right: Future[Packet]) -> Future[Packet]:
            part.keys.add(key := new_name("merge"))
            return self._connection.submit("merge", left, right, key=key, priority=1)

        tree = Accumulator()
        for span, home in zip(part.spans, part.homes, strict=True):
            tree.add(_RemoteSum(self._submit_task(span, home, part), submit_merge), span.stop - span.start)
        part.result, part.finished_before = tree.total().future, self._finished
        if len(part.spans) > 1:
            part.result.add_done_callback(self._wake)

    def _submit_task(self, span: slice, home: str | None, part: _Part) -> Future[Packet]:
        worker = home
        if worker not in self.usable:
            worker = None if self._can_queue() else self._idlest()
        placement: dict[str, Any] = {}
        if worker is not None:
            may_move = worker != home and len(self.usable) == len(self._workers.present)
            placement = {"workers": [worker], "allow_other_workers": may_move}
            if not may_move:
                part.bound_to.add(worker)
        key = (self._group, self._submitted)
        labels = [each.label for each in self._job.whole]
        packets = [each.future for each in self._job.whole]
        future = self._connection.submit(self._function, labels, packets, self._needs, span, key=key, **placement)
        future.add_done_callback(self._wake)
        part.keys.add(key)
        self._unfinished[key] = (future, worker)
        self._load[worker] += 1
        self._submitted += 1
        return future

    def _hear(self) -> None:
        """Waits a moment for news."""
        with suppress(queue.Empty):
            self._forget_task(self._news.get(timeout=POLL))
            while True:
                self._forget_task(self._news.get_nowait())

    def _forget_task(self, key: Any) -> Future[Packet] | None:
        if key not in self._unfinished:
            return None
        future, worker = self._unfinished.pop(key)
        self._load[worker] -= 1
        return future

    def _withdraw(self, part: _Part) -> None:
        """Lets go of its tasks. Unless it is settled, it is submitted again."""
        for future in (part.result, *map(self._forget_task, part.keys)):
            if future is not None:
                future.release()
        part.result = part.fetch = None
        part.keys, part.bound_to = set(), set()

    def _collect(self) -> None:
        """A result that is fetched is safe from its worker's death, so later ones do not wait for their turn."""
        held = sum(part.settled or part.fetch is not None for part in self._parts)
        for place, part in enumerate(self._parts):
            if part.fetch is not None:
                if part.fetch.done():
                    self._settle(part, part.fetch)
            elif part.result is not None and part.result.done():
                failed = part.result.status != "finished"
                if place == 0 or failed or held < self._limits.fetched:
                    part.fetch = self._connection.request(part.result.result)
                    part.fetch.add_done_callback(self._wake)
                    held += 1

    def _settle(self, part: _Part, fetch: Request) -> None:
        error = fetch.exception()
        if error is None:
            part.outcome = unpack(fetch.result())._replace(size=size_of(fetch.result()))
            self._finished += 1
        elif not self._may_succeed_elsewhere(part, error):
            part.error = error
        self._withdraw(part)

    def _may_succeed_elsewhere(self, part: _Part, error: BaseException) -> bool:
        """Notes a worker's reason for declining a task."""
        if isinstance(error, KilledWorker):  # if other tasks got through meanwhile, this one was only unlucky
            return self._finished > part.finished_before
        if isinstance(error, ImportError) and error.name == "emstream" and error.path is not None:
            error = WorkerUnfit.for_its_software(error.path, str(error))
        if not isinstance(error, WorkerFull | WorkerUnfit):
            return False
        if (worker := self._workers.present.get(error.address)) is not None:
            if isinstance(error, WorkerFull):
                worker.cap, worker.held = error.cap, error.held
            else:
                worker.fault = error.reason
        self.usable = self._workers.usable(self._needs)
        return True

    def _take_first(self) -> tuple[tuple[slice, ...], Outcome]:
        part = self._parts.popleft()
        if part.outcome is None:
            assert part.error is not None
            raise _explained(part.error, self._connection) from None
        return part.spans, part.outcome


def _tell(news: queue.SimpleQueue[Any], finished: object) -> None:
    news.put(getattr(finished, "key", None))


def _explained(error: BaseException, connection: Connection) -> BaseException:
    """Dask's failures in our terms. What a task raised passes as it is."""
    if isinstance(error, KilledWorker):
        return RunError(
            f"Workers died {error.allowed_failures + 1} times while running the same task, last of all "
            f"{error.last_worker.address}. See their logs; if they ran out of memory, give a lower {named('memory')}."
        )
    if isinstance(error, concurrent.futures.CancelledError | asyncio.CancelledError):
        connection.require_open()
        return RunError(
            f"The cluster at {connection.address} cancelled this run's tasks ({getattr(error, 'reason', None)}). "
            "Check that nobody restarted it or released the data, then run again."
        )
    if isinstance(error, CommClosedError):
        return connection.lost("the connection closed")
    return error
