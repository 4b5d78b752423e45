"""A source that reads each block from its store once, and from the cache after that."""

from collections.abc import Callable
from functools import partial

import numpy as np

from emstream.arrays import Array, Matrix, Scratch, is_sparse, padded
from emstream.errors import EmstreamError
from emstream.sources.caching.cache import Cache
from emstream.sources.caching.shelves import RowShelf, Shelf, SparseShelf, StripShelf
from emstream.sources.decoding.files import Extent
from emstream.sources.source import Source, SourceView

_ROWS, _STRIPS, _FEATURES, _CALLS = "rows", "strips", "features", "calls"  # a shelf for each kind of read


class CachedSource(SourceView):
    """It describes itself as the store does. So plans and blocks, and thus results, are the same without it."""

    def __init__(self, viewed: Source, cache: Cache) -> None:
        super().__init__(viewed)
        self.storage = viewed.storage
        self.keeps_blocks = True
        self.cache = cache

    def read(self, rows: slice, columns: slice, scratch: Scratch) -> Matrix:
        n, p = self.shape
        if columns == slice(0, p) and rows.start < rows.stop:
            return self._through(_ROWS, rows, partial(self._fetch_rows, scratch=scratch), scratch)
        if rows == slice(0, n) and columns.start < columns.stop:
            if not self.storage.sparse:
                return self._through(_STRIPS, columns, partial(self._fetch_strip, scratch=scratch), scratch)
            if (features := self.read_transposed(columns, scratch)) is not None:
                return features.T.tocsr()
        return self.viewed.read(rows, columns, scratch)

    def read_transposed(self, columns: slice, scratch: Scratch) -> Matrix | None:
        return self._through(_FEATURES, columns, partial(self.viewed.read_transposed, scratch=scratch), scratch)

    def packed_calls(self, columns: slice, scratch: Scratch) -> Array | None:
        calls: Array | None = self._through(
            _CALLS, columns, partial(self.viewed.packed_calls, scratch=scratch), scratch
        )
        return calls

    def locate(self, rows: slice) -> Extent | None:
        shelf = self.cache.holding(_ROWS, rows)
        return shelf.extent(rows) if isinstance(shelf, RowShelf) else None

    def prefetch(self, rows: slice) -> None:
        for part in self.cache.missing(_ROWS, rows):
            self.viewed.prefetch(part)

    def close(self) -> None:
        """A worker's cache ends here. The run's own lasts until the run discards it."""
        self.viewed.close()
        if self.cache.on_worker:
            self.cache.discard()

    def _through(self, name: str, span: slice, fetch: Callable[[slice], Matrix], scratch: Scratch) -> Matrix:
        """The span, of which only what is not on the shelf of that name is fetched."""
        cache = self.cache
        if cache.awaits_gap:
            if (cells := fetch(span)) is not None and _has_gap(cells):
                cache.awaits_gap = False
                cache.keep(name, _shelf_for(name, cells), span, cells)
            return cells
        if cache.is_filling and cache.missing(name, span):
            for whole in self._in_whole_chunks(span) if name == _ROWS else [span]:
                with cache.fetching(name, whole):
                    for part in cache.missing(name, whole):
                        if (cells := fetch(part)) is None:
                            return None
                        cache.keep(name, _shelf_for(name, cells), part, cells)
                        if part.start <= span.start and span.stop <= part.stop:
                            return cells if part == span else cells[span.start - part.start : span.stop - part.start]
        if (shelf := cache.holding(name, span)) is not None:
            try:
                return shelf.get(span, scratch)
            except EmstreamError as error:
                cache.give_up(error)
        return fetch(span)

    def _in_whole_chunks(self, rows: slice) -> list[slice]:
        """Spans that cover the rows and cut through no chunk, none taller than a read that the plan allows.

        A sample takes a few rows of each chunk that it decodes, and a slab straddles the chunks of joined files.
        """
        first, last = self.chunk_at(rows.start), self.chunk_at(rows.stop - 1)
        spans = [first] if first == last else [first, slice(first.stop, last.start), last]
        tallest = padded(rows.stop - rows.start, self.storage.row_chunk)
        if rows == slice(first.start, last.stop) or any(span.stop - span.start > tallest for span in spans):
            return [rows]
        return [span for span in spans if span.start < span.stop]

    def _fetch_rows(self, rows: slice, scratch: Scratch) -> Matrix:
        """From the store, unless passes over columns have read it all."""
        columns = slice(0, self.shape[1])
        if isinstance(strips := self.cache.holding(_STRIPS, columns), StripShelf):
            return strips.get(columns, scratch, rows)
        return self.viewed.read(rows, columns, scratch)

    def _fetch_strip(self, columns: slice, scratch: Scratch) -> Matrix:
        """From the store, unless passes over rows have read it all and it does not lie by feature anyway."""
        rows = slice(0, self.shape[0])
        if isinstance(shelf := self.cache.holding(_ROWS, rows), RowShelf) and not self.storage.by_feature:
            return shelf.get(rows, scratch, columns)
        return self.viewed.read(rows, columns, scratch)


def _shelf_for(name: str, cells: Matrix) -> type[Shelf]:
    if name == _STRIPS:
        return StripShelf
    return SparseShelf if is_sparse(cells) else RowShelf


def _has_gap(cells: Matrix) -> bool:
    values = cells.data if is_sparse(cells) else cells
    return values.dtype.kind == "f" and bool(np.isnan(values.max(initial=0)))
