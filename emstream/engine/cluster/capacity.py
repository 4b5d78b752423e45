"""What a job needs on a worker, and how much of it a worker has room for. The client and the workers both ask."""

import math
from dataclasses import dataclass, replace
from typing import Self

from emstream.engine.memory import Budget, Footprint

USABLE = 0.8  # of a worker's own limit: Dask pauses it there


@dataclass(frozen=True)
class Needs:
    footprint: Footprint
    blocks: int = 1
    most_threads: int | None = None  # on one worker, by the run's own options
    most_bytes: float = math.inf  # likewise
    workers_per_machine: int = 1  # which share its memory, if they have no limit of their own

    @property
    def least(self) -> int:
        """Bytes for one task."""
        return self.footprint.peak(1, self.blocks)

    def threads_within(self, room: float, threads: int) -> int:
        """How many of a worker's threads can run tasks in so many bytes; perhaps none."""
        most, room = min(threads, self.most_threads or threads), min(room, self.most_bytes)
        return next((count for count in range(most, 0, -1) if self.footprint.peak(count, self.blocks) <= room), 0)


@dataclass(frozen=True)
class WorkerBudget(Budget):
    """A worker's cap with the allowance of a local run, which decides the plan and so the last bits of the result."""

    local: Budget

    @property
    def allowance(self) -> int:
        return self.local.allowance

    def with_cap(self, cap: int) -> Self:
        return replace(self, cap=cap, given=True, local=self.local.with_cap(cap))

    def threads_for(self, footprint: Footprint, wanted: int, blocks: int) -> int:
        """Only the run's own cap refuses a job outright: a larger worker may yet join."""
        if not self.given and self.peak(footprint, 1, blocks) > self.cap:
            return 1
        return super().threads_for(footprint, wanted, blocks)
