"""What every executor does, and the one that uses this process's threads."""

import threading
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, contextmanager
from typing import Any, Protocol, TypeAlias

from emstream.arrays import Scratch
from emstream.engine.blocks import Blocks
from emstream.engine.lending import lent
from emstream.engine.machine import release_freed_memory
from emstream.engine.memory import MIB, Budget, Footprint
from emstream.engine.statistics import Accumulator

Job: TypeAlias = Callable[[slice, Scratch], Any]  # picklable; what it returns is the caller's to keep

_HEAVY_RESULT = 8 * MIB  # beyond this, the allocator's remains of the last pass are worth giving back before the next


class Watcher(Protocol):
    def advance(self, blocks_done: int) -> bool:
        """Hears of progress, at least once a second or once a block. True asks for `save` to be called."""

    def save(self, accumulator: Accumulator) -> None:
        """Gets the merged prefix of the pass, and may raise to end the run."""


class Executor(ABC):
    """Runs jobs with BLAS single-threaded. Results never depend on which executor it is, or how wide."""

    budget: Budget  # of one process that runs jobs
    threads: int  # wanted in such a process
    local: bool  # whether jobs run in this process

    @abstractmethod
    def call(self, function: Callable[[], Any], footprint: Footprint) -> Any:
        """One call, where the data is."""

    @abstractmethod
    def map(self, job: Job, blocks: Blocks, footprint: Footprint) -> Generator[Any, None, None]:
        """Each block's result, in order, with a bounded number under way."""

    def reduce(self, job: Job, blocks: Blocks, footprint: Footprint, accumulator: Accumulator, watcher: Watcher) -> Any:
        """All blocks' statistics merged in the fixed tree, of which `accumulator` holds a finished prefix."""
        with closing(self.map(job, blocks.part(slice(accumulator.blocks, None)), footprint)) as results:
            for statistics in results:
                accumulator.add(statistics)
                del statistics
                if watcher.advance(accumulator.blocks):
                    watcher.save(accumulator)
        return accumulator.total()

    @contextmanager
    def holding(self, size: int) -> Iterator[None]:
        """Counts so many bytes that the caller holds, if jobs share its memory."""
        before = self.budget
        self.budget = before.holding(size if self.local else 0)
        try:
            yield
        finally:
            self.budget = before

    @abstractmethod
    def close(self) -> None:
        """Cancels what is under way and lets go of what this executor started."""


class ThreadExecutor(Executor):
    local = True

    def __init__(self, threads: int, budget: Budget) -> None:
        self.threads, self.budget = threads, budget
        self._pool: ThreadPoolExecutor | None = None
        self._width = 0

    def call(self, function: Callable[[], Any], footprint: Footprint) -> Any:
        with lent(self.budget.threads_for(footprint, self.threads, self.threads)):
            return function()

    def map(self, job: Job, blocks: Blocks, footprint: Footprint) -> Generator[Any, None, None]:
        threads = self.budget.threads_for(footprint, self.threads, len(blocks))
        if footprint.result > _HEAVY_RESULT:
            release_freed_memory()
        if threads == 1:
            scratch = Scratch()
            yield from (job(block, scratch) for block in blocks)
            return
        pool, own = self._pool_of(threads), threading.local()

        def run(block: slice) -> Any:
            return job(block, vars(own).setdefault("scratch", Scratch()))

        waiting: deque[Future[Any]] = deque()
        try:
            for block in blocks:
                if len(waiting) == footprint.in_flight(threads):
                    yield waiting.popleft().result()
                waiting.append(pool.submit(run, block))
            while waiting:
                yield waiting.popleft().result()
        finally:
            for future in waiting:
                future.cancel()

    def _pool_of(self, threads: int) -> ThreadPoolExecutor:
        if self._pool is None or self._width != threads:
            self.close()
            self._pool, self._width = ThreadPoolExecutor(threads, "emstream"), threads
        return self._pool

    def close(self) -> None:
        if self._pool is not None:
            self._pool.shutdown(cancel_futures=True)
            self._pool = None
