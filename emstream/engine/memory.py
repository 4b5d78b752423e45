"""What a pass needs, what the process may have, and how many threads that leaves room for."""

import sys
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

from emstream.arrays import divide_up
from emstream.engine.machine import allowed_memory, release_freed_memory, resident_memory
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
_HEADROOM = 1.25  # of a suggested cap, for later stages and for what a plan spends because it may
_ANY_TILES = 64 * MIB  # the copies of a tile in whatever pass comes later
_BASELINE_SPREAD = 8 * MIB  # from one run to the next

_DRAWING = {".html": 80 * MIB, **dict.fromkeys((".png", ".pdf", ".svg"), 144 * MIB)}  # a usual report, by its suffix

# What writing an output loads, by its suffix, and what each library adds to the resident memory.
_WRITERS = {
    ".csv": ("pyarrow",),
    ".parquet": ("pyarrow", "pyarrow.parquet"),
    ".zarr": ("zarr",),
    **dict.fromkeys(_DRAWING, ("matplotlib.figure",)),
}
_LIBRARIES = {"pyarrow": 42 * MIB, "pyarrow.parquet": 20 * MIB, "zarr": 16 * MIB, "matplotlib.figure": 40 * MIB}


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


class TooLittleMemory(InputError):
    """A refusal. Whoever knows the command's other stages may make a better one of it."""

    budget: "Budget"
    needed: int  # by the stage that was refused


@dataclass(frozen=True)
class Budget:
    """A cap on one process's resident memory."""

    cap: int
    baseline: int  # resident before any pass
    given: bool  # by --memory, and not by the machine
    closing: int = field(default=0, kw_only=True)  # needed after the last pass, beyond the baseline

    @classmethod
    def of_this_process(cls, memory: int | None, suffixes: Collection[str] = ()) -> "Budget":
        """With room set aside for writing outputs that have these suffixes."""
        libraries = {name for suffix in suffixes for name in _WRITERS.get(suffix, ())} - sys.modules.keys()
        baseline = min(resident_memory(), _OWN_BASELINE) + _LATE_IMPORTS + sum(_LIBRARIES[name] for name in libraries)
        given = memory is not None and memory <= allowed_memory()
        closing = max((_DRAWING.get(suffix, 0) for suffix in suffixes), default=0)
        return cls(memory if memory and given else allowed_memory(), baseline, given, closing=closing)

    def with_cap(self, cap: int) -> Self:
        """The budget of a run that is given another cap."""
        return replace(self, cap=cap, given=True)

    def holding(self, size: int) -> Self:
        """With so many more bytes resident from pass to pass."""
        return replace(self, baseline=self.baseline + size)

    @property
    def allowance(self) -> int:
        """What a plan may spend by choice. It ignores the measured baseline, so that choices repeat exactly."""
        cap = self.cap if self.given else min(self.cap, _COMFORTABLE)
        return max(cap - _TYPICAL_BASELINE, cap // 4)

    def peak(self, footprint: Footprint, threads: int, blocks: int) -> int:
        return self.baseline + max(footprint.peak(threads, blocks), self.closing)

    def threads_for(self, footprint: Footprint, wanted: int, blocks: int) -> int:
        """As many of the wanted threads as fit. Refuses the job if one does not."""
        for threads in range(max(1, min(wanted, blocks)), 0, -1):
            if self.peak(footprint, threads, blocks) <= self.cap:
                return threads
        raise self.refusal(self.peak(footprint, 1, blocks))

    def enough_for(self, needed: int) -> int:
        """The cap to suggest for a planned peak."""
        return self.baseline + max(int(_HEADROOM * (needed - self.baseline)), _ANY_TILES) + _BASELINE_SPREAD

    def refusal(self, needed: int, enough: int | None = None, otherwise: Sequence[str] = ()) -> TooLittleMemory:
        """`otherwise` holds other remedies, in terms of the caller's own options."""
        enough = enough or self.enough_for(needed)
        limit = f"{named('memory')} allows" if self.given else "this machine or worker has"
        if self.given:
            remedy = f"Raise {named('memory')} to {as_option(enough)} or more"
        else:
            remedy = f"No {named('memory')} can cover it: find more"
        error = TooLittleMemory(
            f"This job needs {format_bytes(needed)} of memory ({needed:,} bytes), but {limit} "
            f"{format_bytes(self.cap)}. {', or '.join([remedy, *otherwise])}."
        )
        error.budget, error.needed = self, needed
        return error

    def settle(self) -> None:
        """Between two stages. The allocator keeps what one has freed, in places that the next may not reuse."""
        if 2 * resident_memory() > self.cap:
            release_freed_memory()


def as_option(size: int) -> str:
    """A size of at least so many bytes, as a user would type it."""
    return f"{divide_up(size, MIB)}MiB"
