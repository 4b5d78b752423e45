"""From a job's resources to a running executor."""

from collections.abc import Collection, Iterator
from contextlib import AbstractContextManager, closing, contextmanager

from emstream.engine.events import Listener, ignore
from emstream.engine.executor import Executor, ThreadExecutor
from emstream.engine.machine import allowed_cores, single_threaded_blas
from emstream.engine.memory import Budget
from emstream.options import Resources


@contextmanager
def open_executor(
    resources: Resources, listener: Listener = ignore, suffixes: Collection[str] = ()
) -> Iterator[Executor]:
    """`suffixes` are those of the outputs that this process is going to write."""
    with single_threaded_blas(), _executor(resources, listener, suffixes) as executor:
        yield executor


def _executor(resources: Resources, listener: Listener, suffixes: Collection[str]) -> AbstractContextManager[Executor]:
    if resources.on_cluster:
        from emstream.engine.cluster.executor import open_cluster

        return open_cluster(resources, listener)
    budget = Budget.of_this_process(resources.memory_bytes, suffixes)
    return closing(ThreadExecutor(resources.threads or allowed_cores(), budget))
