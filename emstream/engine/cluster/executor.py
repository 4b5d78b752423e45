"""Jobs as Dask tasks of many blocks each. The client adds their statistics to the same tree that threads use."""

import math
from collections.abc import Callable, Generator, Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

from emstream.arrays import divide_up
from emstream.engine.blocks import Blocks
from emstream.engine.cluster.capacity import Needs
from emstream.engine.cluster.connection import open_connection
from emstream.engine.cluster.homes import Homes
from emstream.engine.cluster.scheduling import JobTasks, Limits
from emstream.engine.cluster.shipping import Shipment, Shipper
from emstream.engine.cluster.spans import parts_of_pass, task_count
from emstream.engine.cluster.tasks import Outcome
from emstream.engine.cluster.workers import Workers
from emstream.engine.dataset import Dataset
from emstream.engine.events import Listener
from emstream.engine.executor import Executor, Job, Watcher
from emstream.engine.memory import MIB, Footprint
from emstream.engine.statistics import Accumulator
from emstream.errors import InputError
from emstream.options import Resources
from emstream.text import format_bytes

_RETURNED_BYTES = 4 * MIB  # by one task of a map
_MAP_TASKS_PER_THREAD = 4  # under way at once
_SUM_TASKS_PER_THREAD = 32
_EXPECTED_PASSES = 40  # still to come, once a fit has made two
_TIDY_SECONDS = 3.0


@contextmanager
def open_cluster(resources: Resources, listener: Listener) -> Iterator[Executor]:
    with open_connection(resources, listener) as connection:
        workers = Workers(connection, resources, listener)
        workers.wait_for(None)
        with closing(ClusterExecutor(workers, resources)) as executor:
            yield executor


