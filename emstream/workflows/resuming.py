"""One run at a time for each checkpoint, and going on from one."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import cast

from emstream.engine.checkpoint import unwritable
from emstream.engine.driver import Driver, Run, Stage
from emstream.engine.events import Notice
from emstream.outputs import lock
from emstream.outputs.publish import hidden_stem
from emstream.outputs.target import Location
from emstream.solvers.problem import Problem


@contextmanager
def holding(checkpoint: Location | None) -> Iterator[None]:
    """Raises BusyError if another run has the checkpoint."""
    with ExitStack() as stack:
        if checkpoint is not None:
            path = Path(checkpoint)
            try:
                stack.enter_context(lock.hold(str(path.parent / f"{hidden_stem(path.name)}.lock"), str(path)))
            except OSError as error:
                raise unwritable(path, error) from error
        yield


def resumed(driver: Driver, problem: Problem) -> Run | None:
    """What the checkpoint holds, if there is one."""
    if driver.checkpoint is None or (run := driver.checkpoint.load()) is None:
        return None
    try:
        text = f"Resuming from {driver.checkpoint.path}, after {driver.passes(run):.3g} passes."
        run.state.progress()
        if isinstance(run.state, Stage):
            run.state.request(problem)
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise driver.checkpoint.damaged() from error
    driver.listener(Notice(text))
    return cast(Run, run)
