"""The one loop. It runs what a stage asks for, and owns stopping, progress and checkpoints."""

import math
import time
from abc import abstractmethod
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from typing import Any

from emstream.engine.checkpoint import Checkpoint
from emstream.engine.dataset import Dataset
from emstream.engine.events import Advanced, Listener, PassFinished, ignore
from emstream.engine.executor import Executor
from emstream.engine.lending import lent, threads_for_step
from emstream.engine.memory import MIB, Budget, Footprint
from emstream.engine.passes import OnSample, Pass, SampleJob, SummariseBlock
from emstream.engine.records import Record
from emstream.engine.sampling import choose_rows, rows_decoded
from emstream.engine.signals import signals_held
from emstream.engine.statistics import Accumulator
from emstream.errors import Interrupted
from emstream.sources.source import IN_MEMORY

SMALL_DATA = 16 * MIB  # stays in memory from pass to pass, whatever its store
_SLIGHT_WORK = 10.0  # seconds; until a fit has run so long, a checkpoint is not worth waiting for the disk


class Stage(Record):
    """A solver's whole state between two passes. `problem` is whatever stays fixed during the fit."""

    @abstractmethod
    def request(self, problem: Any) -> Pass | OnSample: ...

    def step(self, problem: Any, answer: Any) -> Any:
        """The next stage, or the result. A request's function returns that itself."""
        return answer

    def estimate(self, problem: Any) -> Any:
        """The result so far, marked as not converged, or None if there is none yet."""
        return None

    def progress(self) -> tuple[float, float]:
        """The latest residual and log-likelihood. Results have this method too."""
        return math.nan, math.nan


@dataclass(frozen=True, eq=False)
class Run(Record, stored_as="Run", former_fields={"tree": "accumulator"}):
    """What a checkpoint holds."""

    state: Any  # a stage; in the end, the result
    swept: int = 0  # cells read by passes
    sampled: int = 0  # cells read by studies
    history: tuple[tuple[float, ...], ...] = ()  # passes, residual, log-likelihood
    accumulator: Accumulator = field(default_factory=Accumulator)  # the finished part of the next pass
    block_size: int | None = None  # of that pass


@dataclass(eq=False)
class Driver:
    dataset: Dataset
    executor: Executor
    listener: Listener = ignore
    checkpoint: Checkpoint | None = None
    _signals: list[int] = field(default_factory=list, init=False)
    _saved_at: float = field(default_factory=time.monotonic, init=False)
    _durable_from: float = field(default=0.0, init=False)

    def passes(self, run: Run) -> float:
        return (run.swept + run.sampled) / self._cells

    @property
    def _cells(self) -> int:
        return math.prod(self.dataset.shape)

    @property
    def _bytes(self) -> int:
        return self.dataset.shape[0] * self.dataset.row_bytes

    def finish(self, run: Run, problem: Any, max_passes: float = math.inf) -> Run:
        """Goes on until the state is a result, or the passes are spent and there is an estimate."""
        started = time.perf_counter()
        self._durable_from = time.monotonic() + (0.0 if run.swept or run.accumulator.blocks else _SLIGHT_WORK)
        if kept := kept_bytes(self.dataset, self.executor.budget) if self.executor.local else 0:
            self.dataset.cache.keep_whole(self.dataset.source)
        with self.executor.holding(kept), signals_held(self._signals) if self.checkpoint else nullcontext():
            while isinstance(run.state, Stage):
                if run.swept >= max_passes * self._cells and (estimate := run.state.estimate(problem)) is not None:
                    return replace(run, state=estimate)
                before, run = run.swept // self._cells, self._advance(run, problem)
                if whole_pass := run.swept // self._cells > before:
                    run = replace(run, history=(*run.history, (self.passes(run), *run.state.progress())))
                    seconds, started = time.perf_counter() - started, time.perf_counter()
                    self.listener(PassFinished(before + 1, seconds, self._bytes, *run.state.progress()))
                if self._signals or (isinstance(run.state, Stage) and (whole_pass or self._save_is_due())):
                    self._save(run)
        return run

    def _advance(self, run: Run, problem: Any) -> Run:
        request = run.state.request(problem)
        if isinstance(request, OnSample):
            answer, rows = self._on_sample(request)
            run = replace(run, sampled=run.sampled + rows * self.dataset.shape[1])
        else:
            answer, cells = self._sweep(request, run)
            run = replace(run, swept=run.swept + cells, accumulator=Accumulator())
        executor = self.executor
        threads = threads_for_step(request.footprint, executor.budget, executor.threads) if executor.local else 1
        del request  # its parameters may be large
        executor.budget.settle()
        with lent(threads):
            run = replace(run, state=run.state.step(problem, answer))
        del answer
        executor.budget.settle()
        return run

    def _on_sample(self, request: OnSample) -> tuple[Any, int]:
        dataset = self.dataset
        rows = choose_rows(dataset, request.rows, request.label, request.seed)
        answer = self.executor.call(SampleJob(dataset, request.function, rows), sample_footprint(request, dataset))
        return answer, 0 if self._bytes <= SMALL_DATA else rows_decoded(dataset, rows)

    def _sweep(self, request: Pass, run: Run) -> tuple[Any, int]:
        dataset = self.dataset
        blocks, footprint = request.blocks(dataset), request.full_footprint(dataset)
        job = SummariseBlock(dataset, request.kernel, blocks, request.by_columns)
        cells = blocks.covered * (self._cells // blocks.length)
        if run.block_size != blocks.size:  # a checkpoint of another release may hold other blocks
            run = replace(run, accumulator=Accumulator(), block_size=blocks.size)
        watcher = _PassWatcher(self, run, cells / self._cells / max(len(blocks), 1))
        return self.executor.reduce(job, blocks, footprint, run.accumulator, watcher), cells

    def _save_is_due(self) -> bool:
        return self.checkpoint is not None and time.monotonic() - self._saved_at >= self.checkpoint.every

    def _save(self, run: Run) -> None:
        if self.checkpoint is None:
            return
        self.checkpoint.save(run, durably=bool(self._signals) or time.monotonic() >= self._durable_from)
        self._saved_at = time.monotonic()
        if self._signals:
            advice = f"The state is saved in {self.checkpoint.path}; run the same command to resume."
            raise Interrupted(self._signals[0], f"Interrupted. {advice}")


def kept_bytes(dataset: Dataset, budget: Budget) -> int:
    """What the data takes if it is small enough to stay in memory from pass to pass, and otherwise 0."""
    source = dataset.source
    if dataset.shape[0] * dataset.row_bytes > SMALL_DATA or source.storage.read_cost <= IN_MEMORY:
        return 0
    size = source.read_bytes(*source.shape)
    return size if size <= budget.allowance // 4 else 0


def sample_footprint(request: OnSample, dataset: Dataset) -> Footprint:
    rows = max(dataset.source.storage.row_chunk, min(4 * MIB // dataset.row_bytes, dataset.shape[0]))
    learnt = dataset.preparation.held_bytes(dataset.source.shape[1])
    return request.footprint + Footprint(shared=learnt, worker=dataset.read_bytes(rows))


@dataclass(frozen=True)
class _PassWatcher:
    driver: Driver
    run: Run
    share_of_block: float

    def advance(self, blocks_done: int) -> bool:
        driver = self.driver
        number, cells = divmod(self.run.swept, driver._cells)
        driver.listener(Advanced(number + 1, cells / driver._cells + blocks_done * self.share_of_block, driver._bytes))
        return bool(driver._signals) or driver._save_is_due()

    def save(self, accumulator: Accumulator) -> None:
        self.driver._save(replace(self.run, accumulator=accumulator))
