"""log(1 + value) for counts, and the natural logarithm."""

from dataclasses import dataclass

import numpy as np

from emstream.arrays import Array, Matrix, is_sparse
from emstream.engine.preparation import Place, Step, cells_of
from emstream.errors import InputError
from emstream.options import named


@dataclass(frozen=True, eq=False)
class Log1p(Step):
    """log(1 + value), which keeps zeros."""

    option = "log1p"
    description = named("log1p")
    needs_double = changes_units = True
    put_back = False

    def apply(self, values: Matrix, place: Place) -> Matrix:
        if fault := _first_at_most(-1, values, place):
            raise InputError(
                f"{named('log1p')} needs values above -1, but {fault}. "
                f"Drop {named('log1p')}, or choose the raw counts with {named('dataset')}."
            )
        np.log1p(cells_of(values), out=cells_of(values))
        return values

    def undo(self, values: Array, place: Place) -> tuple[Array, Array]:
        return np.expm1(values), np.exp(values)


@dataclass(frozen=True, eq=False)
class Log(Step):
    """The natural logarithm."""

    option = "log"
    description = named("log")
    needs_double = changes_units = densifies = True

    def apply(self, values: Array, place: Place) -> Array:
        if fault := _first_at_most(0, values, place):
            raise InputError(
                f"{named('log')} needs positive values, but {fault}. "
                f"Use {named('log1p', True)}, or make that value a gap with {named('missing_value')}."
            )
        logarithms: Array = np.log(values, out=values)
        return logarithms

    def undo(self, values: Array, place: Place) -> tuple[Array, Array]:
        restored = np.exp(values)
        return restored, restored


def _first_at_most(limit: float, values: Matrix, place: Place) -> str | None:
    """Describes the first such cell that matters. Those that do not, such as a masked feature's, become gaps."""
    cells = cells_of(values)
    if not (outside := cells <= limit).any():
        return None
    rows, columns = (values <= limit).nonzero() if is_sparse(values) else outside.nonzero()
    matters = np.ones(len(rows), bool) if place.used is None else place.used[columns]
    if place.weights is not None:
        matters &= place.weights[rows] > 0
    if matters.any():
        row, column = rows[matters][0], columns[matters][0]
        return f"{place.describe(row, column)} holds {values[row, column]:g}"
    cells[outside] = np.nan
    return None
