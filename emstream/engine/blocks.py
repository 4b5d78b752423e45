"""How rows are grouped. Kernels take tiles, reads take slabs of whole chunks, and executors take blocks of slabs.

The grouping depends on the data's layout and the options, never on the number of threads or workers.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from emstream.arrays import divide_up

_ENOUGH_BLOCKS = 64
_SLABS_PER_BLOCK = 8
_DATA_PER_RESULT = 4  # a block's data outweighs its statistics this many times, or merging would cost more than reading


@dataclass(frozen=True)
class Blocks:
    """Spans along one axis of the matrix."""

    length: int
    tile: int
    slab: int
    size: int
    indices: range  # the blocks that take part

    @classmethod
    def aligned(cls, length: int, chunk: int, tile: int, row_bytes: int = 1, result_bytes: int = 0) -> "Blocks":
        slab = min(max(tile // chunk, 1) * chunk, length)
        slabs = divide_up(length, slab)
        least = divide_up(_DATA_PER_RESULT * result_bytes, slab * row_bytes)
        size = slab * max(min(slabs // _ENOUGH_BLOCKS, _SLABS_PER_BLOCK), least, 1)
        return cls(length, min(tile, slab), slab, size, range(divide_up(length, size)))

    def __len__(self) -> int:
        return len(self.indices)

    def __iter__(self) -> Iterator[slice]:
        return (slice(index * self.size, min((index + 1) * self.size, self.length)) for index in self.indices)

    def part(self, positions: slice) -> "Blocks":
        return replace(self, indices=self.indices[positions])

    @property
    def covered(self) -> int:
        """How much of the axis these blocks span."""
        overhang = max((self.indices[-1] + 1) * self.size - self.length, 0) if self.indices else 0
        return len(self) * self.size - overhang


def split(span: slice, size: int) -> Iterator[slice]:
    return (slice(start, min(start + size, span.stop)) for start in range(span.start, span.stop, size))


def split_evenly(length: int, most: int) -> Iterator[slice]:
    """Spans of at most `most`, with no short one left at the end."""
    return split(slice(0, length), divide_up(length, divide_up(length, most)) if length else 1)
