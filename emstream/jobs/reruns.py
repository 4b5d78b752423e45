"""A job and its previous model: where to start, and how far the result has moved."""

import dataclasses
import glob
import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from emstream.errors import InputError, RunError
from emstream.jobs.job import Job, Place
from emstream.jobs.journal import Journal
from emstream.models.model import Model
from emstream.options import FitOptions, named, options_in, with_former_defaults
from emstream.outputs.model_file.files import is_model_file
from emstream.sources.locations import expand
from emstream.sources.matching import disagreement
from emstream.sources.remote import is_url
from emstream.sources.source import Source
from emstream.workflows.compare import Comparison, compare, signed_like
from emstream.workflows.shared.context import Context
from emstream.workflows.shared.provenance import ARRAY_OPTIONS, plain_options, saved_option

_EFFORT = ("tol", "max_passes", "solver", *ARRAY_OPTIONS)  # options that may change without spoiling a warm start


@dataclass(frozen=True)
class Previous:
    location: str
    model: Model

    def ran_out_below(self, max_passes: int) -> bool:
        allowed = saved_option(self.model, "max_passes")
        return not self.model.report.converged and type(allowed) is int and allowed < max_passes


@dataclass(frozen=True)
class Start:
    options: FitOptions
    previous: Previous | None
    warm: bool = False
    notice: str | None = None

    def announce(self, journal: Journal) -> None:
        journal.note(previous=None if self.previous is None else self.previous.location, warm_start=self.warm)
        if self.notice is not None:
            journal.say(self.notice)


def previous_of(job: Job, context: Context, journal: Journal) -> Previous | None:
    if (location := latest_model(job.previous, context)) is None:
        if job.previous != job.outputs["model"]:
            journal.say(f"There is no previous model at {job.previous.location} to compare with.", "WARNING")
        return None
    try:
        return Previous(location, context.load(location))
    except InputError as error:
        _cannot_compare(job, error, journal)
        return None


def before(later: Previous, job: Job, context: Context) -> Previous | None:
    with suppress(InputError):
        if (location := latest_model(job.previous, context, but=later.location)) is not None:
            return Previous(location, context.load(location))
    return None


def latest_model(place: Place, context: Context, but: str | None = None) -> str | None:
    """The model at this place, or else the last that was written there on another date."""
    if not is_url(place.location):
        found = [path for path in (place.location, *glob.glob(place.pattern)) if path != but and os.path.exists(path)]
        return max(found, key=lambda path: (path == place.location, os.path.getmtime(path), path), default=None)
    options = context.read.storage_options
    try:
        found = expand(place.pattern, options)
    except InputError:
        return None
    found.sort(key=lambda url: url == place.location)
    return next((url for url in reversed(found) if url != but and is_model_file(url, options)), None)


def _cannot_compare(job: Job, error: InputError, journal: Journal) -> None:
    if job.reruns.max_drift is not None or job.reruns.max_eigenvalue_change is not None:
        raise RunError(
            f"The drift has a limit, but cannot be measured. {error} Or move the previous model away to start afresh."
        ) from error
    journal.say(f"Going on without the previous model. {error}", "WARNING")


def start_from(previous: Previous | None, job: Job, options: FitOptions, source: Source) -> Start:
    """A model of other options could lead a mixture or a factor model to a worse optimum than a cold start would."""
    if previous is None or options.init is not None or not job.reruns.warm_start:
        return Start(options, previous)
    model = previous.model
    changed = _changed_options(model, options)
    if model.n_features != source.shape[1] or disagreement(source.layout.features, model.features):
        changed.append("features")
    if changed:
        notice = f"Starting cold, since the previous model differs in its {', '.join(changed)}."
        return Start(options, previous, notice=notice)
    warm_options = replace(options, init=previous.location)
    return Start(warm_options, previous, warm=True, notice=f"Starting from {previous.location}.")


def _changed_options(model: Model, options: FitOptions) -> list[str]:
    """A default that has changed since the model was fitted is no change."""

    def differing(wanted: Mapping[str, Any]) -> list[str]:
        names = (each.name for each in options_in(FitOptions) if each.name not in _EFFORT)
        return [name for name in names if saved_option(model, name) != wanted.get(name)]

    return min((differing(plain_options(each)) for each in (options, *with_former_defaults(options))), key=len)


def continued(job: Job, model: Model, previous: Previous | None, journal: Journal) -> Model:
    """The model with its signs continuous, unless it has drifted too far."""
    if previous is None:
        return model
    try:
        drift = compare(previous.model, model)
    except InputError as error:
        _cannot_compare(job, error, journal)
        return model
    journal.note(drift=dataclasses.asdict(drift))
    journal.say(
        f"Drift from the previous model: principal angles up to {drift.max_angle:.3g} degrees, "
        f"eigenvalues by up to {100 * drift.max_eigenvalue_change:.3g}%."
    )
    _require_small(drift, job)
    return signed_like(model, previous.model) if job.reruns.keep_signs else model


def _require_small(drift: Comparison, job: Job) -> None:
    for key, found in (("max_drift", drift.max_angle), ("max_eigenvalue_change", drift.max_eigenvalue_change)):
        if (limit := getattr(job.reruns, key)) is not None and not found <= limit:
            raise RunError(
                f"The drift is {found:.3g}, above {key} = {limit:g}, so the previous outputs are kept. "
                f"Check the data; to accept it, run once with a higher {named(key)}."
            )
