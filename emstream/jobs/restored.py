"""Knowing a job's outputs again in a folder that was copied or restored.

A copy loses the seal that lets an output be replaced, or changes the times that the seal covers. The job's model then
vouches for the outputs by their contents.
"""

import glob
import os
from contextlib import suppress

from emstream.errors import InputError
from emstream.jobs.job import Job
from emstream.jobs.record_file import read_record
from emstream.jobs.signature import DIGESTS, SIGNATURE, is_as_written
from emstream.models.model import Model
from emstream.outputs.containers.groups import is_unchanged_container
from emstream.outputs.publishing.ownership import has_seal, is_ours
from emstream.sources.remote import is_url
from emstream.workflows.shared.context import Context

_COPYING_SECONDS = 60  # by which a copy that keeps no times may leave an output younger than its model


def unsealed_outputs(job: Job, context: Context) -> list[str]:
    """The paths of the outputs that are as the job wrote them, but whose seals no longer say so."""
    paths = {name: place.location for name, place in job.outputs.items() if os.path.exists(place.location)}
    doubted = {name: path for name, path in paths.items() if not is_ours(os.path.realpath(path))}
    model = job.outputs["model"].location
    return [path for name, path in doubted.items() if _came_with(model, name, path, job, context)]


def is_output_of_any_date(name: str, path: str, job: Job, context: Context) -> bool:
    """Whether one of the job's models vouches for this file as its output `name`."""
    place = job.outputs["model"]
    models = [place.location] if is_url(place.location) else glob.glob(place.pattern)
    return any(_came_with(model, name, path, job, context) for model in models)


def _came_with(model_location: str, name: str, path: str, job: Job, context: Context) -> bool:
    if name == "model" and not is_unchanged_container(path):
        return False
    with suppress(InputError):
        model = context.load(model_location)
        if DIGESTS in model.provenance:
            return is_as_written(name, path, model, context)
        return _came_with_first_release(model, model_location, name, path, job)
    return False


def _came_with_first_release(model: Model, model_location: str, name: str, path: str, job: Job) -> bool:
    """Release 0.1.0 kept no digests. Its record names the outputs, and it wrote the model last."""
    if SIGNATURE not in model.provenance or has_seal(path) or is_url(model_location):
        return False
    record = read_record(job.record.location)
    outputs = record.get("outputs") if record.get("status") in ("done", "skipped", "not_converged") else None
    if not isinstance(outputs, dict) or os.path.basename(str(outputs.get(name))) != os.path.basename(path):
        return False
    return os.path.getmtime(path) <= os.path.getmtime(model_location) + _COPYING_SECONDS
