"""Several job files in turn. All are checked first, and one failure does not stop the others."""

import datetime
import json
import logging
import os
from collections.abc import Iterable, Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from typing import Any

from emstream.engine.signals import signals_held, signals_raised
from emstream.errors import EmstreamError, InputError, Interrupted
from emstream.jobs.attempt import attempt
from emstream.jobs.claims import make_dated_folders
from emstream.jobs.job import InvalidJobError, Job, lies_in, load_job
from emstream.jobs.journal import Journal, Log
from emstream.jobs.placeholders import Environment
from emstream.outputs.publishing.target import Location, claim

_WORST_FIRST = (130, 143, 1, 2, 3, 75, 0)
_logger = logging.getLogger("emstream.jobs")
_logger.addHandler(logging.NullHandler())


@dataclass(frozen=True)
class Batch:
    """The record of each job, in the order given."""

    jobs: tuple[dict[str, Any], ...]

    @property
    def exit_status(self) -> int:
        """The worst of the jobs', as `emstream run` gives it."""
        return int(min((job["exit_status"] for job in self.jobs), key=_WORST_FIRST.index, default=0))


def run(
    paths: Location | Iterable[Location],
    *,
    force: bool = False,
    dry_run: bool = False,
    date: datetime.date | str | None = None,
    **overrides: Any,
) -> Batch:
    """Runs job files, as `emstream run` does. A job's failure is in its record; only an interruption is raised.

    `overrides` are keys of a job file, such as `k=5` or `output="model.h5"`. `date` stands in for today. The log goes
    to the logger "emstream.jobs".
    """
    files = [paths] if isinstance(paths, str | os.PathLike) else paths
    batch = run_batch(files, overrides, _to_logger, force, dry_run, date)
    if batch.exit_status > 128:
        raise Interrupted(batch.exit_status - 128)
    return batch


def _to_logger(level: str, line: str) -> None:
    _logger.log(logging.getLevelNamesMapping()[level], "%s", line)


def run_batch(
    paths: Iterable[Location],
    overrides: Mapping[str, Any],
    log: Log,
    force: bool,
    dry_run: bool,
    date: datetime.date | str | None,
) -> Batch:
    """An interruption ends the batch, and is in the records of the jobs that it reached."""
    moment, given = _moment(date), {key: _plain(value) for key, value in overrides.items() if value is not None}
    journals: list[Journal] = []
    try:
        with signals_raised():
            jobs: dict[Journal, Job] = {}
            for path in dict.fromkeys(os.fspath(path) for path in paths):
                journals.append(journal := Journal(path, Environment(), log))
                try:
                    jobs[journal] = _apart(load_job(path, given, moment, journal.environment), jobs.values())
                except InputError as error:
                    _reject(error, journal, dry_run)
            for journal, job in jobs.items():
                _run_job(job, journal, force, dry_run)
    except Interrupted as interrupt:
        for journal in [journal for journal in journals if journal.status is None]:
            journal.fail(Interrupted(interrupt.exit_status - 128, "Not run, since the batch was interrupted."))
        if not any(journal.status == "interrupted" for journal in journals):
            raise
    return Batch(tuple(journal.record for journal in journals))


def _moment(date: datetime.date | str | None) -> datetime.datetime:
    try:
        return datetime.datetime.now() if date is None else datetime.datetime.fromisoformat(str(date))
    except ValueError:
        raise InputError(f"--date is {date!r}, but must be a date like 2030-01-31.") from None


def _plain(value: object) -> object:
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _apart(job: Job, earlier: Iterable[Job]) -> Job:
    for other in earlier:
        for name, place in job.written.items():
            theirs = (their.location for key, their in other.written.items() if not key == name == "checkpoint")
            if any(lies_in(place.location, location) for location in theirs):
                raise InputError(f"Its {name} is also written by {other.path}. Give each job outputs of its own.")
    return job


def _reject(error: InputError, journal: Journal, dry_run: bool) -> None:
    """A job that has run before must not go on showing its last success."""
    journal.fail(error)
    place = error.record if isinstance(error, InvalidJobError) else None
    if place is not None and not dry_run and os.path.isfile(place.location) and place.location.endswith(".json"):
        with suppress(EmstreamError), claim(place.location) as target:
            _write_record(journal, target.temporary)
    journal.sign_off()


def _run_job(job: Job, journal: Journal, force: bool, dry_run: bool) -> None:
    """The record is claimed first, and published last."""
    journal.begin()
    try:
        with ExitStack() as unhurried, ExitStack() as stack:
            temporary = None if dry_run else _claim_record(job, stack)
            _attempt(job, journal, force, dry_run)
            unhurried.enter_context(signals_held([]))
            if temporary is not None and journal.status != "busy":
                _write_record(journal, temporary)
    except EmstreamError as error:
        journal.fail(error)
    journal.sign_off()
    if journal.status == "interrupted":
        raise Interrupted(journal.record["exit_status"] - 128)


def _claim_record(job: Job, stack: ExitStack) -> str:
    make_dated_folders(job.record)
    inputs = (job.path, *job.data, *job.arrays.values())
    return stack.enter_context(claim(job.record.location, inputs=inputs, overwrite=job.overwrite)).temporary


def _attempt(job: Job, journal: Journal, force: bool, dry_run: bool) -> None:
    try:
        with signals_raised():
            journal.succeed(attempt(job, journal, force, dry_run))
    except (Exception, Interrupted) as error:  # whatever happens, there is a record
        journal.fail(error)


def _write_record(journal: Journal, path: str) -> None:
    with open(path, "w", encoding="ascii") as file:
        file.write(json.dumps(journal.record, indent=2, allow_nan=False) + "\n")
