"""The parts of a joined source, few of which are open at a time, and vectors that run through all of them."""

import bisect
import itertools
import threading
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from emstream.arrays import Array, Vector
from emstream.sources.source import Source
from emstream.text import counted, listed

T = TypeVar("T")

OPEN_PARTS = 8  # besides those being read
_MOST_NOTICES = 8
_FEW_VALUES = 1024  # cheaper to hold than to open a file for


class Parts:
    """The sources, of which only the latest few to be used stay open."""

    def __init__(self, sources: list[Source]) -> None:
        self.sources = sources
        self._readers: dict[int, int] = {}  # of each open source, oldest first
        self._guard = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return Parts, (self.sources,)

    @contextmanager
    def using(self, index: int) -> Iterator[Source]:
        with self._guard:
            self._readers[index] = self._readers.pop(index, 0) + 1
        try:
            yield self.sources[index]
        finally:
            with self._guard:
                self._readers[index] -= 1
                for idle in [each for each, readers in self._readers.items() if not readers][:-OPEN_PARTS]:
                    del self._readers[idle]
                    self.sources[idle].close()

    def each(self, function: Callable[[Source], T]) -> list[T]:
        results = []
        for index in range(len(self.sources)):
            with self.using(index) as source:
                results.append(function(source))
        return results

    def vector(self, index: int, vector: Vector) -> Vector:
        """A vector of that part, which can be read at any time. Call it while the part is open."""
        if len(vector) <= _FEW_VALUES and vector[0:1].dtype.kind not in "OUT":
            return vector[0 : len(vector)]
        return _PartVector(self, index, vector, len(vector))


@dataclass(frozen=True, eq=False)
class _PartVector:
    parts: Parts
    index: int
    vector: Vector
    size: int

    def __len__(self) -> int:
        return self.size

    def __getitem__(self, span: slice, /) -> Array:
        with self.parts.using(self.index):
            return self.vector[span]


class JoinedVector:
    """Vectors end to end, in one type."""

    def __init__(self, vectors: Sequence[Vector]) -> None:
        self._vectors = vectors
        self._starts = [0, *itertools.accumulate(map(len, vectors))]
        # A reader takes the type of one slice for that of all.
        types = {vector[0:1].dtype for vector in vectors}
        kinds = {"f" if dtype.kind in "biuf" else dtype.kind for dtype in types}
        self._dtype = np.result_type(*types) if kinds in ({"f"}, {"M"}, {"m"}) else np.dtype(str)

    def __len__(self) -> int:
        return self._starts[-1]

    def __getitem__(self, span: slice, /) -> Array:
        touched = pieces(self._starts, slice(*span.indices(len(self))[:2]))
        return np.concatenate([_converted(self._vectors[index][inside], self._dtype) for index, inside in touched])


def pieces(starts: list[int], span: slice) -> Iterator[tuple[int, slice]]:
    """Each part that the span touches (one, if it is empty), and the span within it."""
    first = min(bisect.bisect_right(starts, span.start), len(starts) - 1) - 1
    for index in range(first, max(first + 1, bisect.bisect_left(starts, span.stop))):
        start = max(span.start, starts[index])
        stop = max(start, min(span.stop, starts[index + 1]))
        yield index, slice(start - starts[index], stop - starts[index])


def notices_of(sources: Sequence[Source]) -> Iterator[str]:
    """Each once, with the parts that it is about unless it is about all."""
    about = defaultdict(list)
    for source in sources:
        for notice in source.notices:
            about[notice].append(source.name)
    for notice, names in itertools.islice(about.items(), _MOST_NOTICES):
        yield notice if len(names) == len(sources) else f"{listed(names, 2)}: {notice}"
    if len(about) > _MOST_NOTICES:
        yield f"And {counted(len(about) - _MOST_NOTICES, 'more notice')}; `emstream inspect` shows each file's."


def _converted(values: Array, dtype: np.dtype[Any]) -> Array:
    if dtype.kind != "U":
        return values.astype(dtype, copy=False)
    if values.dtype.kind == "f":  # a class that one table spells 3 must not become '3.0' beside another's words
        return np.array(["" if value != value else f"{value:.15g}" for value in values], str)
    return values if values.dtype.kind == "U" else np.array([str(value) for value in values], str)
