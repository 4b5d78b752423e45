"""Fitting: from data and options to a model, by way of a plan, the driver and perhaps a checkpoint."""

import itertools
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from emstream.engine.machine import allowed_memory
from emstream.errors import InputError
from emstream.models.model import Model
from emstream.options import FitOptions, named
from emstream.outputs.model_file.files import write_model
from emstream.outputs.publishing.target import Location
from emstream.outputs.rows.writers import output_format
from emstream.sources.source import Source
from emstream.workflows.apply import transform
from emstream.workflows.shared.companions import Inputs, files_named, gather
from emstream.workflows.shared.context import Context
from emstream.workflows.shared.reading import opened, unchanged
from emstream.workflows.shared.resuming import holding
from emstream.workflows.shared.solving import solved


def fit(
    data: object, options: FitOptions, context: Context, out: Location | None = None, scores: Location | None = None
) -> Model:
    """The model, also written to `out` if that is given, and then its `scores`.

    A model that has not converged is marked, not refused.
    """
    _require_apart({named("checkpoint"): context.resources.checkpoint, named("scores"): scores, "the model": out})
    with opened(data, context, again=scores is not None) as source, ExitStack() as stack:
        protected = (*source.paths, *files_named(options))
        if scores is not None:
            _require_room_for_scores(scores, options, context.protecting(*protected))
        with context.claim(out, protected, model_bytes(source, options)) as target:
            context, _ = stack.enter_context(context.running())
            if scores is not None:
                stack.enter_context(unchanged(source))
            model = stack.enter_context(fitting(source, options, context))
            if target is not None:
                write_model(model, target)
        if scores is not None:
            transform(model, source, context.protecting(*protected), scores)
        return model


class _Claimed(Exception):
    """Leaves a claim without publishing anything."""


def _require_room_for_scores(scores: Location, options: FitOptions, context: Context) -> None:
    """A fault should show before the fit, and not after it."""
    if options.k == 0:
        raise InputError(f"{named('scores')} needs components, but {named('k')} is 0. Raise it, or drop the scores.")
    output_format(scores)
    with suppress(_Claimed), context.claim(scores):
        raise _Claimed


@contextmanager
def fitting(
    data: Source | Inputs, options: FitOptions, context: Context, past: Model | None = None, lenient: bool = False
) -> Iterator[Model]:
    """Yields the model. The checkpoint goes on a clean exit, so store the model first; it stays if more passes are due.

    `past` stands for rows that are no longer at hand. `lenient` accepts fewer rows than k.
    """
    inputs = data if isinstance(data, Inputs) else gather(data, options, context.read, past)
    with holding(context.resources.checkpoint):
        model, checkpoint = solved(inputs, options, context, past, lenient)
        yield model
        if checkpoint is not None and model.report.converged:
            checkpoint.remove()


def model_bytes(source: Source, options: FitOptions) -> int:
    """The least that the model file will take. One that no memory holds is left for the plan to refuse."""
    k = min(int(options.k or 1), *source.shape)
    size = 16 * options.clusters * (k + 2) * source.shape[1]
    return size if size <= allowed_memory() else 0


def _require_apart(written: dict[str, Location | None]) -> None:
    places = {name: Path(place).resolve() for name, place in written.items() if place is not None}
    for (name, inner), (other, outer) in itertools.permutations(places.items(), 2):
        if inner.is_relative_to(outer):
            raise InputError(
                f"{name} {written[name]} is the same path as {other}, or lies inside it. Give it a path of its own."
            )
