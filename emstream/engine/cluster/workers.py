"""The workers that a run may use, as they come and go, and what each has room for."""

import asyncio
import concurrent.futures
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

from distributed import Future, KilledWorker
from distributed.comm.core import CommClosedError

from emstream.engine.cluster.connection import POLL, Link, Request, how_to_wait_longer, timeout
from emstream.engine.cluster.tasks import entry_point
from emstream.engine.events import Listener, Notice
from emstream.engine.memory import MIB, Budget, Footprint
from emstream.errors import InputError, RunError
from emstream.options import Resources, named
from emstream.text import format_bytes

_ROLL_CALL_SECONDS = 0.5
_PATIENCE_SECONDS = 2.0  # for the last workers' answers, and before saying that there are none
_USABLE = 0.8  # of its limit, at which Dask pauses a worker
_READERS = 24 * MIB  # the libraries that a worker imports to open a store
_OWN_BASELINE = 160 * MIB  # anything resident beyond this belongs to the worker's other users


@dataclass(frozen=True)
class WorkerBudget(Budget):
    """A worker's cap with the allowance of a local run, which decides the plan and so the last bits of the result."""

    local: Budget

    @property
    def allowance(self) -> int:
        return self.local.allowance

    def threads_for(self, footprint: Footprint, wanted: int, blocks: int) -> int:
        if not self.given and (needed := self.peak(footprint, 1, blocks)) > self.cap:
            raise InputError(
                f"This job needs {format_bytes(needed)} of memory on each worker ({needed:,} bytes), but a worker's "
                f"own limit leaves it {format_bytes(self.cap)}. "
                f"Start workers with more memory, lower {named('k')}, or give "
                f"{named('memory')} {self.cap // MIB}MiB for a leaner plan."
            )
        return super().threads_for(footprint, wanted, blocks)


@dataclass(frozen=True)
class Member:
    slots: int  # the tasks that Dask runs there at once
    threads: int  # those that this run may use
    budget: WorkerBudget


