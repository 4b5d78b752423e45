"""Holding all of a job's outputs from before the fit until the last of them is written."""

import fnmatch
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

from emstream.engine.checkpoint import is_checkpoint
from emstream.engine.signals import signals_held
from emstream.errors import InputError
from emstream.jobs.job import Job, Place, lies_in
from emstream.jobs.restored import is_output_of_any_date
from emstream.outputs.publishing.ownership import is_an_input, is_ours, is_record, not_ours, seal
from emstream.outputs.publishing.target import Location, Target
from emstream.sources.locations import expand
from emstream.sources.remote import is_url
from emstream.workflows.shared.context import Context


class _Claim(NamedTuple):
    target: Target
    ending: ExitStack  # publishes it, or gives it up


@dataclass(frozen=True)
class JobContext(Context):
    """Workflows that claim one of the job's outputs get the job's own claim, which publishes later."""

    held: Mapping[str, _Claim] = field(default_factory=dict)  # by location

    @contextmanager
    def claim(self, out: Location | None, inputs: Sequence[str] = (), size: int = 0) -> Iterator[Target | None]:
        if out is None or os.fspath(out) not in self.held:
            with super().claim(out, inputs, size) as claimed:
                yield claimed
            return
        target, own = self.held[os.fspath(out)]
        try:
            yield target
        except OSError:
            with own:  # which says what was not written
                raise

    @contextmanager
    def holding(self, sizes: Mapping[Place, int]) -> Iterator["JobContext"]:
        """A clean exit publishes what was written, the first place last, and no signal comes between them."""
        with ExitStack() as unhurried, ExitStack() as stack:
            held = {}
            for place, size in sizes.items():
                make_dated_folders(place)
                own = stack.enter_context(ExitStack())
                target = own.enter_context(self.claim(place.location, size=size))
                assert target is not None
                held[place.location] = _Claim(target, own)
            yield replace(self, held=held)
            unhurried.enter_context(signals_held([]))


def make_dated_folders(place: Place) -> None:
    """No other folder is made: a missing one may be a disk that is not mounted."""
    if not is_url(place.location) and os.path.isdir(place.root):
        with suppress(OSError):  # the claim explains
            os.makedirs(os.path.dirname(place.location), exist_ok=True)


def require_writable(job: Job, inputs: Sequence[str], unsealed: Sequence[str] = ()) -> None:
    """What can be known without writing. `unsealed` are outputs of the job's own, whatever their seals say."""
    for name, place in job.written.items():
        if is_url(path := place.location):
            continue
        if not os.path.isdir(place.root):
            raise InputError(f"Cannot write the {name}: there is no folder {place.root}. Create it, or choose another.")
        if not os.access(place.root, os.W_OK | os.X_OK):
            raise InputError(f"Cannot write the {name} in {place.root}. Choose a folder that you can write to.")
        for source in inputs:
            if lies_in(path, source) or lies_in(source, path):
                raise is_an_input(path, "overlaps", source)
        if not os.path.exists(path):
            continue
        if name == "checkpoint" and not is_checkpoint(Path(path)):
            raise InputError(f"{path} is not an emstream checkpoint. Give the checkpoint another path.")
        if name != "checkpoint" and not (job.overwrite or path in unsealed or _is_replaceable(name, path)):
            raise not_ours(path)


def reseal(paths: Sequence[str]) -> None:
    for path in map(os.path.realpath, paths):
        with suppress(OSError):  # the claim explains
            seal(path, path)


def inputs_of(job: Job, context: Context) -> list[str]:
    """A glob leaves out what this job itself has written, on any date."""
    paths = []
    for given in job.data:
        matches = expand(given, job.read.storage_options)
        paths += [path for path in matches if matches == [given] or not _is_written_by(job, path, context)]
    if not paths:
        raise InputError("data matches only this job's own outputs. Check the pattern.")
    return paths


def _is_written_by(job: Job, path: str, context: Context) -> bool:
    if is_url(path):
        return any(fnmatch.fnmatchcase(path.rstrip("/"), place.pattern) for place in job.outputs.values())
    path = os.path.normpath(path)
    return any(
        name == "checkpoint" or _is_replaceable(name, path) or is_output_of_any_date(name, path, job, context)
        for name, place in job.written.items()
        if fnmatch.fnmatchcase(path, os.path.normpath(place.pattern))
    )


def _is_replaceable(name: str, path: str) -> bool:
    return is_record(path) if name == "record" else is_ours(os.path.realpath(path))
