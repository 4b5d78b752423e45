"""Handing one job's tasks to workers, a few at a time.

Left to itself Dask would queue them all on the worker that holds the job's parameters. Placing them from here spreads
them at once, keeps each worker within its memory, and gives a slow worker fewer. Dask may still move any of them.
"""

import queue
import time
from collections import Counter, deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from distributed import Future

from emstream.engine.cluster.connection import POLL
from emstream.engine.cluster.serialisation import Parcel
from emstream.engine.cluster.shipping import Shipment, new_key
from emstream.engine.cluster.workers import Crew
from emstream.engine.memory import MIB, Footprint

_WAITING_BYTES = 4 * MIB  # of results, for each thread, that may wait for an earlier task
_MOST_WAITING = 16
_STOP_SECONDS = 5.0


@dataclass(frozen=True)
class _Task:
    future: Future[Parcel]
    worker: str
    arguments: tuple[Any, ...]


class Dispatch:
    def __init__(self, crew: Crew, job: Shipment, footprint: Footprint, blocks: int) -> None:
        self._crew, self._job, self._blocks = crew, job, blocks
        self._footprint = on_worker(footprint, sum(each.size for each in job.needs))
        self._waiting = min(max(_WAITING_BYTES // max(footprint.result, 1), 1), _MOST_WAITING)
        self._threads: dict[str, int] = {}
        self._tasks: deque[_Task] = deque()
        self._unfinished: dict[Any, str] = {}  # workers, by key
        self._running, self._holding = Counter[str](), Counter[str]()
        self._finished: queue.SimpleQueue[Any] = queue.SimpleQueue()  # keys

    @property
    def threads(self) -> int:
        """In the whole cluster."""
        return max(sum(map(self._threads_on, self._crew.members)), 1)

    def run(
        self, name: str, arguments: Iterator[tuple[Any, ...]], meanwhile: Callable[[], object] = lambda: None
    ) -> Iterator[tuple[Future[Parcel], tuple[Any, ...]]]:
        """Each task once it has succeeded, in order, so that the first error is the one that a local run meets."""
        upcoming = next(arguments, None)
        while upcoming is not None or self._tasks:
            self._crew.check()
            while upcoming is not None and (worker := self._idlest()):
                self._submit(name, upcoming, worker)
                upcoming = next(arguments, None)
            if self._tasks and self._tasks[0].future.key not in self._unfinished:
                if self._tasks[0].future.status in ("error", "cancelled"):
                    self.fetch(self._tasks[0].future)
                task = self._tasks.popleft()
                self._holding[task.worker] -= 1
                yield task.future, task.arguments
                del task
            else:
                self._hear()
                meanwhile()

    def fetch(self, future: Future[Parcel], meanwhile: Callable[[], object] = lambda: None) -> Parcel:
        link = self._crew.link
        parcel: Parcel = self._crew.wait(link.request(link.client.gather, future), meanwhile)
        return parcel

    def abandon(self) -> None:
        """Cancels the tasks, and gives those that are running a moment to stop: they may be writing."""
        for future in (*(task.future for task in self._tasks), self._job.future):
            future.release()
        deadline = time.monotonic() + _STOP_SECONDS
        while (left := deadline - time.monotonic()) > 0 and any(self._crew.tell_all(left, "stop", self._job.name)):
            time.sleep(POLL / 5)

    def _threads_on(self, worker: str) -> int:
        if worker not in self._threads:
            member = self._crew.members[worker]
            self._threads[worker] = member.budget.threads_for(self._footprint, member.threads, self._blocks)
        return self._threads[worker]

    def _idlest(self) -> str | None:
        """A worker that can take a task. One that uses all its threads may have the next task at hand."""
        best, least = None, 2.0
        for worker, member in self._crew.members.items():
            threads, running = self._threads_on(worker), self._running[worker]
            most = threads + (threads == member.slots and self._waiting > 1)
            if running < most and self._holding[worker] < most * self._waiting and running / most < least:
                best, least = worker, running / most
        return best

    def _submit(self, name: str, arguments: tuple[Any, ...], worker: str) -> None:
        parts, finished = self._job.whole, self._finished
        future = self._crew.link.client.submit(
            self._crew.enter,
            name,
            [part.label for part in parts],
            [part.future for part in parts],
            self._threads[worker],
            *arguments,
            key=new_key(name),
            workers=[worker],
            allow_other_workers=True,
        )
        future.add_done_callback(lambda done: finished.put(done.key))
        self._tasks.append(_Task(future, worker, arguments))
        self._unfinished[future.key] = worker
        self._running[worker] += 1
        self._holding[worker] += 1

    def _hear(self) -> None:
        with suppress(queue.Empty):
            key = self._finished.get(timeout=POLL)
            while True:
                self._running[self._unfinished.pop(key)] -= 1
                key = self._finished.get_nowait()


def on_worker(footprint: Footprint, carried: int) -> Footprint:
    """A worker takes no solver's step. It holds the data that came with the job, and the two sides of a merge."""
    return Footprint(footprint.shared + carried + 2 * footprint.result, footprint.worker, footprint.result)
