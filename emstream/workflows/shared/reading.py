"""Opening the data of a workflow, saying how it was read, and noticing when it changes."""

from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from contextvars import ContextVar

from emstream.errors import EmstreamError, InputError, RunError
from emstream.models.model import Model
from emstream.options import ReadOptions, named
from emstream.sources.layout import Axis, Layout
from emstream.sources.opening import open_source
from emstream.sources.roles import role_of
from emstream.sources.source import Source, fingerprint_of, remembering_fingerprints
from emstream.text import counted
from emstream.workflows.shared.context import Context
from emstream.workflows.shared.copies import in_row_order, keeping_copies, too_tall
from emstream.workflows.shared.rereading import open_like

__all__ = ["describe", "in_row_order", "opened", "too_tall", "unchanged"]


@contextmanager
def opened(data: object, context: Context, model: Model | None = None, again: bool = False) -> Iterator[Source]:
    """The data as a source; with a model, as one that has the model's columns.

    `again` says that the data is read once more after a fit, which a cache should then serve.
    """
    with keeping_copies(context) as copies:
        copies.reads_again |= again
        source = (
            open_source(data, context.read, context.resources.memory_bytes)
            if model is None
            else open_like(data, context, model)
        )
        with closing(source):
            if source.paths and not isinstance(data, Source):
                context.say(describe(source))
            for notice in source.notices[len(data.notices) if isinstance(data, Source) else 0 :]:
                context.say(notice)
            if model is None and (hint := _times_as_features(source.layout, context.read)):
                context.say(hint)
            yield source


def _times_as_features(layout: Layout, read: ReadOptions) -> str | None:
    """A hint, if places were taken as samples only because their axis comes first."""
    times = [axis for axis in layout.features.axes if axis.size > 1 and role_of(axis) == "time"]
    by_default = read.sample_axes is None and not read.transpose
    if not (times and by_default and role_of(layout.samples[0]) in ("latitude", "longitude", "space")):
        return None
    return f"The samples lie along {layout.samples[0].name!r}. {named('sample_axes', times[0].name)} takes the times."


def describe(source: Source) -> str:
    layout = source.layout
    samples = counted(source.shape[0], "sample") + _in_brackets(_along(layout.samples), "sample")
    if layout.variables:
        grids = (f"{variable.name}: {_along(variable.features.axes)}" for variable in layout.variables)
        features = _in_brackets("; ".join(grids), "")
    else:
        features = _in_brackets(_along(layout.features.axes), "feature")
    return f"{source.name} ({source.format}): {samples} by {counted(source.shape[1], 'feature')}{features}."


def _along(axes: tuple[Axis, ...]) -> str:
    return " x ".join(f"{axis.name} {axis.size:,}" if len(axes) > 1 else axis.name for axis in axes)


def _in_brackets(text: str, obvious: str) -> str:
    return "" if text in (obvious, "") else f" ({text})"


_watched: ContextVar[frozenset[str]] = ContextVar("watched", default=frozenset())


@contextmanager
def unchanged(source: Source) -> Iterator[str | None]:
    """Refuses a result, and explains a failure, if the stored data changes meanwhile.

    Yields the fingerprint, which `fingerprint_of` then gives at no cost. Data in memory is not watched, and nor are
    files that an enclosing call watches already: they yield None.
    """
    if _watched.get().issuperset(source.paths):
        yield None
        return

    def require_same() -> None:
        with suppress(InputError, OSError), remembering_fingerprints(None):  # a source that has vanished has changed
            if source.fingerprint() == before:
                return
        raise RunError(f"{source.name} changed while it was being read. Run again once nothing is writing to it.")

    with remembering_fingerprints({}):
        before = fingerprint_of(source)
        token = _watched.set(_watched.get().union(source.paths))
        try:
            yield before
        except EmstreamError:
            require_same()
            raise
        finally:
            _watched.reset(token)
        require_same()
