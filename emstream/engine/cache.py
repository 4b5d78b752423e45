"""A small matrix that stays in memory from pass to pass."""

from typing import Any

from emstream.arrays import Matrix, Scratch
from emstream.sources.source import Source


class SlabCache:
    """Serves any rows once it holds the whole matrix, and until then reads them from the source."""

    def __init__(self) -> None:
        self._whole: Matrix = None

    def __reduce__(self) -> tuple[Any, ...]:
        return SlabCache, ()

    def keep_whole(self, source: Source) -> None:
        """Read the matrix, unless it is held already."""
        if self._whole is None:
            self._whole = source.read(slice(0, source.shape[0]), slice(0, source.shape[1]), Scratch())

    def read(self, source: Source, rows: slice, scratch: Scratch) -> Matrix:
        """Those rows, in their stored type."""
        if self._whole is not None:
            return self._whole[rows]
        return source.read(rows, slice(0, source.shape[1]), scratch)
