"""Changes made to each row as it is read. They are saved in the model and repeated wherever it is applied."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from emstream.arrays import Array, Matrix, Scratch, is_sparse
from emstream.errors import InputError
from emstream.options import named


@dataclass(frozen=True, eq=False)
class Preprocessing:
    """In order: the sentinel becomes NaN, rows are scaled to a total, log(1 + y) is taken, features are chosen."""

    missing_value: float | None = None
    normalize_total: float | None = None
    log1p: bool = False
    feature_mask: Array | None = None  # (p,) bool: True for the features to keep

    @property
    def changes_values(self) -> bool:
        return self.missing_value is not None or self.normalize_total is not None or self.log1p

    def apply(self, values: Matrix, first_row: int, scratch: Scratch) -> Matrix:
        """All but the choice of features, leaving `values` as they are."""
        if not self.changes_values:
            return values
        if is_sparse(values) and self.missing_value == 0:
            raise InputError(
                f"In sparse data zeros are values, so {named('missing_value')} cannot be 0. Drop the option."
            )
        stored = values.data if is_sparse(values) else values
        exact = np.float64 if self.normalize_total or self.log1p else np.result_type(stored.dtype, np.float32)
        cells = scratch.take("preprocessed", stored.shape, exact)
        cells[...] = stored
        if self.missing_value is not None:
            np.putmask(cells, _equals(stored, self.missing_value), np.nan)
        result: Any = type(values)((cells, values.indices, values.indptr), values.shape) if is_sparse(values) else cells
        cells = result.data if is_sparse(values) else cells  # SciPy copies a small view of a large buffer
        if self.normalize_total is not None:
            cells *= _row_factors(result, self.normalize_total)
        if self.log1p:
            _refuse_log_of_negative(result, cells, first_row)
            np.log1p(cells, out=cells)
        return result

    def undo(self, values: Array, observed: Array) -> tuple[Array, Array | float]:
        """Values back in the stored units, and the slope of that change. `observed` is the stored rows, gaps NaN."""
        slope: Array | float = 1.0
        if self.log1p:
            values, slope = np.expm1(values), np.exp(values)
        if self.normalize_total is not None:
            factors = _row_factors(observed, self.normalize_total)
            values, slope = values / factors, slope / np.abs(factors)
        return values, slope


def _equals(stored: Array, sentinel: float) -> Array:
    """float32 holds -999.9 only roughly, and data keeps that rounding when it is widened."""
    with np.errstate(over="ignore"):
        matches: Array = stored == (stored.dtype.type(sentinel) if stored.dtype.kind == "f" else np.float64(sentinel))
        rounded = float(np.float32(sentinel))
    is_count = sentinel % 1 == 0 and abs(sentinel) < 2**53  # then its rounding is another count, and may be data
    if stored.dtype == np.float64 and 0 < abs(rounded - sentinel) < abs(sentinel) and not is_count:
        matches |= stored == rounded
    return matches


def _row_factors(values: Matrix, total: float) -> Array:
    """What brings each row's observed cells to `total`, shaped for its stored cells. A row of zeros stays as it is."""
    if is_sparse(values):
        lengths = np.diff(values.indptr)
        finite = np.where(np.isfinite(values.data), values.data, 0.0)
        sums = np.repeat(type(values)((finite, values.indices, values.indptr), values.shape).sum(axis=1), lengths)
    else:
        sums = values.sum(axis=1, keepdims=True, where=np.isfinite(values))
    factors: Array = np.divide(total, sums, out=np.ones_like(sums), where=sums != 0)
    return factors


def _refuse_log_of_negative(values: Matrix, cells: Array, first_row: int) -> None:
    if (cells <= -1).any():
        rows, columns = (values <= -1).nonzero()
        raise InputError(
            f"{named('log1p')} needs values above -1, but row {first_row + rows[0]}, "
            f"column {columns[0]} (counting from 0) "
            f"holds {values[rows[0], columns[0]]:g}. "
            f"Drop {named('log1p')}, or choose the raw counts with {named('dataset')}."
        )
