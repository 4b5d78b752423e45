"""One run at a time for each checkpoint, and going on from one."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

from emstream.engine.checkpoint import Checkpoint, unwritable
from emstream.engine.driver import Driver, Run, Stage
from emstream.engine.events import Notice
from emstream.options import FitOptions, with_former_defaults
from emstream.outputs.publishing import lock
from emstream.outputs.publishing.publish import hidden_stem
from emstream.outputs.publishing.target import Location
from emstream.solvers.problem import Problem
from emstream.sources.source import fingerprint_of
from emstream.workflows.shared.companions import Inputs
from emstream.workflows.shared.context import Context
from emstream.workflows.shared.provenance import digest, plain_options, plain_reading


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


def checkpoint_for(inputs: Inputs, problem: Problem, context: Context) -> tuple[Checkpoint | None, Problem]:
    """The fit's checkpoint, and its problem: one that was begun when a default was different keeps that default."""
    if context.resources.checkpoint is None:
        return None, problem
    data, companions = digest(fingerprint_of(inputs.dataset.source), problem.shape), inputs.digest()
    earlier_models = [
        (each.gaussians.mean, each.probes, each.gaussians.loadings, each.gaussians.noise, each.moments.count)
        for each in (problem.init, problem.past)
        if each is not None
    ]

    def under(options: FitOptions) -> Checkpoint:
        """More passes may be allowed on resuming. Everything else that decides the numbers must be as it was."""
        decisive = plain_options(options) | {"max_passes": None}
        identity = {
            "data": data,
            "options": digest(decisive, plain_reading(context.read), companions, earlier_models),
            "memory limits": digest(problem.allowance),
        }
        return Checkpoint(Path(context.resources.checkpoint), identity, context.resources.checkpoint_every)

    under(problem.options).require_writable()
    former = (options for options in with_former_defaults(problem.options) if under(options).matches())
    options = next(former, problem.options)
    return under(options), replace(problem, options=options)


def saved_run(checkpoint: Checkpoint | None) -> Run | None:
    """What the checkpoint holds, if there is one."""
    if checkpoint is None or (run := checkpoint.load()) is None:
        return None
    if not isinstance(run, Run):
        raise checkpoint.damaged()
    return run


def resumed(run: Run, driver: Driver, problem: Problem) -> Run:
    """The saved run, once it has shown that it can go on."""
    assert driver.checkpoint is not None
    try:
        text = f"Resuming from {driver.checkpoint.path}, after {driver.passes(run):.3g} passes."
        run.state.progress()
        if isinstance(run.state, Stage):
            run.state.request(problem)
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise driver.checkpoint.damaged() from error
    driver.listener(Notice(text))
    return run
