"""What a pass needs, what the process may have, and how many threads that leaves room for."""

from dataclasses import dataclass

from emstream.engine.machine import allowed_memory, resident_memory
from emstream.engine.statistics import tree_depth
from emstream.errors import InputError
from emstream.options import named
from emstream.text import format_bytes

MIB = 2**20
_SLACK = 1.1  # the allocator's share
_LATE_IMPORTS = 12 * MIB  # and the BLAS buffers and the writing of the output
_PER_THREAD = 4 * MIB  # stack, arena and BLAS packing buffers
_OWN_BASELINE = 320 * MIB  # anything resident beyond this is the calling program's own data
_TYPICAL_BASELINE = 160 * MIB
_COMFORTABLE = 1024 * MIB
_LIGHT_RESULT = 2 * MIB


@dataclass(frozen=True)
class Footprint:
    """Bytes that a pass holds."""

    shared: int = 0  # parameters and solver state
    worker: int = 0  # each thread's buffers, the statistics of its current tile included
    result: int = 0  # one block's statistics or output
    step: int = 0  # temporaries of the solver's step, after the pass

    def __add__(self, other: "Footprint") -> "Footprint":
        return Footprint(
            self.shared + other.shared,
            self.worker + other.worker,
            self.result + other.result,
            max(self.step, other.step),
        )

    def in_flight(self, threads: int) -> int:
        """Blocks started and not yet merged. Extra ones keep threads busy while an earlier block finishes."""
        return 2 * threads if threads > 1 and self.result <= _LIGHT_RESULT else threads

    def peak(self, threads: int, blocks: int) -> int:
        threads = min(threads, blocks)
        results = min(self.in_flight(threads), blocks) + tree_depth(blocks)
        during = threads * (self.worker + _PER_THREAD) + results * self.result
        return int(_SLACK * (self.shared + max(during, self.result + self.step)))


@dataclass(frozen=True)
class Budget:
    """A cap on one process's resident memory."""

    cap: int
    baseline: int  # resident before any pass
    given: bool  # by --memory, and not by the machine

    @classmethod
    def of_this_process(cls, memory: int | None) -> "Budget":
        baseline = min(resident_memory(), _OWN_BASELINE) + _LATE_IMPORTS
        given = memory is not None and memory <= allowed_memory()
        return cls(memory if memory and given else allowed_memory(), baseline, given)

    @property
    def allowance(self) -> int:
        """What a plan may spend by choice. It ignores the measured baseline, so that choices repeat exactly."""
        cap = self.cap if self.given else min(self.cap, _COMFORTABLE)
        return max(cap - _TYPICAL_BASELINE, cap // 4)

    def peak(self, footprint: Footprint, threads: int, blocks: int) -> int:
        return self.baseline + footprint.peak(threads, blocks)

    def threads_for(self, footprint: Footprint, wanted: int, blocks: int) -> int:
        """As many of the wanted threads as fit. Refuses the job if one does not."""
        for threads in range(max(1, min(wanted, blocks)), 0, -1):
            if self.peak(footprint, threads, blocks) <= self.cap:
                return threads
        needed = self.peak(footprint, 1, blocks)
        limit = f"{named('memory')} allows" if self.given else "this machine or worker has"
        remedy = (
            f"Raise {named('memory')} to {needed // MIB + 8}MiB or more"
            if self.given
            else f"No {named('memory')} can cover it: find more"
        )
        raise InputError(
            f"This job needs {format_bytes(needed)} of memory ({needed:,} bytes), but {limit} "
            f"{format_bytes(self.cap)}. "
            f"{remedy}, or fit with a lower {named('k')}, fewer features or {named('solver', 'auto')}."
        )
