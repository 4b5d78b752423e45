"""When a job may be skipped: only if a forced run would give the outputs that are there already.

A job's model carries a signature of all that went into it, and a digest of each output, its own among them.
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace

from emstream.engine.memory import Budget
from emstream.errors import InputError
from emstream.jobs.digests import digest_of_model, digest_of_output, digest_of_values
from emstream.jobs.job import Job
from emstream.jobs.reruns import latest_model
from emstream.models.model import Model
from emstream.options import FitOptions
from emstream.redaction import redact
from emstream.sources.source import fingerprint_of
from emstream.version import VERSION
from emstream.workflows.shared.companions import Inputs
from emstream.workflows.shared.context import Context
from emstream.workflows.shared.provenance import plain_options, plain_reading

SIGNATURE, DIGESTS = "job_digest", "job_outputs"  # in a model's provenance

# A refit of the same data moves a little too, so it could break a limit below these.
_LEAST_SAFE_DRIFT = 1.0  # degrees
_LEAST_SAFE_CHANGE = 0.01


def signature(job: Job, inputs: Inputs, options: FitOptions, context: Context) -> str:
    """A digest of all that decides the outputs."""
    return digest_of_values(VERSION, _data(job, inputs), _settings(job, options), _models(job, options, context))


def _data(job: Job, inputs: Inputs) -> list[object]:
    """The fingerprint stands for the cells. Labels and attributes may be stored apart from those, and are read."""
    source = inputs.dataset.source
    read = [source.name, fingerprint_of(source), source.dtype, source.genotypes, source.layout]
    read += [inputs.digest(), inputs.classes]
    if len(job.outputs) > 1:
        with suppress(InputError):  # then an output that needs it fails by itself
            read.append(source.metadata())
    return read


def _settings(job: Job, options: FitOptions) -> list[object]:
    """Threads, workers, the cache and the checkpoint change no result. The memory changes the plan."""
    reruns = job.reruns
    if reruns.max_drift is not None and reruns.max_drift >= _LEAST_SAFE_DRIFT:
        reruns = replace(reruns, max_drift=None)
    if reruns.max_eigenvalue_change is not None and reruns.max_eigenvalue_change >= _LEAST_SAFE_CHANGE:
        reruns = replace(reruns, max_eigenvalue_change=None)
    others = {name: redact(place.written) for name, place in job.outputs.items() if name != "model"}
    allowance = Budget.of_this_process(job.resources.memory_bytes).allowance
    return [plain_options(options), plain_reading(job.read), job.write, job.whiten, reruns, others, allowance]


def _models(job: Job, options: FitOptions, context: Context) -> list[object]:
    """Those that give the start and the signs. The job's own last model only leads back to itself."""
    init = None if options.init is None else digest_of_model(context.load(options.init))
    previous = None
    if job.previous != job.outputs["model"] and (location := latest_model(job.previous, context)) is not None:
        with suppress(InputError):  # the run says that it is unusable
            previous = None if job.writes_model_to(location) else digest_of_model(context.load(location))
    return [init, previous]


def signed(model: Model, signature: str, written: Mapping[str, str], context: Context) -> Model:
    """The model as the job stores it. `written` has the location of each other output."""
    digests = {name: digest_of_output(location, context.read.storage_options) for name, location in written.items()}
    marks = {SIGNATURE: signature, DIGESTS: {"model": digest_of_model(model), **digests}}
    return replace(model, provenance={**model.provenance, **marks})


def is_as_written(name: str, location: str, model: Model, context: Context) -> bool:
    """Whether the output of this name is whole, and is the one that was written with this model."""
    digests = model.provenance.get(DIGESTS)
    if not isinstance(digests, Mapping) or digests.get(name) is None:
        return False
    found = digest_of_model(model) if name == "model" else digest_of_output(location, context.read.storage_options)
    return bool(found == digests[name])


def current_model(job: Job, signature: str, context: Context) -> Model | None:
    """The job's model, if it and the other outputs are what a run would write now."""
    try:
        model = context.load(job.outputs["model"].location)
    except InputError:
        return None
    if model.provenance.get(SIGNATURE) != signature or not model.report.converged:
        return None
    whole = all(is_as_written(name, place.location, model, context) for name, place in job.outputs.items())
    return model if whole else None
