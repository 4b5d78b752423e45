"""Chosen positions along axes, and labels, coordinates and annotations taken at them."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from emstream.arrays import Array, Vector
from emstream.sources.annotations import Annotation, Metadata
from emstream.sources.layout import Axis, Coordinate, Positions

_SKIPPED_LABELS = 2**12  # a longer gap between wanted labels is not read
_LABELS_AT_ONCE = 2**18


def as_array(positions: Positions) -> Array:
    if isinstance(positions, range):
        return np.arange(positions.start, positions.stop, positions.step)
    return positions


def compact(positions: Array) -> Positions:
    """As a range if they are evenly spaced, since that takes no memory and can be sliced without a copy."""
    step = int(positions[1] - positions[0]) if len(positions) > 1 else 1
    if len(positions) and step and (np.diff(positions) == step).all():
        return range(int(positions[0]), int(positions[-1]) + step, step)
    return positions


def is_whole(positions: Positions, size: int) -> bool:
    return isinstance(positions, range) and positions == range(size)


def span_of(positions: Array) -> slice:
    return slice(int(positions.min()), int(positions.max()) + 1)


def runs_of(positions: Array, gap: int, longest: int | None = None) -> Iterator[slice]:
    """Parts of `positions` to be read together: none skips `gap` positions at once, or spans more than `longest`."""
    breaks = np.flatnonzero(np.abs(np.diff(positions)) > gap) + 1
    for start, stop in zip([0, *breaks.tolist()], [*breaks.tolist(), len(positions)], strict=True):
        if start < stop:
            yield from _halved(positions, slice(start, stop), longest)


def _halved(positions: Array, run: slice, longest: int | None) -> Iterator[slice]:
    if longest is None or np.ptp(positions[run]) < longest:
        yield run
        return
    middle = (run.start + run.stop) // 2
    yield from _halved(positions, slice(run.start, middle), longest)
    yield from _halved(positions, slice(middle, run.stop), longest)


def flat_positions(shape: Sequence[int], positions: Sequence[Positions]) -> Positions:
    """Where the cells at these positions along each axis lie in the array flattened in C order."""
    if len(shape) == 1:
        return positions[0]
    flat = np.zeros((), np.int64)
    for size, along in zip(shape, positions, strict=True):
        flat = flat[..., None] * size + as_array(along)
    return compact(flat.ravel())


@dataclass(frozen=True, eq=False)
class Taken:
    """Cells of a flattened array, read on demand. A stride of zero repeats the values along that axis."""

    values: Vector
    positions: tuple[Positions, ...]  # along each axis of the result
    strides: tuple[int, ...]  # in `values`, for each axis of the result

    @classmethod
    def of(cls, values: Vector, shape: Sequence[int], positions: Sequence[Positions]) -> "Taken":
        return cls(values, tuple(positions), strides_of(shape))

    def __len__(self) -> int:
        return math.prod(map(len, self.positions))

    def __getitem__(self, span: slice, /) -> Array:
        remaining = np.arange(*span.indices(len(self)))
        if not remaining.size:
            return self.values[0:1][:0]
        wanted = np.zeros_like(remaining)
        for along, stride in zip(self.positions[::-1], self.strides[::-1], strict=True):
            remaining, places = np.divmod(remaining, len(along))
            wanted += stride * (along.start + along.step * places if isinstance(along, range) else along[places])
        ascending, order = np.unique(wanted, return_inverse=True)
        parts = []
        for run in runs_of(ascending, _SKIPPED_LABELS, _LABELS_AT_ONCE):
            covered = span_of(ascending[run])
            parts.append(self.values[covered][ascending[run] - covered.start])
        return np.concatenate(parts)[order]


def strides_of(shape: Sequence[int]) -> tuple[int, ...]:
    return tuple(math.prod(shape[place + 1 :]) for place in range(len(shape)))


def axis_at(axis: Axis, positions: Positions) -> Axis:
    if is_whole(positions, axis.size):
        return axis
    if axis.labels is None:
        return replace(axis, size=len(positions))
    if isinstance(axis.labels, np.ndarray):
        return replace(axis, size=len(positions), labels=axis.labels[as_array(positions)])
    return replace(axis, size=len(positions), labels=Taken.of(axis.labels, [axis.size], [positions]))


def coordinate_at(coordinate: Coordinate, positions: Mapping[str, Positions]) -> Coordinate:
    """`positions` are by the names of the axes; the others stay whole."""
    values = coordinate.values
    for place, name in enumerate(coordinate.axes):
        if name in positions:
            values = values.take(as_array(positions[name]), place)
    return replace(coordinate, values=values)


def annotation_at(annotation: Annotation, positions: Mapping[str, Positions]) -> Annotation:
    if not set(annotation.axes) & set(positions):
        return annotation
    along = [positions.get(name, range(size)) for name, size in zip(annotation.axes, annotation.shape, strict=True)]
    return replace(
        annotation, shape=tuple(map(len, along)), values=Taken.of(annotation.values, annotation.shape, along)
    )


def metadata_at(metadata: Metadata, positions: Mapping[str, Positions]) -> Metadata:
    return replace(metadata, annotations=tuple(annotation_at(each, positions) for each in metadata.annotations))


@dataclass(frozen=True, eq=False)
class Followed:
    """A companion's values for the selected samples. `whole` is there in case it proves to be one of the features."""

    values: Vector
    whole: Vector

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, span: slice, /) -> Array:
        return self.values[span]
