"""The chunks of a Dask array, each computed in the thread that asks for it."""

import sys
import threading
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import suppress
from typing import Any

from dask.core import flatten, get_dependencies, toposort
from dask.local import get_sync
from dask.sizeof import sizeof
from dask.task_spec import DataNode, Task

from emstream.errors import InputError

_KEPT_BYTES = 2**26
_WORTH_KEEPING = 4  # tasks behind a result


class ChunkGraph:
    """Results that many chunks need, such as a mean that is taken from all of them, are kept while there is room."""

    def __init__(self, array: Any) -> None:
        self._name = array.name
        self._futures = {future.key: future for future in futures_in(array)}
        keys = list(flatten(array.__dask_keys__()))
        graph = dict(array.__dask_optimize__(array.__dask_graph__(), keys))
        self._tasks = {key: task for key, task in graph.items() if key not in self._futures}
        known = {**self._tasks, **self._futures}
        self._needs = {key: get_dependencies(known, key) for key in self._tasks} | dict.fromkeys(self._futures, ())
        self._worth = _worth_of_keeping(self._needs)
        self._kept: dict[Any, Any] = {}
        self._lock = threading.Lock()

    def chunk(self, index: tuple[int, ...]) -> Any:
        wanted, kept = (self._name, *index), self._kept
        graph = {key: self._node(key, kept) for key in self._ancestry(wanted, kept)}
        return get_sync(graph, wanted, callbacks=[(None, None, None, self._offer, None)])

    def _ancestry(self, wanted: Any, kept: dict[Any, Any]) -> Iterator[Any]:
        seen, waiting = {wanted}, [wanted]
        while waiting:
            yield (key := waiting.pop())
            new = [] if key in kept else [need for need in self._needs[key] if need not in seen]
            seen.update(new)
            waiting += new

    def _node(self, key: Any, kept: dict[Any, Any]) -> Any:
        if key in kept:
            return DataNode(key, kept[key])
        return Task(key, _Fetch(self._futures[key])) if key in self._futures else self._tasks[key]

    def _offer(self, key: Any, result: Any, *_: object) -> None:
        if key not in self._worth:
            return
        with self._lock:
            offered, kept, room = {**self._kept, key: result}, {}, _KEPT_BYTES
            sizes = {each: sizeof(value) + 2**12 for each, value in offered.items()}
            for each in sorted(offered, key=lambda each: -self._worth[each] / sizes[each]):
                if sizes[each] <= room:
                    kept[each], room = offered[each], room - sizes[each]
            self._kept = kept  # a new dictionary, as other threads are reading the old one


def futures_in(array: Any) -> list[Any]:
    """The parts of the array that a cluster holds."""
    distributed = sys.modules.get("distributed")
    return list(distributed.futures_of(array)) if distributed else []


def _worth_of_keeping(needs: dict[Any, Any]) -> dict[Any, int]:
    """Roughly how many tasks are spared by computing a result only once."""
    users = Counter(need for each in needs.values() for need in each)
    work: dict[Any, int] = {}
    for key in toposort(needs, dependencies=needs):
        work[key] = min(1 + sum(work[need] for need in needs[key]), len(needs))
    return {key: (count - 1) * work[key] for key, count in users.items() if count > 1 and work[key] >= _WORTH_KEEPING}


class _Fetch:
    """A result that a cluster holds. On one of its workers, it comes straight from the worker that has it."""

    def __init__(self, future: Any) -> None:
        self._future = future

    def __call__(self) -> Any:
        from distributed import get_client, get_worker

        key, client = self._future.key, self._future.client
        if client is None:  # it was pickled
            with suppress(KeyError):
                return get_worker().data[key]
            client = get_client()
        if client.status == "running":
            with suppress(CancelledError):
                return client.get({key: self._future}, key)  # a task gives up its thread while it waits here
        raise InputError(
            "The Dask array was persisted on a cluster that no longer has it, or on another one than this run uses. "
            "Persist it again, and give that cluster's client."
        )
