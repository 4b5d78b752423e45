"""Preparation: the steps that change each block of cells as it is read. `emstream.preparation` has the steps.

A model keeps its steps, repeats them on any data that it is applied to, and undoes them on what it fills in.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Protocol, Self

import numpy as np

from emstream.arrays import Array, Matrix, Scratch, Vector, is_sparse
from emstream.engine.memory import Footprint
from emstream.options import FitOptions, ReadOptions
from emstream.sources.layout import Features
from emstream.sources.source import Source

_OF_STORED_VALUES = ("units", "standard_name", "valid_range", "valid_min", "valid_max", "actual_range")


@dataclass(frozen=True, eq=False)
class Place:
    """Where some cells lie in the source."""

    rows: Array  # their numbers, ascending
    whole: Matrix  # those rows as they were read, with the columns that a mask leaves out
    source: Source
    columns: Array  # their numbers
    used: Array | None = None  # which of those columns matter, if not all
    weights: Array | None = None

    def describe(self, row: int, column: int) -> str:
        feature = self.source.layout.features.describe(int(self.columns[column]))
        return f"row {self.rows[row]}, column {feature} (counting from 0)"


class Survey(Protocol):
    """A kernel that gathers the mergeable sums that a step learns from. Equal ones share their sums."""

    def __call__(self, tile: Any, scratch: Scratch) -> Any: ...

    def footprint(self, rows: int, row_bytes: int, shape: tuple[int, int], gaps: bool) -> Footprint:
        """For tiles of so many rows, of a matrix of this shape that may have gaps or is complete."""


@dataclass(frozen=True, eq=False)
class Step:
    """One step. Each method has a default that does nothing, so a step defines only what is its own."""

    option: ClassVar[str]  # that asks for it; also its key in a model file
    arrays: ClassVar[Mapping[str, tuple[str, ...]]] = {}  # the dimensions of its array fields; "feature" comes last
    maps_cells: ClassVar[bool] = True  # if not, it only chooses or scales features, and is not kept as a step
    marks_gaps: ClassVar[bool] = False  # then it sees the cells in their stored type, before any column is left out
    fills_gaps: ClassVar[bool] = False
    needs_whole_rows: ClassVar[bool] = False
    needs_samples: ClassVar[bool] = False  # whether it must know which sample each row is
    densifies: ClassVar[bool] = False
    needs_double: ClassVar[bool] = False  # whether it computes in float64 even for large float32 data
    description: ClassVar[str] = ""  # completes "the values are after its ...", if it moves them to other values
    changes_units: ClassVar[bool] = False
    put_back: ClassVar[bool] = True  # whether `reconstruct` undoes it, as `impute` always does

    @classmethod
    def asked_for(cls, options: FitOptions, source: Source) -> Self | None:
        """The step, if the options call for it."""
        setting = getattr(options, cls.option)
        return None if setting is None or setting is False else cls.from_setting(setting, {})

    def bound(self, source: Source, read: ReadOptions) -> Self:
        """The step with whatever it needs to know of this source's samples."""
        return self

    def unbound(self) -> Self:
        """The step without that, as a model keeps it."""
        return self

    @property
    def vectors(self) -> tuple[Vector, ...]:
        """What it has read of the samples, for digests."""
        return ()

    def survey(self) -> Survey | None:
        """What it must still learn."""
        return None

    def learnt(self, sums: Any, so_far: "Preparation", data: "Lesson") -> "Preparation":
        """`so_far` with this step's part added, given the survey's sums."""
        return so_far.then(self)

    def foreseen(self, so_far: "Preparation", p: int) -> "Preparation":
        """Like `learnt`, with ones for what is not yet known of each feature. The result serves only for planning."""
        ones: dict[str, Any] = {name: np.ones(p) for name, axes in self.arrays.items() if axes == ("feature",)}
        return so_far.then(replace(self, **ones)) if self.maps_cells else so_far.keeping(np.ones(p, bool))

    def held_bytes(self, p: int) -> int:
        """Of the arrays that it learns, if they are more than a few numbers for each of p features."""
        return 0

    def on(self, columns: Array) -> Self:
        """The step for tiles of these columns only."""
        changes: dict[str, Any] = {
            name: values[..., columns]
            for name, dimensions in self.arrays.items()
            if dimensions[-1] == "feature" and (values := getattr(self, name)) is not None
        }
        return replace(self, **changes)

    def apply(self, values: Matrix, place: Place) -> Matrix:
        """The prepared cells. `values` are floats, and may be changed in place."""
        return values

    def undo(self, values: Array, place: Place) -> tuple[Array, Array | float]:
        """Dense values as they were before this step, and the slope of that change."""
        return values, 1.0

    @property
    def setting(self) -> Any:
        """What a model file stores besides the arrays, as a JSON value."""
        return True

    @classmethod
    def from_setting(cls, setting: Any, arrays: Mapping[str, Array]) -> Self:
        """The inverse of `setting`. A file is untrusted: a fault raises ValueError or TypeError."""
        return cls(**arrays)


