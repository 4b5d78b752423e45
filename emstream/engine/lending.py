"""Threads that an executor lends to a single call, such as a search on a sample. Results never depend on how many."""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import TypeVar

from emstream.arrays import Scratch
from emstream.engine.memory import Budget, Footprint

Item = TypeVar("Item")
Result = TypeVar("Result")


@dataclass(frozen=True)
class _Loan:
    pool: ThreadPoolExecutor  # which starts no thread until it is used
    threads: int
    own: threading.local = field(default_factory=threading.local)


_loan: ContextVar[_Loan | None] = ContextVar("loan", default=None)


@contextmanager
def lent(threads: int) -> Iterator[None]:
    """Within this, `in_parallel` may use so many threads."""
    pool = ThreadPoolExecutor(threads, "emstream")
    token = _loan.set(_Loan(pool, threads) if threads > 1 else None)
    try:
        yield
    finally:
        _loan.reset(token)
        pool.shutdown(cancel_futures=True)


def threads_for_step(footprint: Footprint, budget: Budget, wanted: int) -> int:
    """As many as have room for a pass's buffers beside the solver's step after it, or else one."""
    both = Footprint(footprint.shared + footprint.result + footprint.step, footprint.worker)
    return next((count for count in range(wanted, 1, -1) if budget.peak(both, count, count) <= budget.cap), 1)


def in_parallel(job: Callable[[Item, Scratch], Result], items: Iterable[Item], scratch: Scratch) -> Iterator[Result]:
    """Each item's result, in order. Without a loan, and inside another job, they run in turn with `scratch`."""
    loan = _loan.get()
    if loan is None:
        yield from (job(item, scratch) for item in items)
        return

    def run(item: Item) -> Result:
        _loan.set(None)  # a thread may inherit its maker's context, and must not wait for its own pool
        return job(item, vars(loan.own).setdefault("scratch", Scratch()))

    waiting: deque[Future[Result]] = deque()
    for item in items:
        if len(waiting) > loan.threads:
            yield waiting.popleft().result()
        waiting.append(loan.pool.submit(run, item))
    while waiting:
        yield waiting.popleft().result()
