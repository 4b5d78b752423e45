"""A source that reads each block from its store once, and from the cache after that."""

from collections.abc import Callable
from functools import partial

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
            # A sample decodes whole chunks for a few rows of each. Keeping them all spares the first pass those.
            chunk = self.storage.row_chunk
            chunks = slice(rows.start - rows.start % chunk, min(padded(rows.stop, chunk), n))
            return self._through(_ROWS, rows, partial(self._fetch_rows, scratch=scratch), scratch, chunks)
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
        shelf = self.cache.shelves.get(_ROWS)
        return shelf.extent(rows) if isinstance(shelf, RowShelf) and not shelf.missing(rows) else None

    def prefetch(self, rows: slice) -> None:
        shelf = self.cache.shelves.get(_ROWS)
        for part in shelf.missing(rows) if shelf else [rows]:
            self.viewed.prefetch(part)

    def close(self) -> None:
        """A worker's cache ends here. The run's own lasts until the run discards it."""
        self.viewed.close()
        if self.cache.on_worker:
            self.cache.discard()

    def _through(
        self, name: str, span: slice, fetch: Callable[[slice], Matrix], scratch: Scratch, wider: slice | None = None
    ) -> Matrix:
        """The span, of which only the parts that are not on the shelf are fetched: all of `wider`, if none is."""
        cache, wider = self.cache, wider or span
        shelf = cache.shelves.get(name)
        missing = shelf.missing(wider) if shelf else [wider]
        for part in missing if cache.is_filling else ():
            if (cells := fetch(part)) is None:
                return None
            cache.keep(name, _shelf_for(name, cells), part, cells)
            if part == wider:
                return cells if wider == span else cells[span.start - wider.start : span.stop - wider.start]
        if shelf is not None and not shelf.missing(span):
            try:
                return shelf.get(span, scratch)
            except EmstreamError as error:
                cache.give_up(error)
        return fetch(span)

    def _fetch_rows(self, rows: slice, scratch: Scratch) -> Matrix:
        """From the store, unless passes over columns have read it all."""
        columns, strips = slice(0, self.shape[1]), self.cache.shelves.get(_STRIPS)
        if isinstance(strips, StripShelf) and not strips.missing(columns):
            return strips.get(columns, scratch, rows)
        return self.viewed.read(rows, columns, scratch)

    def _fetch_strip(self, columns: slice, scratch: Scratch) -> Matrix:
        """From the store, unless passes over rows have read it all and it does not lie by feature anyway."""
        rows, shelf = slice(0, self.shape[0]), self.cache.shelves.get(_ROWS)
        if isinstance(shelf, RowShelf) and not shelf.missing(rows) and not self.storage.by_feature:
            return shelf.get(rows, scratch, columns)
        return self.viewed.read(rows, columns, scratch)


def _shelf_for(name: str, cells: Matrix) -> type[Shelf]:
    if name == _STRIPS:
        return StripShelf
    return SparseShelf if is_sparse(cells) else RowShelf
