"""Later data, read as a model's own data was and matched with its features."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import replace
from enum import IntEnum
from typing import Any, NamedTuple

from emstream.errors import InputError
from emstream.models.model import Model
from emstream.options import OPTIONS, ReadOptions, named
from emstream.sources.joined.one_sample import scalar_time
from emstream.sources.layout import Layout
from emstream.sources.matching import match_columns, other_variable
from emstream.sources.opening import open_source
from emstream.sources.selecting.selector import NothingSelected
from emstream.sources.source import Source
from emstream.sources.times import is_time
from emstream.text import listed
from emstream.workflows.shared.context import Context

_OF_CELLS = ("conventions", "valid_range")
_OF_ARRAYS = ("dataset", "feature_types", "join")
_OF_TABLES = ("header", "row_labels")
_OF_AXES = ("sample_axes", "transpose")


class _Way(NamedTuple):
    """One way to read the data."""

    options: ReadOptions
    selections: Mapping[str, Any] | None = None


class _Progress(IntEnum):
    """How far a way came before it failed."""

    NOT_OPENED = 0
    OTHER_WIDTH = 1
    NOT_SELECTED = 2
    SAME_WIDTH = 3


def open_like(data: object, context: Context, model: Model) -> Source:
    """The data with the model's columns, read in the first way that gives them."""
    ways = list(_ways(data, context.read, model))
    failures: list[tuple[_Progress, InputError]] = []
    for way in ways:  # which may grow
        try:
            source = open_source(data, way.options, context.resources.memory_bytes, way.selections)
        except InputError as error:
            failures.append(
                (_Progress.NOT_SELECTED if isinstance(error, NothingSelected) else _Progress.NOT_OPENED, error)
            )
            continue
        try:
            matched = match_columns(source, model.features, model.used)
        except InputError as error:
            same_width = source.shape[1] == model.n_features
            failures.append((_Progress.SAME_WIDTH if same_width else _Progress.OTHER_WIDTH, error))
            if _are_files(data) and (options := _with_times_as_samples(source.layout, way.options)):
                ways.append(way._replace(options=options))
            source.close()
            continue
        _say_how(data, source, way, context, model)
        return matched
    # The way that came furthest says best what is wrong; among equals, the last and plainest.
    raise max(reversed(failures), key=lambda failure: failure[0])[1]


def _ways(data: object, given: ReadOptions, model: Model) -> Iterator[_Way]:
    saved = model.reading
    selections = {name: saved[name] for name in ("sel", "isel") if saved.get(name)} or None
    if not _are_files(data):  # an object has its arrangement, and may have been selected already
        decoded = _repeating(saved, (*_OF_CELLS, "feature_types"), given)
        for options in (decoded,) if decoded is given else (decoded, given):
            yield _Way(options)
            if selections:
                yield _Way(options, selections)
        return
    plain = _repeating(saved, _OF_CELLS, given)
    chose_axes = given.sample_axes is not None or given.transpose
    arranged = _repeating(saved, _OF_TABLES if chose_axes else _OF_TABLES + _OF_AXES, plain)
    choices = [_repeating(saved, _OF_ARRAYS, arranged)]
    if model.features.variables and given.dataset is None:
        choices.append(replace(arranged, dataset=[variable.name for variable in model.features.variables]))
    choices += [arranged, plain] if selections else [plain]
    distinct = [
        options for place, options in enumerate(choices) if not any(options is each for each in choices[:place])
    ]
    if selections:
        yield from (_Way(options, selections) for options in distinct)
    yield from map(_Way, distinct)


def _are_files(data: object) -> bool:
    items = data if isinstance(data, list | tuple) else [data]
    return all(isinstance(item, str | os.PathLike) for item in items)


def _repeating(saved: Mapping[str, Any], names: tuple[str, ...], given: ReadOptions) -> ReadOptions:
    """`given` itself if the fit set none of these options that it leaves alone. A model file is untrusted."""
    usable = {
        name: saved[name]
        for name in names
        if saved.get(name) not in (None, OPTIONS[name].default)
        and OPTIONS[name].value.accepts(saved[name])
        and getattr(given, name) == OPTIONS[name].default
    }
    return replace(given, **usable) if usable else given


def _with_times_as_samples(layout: Layout, options: ReadOptions) -> ReadOptions | None:
    """For a file of one map, or one whose times are not its first axis."""
    if options.join is not None or options.sample_axes is not None or options.transpose:
        return None
    if scalar_time(layout) is not None:
        return replace(options, join="files")
    times = [axis.name for axis in layout.features.axes if is_time(axis)]
    return replace(options, sample_axes=times) if len(times) == 1 else None


def _say_how(data: object, source: Source, way: _Way, context: Context, model: Model) -> None:
    names = (name for name in ("valid_range", *_OF_ARRAYS, *_OF_TABLES, *_OF_AXES) if name in model.reading)
    repeated = [name for name in names if getattr(way.options, name) is not getattr(context.read, name)]
    if repeated:
        context.say(f"Read with the model's own {listed(map(named, repeated))}.")
    if way.selections and (source.layout.feature_origin is not None or source.layout.variables):
        context.say("Selected the same features as the model's fit did.")
    if _are_files(data) and (difference := other_variable(source.layout.features, model.features)):
        context.say(f"{source.name} has the model's features, but {difference}.")
    elif _are_files(data) and way.options.dataset is None and isinstance(chosen := model.reading.get("dataset"), str):
        context.say(f"Read {source.name}, whereas the model was fitted to {chosen!r}.")
