"""The workers of a cluster as they come and go: which of them can take a job, and why the others cannot."""

import math
import time
from dataclasses import dataclass, replace
from typing import Any

from emstream.engine.cluster.capacity import USABLE, Needs, WorkerBudget
from emstream.engine.cluster.connection import POLL, Connection, Request, how_to_wait_longer, timeout
from emstream.engine.events import Listener, Notice
from emstream.engine.machine import allowed_memory
from emstream.engine.memory import MIB, Budget
from emstream.errors import EmstreamError, InputError, RunError
from emstream.options import Resources, named
from emstream.text import format_bytes

_ROLL_CALL_SECONDS = 0.5
_PATIENCE_SECONDS = 2.0  # before saying what the run waits for, and before giving up on a paused worker's tasks
_LIBRARIES = 48 * MIB  # that a worker imports for its first task
_OWN_BASELINE = 160 * MIB  # anything resident beyond this belongs to the worker's other users
_MOST_NOTICES = 3  # about workers that are left unused


@dataclass
class Worker:
    address: str
    threads: int
    cap: float  # the usable part of its own memory limit
    held: float = math.inf  # the least that has been resident, which leaves out this run's buffers
    heartbeat: object = None
    heard_at: float = 0.0
    silent: bool = False
    paused_at: float | None = None
    fault: EmstreamError | None = None  # why it can never take this run's tasks

    @property
    def room(self) -> float:
        return self.cap - self.held - _LIBRARIES

    @property
    def stalled(self) -> bool:
        """Whether tasks that wait there had better run elsewhere."""
        return self.silent or (self.paused_at is not None and time.monotonic() - self.paused_at > _PATIENCE_SECONDS)

    def update(self, identity: dict[str, Any]) -> None:
        """From what the scheduler says of it."""
        now = time.monotonic()
        self.held = min(self.held, identity["metrics"].get("memory", 0))
        if identity["last_seen"] != self.heartbeat:
            self.heartbeat, self.heard_at = identity["last_seen"], now
        self.silent = now - self.heard_at > timeout("reply")
        self.paused_at = (self.paused_at or now) if identity["status"] == "paused" else None

    def obstacle(self, needs: Needs) -> EmstreamError | None:
        """Why it cannot take a job now."""
        if self.fault is not None:
            return self.fault
        if self.paused_at is not None:
            return RunError(
                f"Dask has paused the worker {self.address}, whose memory is nearly full. "
                "Free what it holds, or restart it."
            )
        if self.silent:
            return RunError(f"The worker {self.address} has stopped answering. Restart it.")
        if needs.least > self.room:
            return InputError(
                f"This job needs {format_bytes(needs.least + _LIBRARIES)} of memory on each worker, but {self.address} "
                f"holds {format_bytes(self.held)} already, of the {format_bytes(self.cap)} that its own limit allows. "
                f"Free what it holds, start larger workers, or give a lower {named('memory')} for a leaner plan."
            )
        return None


