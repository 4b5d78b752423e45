"""Which inputs go below each other, and which side by side."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from pathlib import PurePosixPath
from typing import NamedTuple

from emstream.errors import InputError
from emstream.options import ReadOptions, named
from emstream.sources.joined.one_sample import are_maps, as_one_sample, scalar_time
from emstream.sources.joined.side_by_side import SideBySide
from emstream.sources.joined.stacked import JoinedSource
from emstream.sources.layout import Layout
from emstream.sources.matching import disagreement
from emstream.sources.matching.labels import as_axis
from emstream.sources.source import Source
from emstream.sources.times import days, is_time

Select = Callable[[Source], Source]


class Part(NamedTuple):
    source: Source
    location: str | None
    dataset: str | None  # its name, if several were asked for
    glob: int | None  # the number of its pattern, if there are several


def joined(parts: Iterator[Part], options: ReadOptions, select: Select) -> Source:
    """`select` chooses the features of each part before it is compared with the others."""
    several_datasets = not isinstance(options.dataset, str | None) and len(set(options.dataset)) > 1
    if options.join != "features" and not several_datasets:
        return _stacked(parts, options, select)
    groups = _by_variable(list(parts)) if options.join == "features" else _grouped(parts, lambda part: part.dataset)
    sources = [_stacked(iter(group), options, select) for group in groups]
    if len(sources) == 1:
        return sources[0]
    return SideBySide(dict(zip(_variable_names(groups), sources, strict=True)))


def _stacked(parts: Iterator[Part], options: ReadOptions, select: Select) -> Source:
    head = list(itertools.islice(parts, 2))
    chose_axes = options.sample_axes is not None or options.transpose
    if options.join == "files" and chose_axes:
        raise InputError(
            f"{named('join', 'files')} makes each file one sample, so it has no axes of samples to choose. "
            f"Drop {named('sample_axes')} and {named('transpose')}."
        )
    may_be_maps = len(head) > 1 and options.join in (None, "features") and not chose_axes
    found_maps = may_be_maps and are_maps(head[0].source.layout, head[1].source.layout)

    def prepared(part: Part) -> Source:
        is_one_sample = found_maps or options.join == "files"
        return select(as_one_sample(part.source, part.location) if is_one_sample else part.source)

    sources = map(prepared, itertools.chain(head, parts))
    if len(head) == 1:
        return next(sources)
    notice = f"Took each file as one sample, since each is a map of one time. {named('join', 'samples')} does not."
    return JoinedSource(sources, (notice,) if found_maps else (), any_variables=options.join == "samples")


def _grouped(parts: Iterable[Part], key: Callable[[Part], object]) -> list[list[Part]]:
    groups: dict[object, list[Part]] = {}
    for part in parts:
        groups.setdefault(key(part), []).append(part)
    return list(groups.values())


def _by_variable(parts: list[Part]) -> list[list[Part]]:
    """A glob is one variable if there are several. Otherwise, files of one field at different times are."""
    if parts[0].glob is not None:
        return _grouped(parts, lambda part: (part.glob, part.dataset))
    groups: list[list[Part]] = []
    for part in parts:
        with closing(part.source):
            group = next((each for each in groups if _continues(part.source.layout, each)), None)
        if group is None:
            groups.append([part])
        else:
            group.append(part)
    return groups if len(groups) > 1 else [[part] for part in parts]


def _continues(layout: Layout, group: list[Part]) -> bool:
    with closing(group[-1].source) as last:
        start, earlier = _first_day(layout), _first_day(last.layout)
        if start is None or earlier is None or start == earlier or layout.name != last.layout.name:
            return False
        return not disagreement(layout.features, last.layout.features)


def _first_day(layout: Layout) -> float | None:
    time = scalar_time(layout)
    axis = layout.samples[0] if time is None else as_axis(time)
    return float(days(axis, slice(0, 1))[0]) if is_time(axis) else None


def _variable_names(groups: list[list[Part]]) -> list[str]:
    """Their own names if those tell them apart, else their files', else their numbers."""
    firsts = [group[0] for group in groups]
    own = []
    for part in firsts:
        with closing(part.source):
            own.append(part.source.layout.name or part.dataset)
    asked = [part.dataset for part in firsts]
    stems = [part.location and PurePosixPath(part.location).stem for part in firsts]
    for names in (own, asked, stems):
        if all(names) and len(set(names)) == len(names):
            return [str(name) for name in names]
    return [f"{name or 'variable'}_{number}" for number, name in enumerate(own, 1)]
