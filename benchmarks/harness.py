"""What a suite works with: it asks for data, measures commands and states targets."""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory

import click
import numpy as np

from benchmarks import page_cache
from benchmarks.commands import Command, Finished, execute
from benchmarks.inputs.folder import Data, Folder, Recipe
from benchmarks.inputs.spectra import Spectrum
from benchmarks.results import Relation, Result, Run, Target

# What emstream promises at default settings.
EIGENVALUE_TOLERANCE = 1e-5
SINE_TOLERANCE = 1e-3

_SLOW_SECONDS = 15  # a command this slow runs once
_NOT_CONVERGED = 3


@dataclass(frozen=True)
class Bench:
    folder: Folder
    scratch: Path
    repeats: int
    result: Result

    def data(self, recipe: Recipe) -> Data:
        return self.folder.provide(recipe)

    def measure(self, workload: str, *commands: Command, repeats: int | None = None) -> list[Run]:
        """Each command's median run. Commands take turns, so that a drift in the machine's speed falls on all.

        Peers are compared with the first emstream run of the same workload.
        """
        trials: list[list[Run]] = [[] for _ in commands]
        for _ in range(repeats or self.repeats):
            for command, done in zip(commands, trials, strict=True):
                if all(run.seconds < _SLOW_SECONDS for run in done):
                    done.append(self._trial(workload, command))
        runs = [_median_run(done) for done in trials]
        self.result.runs.extend(runs)
        return runs

    def set_up(self, command: Command) -> None:
        """Runs a command for what it leaves behind."""
        if failure := self._trial("set-up", command).failure:
            raise RuntimeError(failure)

    def target(self, name: str, value: float, relation: Relation, bound: float) -> None:
        self.result.targets.append(Target(name, value, relation, bound))

    def accuracy_target(self, name: str, run: Run) -> None:
        self.target(f"{name}: eigenvalue error", run.eigenvalue_error, "at most", EIGENVALUE_TOLERANCE)

    def note(self, text: str) -> None:
        self.result.notes.append(text)

    def _trial(self, workload: str, command: Command) -> Run:
        for path in set(command.data.paths) if command.warm else ():
            page_cache.read_through(path)
        with TemporaryDirectory(dir=self.scratch) as folder:
            finished = execute(command, Path(folder))
            run = _describe(Run(workload, command.label, command.role, command.data.rows), command, finished)
            if command.model and not math.isnan(run.seconds) and (model := Path(folder, command.model)).exists():
                eigenvalue_error, sine = command.data.reference.errors(Spectrum.load(model))
                run = replace(run, eigenvalue_error=eigenvalue_error, sine=sine)
        click.echo(f"{workload}: {command.label}: {finished.seconds:.2f} s {run.failure}", err=True)
        return run


def as_accurate(peer: Run, ours: Run) -> bool:
    """A peer need not be more accurate than emstream promises to be, nor than emstream was."""
    eigenvalues = peer.eigenvalue_error <= max(EIGENVALUE_TOLERANCE, ours.eigenvalue_error)
    return eigenvalues and peer.sine <= max(SINE_TOLERANCE, ours.sine)


def _describe(run: Run, command: Command, finished: Finished) -> Run:
    if finished.seconds >= command.limit:
        stopped = f"stopped after {command.limit:.3g} s"
        return replace(run, failure=stopped) if command.role == "emstream" else replace(run, remark=stopped)
    if finished.status not in (0, _NOT_CONVERGED):
        last_line = finished.stderr.strip().rpartition("\n")[2]
        return replace(run, failure=f"exit status {finished.status}: {last_line}")
    printed = json.loads(finished.stdout)
    rows = printed.get("n_samples", run.rows)
    remarks = (
        printed.get("solver"),
        f"{rows:,} rows" if rows != run.rows else "",
        "not converged" if finished.status else "",
    )
    return replace(
        run,
        rows=rows,
        seconds=finished.seconds,
        megabytes=finished.peak_memory / 1e6,
        passes=printed.get("passes", math.nan),
        pass_seconds=_typical_pass(printed.get("pass_seconds", [])),
        converged=not finished.status,
        remark=", ".join(filter(None, remarks)),
    )


def _typical_pass(seconds: Sequence[float]) -> float:
    """The first pass includes the start, and some passes do less than full work, so neither should count."""
    return float(np.percentile(seconds[1:] or seconds, 75, method="higher")) if seconds else math.nan


def _median_run(trials: list[Run]) -> Run:
    if math.isnan(trials[-1].seconds):  # a run that failed or was stopped is not repeated
        return trials[-1]
    return replace(
        sorted(trials, key=lambda run: run.seconds)[len(trials) // 2],
        megabytes=max(run.megabytes for run in trials),
        pass_seconds=float(np.median([run.pass_seconds for run in trials])),
    )
