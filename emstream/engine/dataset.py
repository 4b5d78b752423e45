"""A source with everything that goes with its rows: preparation, weights and class labels."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from emstream.arrays import Array, Matrix, Scratch, Vector, is_sparse
from emstream.engine.cache import SlabCache
from emstream.engine.preparation import Place, Preparation, Step, float_copy
from emstream.errors import InputError
from emstream.options import named
from emstream.sources.source import Source

_EXACT_CELLS = 2**23  # up to this size, steps compute in float64 at no cost that a user would notice


class NotFinite(Exception):
    """A kernel met an infinite value. Whoever read the tile finds the cell."""

    OVERFLOW = (  # the message when there is no such cell
        "Some values are so large that their squares overflow. "
        f"Rescale them, or name the value that marks a gap with {named('missing_value')}."
    )


@dataclass(frozen=True, eq=False)
class Tile:
    """Some rows, in their stored type, with NaN for gaps. Kernels never change them."""

    values: Matrix
    weights: Array | None = None
    labels: Array | None = None  # class numbers; -1 for none
    stored: Matrix = None  # the values before preparation, with NaN for gaps, when they were asked for
    rows: Array | None = None  # their numbers in the source

    def __len__(self) -> int:
        return int(self.values.shape[0])

    def __getitem__(self, rows: slice | Array) -> "Tile":
        if isinstance(rows, slice) and rows == slice(0, len(self)):
            return self
        parts = (self.values, self.weights, self.labels, self.stored, self.rows)
        return Tile(*(None if part is None else part[rows] for part in parts))

    def columns(self, chosen: Array | None, scratch: Scratch, buffer: str) -> "Tile":
        if chosen is None:
            return self
        if is_sparse(self.values):
            return replace(self, values=self.values[:, chosen])
        kept = scratch.take(buffer, (len(self), len(chosen)), self.values.dtype)
        return replace(self, values=np.take(self.values, chosen, axis=1, out=kept, mode="clip"))

    def dense(self) -> "Tile":
        return replace(self, values=self.values.toarray()) if is_sparse(self.values) else self


@dataclass(frozen=True, eq=False)
class Dataset:
    """What passes read. Its tiles are prepared, and hold the columns that the preparation keeps."""

    source: Source
    preparation: Preparation = field(default_factory=Preparation)
    weights: Vector | None = None
    labels: Vector | None = None
    forbid_gaps: bool = False
    keeps_stored: bool = False
    cache: SlabCache = field(default_factory=SlabCache)
    full_width: bool = False  # then tiles hold every column, and kernels choose the features themselves

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @cached_property
    def kept(self) -> Array | None:
        """The source's columns that tiles hold; None for all."""
        mask = self.preparation.feature_mask
        return None if mask is None or self.full_width else np.flatnonzero(mask)

    @cached_property
    def columns(self) -> Array:
        """The same, as numbers even when all are kept."""
        return np.arange(self.source.shape[1]) if self.kept is None else self.kept

    @property
    def shape(self) -> tuple[int, int]:
        return self.source.shape[0], self.source.shape[1] if self.kept is None else len(self.kept)

    @property
    def sparse(self) -> bool:
        """Whether tiles are sparse."""
        return self.source.storage.sparse and not self.preparation.densifies

    @property
    def as_stored(self) -> bool:
        """Whether tiles are the source's cells, unchanged and unchecked."""
        return not self.preparation.steps and self.kept is None and not self.forbid_gaps

    @property
    def by_columns(self) -> bool:
        """Whether `read_columns` can be used."""
        return not self.preparation.needs_whole_rows

    @property
    def row_bytes(self) -> int:
        """Of an average row as it is read, or once it is dense if a step makes it so."""
        (n, p), nonzeros, item = self.source.shape, self.source.storage.nonzeros, self.source.dtype.itemsize
        if nonzeros is None:
            return p * item
        stored = nonzeros * (item + 4) // n + 4
        return stored if self.sparse else max(stored, 8 * self.shape[1])

    def read_bytes(self, rows: int) -> int:
        """The most that reading and preparing so many rows takes."""
        stored = self.source.read_bytes(rows, self.source.shape[1])
        read = stored // 8 if self.source.storage.sparse else rows * self.source.shape[1]
        cells = read if self.sparse else rows * self.shape[1]
        marked = 9 * read * any(step.marks_gaps for step in self.preparation.steps)
        item = self._precision.itemsize if self.preparation.steps else self.source.dtype.itemsize
        copies = sum(each is not None for each in (self.kept, self.weights, self.labels))
        copies += bool(self._steps) + self.preparation.densifies * self.source.storage.sparse
        return stored + marked + cells * (copies * item + 2 * bool(self._steps) + self.forbid_gaps)

    def read_rows(self, rows: slice, scratch: Scratch) -> Tile:
        """These rows, prepared."""
        numbers, weights = np.arange(rows.start, rows.stop), self.weights_of(rows)
        stored = values = self.cache.read(self.source, rows, scratch)
        if not self.as_stored:
            used = self.preparation.feature_mask if self.full_width else None
            place = self._marked(Place(numbers, stored, self.source, self.columns, used, weights), scratch)
            stored, chosen = place.whole, Tile(place.whole).columns(self.kept, scratch, "kept").values
            values = self._prepared(chosen, self._steps, place, scratch)
        labels = None if self.labels is None else self.labels[rows]
        tile = Tile(values, weights, labels, stored if self.keeps_stored else None, numbers)
        if self.forbid_gaps:
            self.refuse_bad_cells(tile, rows.start)
        return tile

    def read_columns(self, columns: slice, scratch: Scratch) -> Tile:
        """All rows of some of the kept columns, prepared."""
        rows, chosen = slice(0, self.shape[0]), self.columns[columns]
        span = slice(int(chosen[0]), int(chosen[-1]) + 1)
        stored = Tile(self.source.read(rows, span, scratch))
        stored = stored.columns(None if len(chosen) == span.stop - span.start else chosen - span.start, scratch, "kept")
        weights = self.weights_of(rows)
        tile = Tile(self._of_columns(stored.values, chosen, weights, scratch), weights)
        if self.forbid_gaps:
            self.refuse_bad_cells(tile, 0, columns.start)
        return tile

    def prepare_cells(self, values: Array, columns: slice) -> Array | None:
        """What any values in some of the kept columns become; None if that depends on their rows."""
        if self.preparation.needs_whole_rows or self.preparation.needs_samples:
            return None
        prepared: Array = self._of_columns(values, self.columns[columns], np.zeros(len(values)), Scratch())
        return prepared

    @cached_property
    def _precision(self) -> np.dtype[Any]:
        """Of prepared cells."""
        steps = self.preparation.steps
        exact = any(step.needs_double for step in steps) or math.prod(self.source.shape) <= _EXACT_CELLS
        return np.result_type(self.source.dtype, np.float64 if exact else np.float32)

    @cached_property
    def _steps(self) -> tuple[Step, ...]:
        """Those that come after the choice of columns."""
        steps = (step for step in self.preparation.steps if not step.marks_gaps)
        return tuple(step if self.kept is None else step.on(self.kept) for step in steps)

    def _marked(self, place: Place, scratch: Scratch) -> Place:
        """With NaN for every gap in the cells that were read."""
        for step in self.preparation.steps:
            if step.marks_gaps:
                cells = float_copy(place.whole, np.result_type(place.whole.dtype, np.float32), scratch, "marked")
                place = replace(place, whole=step.apply(cells, place))
        return place

    def _of_columns(self, values: Matrix, columns: Array, weights: Array | None, scratch: Scratch) -> Matrix:
        if not self.preparation.steps:
            return values
        place = self._marked(Place(np.arange(values.shape[0]), values, self.source, columns, None, weights), scratch)
        steps = tuple(step.on(columns) for step in self.preparation.steps if not step.marks_gaps)
        return self._prepared(place.whole, steps, place, scratch)

    def _prepared(self, values: Matrix, steps: tuple[Step, ...], place: Place, scratch: Scratch) -> Matrix:
        if steps:
            values = float_copy(values, self._precision, scratch, "prepared")
        for step in steps:
            values = step.apply(values.toarray() if step.densifies and is_sparse(values) else values, place)
        return values

    def weights_of(self, rows: slice) -> Array | None:
        """Those rows' sample weights, checked."""
        if self.weights is None:
            return None
        weights = np.asarray(self.weights[rows], np.float64)
        if (bad := np.flatnonzero(~(np.isfinite(weights) & (weights >= 0)))).size:
            raise InputError(
                f"The sample weight of row {rows.start + bad[0]} (counting from 0) is {weights[bad[0]]}. "
                "Weights must be finite and not negative; use 0 to leave a row out."
            )
        return weights

    def refuse_bad_cells(self, tile: Tile, first_row: int, first_column: int = 0) -> None:
        """Names the tile's first infinite cell in a row that has weight, or its first gap where gaps are forbidden."""
        cells = tile.values.data if is_sparse(tile.values) else tile.values
        if cells.dtype.kind != "f" or not (bad := ~np.isfinite(cells) if self.forbid_gaps else np.isinf(cells)).any():
            return
        if tile.weights is not None and not self.forbid_gaps:
            counts = tile.weights > 0
            bad &= np.repeat(counts, np.diff(tile.values.indptr)) if is_sparse(tile.values) else counts[:, None]
            if not bad.any():
                return
        first = int(bad.argmax())
        if is_sparse(tile.values):
            row, column = np.searchsorted(tile.values.indptr, first, side="right") - 1, tile.values.indices[first]
        else:
            row, column = divmod(first, cells.shape[1])
        column = first_column + column if self.kept is None else self.kept[first_column + column]
        features = self.source.layout.features
        place = f"row {first_row + row}, column {features.describe(int(column))} of {self.source.name}"
        if np.isnan(cells.flat[first]):
            raise InputError(
                f"There is a gap (NaN) at {place}, counting from 0, and {named('missing', 'error')} forbids gaps. "
                "Drop that option to fit the observed cells."
            )
        raise InputError(
            f"There is an infinite value at {place}, counting from 0. "
            f"Correct it, or treat it as a gap with {named('missing_value', float(cells.flat[first]))}."
        )
