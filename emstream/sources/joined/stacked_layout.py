"""Whether sources can be joined along their samples, and the layout that they then have."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from emstream.errors import InputError
from emstream.options import named
from emstream.sources.annotations import Annotation, Metadata
from emstream.sources.joined.parts import JoinedVector, Parts
from emstream.sources.layout import Axis, Coordinate, Features, Layout
from emstream.sources.matching import Mismatch, axis_difference, other_variable, rearranged, same_features
from emstream.sources.matching.labels import as_axis
from emstream.sources.positions import Taken
from emstream.sources.source import Source
from emstream.sources.times import days, in_common_units, is_time

_COMPARED_LABELS = 1024


@dataclass(frozen=True)
class _Part:
    """What is noted of a source while it is open."""

    name: str
    variable: str | None
    leading: Axis  # its first sample axis
    coordinates: dict[str, Annotation]  # along that axis, and its scalars, each repeated along it
    n_samples: int
    period: tuple[float, float] | None  # its first and last day, if its samples are times


class LayoutJoiner:
    """Takes the parts in turn, refusing any whose features are not the first's."""

    def __init__(self, parts: Parts, any_variables: bool) -> None:
        self._any_variables = any_variables
        self.notices: dict[str, str] = {}  # one for each topic
        self._open_parts = parts
        self._parts: list[_Part] = []
        self._stacks = True  # the parts differ in nothing but their first sample axis
        self._varying: set[str] = set()  # the scalar coordinates that are not the same in every part

    def add(self, source: Source) -> Source:
        """The source, with its columns in the first one's order."""
        layout = source.layout
        features = _loaded(layout.features)
        part = self._noted(source)
        if not self._parts:
            self._first, self._features = layout, features
            self._parts.append(part)
            return source
        try:
            match = same_features(features, self._features)
        except Mismatch as mismatch:
            raise self._refusal(part, str(mismatch)) from None
        self._remark(part, features)
        self._stacks = self._stacks and self._same_other_axes(layout)
        self._varying |= _differing_scalars(layout.scalars, self._first.scalars)
        self._parts.append(part)
        return rearranged(source, match, self._features)

    def layout(self) -> Layout:
        self._refuse_other_variables_at_the_same_times()
        first = self._first
        scalars = tuple(each for each in first.scalars if each.name not in self._varying)
        first = replace(first, scalars=scalars, sample_origin=None)
        if not self._stacks:
            name = "sample" + "_" * sum(axis.name.startswith("sample") for axis in first.features.axes)
            samples = Axis(name, sum(part.n_samples for part in self._parts))
            return replace(first, axes=(samples, *first.features.axes), sample_axes=(0,), sample_coordinates=())
        leading = [part.leading for part in self._parts]
        joined = end_to_end(leading)
        if joined.labels is None and any(axis.labels is not None for axis in leading):
            self.notices["labels"] = "Dropped the sample labels: some inputs have none, or count in other units."
        place = first.sample_axes[0]
        axes = (*first.axes[:place], joined, *first.axes[place + 1 :])
        return replace(first, axes=axes, sample_coordinates=tuple(self._sample_coordinates(joined)))

    def _noted(self, source: Source) -> _Part:
        layout, index = source.layout, len(self._parts)
        leading = layout.samples[0]
        if leading.labels is not None:
            leading = replace(leading, labels=self._open_parts.vector(index, leading.labels))
        coordinates = {each.name: _along(leading, each) for each in layout.scalars}
        for each in layout.sample_coordinates:
            if each.axes[0] == leading.name:
                coordinates[each.name] = replace(each, values=self._open_parts.vector(index, each.values))
        return _Part(source.name, layout.name, leading, coordinates, layout.n_samples, _period(layout.samples[0]))

    def _sample_coordinates(self, leading: Axis) -> Iterator[Annotation]:
        yield from (each for each in self._first.sample_coordinates if leading.name not in each.axes)
        constant = {each.name for each in self._first.scalars} - self._varying
        for name in self._parts[0].coordinates:
            found = [part.coordinates[name] for part in self._parts if name in part.coordinates]
            if name not in constant and len(found) == len(self._parts) and (joined := _joined_annotation(found)):
                yield joined

    def _refusal(self, part: _Part, problem: str) -> InputError:
        first = self._parts[0]
        remedy = f"Leave it out or make it match; {named('dataset')} and {named('sample_axes')} choose how it is read."
        if part.variable != first.variable or _same_labels(part.leading, first.leading):
            remedy += f" To put variables of the same samples side by side, give {named('join', 'features')}."
        return InputError(f"{part.name} cannot be joined to {first.name}: {problem}. {remedy}")

    def _remark(self, part: _Part, features: Features) -> None:
        first = self._parts[0]
        if (features.names is None) != (self._features.names is None):
            notice = f"Only one of {first.name} and {part.name} names its columns; they are joined by position."
            self.notices.setdefault("names", notice)
        if difference := other_variable(features, self._features):
            notice = (
                f"Put {part.name} below {first.name}, although {difference}. "
                f"{named('join', 'features')} puts variables side by side."
            )
            self.notices.setdefault("variables", notice)
        before = self._parts[-1]
        if part.period and before.period and part.period[0] <= before.period[1] and before.period[0] <= part.period[1]:
            notice = f"The times of {before.name} and {part.name} overlap. The samples of both count."
            self.notices.setdefault("times", notice)
        if len(self._parts) == 1 and _same_places(part.leading, first.leading):
            self.notices["places"] = (
                f"The samples lie along {part.leading.name!r}, which has the same values in {first.name} "
                f"and {part.name}. If each file is one sample, give {named('join', 'files')}."
            )

    def _refuse_other_variables_at_the_same_times(self) -> None:
        timed = [part for part in self._parts if part.variable is not None and is_time(part.leading)]
        if self._any_variables or len({part.variable for part in timed}) < 2:
            return
        first_at: dict[float, _Part] = {}
        for part in timed:
            for day in days(part.leading).round(6).tolist():
                earlier = first_at.setdefault(day, part)
                if earlier.variable != part.variable:
                    raise InputError(
                        f"{part.name} and {earlier.name} hold different variables at the same times. "
                        f"Put them side by side with {named('join', 'features')}, "
                        f"or one below the other with {named('join', 'samples')}."
                    )

    def _same_other_axes(self, layout: Layout) -> bool:
        ours, theirs = layout.samples[1:], self._first.samples[1:]
        same_sizes = [axis.size for axis in ours] == [axis.size for axis in theirs]
        return same_sizes and not any(map(axis_difference, ours, theirs))


