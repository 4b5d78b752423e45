"""Many sources as one matrix, one below the other."""

import bisect
import itertools
import os
import threading
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np

from emstream.arrays import Array, Matrix, Scratch, Vector, is_sparse
from emstream.errors import InputError
from emstream.sources.grid import digest
from emstream.sources.joined_layout import LayoutJoiner
from emstream.sources.layout import Layout
from emstream.sources.remote import is_url
from emstream.sources.source import Source, Storage
from emstream.text import counted, listed

T = TypeVar("T")

_OPEN_PARTS = 8  # besides those being read
_MOST_NOTICES = 8


class JoinedSource(Source):
    """Each part is checked and closed as it arrives, so `parts` may open thousands of files lazily."""

    def __init__(self, parts: Iterable[Source], notices: tuple[str, ...] = ()) -> None:
        sources, joiner = list[Source](), LayoutJoiner()
        for part in parts:
            for source in part._parts.sources if isinstance(part, JoinedSource) else [part]:
                try:
                    joiner.add(source)
                finally:
                    source.close()
                sources.append(source)
        self._parts: _Parts = _Parts(sources)
        self._starts = [0, *itertools.accumulate(source.shape[0] for source in sources)]
        self._layout = joiner.layout(lambda vectors, sizes: _JoinedVector(self._parts, vectors, sizes))
        self.name = f"{sources[0].name} and {len(sources) - 1:,} more"
        self.paths = tuple(path for source in sources for path in source.paths)
        self.format = ", ".join(dict.fromkeys(source.format for source in sources))
        self.shape = (self._starts[-1], sources[0].shape[1])
        self.dtype = np.result_type(*{source.dtype for source in sources})
        self.storage = _storage(sources)
        self.notices = (*notices, *_repeats(sources), *joiner.notices.values(), *_part_notices(sources))

    @property
    def layout(self) -> Layout:
        return self._layout

    def read(self, rows: slice, columns: slice, scratch: Scratch) -> Matrix:
        pieces = list(_pieces(self._starts, rows))
        if self.storage.sparse:
            from scipy.sparse import vstack

            blocks = [self._read(*piece, columns, scratch).astype(self.dtype, copy=len(pieces) > 1) for piece in pieces]
            return blocks[0] if len(blocks) == 1 else vstack(blocks, format="csr")
        matrix, row = None, 0
        for piece in pieces:
            cells = self._read(*piece, columns, scratch)
            if len(pieces) == 1 and not is_sparse(cells) and cells.dtype == self.dtype:
                return cells
            matrix = scratch.take("joined.cells", (rows.stop - rows.start, cells.shape[1]), self.dtype)
            matrix[row : row + cells.shape[0]] = cells.toarray() if is_sparse(cells) else cells
            row += cells.shape[0]
        return matrix

    def _read(self, index: int, rows: slice, columns: slice, scratch: Scratch) -> Matrix:
        with self._parts.using(index) as source:
            return source.read(rows, columns, scratch)

    def read_bytes(self, rows: int, columns: int) -> int:
        costs = [(min(rows, source.shape[0]), source) for source in self._parts.sources]
        needs = [(source.read_bytes(count, columns), count) for count, source in costs]
        most = max(need for need, _ in needs)
        if self.storage.sparse:  # each piece's copy and their stack; only the first and last piece are partial
            spanned = rows * max(need / count for need, count in needs if count) + 2 * most if rows else 0
            return most + 2 * int(min(spanned, sum(need for need, _ in needs)))
        densified = any(source.storage.sparse for source in self._parts.sources)
        return most + (1 + densified) * rows * columns * self.dtype.itemsize

    def fingerprint(self) -> str:
        return digest(*self._parts.each(lambda source: source.fingerprint()))

    def companion(self, name: str) -> Vector | None:
        """Joined when it has a value for each sample; otherwise it must be the same in every part."""
        sources = self._parts.sources
        found = self._parts.each(lambda source: _measured(source.companion(name)))
        if not any(found):
            return None
        if None in found:
            raise InputError(f"{sources[found.index(None)].name} has no {name!r}, unlike the other inputs. Add it.")
        vectors, sizes = [each[0] for each in found if each], [each[1] for each in found if each]
        per_sample = {size / source.shape[0] for size, source in zip(sizes, sources, strict=True)}
        by_sample = len(per_sample) == 1 and per_sample.pop().is_integer()
        # As long as a row of features, too: then it is theirs if it is no column, and the same in every part.
        maybe_features = set(sizes) == {self.shape[1]} and name not in (self.layout.features.names or ())
        if by_sample and not (maybe_features and self._first_differing(vectors, sizes) is None):
            return _JoinedVector(self._parts, vectors, sizes)
        if (differing := self._first_differing(vectors, sizes)) is not None:
            raise InputError(
                f"{name!r} in {sources[differing].name} differs from that in {sources[0].name}, and does not have a "
                "value for each sample. Name one file's as FILE:NAME."
            )
        return vectors[0]

    def _first_differing(self, vectors: list[Vector], sizes: list[int]) -> int | None:
        with self._parts.using(0):
            first = vectors[0][:]
        for index, vector in enumerate(vectors):
            with self._parts.using(index):
                if sizes[index] != sizes[0] or not np.array_equal(vector[:], first, first.dtype.kind == "f"):
                    return index
        return None

    def prefetch(self, rows: slice) -> None:
        for index, span in itertools.islice(_pieces(self._starts, rows), _OPEN_PARTS // 2):
            with self._parts.using(index) as source:
                source.prefetch(span)

    def close(self) -> None:
        for source in self._parts.sources:
            source.close()


class _Parts:
    """The sources, of which only the latest few to be used stay open."""

    def __init__(self, sources: list[Source]) -> None:
        self.sources = sources
        self._readers: dict[int, int] = {}  # of each open source, oldest first
        self._guard = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return _Parts, (self.sources,)

    @contextmanager
    def using(self, index: int) -> Iterator[Source]:
        with self._guard:
            self._readers[index] = self._readers.pop(index, 0) + 1
        try:
            yield self.sources[index]
        finally:
            with self._guard:
                self._readers[index] -= 1
                for idle in [each for each, readers in self._readers.items() if not readers][:-_OPEN_PARTS]:
                    del self._readers[idle]
                    self.sources[idle].close()

    def each(self, function: Callable[[Source], T]) -> list[T]:
        results = []
        for index in range(len(self.sources)):
            with self.using(index) as source:
                results.append(function(source))
        return results


class _JoinedVector:
    """One vector from each part, end to end."""

    def __init__(self, parts: _Parts, vectors: Sequence[Vector], sizes: Sequence[int]) -> None:
        self._parts, self._vectors, self._starts = parts, vectors, [0, *itertools.accumulate(sizes)]
        # A reader takes the type of one slice for that of all.
        types = [self._read(index, slice(0, 1)).dtype for index in range(len(vectors))]
        kinds = {"f" if dtype.kind in "biuf" else dtype.kind for dtype in types}
        self._dtype = np.result_type(*set(types)) if kinds in ({"f"}, {"M"}, {"m"}) else np.dtype(str)

    def __len__(self) -> int:
        return self._starts[-1]

    def __getitem__(self, span: slice, /) -> Array:
        pieces = _pieces(self._starts, slice(*span.indices(len(self))[:2]))
        return np.concatenate([_converted(self._read(*piece), self._dtype) for piece in pieces])

    def _read(self, index: int, span: slice) -> Array:
        with self._parts.using(index):
            return self._vectors[index][span]


def _converted(values: Array, dtype: np.dtype[Any]) -> Array:
    if dtype.kind != "U":
        return values.astype(dtype, copy=False)
    if values.dtype.kind == "f":  # a class that one table spells 3 must not become '3.0' beside another's words
        return np.array(["" if value != value else f"{value:.15g}" for value in values], str)
    return values if values.dtype.kind == "U" else np.array([str(value) for value in values], str)


def _pieces(starts: list[int], span: slice) -> Iterator[tuple[int, slice]]:
    """Each part that the span touches (one, if it is empty), and the span within it."""
    first = min(bisect.bisect_right(starts, span.start), len(starts) - 1) - 1
    for index in range(first, max(first + 1, bisect.bisect_left(starts, span.stop))):
        start = max(span.start, starts[index])
        yield index, slice(start - starts[index], max(start, min(span.stop, starts[index + 1])) - starts[index])


def _measured(vector: Vector | None) -> tuple[Vector, int] | None:
    return None if vector is None else (vector, len(vector))


def _storage(sources: list[Source]) -> Storage:
    storages = [source.storage for source in sources]
    return Storage(
        row_chunk=max(storage.row_chunk for storage in storages),
        column_chunk=max(storage.column_chunk for storage in storages),
        read_cost=max(storage.read_cost for storage in storages),
        nonzeros=sum(each.nonzeros or 0 for each in storages) if all(each.sparse for each in storages) else None,
        description=f"{counted(len(sources), 'part')}, the first {storages[0].description}",
    )


def _repeats(sources: list[Source]) -> Iterator[str]:
    places = [tuple(path if is_url(path) else os.path.realpath(path) for path in each.paths) for each in sources]
    counts = Counter(places)
    names = dict.fromkeys(each.name for each, place in zip(sources, places, strict=True) if place and counts[place] > 1)
    if names:
        yield f"Given more than once, and counted each time: {listed(names)}."


def _part_notices(sources: list[Source]) -> Iterator[str]:
    """Each once, with the parts that it is about unless it is about all."""
    about = defaultdict(list)
    for source in sources:
        for notice in source.notices:
            about[notice].append(source.name)
    for notice, names in itertools.islice(about.items(), _MOST_NOTICES):
        yield notice if len(names) == len(sources) else f"{listed(names, 2)}: {notice}"
    if len(about) > _MOST_NOTICES:
        yield f"And {counted(len(about) - _MOST_NOTICES, 'more notice')}; `emstream inspect` shows each file's."
