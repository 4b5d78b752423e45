"""A matrix of zeros and ones, at a bit a cell."""

from dataclasses import dataclass

import numpy as np

from emstream.arrays import Array, Scratch, divide_up
from emstream.models.compiled.loading import library

_WORD = 32


@dataclass(frozen=True, eq=False)
class Mask:
    rows: int
    words: Array  # bit b of words[w, j] is the entry in row 32 w + b and column j

    @classmethod
    def blank(cls, shape: tuple[int, ...], scratch: Scratch, name: str = "compiled.mask") -> "Mask":
        return cls(shape[0], scratch.take(name, (divide_up(shape[0], _WORD), shape[1]), np.uint32))

    def is_full(self) -> bool:
        return int(np.bitwise_count(np.bitwise_and.reduce(self.words, axis=1)).sum()) == self.rows

    def occupied_rows(self) -> Array:
        occupied = np.bitwise_or.reduce(self.words, axis=1).astype("<u4", copy=False)
        return np.unpackbits(occupied.view(np.uint8), count=self.rows, bitorder="little").view(bool)

    def column_counts(self) -> Array:
        counts: Array = np.bitwise_count(self.words).sum(axis=0, dtype=np.int32)
        return counts

    def inverted(self) -> "Mask":
        """Only for products, which ignore the bits beyond the last row."""
        return Mask(self.rows, ~self.words)

    def transposed(self, scratch: Scratch) -> "Mask":
        transposed = Mask.blank((self.words.shape[1], self.rows), scratch, "compiled.transposed_mask")
        library(np.float64).transpose_mask(self.words, transposed.words)
        return transposed

    def premultiplied(self, left: Array, scratch: Scratch, name: str) -> Array:
        """left @ mask, in the named buffer."""
        kernels = library(left.dtype)
        out = scratch.take(name, (len(left), self.words.shape[1]), left.dtype)
        kernels.multiply_mask(left, self.words, out, scratch.take("compiled.work", (kernels.MASK_WORK,), left.dtype))
        return out