def end_to_end(axes: Sequence[Axis]) -> Axis:
    """One axis, which has labels if all have some that can be put in the same units."""
    size = sum(axis.size for axis in axes)
    common = in_common_units(axes)
    if common is None:
        return replace(axes[0], size=size, labels=None)
    labels = JoinedVector([axis.labels for axis in common if axis.labels is not None])
    return replace(axes[0], size=size, labels=labels, attrs=common[0].attrs)


def joined_annotations(parts: Parts, metadata: list[Metadata], layout: Layout) -> tuple[Annotation, ...]:
    """Those along the samples end to end, if every part has them, and the first part's others."""
    own_layouts = [source.layout for source in parts.sources]
    leading = own_layouts[0].samples[0].name
    joined = []
    for annotation in metadata[0].annotations:
        if leading not in annotation.axes:
            joined.append(annotation)
            continue
        found = []
        for index, (each, own) in enumerate(zip(metadata, own_layouts, strict=True)):
            key = (annotation.name, annotation.role, own.samples[0].name)
            for other in each.annotations:
                if (other.name, other.role, *other.axes[:1]) == key:
                    with parts.using(index):
                        values = parts.vector(index, other.values)
                    found.append(replace(other, values=values, attrs=_with_inherited_units(other, own)))
        is_complete = len(found) == len(metadata) and layout.samples[0].name == leading
        if is_complete and (whole := _joined_annotation(found, _described(annotation, layout))):
            joined.append(whole)
    return tuple(joined)


def _described(annotation: Annotation, layout: Layout) -> Axis | None:
    """The axis or coordinate whose bounds these are."""
    coordinates = (Axis(each.name, len(each.values), each.values, each.attrs) for each in layout.sample_coordinates)
    return next((axis for axis in (*layout.samples, *coordinates) if axis.name == annotation.describes), None)


def _with_inherited_units(annotation: Annotation, layout: Layout) -> dict[str, object]:
    described = _described(annotation, layout)
    inherited = {} if described is None else described.attrs
    return {**{key: inherited[key] for key in ("units", "calendar") if key in inherited}, **annotation.attrs}


def _joined_annotation(parts: list[Annotation], in_units_of: Axis | None = None) -> Annotation | None:
    if len({part.shape[1:] for part in parts}) > 1:
        return None
    axes = [Axis(part.name, len(part.values), part.values, part.attrs) for part in parts]
    if in_units_of is not None and (common := in_common_units([in_units_of, *axes])):
        axes = [replace(axis, attrs={**parts[0].attrs, **_units(axis)}) for axis in common[1:]]
    joined = end_to_end(axes)
    if joined.labels is None:
        return None
    categories = None
    if len(known := [part.categories for part in parts if part.categories is not None]) == len(parts):
        categories = np.array(list(dict.fromkeys(name for names in known for name in np.ravel(names).tolist())))
    shape = (joined.size // math.prod(parts[0].shape[1:]), *parts[0].shape[1:])
    return replace(parts[0], shape=shape, values=joined.labels, attrs=joined.attrs, categories=categories)


def _units(axis: Axis) -> dict[str, object]:
    return {key: axis.attrs[key] for key in ("units", "calendar") if key in axis.attrs}


def _period(axis: Axis) -> tuple[float, float] | None:
    if not is_time(axis):
        return None
    first, last = (float(days(axis, slice(end, end + 1))[0]) for end in (0, axis.size - 1))
    return min(first, last), max(first, last)


def _along(leading: Axis, scalar: Coordinate) -> Annotation:
    repeated = Taken(scalar.values.reshape(1), (range(leading.size),), (0,))
    return Annotation(scalar.name, (leading.name,), (leading.size,), repeated, scalar.attrs)


def _differing_scalars(found: Sequence[Coordinate], expected: Sequence[Coordinate]) -> set[str]:
    by_name = {each.name: as_axis(each) for each in found}
    return {each.name for each in expected if each.name not in by_name or _differ(by_name[each.name], as_axis(each))}


def _differ(point: Axis, other: Axis) -> bool:
    """Exactly: the times of two files may be seconds apart."""
    common = in_common_units([point, other])
    return common is None or not _same_labels(*common)


def _loaded(features: Features) -> Features:
    axes = (axis if axis.labels is None else replace(axis, labels=axis.labels[:]) for axis in features.axes)
    return replace(features, axes=tuple(axes))


def _same_labels(axis: Axis, other: Axis) -> bool:
    if axis.labels is None or other.labels is None or axis.size != other.size:
        return False
    head = slice(0, min(axis.size, _COMPARED_LABELS))
    return bool(axis.labels[head].tolist() == other.labels[head].tolist())


def _same_places(axis: Axis, other: Axis) -> bool:
    """Whether both have the same coordinates, and not times, which the runs of an ensemble share."""
    units = str(axis.attrs.get("units", ""))
    return bool(units) and " since " not in units and _same_labels(axis, other)
