"""Products with a dense tile's cells Z = (values - shift) * gain, gaps counting as zeros. Z is never stored."""

from dataclasses import dataclass
from types import ModuleType

import numpy as np

from emstream.arrays import Array, Scratch, padded
from emstream.engine.dataset import Tile
from emstream.models.compiled.loading import library
from emstream.models.compiled.masks import Mask


def plain(array: Array) -> Array:
    """Contiguous, aligned and in native byte order, as the C wants everything but a dense tile."""
    return np.require(array, array.dtype.char, ["C", "A"])


def readable(values: Array, shift: Array, scratch: Scratch) -> tuple[Array, Array]:
    """NumPy centres the values that the C cannot read as they lie. The bits come out the same either way."""
    adjacent = values.strides[1] == values.itemsize
    if adjacent and values.dtype.isnative and np.can_cast(values.dtype, shift.dtype):
        return values, shift
    return np.subtract(values, shift, out=scratch.take("centred", values.shape, shift.dtype)), np.zeros_like(shift)


@dataclass(frozen=True, eq=False)
class Strips:
    """Vectors, interleaved in the order in which the C reads them."""

    size: int
    cells: Array

    @classmethod
    def of(cls, vectors: Array) -> "Strips":
        size, p = vectors.shape
        strip = library(vectors.dtype).STRIP
        strips = padded(size, strip) // strip
        cells = Scratch().take("aligned", (strips, p, strip), vectors.dtype)
        cells[-1:] = 0
        for number in range(strips):
            part = vectors[number * strip : (number + 1) * strip]
            cells[number, :, : len(part)] = part.T
        return cls(size, cells.reshape(strips, p * strip))


@dataclass(frozen=True, eq=False)
class DenseRows:
    """What its methods return lives in the scratch."""

    kernels: ModuleType
    values: Array
    shift: Array
    gain: Array | None
    scratch: Scratch

    @classmethod
    def of(cls, tile: Tile, shift: Array, gain: Array | None, scratch: Scratch) -> "DenseRows":
        values, shift = readable(tile.dense().values, shift, scratch)
        return cls(library(shift.dtype), values, plain(shift), gain, scratch)

    def project(self, vectors: Strips, for_squares: Strips | None = None, find_gaps: bool = False) -> "Projections":
        mask = Mask.blank(self.values.shape, self.scratch) if find_gaps and self.values.dtype.kind == "f" else None
        out = self._room_for(vectors, "compiled.projections")
        arrays = {"strips": vectors.cells, "out": out}
        of_squares = None
        if for_squares is not None:
            square_out = self._room_for(for_squares, "compiled.magnitudes")
            arrays |= {"square_strips": for_squares.cells, "square_out": square_out}
            of_squares = square_out[:, : for_squares.size]
        if mask is not None:
            arrays["mask"] = mask.words
        self.kernels.project(self.values, self.shift, self.gain, **arrays)
        has_gaps = mask is not None and not mask.is_full()
        return Projections(out[:, : vectors.size], of_squares, mask if has_gaps else None)

    def _room_for(self, vectors: Strips, name: str) -> Array:
        return self.scratch.take(name, (len(self.values), padded(vectors.size, self.kernels.LANES)), self.shift.dtype)

    def combine(self, coefficients: Array, for_squares: Array | None = None) -> Array:
        """coefficients' Z, and below it for_squares' Z^2."""
        size = coefficients.shape[1] + (0 if for_squares is None else for_squares.shape[1])
        out = self.scratch.take("compiled.combinations", (size, len(self.shift)), self.shift.dtype)
        work = self.scratch.take("compiled.work", (size * self.kernels.BLOCK_COLUMNS,), self.shift.dtype)
        self.kernels.combine(
            self.values, self.shift, self.gain, plain=coefficients, square=for_squares, out=out, work=work
        )
        return out


@dataclass(frozen=True, eq=False)
class Projections:
    of_cells: Array  # (rows, vectors)
    of_squares: Array | None
    mask: Mask | None  # of the observed cells, if gaps were sought and found
