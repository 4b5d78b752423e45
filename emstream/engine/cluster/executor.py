"""Jobs as Dask tasks of many blocks each, whose statistics merge on the workers."""

from collections.abc import Callable, Generator, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

from distributed import Future

from emstream.arrays import divide_up
from emstream.engine.blocks import Blocks
from emstream.engine.cluster.connection import open_link
from emstream.engine.cluster.dispatch import Dispatch
from emstream.engine.cluster.serialisation import Parcel, pack, size_of, unpack
from emstream.engine.cluster.shipping import Shipment, Shipper, new_key
from emstream.engine.cluster.workers import Crew, room
from emstream.engine.dataset import Dataset
from emstream.engine.events import Listener
from emstream.engine.executor import Executor, Job, Watcher
from emstream.engine.memory import MIB, Footprint
from emstream.engine.statistics import FAN_IN, Accumulator, Statistics, tree_depth
from emstream.errors import InputError
from emstream.options import Resources
from emstream.text import format_bytes

_TASKS_PER_THREAD = 4  # so that the last task leaves the other threads idle only briefly
_LEAST_TASK_BYTES = 32 * MIB  # of data; a product with less takes no longer than scheduling it
_AMPLE_TASK_BYTES = 2048 * MIB  # more is worth it only to stay under the most tasks
_MOST_TASKS = 10_000
_RETURNED_BYTES = 4 * MIB  # by one task of a map
_LIGHT_RESULT = MIB  # a whole group of such results may wait for its merge
_TIDY_SECONDS = 3.0


@contextmanager
def open_cluster(resources: Resources, listener: Listener) -> Iterator[Executor]:
    with open_link(resources, listener) as link:
        crew = Crew(link, resources, listener)
        crew.assemble()
        with closing(ClusterExecutor(crew)) as executor:
            yield executor


