"""Folding the rows of a store into a model, without the old ones."""

from contextlib import ExitStack
from dataclasses import replace
from typing import Any

from emstream.models.model import Model
from emstream.options import named
from emstream.outputs.model_file.files import write_model
from emstream.outputs.publishing.target import Location
from emstream.workflows.fit import fitting, model_bytes
from emstream.workflows.shared.companions import files_named
from emstream.workflows.shared.context import Context
from emstream.workflows.shared.earlier_fit import continuing, options_of, require_continuable
from emstream.workflows.shared.provenance import saved_option
from emstream.workflows.shared.reading import opened
from emstream.workflows.streams import Queue, Stream, fit_blocks

__all__ = ["Queue", "Stream", "fit_blocks", "options_of", "update"]  # pickles of release 0.1.0 name the first two


def update(
    model: Model,
    data: object,
    context: Context,
    out: Location | None = None,
    sample_weight: Any = None,
    labels: Any = None,
) -> Model:
    """The model of the old rows and these together. It is approximate."""
    require_continuable(model)
    options = replace(options_of(model, sample_weight, labels), solver="online")
    if sample_weight is None and (saved_option(model, "sample_weight") or saved_option(model, "sample_mask")):
        context.say(
            "The model's rows had weights or a mask, but each new row counts once. "
            f"{named('sample_weight')} changes that."
        )
    with opened(data, context, model) as source, ExitStack() as written:
        with context.claim(out, (*source.paths, *files_named(options)), model_bytes(source, options)) as target:
            updated = written.enter_context(fitting(source, options, context, model, lenient=True))
            updated = continuing(updated, model)
            if target is not None:
                write_model(updated, target)
        return updated
