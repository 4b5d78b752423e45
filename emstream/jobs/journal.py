"""What one run of a job tells its monitors: log lines as it goes, and a record at the end."""

import datetime
import json
import math
import platform
import time
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias, cast

from emstream.engine.events import Event, Notice, PassFinished, Planned
from emstream.engine.machine import peak_memory
from emstream.errors import NOT_CONVERGED, BusyError, EmstreamError, Interrupted
from emstream.redaction import redact_values
from emstream.spelling import Caller, spelled
from emstream.text import format_bytes, printable
from emstream.version import VERSION

Log: TypeAlias = Callable[[str, str], None]  # takes the level and the whole line

RECORD_VERSION = 1
_FACTS = (
    *("status", "exit_status", "error", "started", "finished", "seconds", "peak_memory"),
    *("converged", "passes", "residual", "log_likelihood"),
    *("n_samples", "n_features", "explained_variance", "explained_variance_ratio"),
    *("previous", "warm_start", "drift", "plan", "outputs", "provenance"),
)
_ENDINGS = {NOT_CONVERGED: "not_converged", BusyError.exit_status: "busy", 130: "interrupted", 143: "interrupted"}


class Journal:
    """A listener too. Every key of the record is always there, and is None where nothing is known."""

    def __init__(self, job: str, log: Log) -> None:
        self._log = log
        self._facts: dict[str, Any] = {"emstream_record": RECORD_VERSION, "job": job, **dict.fromkeys(_FACTS)}
        self._facts |= {"notices": [], "host": platform.node(), "version": VERSION}
        self.begin()

    def begin(self) -> None:
        self._started = time.perf_counter()
        self.note(started=_now())

    def __call__(self, event: Event) -> None:
        if isinstance(event, Notice):
            self.say(event.text)
        elif isinstance(event, Planned):
            self.note(plan=dict(event.plan))
            plan = event.plan
            self._write("DEBUG", f"Solver {plan['solver']}; planned peak memory {format_bytes(plan['peak_memory'])}.")
        elif isinstance(event, PassFinished) and self._facts["converged"] is None:  # later ones write the outputs
            self.note(passes=event.number, residual=event.residual, log_likelihood=event.log_likelihood)
            residual = f", residual {event.residual:.2e}" if math.isfinite(event.residual) else ""
            self._write("INFO", f"pass {event.number}: {event.seconds:.2f} s{residual}")

    def note(self, **facts: Any) -> None:
        self._facts |= facts

    def say(self, text: str, level: str = "INFO") -> None:
        text = spelled(text, Caller.JOB)
        if text not in self._facts["notices"]:
            self._facts["notices"].append(text)
            self._write(level, text)

    def succeed(self, status: str) -> None:
        exit_status = NOT_CONVERGED if self._facts["converged"] is False else 0
        self._end(_ENDINGS.get(exit_status, status), exit_status)

    def fail(self, error: BaseException) -> None:
        """The first failure decides the status."""
        self._write("ERROR", explanation := _explained(error))
        if self._facts["error"] is None:
            exit_status = error.exit_status if isinstance(error, EmstreamError | Interrupted) else 1
            self.note(error=explanation)
            self._end(_ENDINGS.get(exit_status, "failed"), exit_status)

    def _end(self, status: str, exit_status: int) -> None:
        self.note(status=status, exit_status=exit_status, finished=_now(), peak_memory=peak_memory())
        self.note(seconds=time.perf_counter() - self._started)

    def sign_off(self) -> None:
        facts = self._facts
        level = "ERROR" if facts["exit_status"] else "INFO"
        self._write(level, f"{facts['status']} after {facts['seconds']:.2f} s; exit status {facts['exit_status']}.")

    @property
    def status(self) -> str | None:
        return cast(str | None, self._facts["status"])

    @property
    def record(self) -> dict[str, Any]:
        """Strict JSON values, without secrets."""
        plain = json.loads(json.dumps(self._facts), parse_constant=lambda _: None)
        return dict(redact_values(plain))

    def _write(self, level: str, text: str) -> None:
        job = spelled(self._facts["job"], Caller.JOB)
        for line in spelled(text, Caller.JOB).split("\n"):
            self._log(level, printable(f"{_now()} {level} {job}: {line}"))


def facts_of(summary: Mapping[str, Any]) -> dict[str, Any]:
    """What a record takes from a model's summary."""
    names = ("converged", "passes", "residual", "log_likelihood", "n_samples", "n_features", "provenance")
    return {name: summary[name] for name in (*names, "explained_variance", "explained_variance_ratio")}


def _now() -> str:
    return datetime.datetime.now().astimezone().isoformat(timespec="seconds")


def _explained(error: BaseException) -> str:
    if isinstance(error, EmstreamError | Interrupted):
        return spelled(f"{error}", Caller.JOB)
    if isinstance(error, MemoryError):
        return "The memory ran out. Set `memory` to a size that this process may really use."
    if isinstance(error, OSError):
        return f"{error}. Check the disk, the path and its permissions, and run again."
    return f"Unexpected {type(error).__name__}: {error}. Please report it, with the job file."
