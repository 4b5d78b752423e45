"""Genotype calls as PLINK packs them: two bits each, with the first individual in a byte's lowest bits."""

from abc import abstractmethod

import numpy as np

from emstream.arrays import Array, Scratch, divide_up
from emstream.sources.grid import Grid

PER_BYTE = 4
DOSAGES = np.array([2, np.nan, 1, 0], np.float32)  # of the first allele, for each code
MISSING_CODE = 1

_DOSAGES_OF_BYTE = DOSAGES[(np.arange(256)[:, None] >> np.arange(0, 8, 2)) & 3]
_VARIANTS_AT_ONCE = 512  # so that what is transposed stays in cache


class CallsGrid(Grid):
    """Dosages, individuals by variants, in a store that lies variant by variant."""

    dtype = np.dtype(np.float32)
    fortran = True

    @abstractmethod
    def packed(self, variants: slice, scratch: Scratch) -> Array:
        """A row of bytes for each variant, with the calls of every individual."""


def unpack(packed: Array, first: int, out: Array) -> None:
    """Fills `out`, individuals by variants, from rows of bytes, starting with the call numbered `first` in each."""
    individuals = slice(first, first + len(out))
    for start in range(0, len(packed), _VARIANTS_AT_ONCE):
        part = packed[start : start + _VARIANTS_AT_ONCE]
        dosages = _DOSAGES_OF_BYTE.take(part, axis=0).reshape(len(part), -1)
        out[:, start : start + len(part)] = dosages[:, individuals].T


def unpacking_bytes(individuals: int) -> int:
    """The memory that `unpack` takes besides its result."""
    return _VARIANTS_AT_ONCE * divide_up(individuals + PER_BYTE, PER_BYTE) * (int(_DOSAGES_OF_BYTE[0].nbytes) + 8)


def pack(codes: Array, out: Array) -> None:
    """Fills rows of bytes from rows of codes."""
    out[...] = codes[:, ::PER_BYTE]
    for place in range(1, PER_BYTE):
        calls = codes[:, place::PER_BYTE]
        out[:, : calls.shape[1]] |= calls << (2 * place)