@dataclass(frozen=True, eq=False)
class Lesson:
    """What a step knows of the data that it learns from, besides its sums."""

    features: Features
    columns: Array  # of the source, which the sums cover
    feature_weight: Array | None  # of all the source's columns
    options: FitOptions

    def widened(self, values: Array, fill: float) -> Array:
        """From the columns of the sums to all, along the last axis."""
        wide = np.full((*values.shape[:-1], self.features.size), fill, values.dtype)
        wide[..., self.columns] = values
        return wide


@dataclass(frozen=True, eq=False)
class Preparation:
    """Steps in order, and the features that they keep."""

    steps: tuple[Step, ...] = ()
    feature_mask: Array | None = None  # (p,) bool: True for the features to keep
    scale: Array | None = None  # (p,) what centred features are divided by, if a step has fixed that
    notices: tuple[str, ...] = ()  # of the learning

    def then(self, step: Step) -> "Preparation":
        return replace(self, steps=(*self.steps, step))

    def keeping(self, mask: Array) -> "Preparation":
        return replace(self, feature_mask=mask if self.feature_mask is None else mask & self.feature_mask)

    def scaled_by(self, scale: Array) -> "Preparation":
        return replace(self, scale=scale if self.scale is None else scale * self.scale)

    def saying(self, notice: str) -> "Preparation":
        return replace(self, notices=(*self.notices, notice))

    def bound(self, source: Source, read: ReadOptions) -> "Preparation":
        return replace(self, steps=tuple(step.bound(source, read) for step in self.steps))

    def unbound(self) -> "Preparation":
        return replace(self, steps=tuple(step.unbound() for step in self.steps), notices=())

    def without_filling(self) -> "Preparation":
        """For those who want to see the gaps."""
        return replace(self, steps=tuple(step for step in self.steps if not step.fills_gaps))

    def held_bytes(self, p: int) -> int:
        """What the steps learn of p features, with a working copy, and another of the features that are kept."""
        copies = 2 if self.feature_mask is None else 3
        return copies * sum(step.held_bytes(p) for step in self.steps)

    def setting(self, option: str) -> Any:
        """That of the step which this option asks for, or None."""
        return next((step.setting for step in self.steps if step.option == option), None)

    @property
    def needs_whole_rows(self) -> bool:
        return any(step.needs_whole_rows for step in self.steps)

    @property
    def needs_samples(self) -> bool:
        return any(step.needs_samples for step in self.steps)

    @property
    def densifies(self) -> bool:
        return any(step.densifies for step in self.steps)

    @property
    def put_back(self) -> tuple[Step, ...]:
        """The last steps, as far back as `reconstruct` undoes them."""
        stays = [place for place, step in enumerate(self.steps) if not step.put_back]
        return self.steps[max(stays, default=-1) + 1 :]

    def attributes_of(self, attrs: Mapping[str, Any], undone: tuple[Step, ...] = ()) -> dict[str, Any]:
        """Those of the input's attributes that still describe its values, prepared and with these steps undone."""
        if not any(step.changes_units for step in self.steps if step not in undone):
            return dict(attrs)
        return {name: value for name, value in attrs.items() if name not in (*_OF_STORED_VALUES, "long_name")}


def float_copy(values: Matrix, dtype: np.dtype[Any], scratch: Scratch, slot: str) -> Matrix:
    """A copy that steps may change. A sparse one shares the indices."""
    cells = scratch.take(slot, cells_of(values).shape, dtype)
    cells[...] = cells_of(values)
    return type(values)((cells, values.indices, values.indptr), values.shape) if is_sparse(values) else cells


def cells_of(values: Matrix) -> Array:
    """A dense matrix itself, or the stored values of a sparse one."""
    cells: Array = values.data if is_sparse(values) else values
    return cells


def by_row(factors: Array, values: Matrix) -> Array:
    """One number for each row, shaped for `cells_of(values)`."""
    return np.repeat(factors, np.diff(values.indptr)) if is_sparse(values) else factors[:, None]


def by_column(factors: Array, values: Matrix) -> Array:
    """One number for each column, shaped for `cells_of(values)`."""
    return factors[values.indices] if is_sparse(values) else factors
