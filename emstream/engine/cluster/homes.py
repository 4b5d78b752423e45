"""Which worker read which part of the data last, and so has it in its cache."""

from collections import Counter

from emstream.arrays import divide_up
from emstream.engine.blocks import Blocks

_PIECES = 2**16  # of an axis; several to each task of the longest pass


class Homes:
    """Kept by place on the axis, since the blocks of one pass need not be those of the next."""

    def __init__(self) -> None:
        self._readers: dict[int, list[str | None]] = {}  # of each piece, by the length of the axis

    def note(self, blocks: Blocks, span: slice, worker: str) -> None:
        readers, pieces = self._readers.setdefault(blocks.length, [None] * _PIECES), _pieces(blocks, span)
        readers[pieces] = [worker] * (pieces.stop - pieces.start)

    def of(self, blocks: Blocks, span: slice) -> str | None:
        """The worker that holds most of a span of the blocks."""
        shares = Counter(self._readers.get(blocks.length, [])[_pieces(blocks, span)])
        return max(shares, key=shares.__getitem__, default=None)


def _pieces(blocks: Blocks, span: slice) -> slice:
    indices = blocks.indices[span]
    start, stop = indices[0] * blocks.size, min((indices[-1] + 1) * blocks.size, blocks.length)
    return slice(start * _PIECES // blocks.length, divide_up(stop * _PIECES, blocks.length))
