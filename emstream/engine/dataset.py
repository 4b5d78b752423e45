"""A source with everything that goes with its rows: preprocessing, weights and class labels."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from emstream.arrays import Array, Matrix, Scratch, Vector, is_sparse
from emstream.engine.cache import SlabCache
from emstream.engine.preprocessing import Preprocessing
from emstream.errors import InputError
from emstream.options import named
from emstream.sources.source import Source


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
    stored: Matrix = None  # the values before preprocessing, when they were asked for

    def __len__(self) -> int:
        return int(self.values.shape[0])

    def __getitem__(self, rows: slice | Array) -> "Tile":
        if isinstance(rows, slice) and rows == slice(0, len(self)):
            return self
        parts = (self.values, self.weights, self.labels, self.stored)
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
    source: Source
    preprocessing: Preprocessing = field(default_factory=Preprocessing)
    weights: Vector | None = None
    labels: Vector | None = None
    forbid_gaps: bool = False
    keeps_stored: bool = False
    cache: SlabCache = field(default_factory=SlabCache)

    @cached_property
    def kept(self) -> Array | None:
        """The source's columns that tiles hold; None for all."""
        mask = self.preprocessing.feature_mask
        return None if mask is None else np.flatnonzero(mask)

    @property
    def shape(self) -> tuple[int, int]:
        return self.source.shape[0], self.source.shape[1] if self.kept is None else len(self.kept)

    @property
    def row_bytes(self) -> int:
        """Of an average row as it is read."""
        (n, p), nonzeros, item = self.source.shape, self.source.storage.nonzeros, self.source.dtype.itemsize
        return p * item if nonzeros is None else nonzeros * (item + 4) // n + 4

    def read_bytes(self, rows: int) -> int:
        """The most that reading and preparing so many rows takes."""
        stored = self.source.read_bytes(rows, self.source.shape[1])
        cells = stored // 8 if self.source.storage.sparse else rows * self.source.shape[1]
        item = 8 if self.preprocessing.changes_values else self.source.dtype.itemsize
        copies = (self.kept is not None) + (self.weights is not None) + (self.labels is not None)
        return stored + cells * (copies * item + 10 * self.preprocessing.changes_values + self.forbid_gaps)

    def read_rows(self, rows: slice, scratch: Scratch) -> Tile:
        stored = self.cache.read(self.source, rows, scratch)
        values = self.preprocessing.apply(stored, rows.start, scratch)
        labels = None if self.labels is None else self.labels[rows]
        tile = Tile(values, self._weights_of(rows), labels, stored if self.keeps_stored else None)
        tile = tile.columns(self.kept, scratch, "kept")
        if self.forbid_gaps:
            self.refuse_bad_cells(tile, rows.start)
        return tile

    def read_columns(self, columns: slice, scratch: Scratch) -> Tile:
        """All rows of some of the kept columns. Not for preprocessing that needs whole rows."""
        rows = slice(0, self.shape[0])
        chosen = None if self.kept is None else self.kept[columns]
        span = columns if chosen is None else slice(int(chosen[0]), int(chosen[-1]) + 1)
        values = self.preprocessing.apply(self.source.read(rows, span, scratch), 0, scratch)
        tile = Tile(values, self._weights_of(rows))
        tile = tile.columns(None if chosen is None else chosen - span.start, scratch, "kept")
        if self.forbid_gaps:
            self.refuse_bad_cells(tile, 0, columns.start)
        return tile

    def _weights_of(self, rows: slice) -> Array | None:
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
        """Names the tile's first infinite cell, or its first gap where gaps are forbidden."""
        cells = tile.values.data if is_sparse(tile.values) else tile.values
        if cells.dtype.kind != "f" or not (bad := ~np.isfinite(cells) if self.forbid_gaps else np.isinf(cells)).any():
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