class ClusterExecutor(Executor):
    local = False

    def __init__(self, crew: Crew) -> None:
        self._crew, self._shipper = crew, Shipper(crew.link.client)
        self._last_job: list[str] = []
        self.budget = min((member.budget for member in crew.members.values()), key=room)
        self.threads = max(member.threads for member in crew.members.values())

    def call(self, function: Callable[[], Any], footprint: Footprint) -> Any:
        with self._dispatching(function, None, footprint) as (dispatch, _):
            [(future, _)] = dispatch.run("call", iter([()]))
            return unpack(dispatch.fetch(future))

    def map(self, job: Job, blocks: Blocks, footprint: Footprint) -> Generator[Any, None, None]:
        returned = [footprint.result]  # by each block of the latest task: a job that writes returns next to nothing

        def spans(most: int) -> Iterator[tuple[slice]]:
            start = 0
            while start < len(blocks):
                stop = start + min(most, max(_RETURNED_BYTES // max(returned[0], 1), 1))
                yield (slice(start, stop),)
                start = stop

        grouped = replace(footprint, result=max(footprint.result, min(_RETURNED_BYTES, footprint.result * len(blocks))))
        with self._dispatching(job, blocks, grouped) as (dispatch, block_bytes):
            most = FAN_IN ** task_level(len(blocks), block_bytes, dispatch.threads)
            for future, _ in dispatch.run("map_blocks", spans(most)):
                results = unpack(parcel := dispatch.fetch(future))
                returned[0] = size_of(parcel) // len(results)
                del parcel, future
                while results:
                    yield results.pop(0)

    def reduce(self, job: Job, blocks: Blocks, footprint: Footprint, tree: Accumulator, watcher: Watcher) -> Any:
        with self._dispatching(job, blocks, footprint) as (dispatch, block_bytes):
            merging = _RemoteTree(self._crew, self._shipper, dispatch, tree, footprint.result <= _LIGHT_RESULT)

            def report() -> None:
                if watcher.advance(done := min(merging.tree.blocks, len(blocks))) and done < len(blocks):
                    watcher.save(merging.fetch_prefix())

            with closing(merging):
                subtrees = _subtrees(tree.blocks, len(blocks), task_level(len(blocks), block_bytes, dispatch.threads))
                for future, (positions,) in dispatch.run("sum_blocks", subtrees, report):
                    merging.add(future, positions)
                    report()
                return merging.fetch_total(report)

    def close(self) -> None:
        shipments = list(self._shipper.lasting.values())
        self._shipper.lasting.clear()
        if names := [*self._last_job, *(shipment.name for shipment in shipments)]:
            self._crew.tell_all(_TIDY_SECONDS, "forget", names)
        for shipment in shipments:
            shipment.future.release()
        self._last_job = []

    @contextmanager
    def _dispatching(self, job: object, blocks: Blocks | None, footprint: Footprint) -> Iterator[tuple[Dispatch, int]]:
        """With the bytes that a block reads; for a job that reads none, those that it works in."""
        self._crew.check()
        shipment = self._shipper.send((job, blocks), self._admit)
        self._last_job = [shipment.name]
        dispatch = Dispatch(self._crew, shipment, footprint, len(blocks) if blocks else 1)
        try:
            yield dispatch, (blocks and _block_bytes(shipment, blocks)) or footprint.worker
        except BaseException:
            dispatch.abandon()
            raise
        shipment.future.release()

    def _admit(self, size: int) -> None:
        """A parcel is held twice over while it arrives."""
        if 2 * size > room(self.budget) > 0 and size > MIB:
            raise InputError(
                f"Each worker would hold {format_bytes(size)} that is now in this process's memory, but has room for "
                f"{format_bytes(room(self.budget) // 2)}. Give the data as a Zarr or HDF5 store or as a persisted "
                "Dask array, allow the workers more memory, or run without a cluster."
            )


def task_level(blocks: int, block_bytes: int, threads: int) -> int:
    """A task takes FAN_IN ** level blocks: as many as leave every thread a few tasks."""
    level = 0
    while (size := FAN_IN**level) < blocks:
        larger_tasks = divide_up(blocks, size * FAN_IN)
        too_small = size * block_bytes < _LEAST_TASK_BYTES and larger_tasks >= threads
        has_room = size * FAN_IN * block_bytes <= _AMPLE_TASK_BYTES or blocks > size * _MOST_TASKS
        if not (too_small or (has_room and larger_tasks >= _TASKS_PER_THREAD * threads)):
            break
        level += 1
    return level


def _block_bytes(job: Shipment, blocks: Blocks) -> int:
    datasets = [part.contents for part in job.needs if isinstance(part.contents, Dataset)]
    return sum(dataset.shape[0] * dataset.row_bytes for dataset in datasets) * blocks.size // blocks.length


def _subtrees(start: int, stop: int, level: int) -> Iterator[tuple[slice]]:
    """Whole subtrees. A pass that resumes inside one takes smaller ones until it is out of it."""
    while start < stop:
        size = FAN_IN**level
        while start % size:
            size //= FAN_IN
        yield (slice(start, start + size),)
        start += size


@dataclass(eq=False)
class _Pending(Statistics):
    """Statistics that stay on the workers: what these futures give when merged from left to right."""

    futures: list[Future[Parcel]]
    submit_merge: Callable[[list[Future[Parcel]]], Future[Parcel]]
    most: int

    def settled(self) -> Future[Parcel]:
        if len(self.futures) > 1:
            self.futures[:] = [self.submit_merge(self.futures)]
        return self.futures[0]

    def copy(self) -> Self:
        return replace(self, futures=list(self.futures))

    def merge(self, other: Self) -> Self:
        self.futures.append(other.settled())
        if len(self.futures) >= self.most:
            self.settled()
        return self


class _RemoteTree:
    """The pass's merge tree, with tasks in place of its sums."""

    def __init__(self, crew: Crew, shipper: Shipper, dispatch: Dispatch, prefix: Accumulator, light: bool) -> None:
        self._dispatch, self._most = dispatch, FAN_IN if light else 2
        self._merge = partial(_submit_merge, crew)  # a method would make a cycle, and keep the data on the cluster
        groups = [None if group is None else self._pending(shipper.upload(pack(group))) for group in prefix.levels]
        self.tree = Accumulator(prefix.blocks, groups)

    def add(self, future: Future[Parcel], positions: slice) -> None:
        self.tree.add(self._pending(future), tree_depth(positions.stop - positions.start))

    def fetch_prefix(self) -> Accumulator:
        return Accumulator(self.tree.blocks, [self._fetch(group) for group in self.tree.levels])

    def fetch_total(self, meanwhile: Callable[[], object]) -> Any:
        self.tree.levels[:] = [self.tree.total()]
        return self._fetch(self.tree.levels[0], meanwhile)

    def close(self) -> None:
        for group in filter(None, self.tree.levels):
            for future in group.futures:
                future.release()

    def _fetch(self, group: _Pending | None, meanwhile: Callable[[], object] = lambda: None) -> Any:
        return None if group is None else unpack(self._dispatch.fetch(group.settled(), meanwhile))

    def _pending(self, future: Future[Parcel]) -> _Pending:
        return _Pending([future], self._merge, self._most)


def _submit_merge(crew: Crew, futures: list[Future[Parcel]]) -> Future[Parcel]:
    merged: Future[Parcel] = crew.link.client.submit(crew.enter, "merge", *futures, key=new_key("merge"), priority=1)
    return merged
