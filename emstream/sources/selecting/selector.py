"""Selections applied to sources: those of features to each file, and those of samples to the files joined."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from emstream.arrays import Array
from emstream.errors import InputError
from emstream.options import ReadOptions, named
from emstream.options.selections import recorded
from emstream.sources.joined.side_by_side import SideBySide
from emstream.sources.layout import Axis, Layout, Positions
from emstream.sources.matching.comparison import describes_samples
from emstream.sources.matching.labels import as_axis
from emstream.sources.positions import as_array, compact, is_whole
from emstream.sources.roles import counterpart, role_by_name
from emstream.sources.selecting import specs
from emstream.sources.selecting.by_label import by_label, labels_of
from emstream.sources.selecting.calendar import COMPONENTS, Calendar, by_component
from emstream.sources.selecting.selected import SelectedSource, Selection
from emstream.sources.selecting.specs import BadSpec
from emstream.sources.source import Source
from emstream.sources.times import is_time
from emstream.text import counted, listed, printable


class NothingSelected(InputError):
    """A selection cannot be made along an axis that the data has."""


@dataclass(eq=False)
class _Request:
    option: str  # "sel" or "isel"
    key: str
    spec: Any
    repeated: bool  # from a model's fit: it applies only to features, and only where their axis is found
    found: bool = False
    sample_axis: str | None = None  # the name of the one that `key` gives by number, which may change on the way

    def __str__(self) -> str:
        return f"{named(self.option)} {printable(self.key)}={printable(specs.written(self.spec))}"


class _Target(NamedTuple):
    """What a request's key names."""

    over: tuple[int, ...]  # the layout's axes that it lies along: none for a scalar, two for a curvilinear coordinate
    labels: Axis  # flattened
    is_axis: bool
    component: str | None = None  # of a date


@dataclass
class _Choices:
    """What the requests keep of one source."""

    positions: list[Positions]
    dropped: set[int] = field(default_factory=set)
    inside: Array | None = None  # broadcasts to all axes: the cells of a curvilinear region

    def keep(self, axis: int, size: int, positions: Positions) -> None:
        earlier = self.positions[axis]
        if not is_whole(earlier, size):
            positions = as_array(earlier)[np.isin(as_array(earlier), as_array(positions))]
        self.positions[axis] = positions if isinstance(positions, range) else compact(positions)


class Selector:
    def __init__(self, options: ReadOptions, repeated: Mapping[str, Any] | None = None) -> None:
        """`repeated` holds the `sel` and `isel` of a model's fit. The options' own win for the same axis."""
        given = {"isel": recorded(options.isel or {}), "sel": recorded(options.sel or {})}
        self._requests = [_Request(option, *item, False) for option, table in given.items() for item in table.items()]
        taken = {request.key for request in self._requests}
        for option in given:
            table = (repeated or {}).get(option)
            items = table.items() if isinstance(table, Mapping) else ()
            self._requests += [_Request(option, key, spec, True) for key, spec in items if key not in taken]
        self._may_choose_samples = options.sample_axes is None and not options.transpose
        self._stored_axes: tuple[Axis, ...] = ()

    @property
    def is_active(self) -> bool:
        return bool(self._requests)

    def of_features(self, source: Source) -> Source:
        if not self._requests:
            return source
        if isinstance(source, SideBySide):
            return source.with_parts(map(self.of_features, source.parts))
        self._stored_axes = self._stored_axes or source.layout.axes
        source = self._of_one_member(source)
        targets = []
        for request in self._requests:
            target = _find(request, source)
            if target is not None and not _is_of_samples(target, source.layout):
                targets.append((request, target))
            elif target is not None and target.is_axis and request.option == "isel":
                request.sample_axis = target.labels.name
        return _selected(source, targets)

    def of_samples(self, source: Source) -> Source:
        requests = [request for request in self._requests if not request.repeated]
        if not requests:
            return source
        if isinstance(source, SideBySide):
            return source.with_parts(map(self.of_samples, source.parts))
        requests = [each for each in requests if each.option == "sel" or each.sample_axis is not None]
        targets = [(request, _find(request, source, request.sample_axis)) for request in requests]
        return _selected(source, [(r, t) for r, t in targets if t is not None and _is_of_samples(t, source.layout)])

    def require_all_found(self, source: Source) -> None:
        for request in self._requests:
            if not (request.found or request.repeated):
                axes = (f"{place} ({printable(axis.name)})" for place, axis in enumerate(self._stored_axes))
                raise InputError(
                    f"{request} names no axis or coordinate of {source.name}, whose axes are {listed(axes)}. "
                    f"Use one of those{_hint(request)}."
                )

    def _of_one_member(self, source: Source) -> Source:
        """With one member of (member, time, ...) chosen, the samples are the times, as they are of such a file."""
        layout = source.layout
        times = [axis for axis in layout.feature_axes if is_time(layout.axes[axis])]
        is_free = self._may_choose_samples and len(layout.samples) == 1 and not is_time(layout.samples[0])
        if not (is_free and times and len(layout.axes) > 2 and source.grid_in_own_order() is not None):
            return source
        for request in self._requests:
            target = _find(request, source)
            if target and target.is_axis and target.over == layout.sample_axes and specs.is_single(request.spec):
                whole = tuple(range(size) for size in layout.shape)
                return SelectedSource(source, Selection(whole, (times[0],)))
        return source


def _hint(request: _Request) -> str:
    return f"; after a date's axis may come .{', .'.join(COMPONENTS)}" if "." in request.key else ""


def _is_of_samples(target: _Target, layout: Layout) -> bool:
    return bool(set(target.over) & set(layout.sample_axes)) if target.over else describes_samples(target.labels)


