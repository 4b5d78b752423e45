"""Several job files in turn. All are checked first, and one failure does not stop the others."""

import datetime
import logging
import os
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

from emstream.engine.signals import signals_held, signals_raised
from emstream.errors import EmstreamError, InputError, Interrupted
from emstream.jobs.attempt import attempt
from emstream.jobs.claims import make_dated_folders
from emstream.jobs.job import Job, lies_in, load_job, record_of_invalid
from emstream.jobs.journal import Journal, Log
from emstream.jobs.record_file import claim_record, records_beside, replace_earlier_record, write_record
from emstream.options import named
from emstream.outputs.publishing.target import Location
from emstream.redaction import guarding_secrets, remember

_WORST_FIRST = (130, 143, 1, 2, 3, 75, 0)
_logger = logging.getLogger("emstream.jobs")
_logger.addHandler(logging.NullHandler())


@dataclass(frozen=True)
class Batch:
    """What a run of job files did.

    Attributes
    ----------
    jobs : tuple of dict
        The record of each job, in the order given.
    exit_status : int
        The worst of the jobs', as `emstream run` gives it.
    """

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
    r"""Runs job files, as `emstream run` does.

    A job is skipped if a forced run would write the outputs that are there already. One that fails does not raise, and
    does not stop the others: look at its record, or at the batch's exit status. The log goes to the logger
    "emstream.jobs".

    Parameters
    ----------
    paths : path or list of paths
        The job files, in TOML. All are checked before the first one starts.
    force : bool, default=False
        Also runs a job that would be skipped.
    dry_run : bool, default=False
        Checks each job and returns its plan in the record, but writes nothing.
    date : datetime.date or str, optional
        What ``{date}`` stands for. By default, today.
    **overrides
        Keys of a job file, such as ``k=5``, ``memory="1GiB"`` or ``output="model.h5"``, which override those of every
        file. Paths given here are relative to the working folder.

    Returns
    -------
    Batch
        Its `jobs` has each job's record as a dict, with keys such as "status", "error" and "passes". Its
        `exit_status` is the worst of theirs, and 0 if all were done or skipped.

    Raises
    ------
    InputError
        If `date` is not a date.
    KeyboardInterrupt
        On SIGINT or SIGTERM, once the running job has saved its checkpoint and its record.

    Examples
    --------
    >>> import pathlib, tempfile, numpy as np, emstream
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     np.save(f"{folder}/rows.npy", np.random.default_rng(0).normal(size=(50, 4)))
    ...     job = pathlib.Path(folder, "job.toml")
    ...     _ = job.write_text('data = "rows.npy"\nk = 2\noutput = "model.h5"')
    ...     [emstream.run(job).jobs[0]["status"] for _ in range(2)]
    ['done', 'skipped']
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
    with guarding_secrets():
        files = list(dict.fromkeys(os.fspath(path) for path in paths))
        given = {key: _plain(value) for key, value in overrides.items() if value is not None}
        remember(files)
        moment = _moment(date)
        journals = {path: Journal(path, log) for path in files}
        try:
            with signals_raised():
                for journal, job in _loaded(journals, given, moment, dry_run).items():
                    _run_job(job, journal, force, dry_run)
        except Interrupted as interrupt:
            for journal in journals.values():
                if journal.status is None:
                    journal.fail(Interrupted(interrupt.exit_status - 128, "Not run, since the batch was interrupted."))
            if not any(journal.status == "interrupted" for journal in journals.values()):
                raise
        return Batch(tuple(journal.record for journal in journals.values()))


def _loaded(
    journals: Mapping[str, Journal], overrides: Mapping[str, Any], moment: datetime.datetime, dry_run: bool
) -> dict[Journal, Job]:
    """The valid jobs. One that has run before and is now invalid must not go on showing its last success."""
    jobs: dict[Journal, Job] = {}
    for path, journal in journals.items():
        try:
            jobs[journal] = _apart(load_job(path, overrides, moment), jobs.values())
        except InputError as error:
            journal.fail(error)
            if not dry_run:
                named = record_of_invalid(path, overrides, moment)
                for record in [named] if named and os.path.exists(named) else records_beside(path):
                    replace_earlier_record(journal.record, record)
            journal.sign_off()
    return jobs


def _moment(date: datetime.date | str | None) -> datetime.datetime:
    try:
        return datetime.datetime.now() if date is None else datetime.datetime.fromisoformat(str(date))
    except ValueError:
        raise InputError(f"{named('date')} is {date!r}, but must be a date like 2030-01-31.") from None


def _plain(value: object) -> object:
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _apart(job: Job, earlier: Iterable[Job]) -> Job:
    for other in earlier:
        for name, place in job.written.items():
            theirs = (their.location for key, their in other.written.items() if not key == name == "checkpoint")
            if any(lies_in(place.location, location) for location in theirs):
                raise InputError(f"Its {name} is also written by {other.path}. Give each job outputs of its own.")
    return job


def _run_job(job: Job, journal: Journal, force: bool, dry_run: bool) -> None:
    """The record is claimed first, and published last."""
    journal.begin()
    try:
        with ExitStack() as unhurried, ExitStack() as stack:
            temporary = None if dry_run else _claim_record(job, stack)
            _attempt(job, journal, force, dry_run)
            unhurried.enter_context(signals_held([]))
            if temporary is not None and journal.status != "busy":
                write_record(journal.record, temporary)
    except EmstreamError as error:
        journal.fail(error)
        if journal.status != "busy":
            replace_earlier_record(journal.record, job.record.location)
    journal.sign_off()
    if journal.status == "interrupted":
        raise Interrupted(journal.record["exit_status"] - 128)


def _claim_record(job: Job, stack: ExitStack) -> str:
    make_dated_folders(job.record)
    inputs = (job.path, *job.data, *job.array_files)
    return stack.enter_context(claim_record(job.record.location, inputs, job.overwrite)).temporary


def _attempt(job: Job, journal: Journal, force: bool, dry_run: bool) -> None:
    try:
        with signals_raised():
            journal.succeed(attempt(job, journal, force, dry_run))
    except (Exception, Interrupted) as error:  # whatever happens, there is a record
        journal.fail(error)