class Workers:
    """A roll call twice a second keeps `present` up to date."""

    def __init__(self, connection: Connection, resources: Resources, listener: Listener) -> None:
        self.connection = connection
        self.present: dict[str, Worker] = {}  # by address
        self.stalled_keys: set[Any] = set()  # of the tasks on stalled workers
        self.roll_calls = 0
        self._resources, self._listener = resources, listener
        self._local = Budget.of_this_process(resources.memory_bytes)
        self._roll_call: Request | None = None
        self._called_at = -math.inf
        self._checked_at = time.monotonic()
        self._waited = 0.0  # seconds without a usable worker
        self._mentioned: set[str] = set()

    def check(self) -> None:
        """Takes in the news without waiting for any. Raises if the scheduler is lost."""
        self.connection.require_open()
        waited = time.monotonic() - self._called_at
        if self._roll_call is None:
            if waited >= _ROLL_CALL_SECONDS:
                stalled = any(worker.stalled for worker in self.present.values())
                self._roll_call = self.connection.request(_call_roll, self.connection.client, stalled)
                self._called_at = time.monotonic()
        elif self._roll_call.done():
            answer, self._roll_call = self._roll_call, None
            self._take_in(*self.connection.answer_to(answer))
        elif waited > (seconds := timeout("reply")):
            raise self.connection.lost(f"it has not answered for {seconds:g} s ({how_to_wait_longer('reply')})")

    def _take_in(self, cluster: dict[str, Any], processing: dict[str, list[Any]]) -> None:
        identities = cluster["workers"]
        if not identities and cluster.get("n_workers"):  # in some versions, the client's own short answer may intrude
            return
        known, self.present = self.present, {}
        for address, identity in identities.items():
            if identity["status"] in ("running", "paused"):
                worker = known.get(address) or Worker(address, identity["nthreads"], self._cap_of(identity))
                worker.update(identity)
                self.present[address] = worker
        stalled = [address for address, worker in self.present.items() if worker.stalled]
        self.stalled_keys = {key for address in stalled for key in processing.get(address, ())}
        self.roll_calls += 1

    def _cap_of(self, identity: dict[str, Any]) -> float:
        """Another machine's memory is unknown until its worker declines a task."""
        if identity["memory_limit"]:
            return int(USABLE * identity["memory_limit"])
        return math.inf if self._resources.workers is None else allowed_memory() // self._resources.workers

    def budgets(self) -> tuple[WorkerBudget, WorkerBudget | None]:
        """That of the largest worker, by its own limit; and that of any worker by the run's cap, if it has one."""
        largest = max(self.present.values(), key=lambda worker: worker.cap)
        cap = int(largest.cap) if math.isfinite(largest.cap) else allowed_memory()
        own = WorkerBudget(cap, int(min(largest.held + _LIBRARIES, _OWN_BASELINE)), False, self._local)
        memory = self._resources.memory_bytes
        return own, None if memory is None else replace(own, cap=memory, given=True)

    def usable(self, needs: Needs) -> dict[str, int]:
        """The workers that can take the job now, and how many tasks each can run at once."""
        obstacles = {address: worker.obstacle(needs) for address, worker in self.present.items()}
        able = [self.present[address] for address, obstacle in obstacles.items() if obstacle is None]
        for address, obstacle in obstacles.items():
            if able and obstacle is not None and address not in self._mentioned:
                self._mentioned.add(address)
                if len(self._mentioned) <= _MOST_NOTICES:
                    self._listener(Notice(f"Leaving a worker unused. {obstacle}"))
        return {worker.address: needs.threads_within(worker.room, worker.threads) for worker in able}

    def wait_for(self, needs: Needs | None) -> list[str]:
        """The workers that can take the job, once there is one. Without a job, any worker will do."""
        while True:
            self.check()
            found = list(self.present if needs is None else self.usable(needs))
            self.mind_waiting(needs, waiting=not found)
            if found:
                return found
            time.sleep(POLL / 20)

    def mind_waiting(self, needs: Needs | None, waiting: bool) -> None:
        """Counts the time without a usable worker. Says what the run is waiting for, and in the end gives up."""
        before, now = self._waited, time.monotonic()
        step = min(now - self._checked_at, 1.0)  # time that this process spent on other things does not count
        self._checked_at = now
        self._waited = before + step if waiting and self.roll_calls else 0.0
        if not self._waited:
            return
        obstacles = (worker.obstacle(needs) for worker in self.present.values() if needs is not None)
        obstacle = next(filter(None, obstacles), None)
        hopeless = self._resources.workers is not None and not any(worker.silent for worker in self.present.values())
        if obstacle is not None and hopeless:  # the run's own workers are all alike
            raise obstacle
        seconds, address = timeout("worker"), self.connection.address
        self.connection.show_demand(1.0)
        if self._waited > seconds:
            raise _gave_up(address, seconds, obstacle)
        if before <= min(_PATIENCE_SECONDS, seconds / 2) < self._waited:
            wanted = "to join {}." if obstacle is None else "of {} that can take this job. {}"
            self._listener(Notice(f"Waiting up to {seconds:g} s for a worker {wanted.format(address, obstacle)}"))


def _call_roll(client: Any, with_tasks: bool) -> tuple[dict[str, Any], dict[str, list[Any]]]:
    return client.scheduler_info(n_workers=-1), client.processing() if with_tasks else {}


def _gave_up(address: str, seconds: float, obstacle: EmstreamError | None) -> EmstreamError:
    if obstacle is None:
        return RunError(
            f"The Dask cluster at {address} has had no worker for {seconds:g} s. "
            f"Start some workers, or {how_to_wait_longer('worker')}."
        )
    return type(obstacle)(
        f"The Dask cluster at {address} has had no usable worker for {seconds:g} s. {obstacle} "
        f"Or {how_to_wait_longer('worker')}."
    )