class Crew:
    def __init__(self, link: Link, resources: Resources, listener: Listener) -> None:
        self.link, self.enter = link, entry_point()
        self.members: dict[str, Member] = {}  # by address
        self._resources, self._listener = resources, listener
        self._local = Budget.of_this_process(resources.memory_bytes)
        self._interviews: dict[str, Request] = {}
        self._roll_call: Request | None = None
        self._called_at = -_ROLL_CALL_SECONDS
        self._vacant_for = 0.0
        self._checked_at = time.monotonic()
        self._demand: Future[Any] | None = None

    def assemble(self) -> None:
        """Waits for a first worker, and briefly for the others that are there already."""
        patience = time.monotonic() + _PATIENCE_SECONDS
        self.check()
        while not self.members or (self._interviews and time.monotonic() < patience):
            time.sleep(POLL / 20)
            self.check()

    def check(self) -> None:
        """Takes in the news without waiting for any. Raises if the run cannot go on."""
        self.link.require_connection()
        self._call_roll()
        for address in [address for address, interview in self._interviews.items() if interview.done()]:
            self._admit(address, self._interviews.pop(address))
        self._mind_vacancy()

    def wait(self, request: Request, meanwhile: Callable[[], object] = lambda: None) -> Any:
        try:
            while not concurrent.futures.wait([request], POLL).done:
                self.check()
                meanwhile()
            with self._explained():
                return request.result()
        finally:
            request.cancel()

    def tell_all(self, seconds: float, name: str, *arguments: Any) -> list[Any]:
        """The answers of the workers that give one in time. For tidying up, so it does not fail."""
        client = self.link.client
        try:
            request = self.link.request(client.run, self.enter, name, *arguments, on_error="ignore")
            try:
                return list(request.result(seconds).values())
            finally:
                request.cancel()
        except (OSError, RunError, concurrent.futures.CancelledError):
            return []

    def _call_roll(self) -> None:
        waited = time.monotonic() - self._called_at
        if self._roll_call is None:
            if waited >= _ROLL_CALL_SECONDS:
                self._roll_call, self._called_at = self.link.request(self.link.client.nthreads), time.monotonic()
        elif self._roll_call.done():
            answer, self._roll_call = self._roll_call, None
            self._note_present(self._heard(answer))
        elif waited > (seconds := timeout("reply")):
            raise self.link.lost(f"it has not answered for {seconds:g} s ({how_to_wait_longer('reply')})")

    def _heard(self, request: Request) -> Any:
        try:
            return request.result()
        except (OSError, concurrent.futures.CancelledError):
            raise self.link.lost("the connection closed") from None

    def _note_present(self, present: dict[str, int]) -> None:
        self.members = {address: member for address, member in self.members.items() if address in present}
        for address in present.keys() - self.members.keys() - self._interviews.keys():
            self._interviews[address] = self.link.request(
                self.link.client.run, self.enter, "describe", workers=[address], on_error="return"
            )

    def _admit(self, address: str, interview: Request) -> None:
        answer = self._heard(interview).get(address)
        if answer is None or isinstance(answer, OSError):  # it has left
            return
        if isinstance(answer, Exception):
            raise _wrong_software(f"The worker {address}", answer)
        slots, limit, machine, resident = answer
        threads = min(slots, self._resources.threads or slots)
        self.members[address] = Member(slots, threads, self._budget(limit, machine, resident + _READERS))

    def _budget(self, limit: int, machine: int, baseline: int) -> WorkerBudget:
        """Under the worker's own limit or under --memory, whichever leaves less room."""
        cap = int(_USABLE * limit) or machine // (self._resources.workers or 1)
        own, memory = WorkerBudget(cap, baseline, False, self._local), self._resources.memory_bytes
        given = replace(own, cap=memory, baseline=min(baseline, _OWN_BASELINE), given=True) if memory else own
        return min(given, own, key=room)

    def _mind_vacancy(self) -> None:
        before, now = self._vacant_for, time.monotonic()
        # Time that this process spent on other things is not time spent waiting.
        self._vacant_for = 0.0 if self.members else before + min(now - self._checked_at, 1.0)
        self._checked_at = now
        if self.members:
            self._demand = None
        elif self._vacant_for > (seconds := timeout("worker")) + timeout("reply") * bool(self._interviews):
            raise RunError(
                f"The Dask cluster at {self.link.address} has had no worker for {seconds:g} s. "
                f"Start some workers, or {how_to_wait_longer('worker')}."
            )
        elif self._vacant_for > _PATIENCE_SECONDS and not self._interviews and self._demand is None:
            self._listener(Notice(f"Waiting up to {seconds:g} s for a worker to join {self.link.address}."))
            self._demand = self.link.client.submit(int, pure=False)  # an adaptive cluster grows only for a task

    @contextmanager
    def _explained(self) -> Iterator[None]:
        """Dask's failures in our terms. What a task raised passes as it is."""
        try:
            yield
        except KilledWorker as error:
            raise RunError(
                f"Workers died {error.allowed_failures + 1} times while running the same task, last of all "
                f"{error.last_worker.address}. See their logs; "
                f"if they ran out of memory, give a lower {named('memory')}."
            ) from None
        except ImportError as error:
            raise _wrong_software("A worker", error) from None
        except (concurrent.futures.CancelledError, asyncio.CancelledError) as error:
            self.link.require_connection()
            raise RunError(
                f"The cluster at {self.link.address} cancelled this run's tasks ({getattr(error, 'reason', None)}). "
                "Check that nobody restarted it or released the data, then run again."
            ) from None
        except CommClosedError:
            raise self.link.lost("the connection closed") from None


def room(budget: Budget) -> int:
    return budget.cap - budget.baseline


def _wrong_software(who: str, error: Exception) -> RunError:
    ours = isinstance(error, ImportError) and error.name == "emstream"
    problem = str(error) if ours else f"cannot run this job ({type(error).__name__}: {error})"
    return RunError(f"{who} {problem}. Install the same Python and packages on every worker, and restart them.")