class ClusterExecutor(Executor):
    local = False

    def __init__(self, workers: Workers, resources: Resources) -> None:
        self._workers, self._connection = workers, workers.connection
        self._shipper = Shipper(self._connection.client, self._holders_for)
        self._resources = resources
        self._last_job: list[str] = []
        self._passes = 0
        self._homes = Homes()
        largest, self._capped = workers.budgets()
        self.budget = self._capped if self._capped is not None and self._capped.cap <= largest.cap else largest
        widest = max(worker.threads for worker in workers.present.values())
        self.threads = min(widest, resources.threads or widest)

    def call(self, function: Callable[[], Any], footprint: Footprint) -> Any:
        with self._running(function, None, footprint, 1) as (tasks, _):
            [(_, outcome)] = tasks.run("call", iter([(slice(0, 1),)]))
            return outcome.value

    def map(self, job: Job, blocks: Blocks, footprint: Footprint) -> Generator[Any, None, None]:
        returned = footprint.result  # by each block of the latest task: a job that writes returns next to nothing

        def parts(most: int) -> Iterator[tuple[slice]]:
            start = 0
            while start < len(blocks):
                stop = start + min(most, max(_RETURNED_BYTES // max(returned, 1), 1))
                yield (slice(start, stop),)
                start = stop

        grouped = max(footprint.result, min(_RETURNED_BYTES, footprint.result * len(blocks)))
        with self._running(job, blocks, replace(footprint, result=grouped), _MAP_TASKS_PER_THREAD) as (tasks, datasets):
            count = task_count(sum(tasks.usable.values()), _bytes_read(datasets, blocks), 0)
            spans = parts(divide_up(len(blocks), count))
            for _, outcome in tasks.run("map_blocks", spans, home_of=self._home_finder(datasets, blocks)):
                self._note_homes(outcome, blocks)
                results = outcome.value
                returned = outcome.size // len(results)
                while results:
                    yield results.pop(0)

    def reduce(self, job: Job, blocks: Blocks, footprint: Footprint, accumulator: Accumulator, watcher: Watcher) -> Any:
        def report() -> None:
            done = min(accumulator.blocks, len(blocks))
            if watcher.advance(done) and done < len(blocks):
                watcher.save(accumulator)

        with self._running(job, blocks, footprint, _SUM_TASKS_PER_THREAD) as (tasks, datasets):
            count = task_count(sum(tasks.usable.values()), _bytes_read(datasets, blocks), footprint.result)
            parts = parts_of_pass(len(blocks), accumulator.blocks, count)
            seconds = 0.0
            for spans, outcome in tasks.run("sum_blocks", parts, report, self._home_finder(datasets, blocks)):
                accumulator.add(outcome.value, spans[-1].stop - spans[0].start)
                self._note_homes(outcome, blocks)
                seconds += sum(visit.seconds for visit in outcome.visits)
                del outcome
                report()
        self._forecast(seconds)
        return accumulator.total()

    def _home_finder(self, datasets: list[Dataset], blocks: Blocks) -> Callable[[slice], str | None]:
        if any(getattr(dataset.source, "keeps_blocks", False) for dataset in datasets):
            return partial(self._homes.of, blocks)
        return lambda span: None

    def _note_homes(self, outcome: Outcome, blocks: Blocks) -> None:
        for visit in outcome.visits:
            self._homes.note(blocks, visit.span, visit.worker)

    def close(self) -> None:
        shipments = list(self._shipper.lasting.values())
        self._shipper.lasting.clear()
        if names := [*self._last_job, *(shipment.name for shipment in shipments)]:
            self._connection.tell_all(_TIDY_SECONDS, "forget", names)
        for shipment in shipments:
            shipment.future.release()
        self._last_job = []

    @contextmanager
    def _running(
        self, job: object, blocks: Blocks | None, footprint: Footprint, tasks_per_thread: int
    ) -> Iterator[tuple[JobTasks, list[Dataset]]]:
        """The job's tasks, once a worker can take them, and the data that they read."""
        shipment = self._shipper.send((job, blocks))
        self._last_job = [shipment.name]
        tasks = None
        try:
            needs = self._needs(_on_worker(footprint, shipment), len(blocks or ()) or 1)
            self._workers.wait_for(needs)
            fetched = min(self.budget.allowance // 4 // max(footprint.result, 1), tasks_per_thread * self.threads)
            tasks = JobTasks(self._workers, shipment, needs, Limits(tasks_per_thread, fetched))
            yield tasks, [part.contents for part in shipment.needs if isinstance(part.contents, Dataset)]
        except BaseException:
            if tasks is not None:
                tasks.stop()
            raise
        finally:
            shipment.future.release()

    def _needs(self, footprint: Footprint, blocks: int) -> Needs:
        """Refuses a job that the run's own cap rules out."""
        most_bytes = math.inf
        if self._capped is not None:
            self._capped.threads_for(footprint, 1, blocks)
            most_bytes = self._capped.cap - self._capped.baseline
        return Needs(footprint, blocks, self._resources.threads, most_bytes, self._resources.workers or 1)

    def _holders_for(self, size: int) -> list[str]:
        """The workers that can take in a packet, which they hold twice over while it arrives."""
        room = self.budget.cap - self.budget.baseline
        if size > MIB and 2 * size > room > 0:
            raise InputError(
                f"Each worker would hold {format_bytes(size)} that is now in this process's memory, but has room for "
                f"{format_bytes(room // 2)}. Give the data as a Zarr or HDF5 store or as a persisted "
                "Dask array, allow the workers more memory, or run without a cluster."
            )
        return self._workers.wait_for(Needs(Footprint(shared=2 * size)))

    def _forecast(self, seconds: float) -> None:
        """An adaptive cluster grows for the work that its scheduler sees, and one pass may be too short to count."""
        self._passes += 1
        if self._resources.workers is None and self._passes >= 2:
            self._connection.show_demand(_EXPECTED_PASSES * seconds)


def _on_worker(footprint: Footprint, job: Shipment) -> Footprint:
    """A worker takes no solver's step. It holds the data that came with the job, and the two sides of a merge."""
    carried = sum(part.size for part in job.needs)
    return Footprint(footprint.shared + carried + 2 * footprint.result, footprint.worker, footprint.result)


def _bytes_read(datasets: list[Dataset], blocks: Blocks) -> int:
    return sum(dataset.shape[0] * dataset.row_bytes for dataset in datasets) * blocks.covered // max(blocks.length, 1)
