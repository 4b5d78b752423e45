"""From a job's resources to a running executor."""

from collections.abc import Iterator
from contextlib import closing, contextmanager

from emstream.engine.events import Listener, ignore
from emstream.engine.executor import Executor, ThreadExecutor
from emstream.engine.machine import allowed_cores, single_threaded_blas
from emstream.engine.memory import Budget
from emstream.options import Resources


@contextmanager
def open_executor(resources: Resources, listener: Listener = ignore) -> Iterator[Executor]:
    executor = ThreadExecutor(resources.threads or allowed_cores(), Budget.of_this_process(resources.memory_bytes))
    with single_threaded_blas(), closing(executor):
        yield executor
