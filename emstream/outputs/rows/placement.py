"""Where a block of rows falls in a stored array, and chunks that line up with the blocks."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from emstream.arrays import Array
from emstream.outputs.containers.interface import bounded_chunks
from emstream.sources.layout import Box, boxes

_MOST_CHUNKS_PER_BLOCK = 16  # along the samples; beyond that, chunks that line up with the blocks are too small


@dataclass(frozen=True)
class Placement:
    """How rows and columns fold into an array's axes."""

    shape: tuple[int, ...]
    sample_axes: tuple[int, ...]

    @property
    def samples_lead(self) -> bool:
        return self.sample_axes == tuple(range(len(self.sample_axes)))

    def pieces(self, start: int, rows: Array) -> Iterator[tuple[Box, Array]]:
        """The boxes that these rows fill, each with a view of its values."""
        sample_shape, feature_shape = self._split()
        done = 0
        for samples in boxes(sample_shape, start, start + len(rows)):
            sizes = [part.stop - part.start for part in samples]
            values = rows[done : done + math.prod(sizes)].reshape(*sizes, *feature_shape)
            done += math.prod(sizes)
            box = (*samples, *(slice(0, size) for size in feature_shape))
            yield tuple(box[index] for index in self._order), values.transpose(self._order)

    def chunks(self, block_rows: int, itemsize: int) -> tuple[int, ...]:
        sample_shape, feature_shape = self._split()
        samples, _ = _sample_chunks(sample_shape, block_rows)
        chunks = (*samples, *bounded_chunks(feature_shape, itemsize * math.prod(samples)))
        return tuple(chunks[index] for index in self._order)

    def lines_up(self, block_rows: int) -> bool:
        """Whether no two blocks share a chunk."""
        return _sample_chunks(self._split()[0], block_rows)[1]

    def _split(self) -> tuple[list[int], list[int]]:
        features = [size for axis, size in enumerate(self.shape) if axis not in self.sample_axes]
        return [self.shape[axis] for axis in self.sample_axes], features

    @property
    def _order(self) -> list[int]:
        """For each of the array's axes, its place when the sample axes come first."""
        rows_first = sorted(range(len(self.shape)), key=lambda axis: axis not in self.sample_axes)
        return [rows_first.index(axis) for axis in range(len(self.shape))]


def _sample_chunks(shape: list[int], block_rows: int) -> tuple[tuple[int, ...], bool]:
    """Chunks of about one block, and whether every block starts on a chunk's edge."""
    if block_rows >= math.prod(shape):
        return tuple(max(1, size) for size in shape), True
    # Axes inside `axis` are kept whole, and those outside it are cut into single steps.
    axis = next(axis for axis in range(len(shape)) if math.prod(shape[axis + 1 :]) <= block_rows)
    outer, inner_shape = [1] * axis, shape[axis + 1 :]
    steps, left_over = divmod(block_rows, math.prod(inner_shape))
    aligned = steps if math.prod(shape[:axis]) == 1 else math.gcd(steps, shape[axis])
    if not left_over and aligned * _MOST_CHUNKS_PER_BLOCK >= steps:
        return (*outer, aligned, *inner_shape), True
    if left_over:  # cut the inner axes finer, if that makes few enough chunks
        inner, inner_lines_up = _sample_chunks(inner_shape, math.gcd(block_rows, math.prod(inner_shape)))
        if inner_lines_up and math.prod(inner) * _MOST_CHUNKS_PER_BLOCK >= block_rows:
            return (*outer, 1, *inner), True
    return (*outer, steps, *inner_shape), False
