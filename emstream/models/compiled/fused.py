"""Products with a dense tile's centred cells Z, made while a few of its rows are in cache. Gaps count as zeros of Z."""

from dataclasses import dataclass
from types import ModuleType

import numpy as np
from numpy.typing import DTypeLike

from emstream.arrays import CACHE_LINE, Array, FileRows, Scratch, divide_up, padded
from emstream.models.compiled.dense import plain, readable
from emstream.models.compiled.loading import library
from emstream.models.compiled.masks import Mask
from emstream.models.moments import ColumnSums, faint_columns

_BAND_ROWS = 48


class ShortRead(Exception):
    """A file did not give its rows. An ordinary read of them tells why."""


def padded_rows(count: int, p: int, real: DTypeLike, scratch: Scratch, name: str) -> Array:
    """Room for rows of p cells and some padding. They lie an odd number of lines apart, so no cache set is crowded."""
    item = np.dtype(real).itemsize
    width = padded(p, library(real).BAND_UNIT)
    lines = divide_up(width * item, CACHE_LINE) | 1
    return scratch.take(name, (count, lines * CACHE_LINE // item), real)[:, :width]


def padded_basis(vectors: Array) -> Array:
    """A copy in the form that `FusedRows` multiplies by."""
    count, p = vectors.shape
    basis = padded_rows(count, p, vectors.dtype, Scratch(), "basis")
    basis[:, :p] = vectors
    basis[:, p:] = 0
    return basis


@dataclass(frozen=True, eq=False)
class FusedRows:
    """Z = values - shift - row_shift, in the shift's type. What the methods return lives in the scratch."""

    values: Array | FileRows
    shift: Array  # (p,)
    weights: Array | None  # (rows,)
    scratch: Scratch
    row_shift: Array | None = None  # (rows,)
    tables: Array | None = None  # (rows, 4): Z for each code, when `values` packs four 2-bit codes into a byte

    @classmethod
    def of(cls, values: Array | FileRows, shift: Array, weights: Array | None, scratch: Scratch) -> "FusedRows":
        """The shift's type must hold the values of rows that are still in their file."""
        if isinstance(values, np.ndarray):
            values, shift = readable(values, shift, scratch)
        return cls(values, plain(shift), weights, scratch)

    def project(self, basis: Array) -> Array:
        """Z basis', times each row's weight, for a `padded_basis`."""
        return self._sweep(basis)

    def project_finding_gaps(self, basis: Array) -> tuple[Array, Mask | None]:
        """The same, and the mask of the observed cells if any is missing."""
        words = self._room_for_mask()
        return self._sweep(basis, mask=words), self._gaps(words)

    def multiply(self, basis: Array, measure: bool = False) -> tuple[Array, ColumnSums | None]:
        """basis Z' Z with weighted rows, and the column sums if they are wanted."""
        image = self._room(len(basis), "compiled.combinations")
        sums, mask = self._room_to_measure(measure)
        self._sweep(basis, image=image, sums=sums, mask=mask)
        return image[:, : len(self.shift)], self._column_sums(sums, mask)

    def centre(self, measure: bool = False) -> tuple[Array, ColumnSums | None]:
        """Z itself, and the column sums if they are wanted."""
        cells = self._room(self.values.shape[0], "compiled.centred")
        sums, mask = self._room_to_measure(measure)
        self._kernels.centre(self.values, self.shift, self._real_weights(), sums=sums, mask=mask, out=cells)
        return cells[:, : len(self.shift)], self._column_sums(sums, mask)

    @property
    def _kernels(self) -> ModuleType:
        return library(self.shift.dtype)

    def _room(self, rows: int, name: str) -> Array:
        return padded_rows(rows, len(self.shift), self.shift.dtype, self.scratch, name)

    def _real_weights(self) -> Array | None:
        return None if self.weights is None else self.weights.astype(self.shift.dtype)

    def _sweep(self, basis: Array, **outputs: Array | None) -> Array:
        rows = self.values.shape[0]
        band = self._room(min(_BAND_ROWS, rows), "compiled.band")
        scores = self.scratch.take("compiled.projections", (rows, len(basis)), self.shift.dtype)
        arrays = {"shift": self.shift, "row_shift": self.row_shift, "tables": self.tables, **outputs}
        arrays |= {"weights": self._real_weights(), "basis": basis, "scores": scores, "work": band}
        if isinstance(self.values, np.ndarray):
            self._kernels.multiply(self.values, **arrays)
            return scores
        stored = band[:, : len(self.shift)]
        if self.values.dtype != band.dtype:
            stored = self.scratch.take("compiled.stored", stored.shape, self.values.dtype)
        try:
            self._kernels.multiply(stored, np.array([self.values.descriptor, self.values.offset], np.int64), **arrays)
        except ValueError as error:
            raise ShortRead from error
        return scores

    def _room_to_measure(self, measure: bool) -> tuple[Array | None, Array | None]:
        """For the sums, and for the words of the mask if there can be gaps."""
        if not measure:
            return None, None
        return self._room(3, "compiled.sums"), self._room_for_mask()

    def _room_for_mask(self) -> Array | None:
        if self.values.dtype.kind != "f":
            return None
        return Mask.blank((self.values.shape[0], padded(len(self.shift), self._kernels.BAND_UNIT)), self.scratch).words

    def _gaps(self, words: Array | None) -> Mask | None:
        if words is None:
            return None
        mask = Mask(self.values.shape[0], words[:, : len(self.shift)])
        return None if mask.is_full() else mask

    def _column_sums(self, measured: Array | None, words: Array | None) -> ColumnSums | None:
        if measured is None:
            return None
        rows, p = self.values.shape
        weights = self.weights
        sums, squares, sizes = measured[:, :p]
        faint = faint_columns(squares, lambda columns: sizes[columns] > 0)
        if (mask := self._gaps(words)) is None:
            return ColumnSums(rows, rows if weights is None else weights.sum(), sums, squares, faint=faint)
        occupied = mask.occupied_rows()
        rows = int(occupied.sum())
        absent = rows - mask.column_counts()
        if weights is None:
            return ColumnSums(rows, rows, sums, squares, absent, absent, faint)
        lost = mask.inverted().premultiplied((weights * occupied)[None], self.scratch, "compiled.lost")[0]
        return ColumnSums(rows, weights[occupied].sum(), sums, squares, absent, lost, faint)