def _find(request: _Request, source: Source, name: str | None = None) -> _Target | None:
    layout, key = source.layout, name or request.key
    axes = [_Target((place,), axis, is_axis=True) for place, axis in enumerate(layout.axes)]
    if re.fullmatch(r"-?\d+", key) and key not in [axis.name for axis in layout.axes]:
        return axes[int(key)] if -len(axes) <= int(key) < len(axes) else None
    if request.option == "isel":
        return _named(key, axes)
    # A coordinate comes before an axis without labels: `lat` may be both a bare axis and the place of each cell.
    candidates = [each for each in axes if each.labels.labels is not None]
    candidates += [*_coordinates(layout), *(each for each in axes if each.labels.labels is None)]
    if target := _named(key, candidates):
        return target
    stem, _, component = key.rpartition(".")
    if component in COMPONENTS and (target := _named(stem, candidates)):
        return target._replace(component=component)
    return _named(key, list(_table_columns(source)))


def _named(key: str, candidates: Sequence[_Target]) -> _Target | None:
    labels = [each.labels for each in candidates]
    place = counterpart(key, role_by_name(key), labels)
    if place is None and role_by_name(key) == "time":
        place = next((place for place, axis in enumerate(labels) if axis.size > 1 and is_time(axis)), None)
    return None if place is None else candidates[place]


def _coordinates(layout: Layout) -> Iterator[_Target]:
    names = [axis.name for axis in layout.axes]
    for coordinate in (*layout.coordinates, *layout.scalars):
        yield _Target(tuple(map(names.index, coordinate.axes)), as_axis(coordinate), is_axis=False)
    for each in layout.sample_coordinates:
        yield _Target(
            tuple(map(names.index, each.axes)), Axis(each.name, len(each.values), each.values, each.attrs), False
        )


def _table_columns(source: Source) -> Iterator[_Target]:
    names = [axis.name for axis in source.layout.axes]
    for each in source.metadata().annotations:
        if each.role == "column" and len(each.axes) == 1 and each.axes[0] in names:
            yield _Target(
                (names.index(each.axes[0]),), Axis(each.name, len(each.values), each.values, each.attrs), False
            )


def _selected(source: Source, targets: list[tuple[_Request, _Target]]) -> Source:
    layout = source.layout
    choices = _Choices([range(size) for size in layout.shape])
    for request, target in targets:
        request.found = True
        try:
            _choose(request, target, source, choices)
        except BadSpec as problem:
            raise NothingSelected(f"In {source.name}, {request} {problem}.") from None
    if not all(map(len, choices.positions)):
        raise InputError(f"Together, {listed(request for request, _ in targets)} keep nothing of {source.name}.")
    for group in (layout.sample_axes, layout.feature_axes):
        if group and choices.dropped.issuperset(group):
            choices.dropped.remove(group[-1])
    outside = None
    if choices.inside is not None:
        outside = _outside(choices, layout)
    if not choices.dropped and outside is None and all(map(is_whole, choices.positions, layout.shape)):
        return source
    selection = Selection(tuple(choices.positions), layout.sample_axes, frozenset(choices.dropped), outside)
    return SelectedSource(source, selection)


def _choose(request: _Request, target: _Target, source: Source, choices: _Choices) -> None:
    layout = source.layout
    positions = _positions(request, target)
    if len(target.over) == 1:
        (axis,) = target.over
        choices.keep(axis, target.labels.size, positions)
        is_index = target.is_axis and not target.component and specs.is_single(request.spec, is_time(target.labels))
        if is_index and len(positions) == 1:
            choices.dropped.add(axis)
    elif target.over:
        if set(target.over) & set(layout.sample_axes) or source.storage.sparse:
            raise BadSpec(f"names a coordinate along several axes of samples; select along those with {named('isel')}")
        inside = np.zeros(target.labels.size, bool)
        inside[as_array(positions)] = True
        inside = inside.reshape([layout.shape[axis] for axis in target.over]).transpose(np.argsort(target.over))
        inside = np.expand_dims(inside, [axis for axis in range(len(layout.axes)) if axis not in target.over])
        choices.inside = inside if choices.inside is None else choices.inside & inside
        for axis in target.over:
            others = tuple(other for other in range(inside.ndim) if other != axis)
            choices.keep(axis, layout.shape[axis], np.flatnonzero(choices.inside.any(axis=others)))


def _positions(request: _Request, target: _Target) -> Positions:
    axis = target.labels
    positions: Positions
    if request.option == "isel":
        positions = specs.by_position(request.spec, axis.size)
        if not len(positions):
            raise BadSpec(f"selects nothing: the axis has {counted(axis.size, 'position')}, 0 to {axis.size - 1:,}")
        return positions
    if axis.labels is None:
        raise BadSpec(f"names an axis without coordinates. Select by position, with {named('isel')}")
    if target.component and not is_time(axis):
        raise BadSpec(f"needs dates, but {axis.name!r} has none that can be read")
    if target.component:
        positions = by_component(axis, target.component, request.spec)
        if not len(positions):
            raise BadSpec(f"selects nothing: the axis {Calendar(axis).extent()}")
        return positions
    labels = labels_of(axis)
    positions = by_label(labels, request.spec)
    if not len(positions):
        raise BadSpec(f"selects nothing: the axis {labels.extent()}")
    return positions


def _outside(choices: _Choices, layout: Layout) -> Array | None:
    assert choices.inside is not None
    inside = choices.inside.reshape([choices.inside.shape[axis] for axis in layout.feature_axes])
    kept = np.ix_(*(as_array(choices.positions[axis]) for axis in layout.feature_axes))
    outside = ~np.broadcast_to(inside, layout.features.shape)[kept].ravel()
    return outside if outside.any() else None
