"""One run of one job: skip it, plan it, or fit and write its outputs."""

import os
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from emstream.engine.checkpoint import UnusableCheckpointError, discard
from emstream.errors import RunError
from emstream.jobs import reruns
from emstream.jobs.claims import JobContext, inputs_of, make_dated_folders, require_writable, reseal
from emstream.jobs.job import Job, Place
from emstream.jobs.journal import Journal, facts_of
from emstream.jobs.restored import unsealed_outputs
from emstream.jobs.signature import current_model, signature, signed
from emstream.models.model import Model
from emstream.options import FitOptions
from emstream.outputs.rows.writers import output_format
from emstream.redaction import redact_values
from emstream.sources.source import Source
from emstream.workflows.apply import transform
from emstream.workflows.fit import fitting, model_bytes
from emstream.workflows.inspect import plan_of, summary
from emstream.workflows.shared.companions import Inputs, files_named, gather
from emstream.workflows.shared.context import Context
from emstream.workflows.shared.copies import require_cache_folder
from emstream.workflows.shared.provenance import provenance
from emstream.workflows.shared.reading import opened, unchanged
from emstream.workflows.shared.resuming import holding


def attempt(job: Job, journal: Journal, force: bool, dry_run: bool) -> str:
    """Gives the status."""
    journal.note(outputs={name: place.location for name, place in job.outputs.items()})
    context = JobContext(job.read, job.resources, journal, job.overwrite, write=job.write)
    unsealed = unsealed_outputs(job, context)
    if not dry_run:
        reseal(unsealed)
    with opened(inputs_of(job, context), context) as source, ExitStack() as watching:
        options = _with_files(job, source)
        journal.note(provenance=provenance(source, options, job.read))
        context = replace(context, protected=(job.path, *source.paths, *files_named(options)))
        inputs = gather(source, options, job.read)
        journal.note(n_samples=source.shape[0], n_features=inputs.dataset.source.shape[1])
        watching.enter_context(unchanged(inputs.dataset.source))
        work = _Work(job, journal, source, inputs, options, signature(job, inputs, options, context))
        if dry_run:
            require_writable(job, context.protected, unsealed)
            for place in job.outputs.values():
                context.expect(place.location)
            work.plan(context, force)
            return "planned"
        if not force and work.skip(context):
            return "skipped"
        work.refit(context, watching)
        return "done"


def _with_files(job: Job, source: Source) -> FitOptions:
    """An ARRAY that the data's own store does not hold is a file."""

    def found(key: str, name: str) -> str:
        is_word = key == "feature_weight" and name == "coslat"
        return name if is_word or _holds(source, name) else job.arrays[key][name]

    arrays: dict[str, Any] = {}
    for key in job.arrays:
        names = getattr(job.options, key)
        arrays[key] = found(key, names) if isinstance(names, str) else tuple(found(key, name) for name in names)
    return replace(job.options, **arrays)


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

    def plan(self, context: Context, force: bool) -> None:
        plan = plan_of(self.source, self.options, context)
        skips = not force and current_model(self.job, self.signature, context) is not None
        self.journal.note(plan={**plan, "skips": skips})
        if not skips:
            self._start(reruns.previous_of(self.job, context, self.journal))

    def skip(self, context: JobContext) -> bool:
        """Whether the outputs are up to date. The claims also clear what a killed run left."""
        with context.holding(dict.fromkeys(self.job.outputs.values(), 0)):
            if (model := current_model(self.job, self.signature, context)) is None:
                return False
            self._fail_as_a_refit_would(model, context)
            self._discard_checkpoint()
        self.journal.note(**facts_of(summary(model)) | {"passes": 0})
        self.journal.say("Skipped, since the inputs and options are unchanged. --force runs it anyway.")
        return True

    def _fail_as_a_refit_would(self, model: Model, context: Context) -> None:
        """On the settings that decide how a run ends, but not what it writes."""
        job = self.job
        if job.checkpoint is not None:
            make_dated_folders(job.checkpoint)
        require_writable(job, context.protected)
        if job.previous != job.outputs["model"]:
            reruns.continued(job, model, reruns.previous_of(job, context, self.journal), self.journal)
        if job.resources.on_cluster:
            from emstream.engine.cluster.connection import require_cluster

            require_cluster(job.resources)
        else:
            require_cache_folder(self.source, context)

    def refit(self, context: JobContext, watching: ExitStack) -> None:
        """`watching` checks the data when it is closed. The checkpoint goes only once the outputs are in place."""
        job, journal = self.job, self.journal
        with ExitStack() as checkpointed, context.holding(self._sizes()) as held, held.running() as (running, _):
            model, previous = self._fit(running, checkpointed)
            journal.note(**facts_of(summary(model)))
            model = reruns.continued(job, model, previous, journal)
            model = replace(model, provenance=redact_values(model.provenance))
            self._write_others(model, running)
            others = {name: place.location for name, place in job.outputs.items() if name != "model"}
            written = {name: held.held[location].target.temporary for name, location in others.items()}
            model = signed(model, self.signature, written, running)
            running.save(model, job.outputs["model"].location)
            if signature(job, self.inputs, self.options, running) != self.signature:
                raise RunError("An input changed during the run. Run again once nothing is writing to it.")
            watching.close()
        journal.note(provenance=model.provenance)
        journal.say(f"Wrote {', '.join(place.location for place in job.outputs.values())}.")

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
            may_be_small = output_format(scores.location) in ("csv", "parquet")
            sizes[scores] = cells * (1 if may_be_small else np.dtype(self.job.write.dtype).itemsize)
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

    def _write_others(self, model: Model, context: Context) -> None:
        outputs = self.job.outputs
        if scores := outputs.get("scores"):
            transform(model, self.source, context, scores.location, self.job.whiten)
        if page := outputs.get("report"):
            from emstream.plots import report

            report(model, page.location, self.source, context=context)
