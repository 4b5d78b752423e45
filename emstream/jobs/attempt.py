"""One run of one job: skip it, plan it, or fit and write its outputs."""

import os
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from pathlib import Path

from emstream.engine.checkpoint import UnusableCheckpointError, discard
from emstream.errors import RunError
from emstream.jobs import reruns
from emstream.jobs.claims import JobContext, inputs_of, make_dated_folders, require_writable
from emstream.jobs.job import Job, Place
from emstream.jobs.journal import Journal, facts_of
from emstream.models.model import Model
from emstream.options import FitOptions
from emstream.outputs.rows.writers import output_format
from emstream.sources.remote import redact
from emstream.sources.source import Source
from emstream.workflows.apply import transform
from emstream.workflows.fit import fitting, model_bytes
from emstream.workflows.inspect import plan_of, summary
from emstream.workflows.shared.companions import Inputs, files_named, gather
from emstream.workflows.shared.context import Context
from emstream.workflows.shared.provenance import provenance
from emstream.workflows.shared.reading import opened
from emstream.workflows.shared.resuming import holding


def attempt(job: Job, journal: Journal, force: bool, dry_run: bool) -> str:
    """Gives the status."""
    journal.note(outputs={name: redact(place.location) for name, place in job.outputs.items()})
    context = JobContext(job.read, job.resources, journal, job.overwrite)
    with opened(inputs_of(job), context) as source:
        options = _with_files(job, source)
        journal.note(provenance=provenance(source, options, job.read))
        checkpoint = None if job.checkpoint is None else job.checkpoint.location
        protected = (job.path, *source.paths, *files_named(options))
        context = replace(context, resources=replace(job.resources, checkpoint=checkpoint), protected=protected)
        inputs = gather(source, options, job.read)
        journal.note(n_samples=source.shape[0], n_features=inputs.dataset.source.shape[1])
        work = _Work(job, journal, source, inputs, options, reruns.signature(job, inputs, options, context))
        if dry_run:
            return work.plan(context, force)
        return "skipped" if not force and work.skip(context) else work.refit(context)


def _with_files(job: Job, source: Source) -> FitOptions:
    """An ARRAY that the data's own store does not hold is a file."""
    named = {key: getattr(job.options, key) for key in job.arrays}
    own = {key for key, name in named.items() if (key, name) == ("feature_weight", "coslat") or _holds(source, name)}
    return replace(job.options, **{key: path for key, path in job.arrays.items() if key not in own})  # type: ignore[arg-type]


def _holds(source: Source, name: str) -> bool:
    return "://" not in name and source.companion(name) is not None


@dataclass(frozen=True)
class _Work:
    job: Job
    journal: Journal
    source: Source
    inputs: Inputs
    options: FitOptions
    signature: str

    def plan(self, context: Context, force: bool) -> str:
        require_writable(self.job, context.protected)
        plan = plan_of(self.source, self.options, context)
        skips = not force and reruns.current_model(self.job, self.signature, context) is not None
        self.journal.note(plan={**plan, "skips": skips})
        if not skips:
            self._start(reruns.previous_of(self.job, context, self.journal))
        return "planned"

    def skip(self, context: JobContext) -> bool:
        """The claims also clear what a killed run left."""
        with context.holding(dict.fromkeys(self.job.outputs.values(), 0)):
            if (model := reruns.current_model(self.job, self.signature, context)) is None:
                return False
            self._discard_checkpoint()
        self.journal.note(**facts_of(summary(model)) | {"passes": 0})
        self.journal.say("Skipped, since the inputs and options are unchanged. --force runs it anyway.")
        return True

    def refit(self, context: JobContext) -> str:
        """The checkpoint outlasts the claims, so it goes only once the outputs are in place."""
        job, journal = self.job, self.journal
        with ExitStack() as checkpointed, context.holding(self._sizes()) as held, held.running() as (running, _):
            model, previous = self._fit(running, checkpointed)
            journal.note(**facts_of(summary(model)))
            model = reruns.continued(job, model, previous, journal)
            marked = journal.environment.hide({**model.provenance, reruns.SIGNATURE: self.signature})
            self._write(replace(model, provenance=marked), running)
            if reruns.signature(job, self.inputs, self.options, running) != self.signature:
                raise RunError("An input changed during the run. Run again once nothing is writing to it.")
        journal.note(provenance=marked)
        journal.say(f"Wrote {', '.join(redact(place.location) for place in job.outputs.values())}.")
        return "done"

    def _start(self, previous: reruns.Previous | None) -> FitOptions:
        start = reruns.start_from(previous, self.job, self.options, self.inputs.dataset.source)
        start.announce(self.journal)
        return start.options

    def _sizes(self) -> dict[Place, int]:
        """The least that each output will take."""
        outputs = self.job.outputs
        sizes = dict.fromkeys(outputs.values(), 0) | {outputs["model"]: model_bytes(self.source, self.options)}
        if scores := outputs.get("scores"):
            cells = self.source.shape[0] * min(int(self.options.k or 1), *self.source.shape)
            sizes[scores] = cells * (1 if output_format(scores.location) == "csv" else 8)
        return sizes

    def _fit(self, context: Context, stack: ExitStack) -> tuple[Model, reruns.Previous | None]:
        if self.job.checkpoint is not None:
            make_dated_folders(self.job.checkpoint)
        previous = reruns.previous_of(self.job, context, self.journal)
        if previous is not None and previous.ran_out_below(self.options.max_passes):
            with suppress(UnusableCheckpointError):
                if finished := self._finish(previous, context, stack):
                    return finished
        options = self._start(previous)
        try:
            return stack.enter_context(fitting(self.inputs, options, context)), previous
        except UnusableCheckpointError as error:
            self.journal.say(f"{error.reason} Removing it, and starting afresh.", "WARNING")
        self._discard_checkpoint()
        return stack.enter_context(fitting(self.inputs, options, context)), previous

    def _finish(
        self, unfinished: reruns.Previous, context: Context, stack: ExitStack
    ) -> tuple[Model, reruns.Previous | None] | None:
        """Goes on from the checkpoint of a fit that ran out of passes, with the previous model that it had itself."""
        if self.job.checkpoint is None or not os.path.exists(self.job.checkpoint.location):
            return None
        previous = reruns.before(unfinished, self.job, context)
        start = reruns.start_from(previous, self.job, self.options, self.inputs.dataset.source)
        model = stack.enter_context(fitting(self.inputs, start.options, context))
        start.announce(self.journal)
        return model, previous

    def _discard_checkpoint(self) -> None:
        if (place := self.job.checkpoint) is not None and os.path.isdir(os.path.dirname(place.location)):
            with holding(place.location):
                discard(Path(place.location))

    def _write(self, model: Model, context: Context) -> None:
        outputs = self.job.outputs
        if scores := outputs.get("scores"):
            transform(model, self.source, context, scores.location, self.job.whiten)
        if page := outputs.get("report"):
            from emstream.plots import report

            report(model, page.location, self.source, context=context)
        context.save(model, outputs["model"].location)
