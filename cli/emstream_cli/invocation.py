"""One run of a command: its options as the library's records, its progress, and the printing of its result."""

import dataclasses
import time
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeVar

from emstream.options import FitOptions, ReadOptions, Resources, WriteOptions
from emstream.text import format_bytes
from emstream_cli.console import on_terminal, show, show_json, tell

if TYPE_CHECKING:
    from emstream.models.model import Model
    from emstream.workflows.shared.context import Context
    from emstream_cli.progress import Silent

_Record = TypeVar("_Record", FitOptions, ReadOptions, Resources, WriteOptions)


def record_of(kind: type[_Record], given: Mapping[str, Any]) -> _Record:
    """With the defaults for whatever was not given."""
    return kind(
        **{item.name: given[item.name] for item in dataclasses.fields(kind) if given.get(item.name) is not None}
    )


@dataclass
class Invocation:
    given: Mapping[str, Any]
    context: "Context"
    progress: "Silent"
    started: float

    def load(self, path: str) -> "Model":
        """A model that no output may then replace, with any --missing-value and --regress-out in place of its own."""
        model = self.context.load(path)
        self.context = self.context.protecting(path)
        if not model.report.converged:
            self.context.say(f"The model in {path} did not converge: its residual is {model.report.residual:.2g}.")
        from emstream.preparation.sequence import for_other_data

        preparation = for_other_data(model.preparation, self.given.get("missing_value"), self.given.get("regress_out"))
        return dataclasses.replace(model, preparation=preparation)

    def finish(self, result: Mapping[str, Any], text: str) -> None:
        """Prints the result, as JSON or as text."""
        from emstream.engine.machine import peak_memory

        self.progress.close()
        seconds, peak = time.perf_counter() - self.started, peak_memory()
        if self.given.get("json"):
            show_json({**result, "seconds": seconds, "pass_seconds": self.progress.pass_seconds, "peak_memory": peak})
        elif text:
            show(text)
        if self.given.get("verbose"):
            tell(f"Took {seconds:.2f} s, with a peak memory of {format_bytes(peak)}.")


@contextmanager
def invoked(given: Mapping[str, Any]) -> Iterator[Invocation]:
    started = time.perf_counter()
    read, resources = record_of(ReadOptions, given), record_of(Resources, given)
    from emstream.engine.signals import signals_raised

    with signals_raised():
        from emstream.workflows.shared.context import Context
        from emstream_cli.progress import Bar, Lines, Silent

        verbose, tol = bool(given.get("verbose")), given.get("tol") or FitOptions.tol
        progress = Silent() if given.get("quiet") else Bar(verbose, tol) if on_terminal() else Lines(verbose)
        with closing(progress):
            context = Context(
                read, resources, progress, bool(given.get("overwrite")), write=record_of(WriteOptions, given)
            )
            yield Invocation(given, context, progress, started)
