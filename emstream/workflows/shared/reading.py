"""Opening the data of a workflow, saying how it was read, and noticing when it changes."""

import os
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import replace
from functools import partial

from emstream.engine.executor import Executor
from emstream.engine.memory import Budget, Footprint
from emstream.errors import EmstreamError, InputError, RunError
from emstream.models.model import Model
from emstream.options import ReadOptions, named
from emstream.sources.layout import Axis
from emstream.sources.matching import match_columns
from emstream.sources.opening import open_source
from emstream.sources.source import Source, fingerprint_of, remembering_fingerprints
from emstream.text import counted
from emstream.workflows.shared.context import Context


@contextmanager
def opened(data: object, context: Context, model: Model | None = None) -> Iterator[Source]:
    """The data as a source; with a model, as one that has the model's columns."""
    source = _open(data, context) if model is None else _open_like(data, context, model)
    with closing(source):
        if source.paths and not isinstance(data, Source):
            context.say(describe(source))
        for notice in source.notices[len(data.notices) if isinstance(data, Source) else 0 :]:
            context.say(notice)
        yield source


def describe(source: Source) -> str:
    def along(axes: tuple[Axis, ...]) -> str:
        return " x ".join(f"{axis.name} {axis.size:,}" if len(axes) > 1 else axis.name for axis in axes)

    (n, p), layout = source.shape, source.layout
    samples, features = along(layout.samples), along(layout.features.axes)
    return (
        f"{source.name} ({source.format}): {counted(n, 'sample')}{f' ({samples})' * (samples != 'sample')} by "
        f"{counted(p, 'feature')}{f' ({features})' * (features not in ('feature', ''))}."
    )


def _open(data: object, context: Context) -> Source:
    return open_source(data, context.read, context.resources.memory_bytes)


def _open_like(data: object, context: Context, model: Model) -> Source:
    """Files are read as the model's own data was, unless the options say otherwise or that does not fit them."""
    are_files = all(
        isinstance(item, str | os.PathLike) for item in (data if isinstance(data, list | tuple) else [data])
    )
    if are_files and (saved := _saved_reading(model, context.read)) != context.read:
        with suppress(InputError):
            source = _matched(_open(data, replace(context, read=saved)), model)
            context.say(f"Read with the model's own {named('dataset')}, axes and table options, where none were given.")
            return source
    return _matched(_open(data, context), model)


def _saved_reading(model: Model, given: ReadOptions) -> ReadOptions:
    saved = model.provenance.get("reading")
    chose_axes = given.sample_axes is not None or given.transpose
    kinds = {"dataset": str, "header": bool, "row_labels": bool}
    kinds |= {} if chose_axes else {"sample_axes": list, "transpose": bool}
    usable = {
        name: saved[name]
        for name, kind in kinds.items()
        if isinstance(saved, dict)
        and isinstance(saved.get(name), kind)
        and getattr(given, name) is getattr(ReadOptions, name)
    }
    return replace(given, **usable)


def _matched(source: Source, model: Model) -> Source:
    try:
        return match_columns(source, model.features, model.used)
    except InputError:
        source.close()
        raise


def too_tall(source: Source, budget: Budget) -> bool:
    """Whether the smallest block of rows that can be read would crowd the memory."""
    rows = min(source.storage.row_chunk, source.shape[0])
    return rows > 16 and source.read_bytes(rows, source.shape[1]) > budget.allowance // 2


@contextmanager
def in_row_order(source: Source, executor: Executor, context: Context) -> Iterator[Source]:
    """The source itself, or a temporary copy if it is too tall."""
    if not too_tall(source, budget := executor.budget):
        yield source
        return
    from emstream.sources.staging import restage

    context.say(f"{source.name} is stored so that its rows are dear to read. Copying it once, to a temporary file.")
    room = budget.allowance // 2
    if executor.local:
        copy = restage(source, room)
    else:  # a worker may have less memory than the plan allows
        room = min(room, (budget.cap - budget.baseline) // 2)
        copy = restage(source, room, partial(executor.call, footprint=Footprint(worker=room)))
    with closing(copy):
        yield copy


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
