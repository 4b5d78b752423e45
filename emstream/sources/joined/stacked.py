"""Many sources as one matrix, one below the other."""

import itertools
import math
from collections.abc import Iterable
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np

from emstream.arrays import Matrix, Scratch, Vector, is_sparse
from emstream.errors import InputError
from emstream.sources.annotations import Metadata
from emstream.sources.grid import digest
from emstream.sources.joined.parts import OPEN_PARTS, JoinedVector, Parts, notices_of, pieces
from emstream.sources.joined.stacked_layout import LayoutJoiner, joined_annotations
from emstream.sources.layout import Labelled, Layout, Positions
from emstream.sources.positions import as_array
from emstream.sources.source import Source, Storage
from emstream.text import counted


class JoinedSource(Source):
    """Each part is checked and closed as it arrives, so `parts` may open thousands of files lazily."""

    def __init__(self, parts: Iterable[Source], notices: tuple[str, ...] = (), any_variables: bool = False) -> None:
        """`any_variables` accepts variables of different names at the same times."""
        sources: list[Source] = []
        self._parts: Parts = Parts(sources)
        joiner = LayoutJoiner(self._parts, any_variables)
        for part in parts:
            for source in part._parts.sources if isinstance(part, JoinedSource) else [part]:
                sources.append(source)
                with closing(source):
                    sources[-1] = joiner.add(source)
        self._starts = [0, *itertools.accumulate(source.shape[0] for source in sources)]
        self._layout = joiner.layout()
        self.name = f"{sources[0].name} and {len(sources) - 1:,} more"
        self.paths = tuple(path for source in sources for path in source.paths)
        self.format = ", ".join(dict.fromkeys(source.format for source in sources))
        self.shape = (self._starts[-1], sources[0].shape[1])
        self.dtype = np.result_type(*{source.dtype for source in sources})
        self.storage = _storage(sources)
        self.depth = 1 + max(source.depth for source in sources)
        self.genotypes = all(source.genotypes for source in sources)
        self.notices = (*notices, *joiner.notices.values(), *notices_of(sources))
        self.close()

    @property
    def layout(self) -> Layout:
        return self._layout

    @property
    def shortest_part(self) -> int:
        return min(source.shape[0] for source in self._parts.sources)

    def read(self, rows: slice, columns: slice, scratch: Scratch) -> Matrix:
        touched = list(pieces(self._starts, rows))
        if self.storage.sparse:
            from scipy.sparse import vstack

            several = len(touched) > 1
            blocks = [self._read(*piece, columns, scratch).astype(self.dtype, copy=several) for piece in touched]
            return vstack(blocks, format="csr") if several else blocks[0]
        matrix, row = None, 0
        for piece in touched:
            cells = self._read(*piece, columns, scratch)
            if len(touched) == 1 and not is_sparse(cells) and cells.dtype == self.dtype:
                return cells
            matrix = scratch.take(f"joined.{self.depth}", (rows.stop - rows.start, cells.shape[1]), self.dtype)
            matrix[row : row + cells.shape[0]] = cells.toarray() if is_sparse(cells) else cells
            row += cells.shape[0]
        return matrix

    def read_bytes(self, rows: int, columns: int) -> int:
        counts = [min(rows, source.shape[0]) for source in self._parts.sources]
        needs = [source.read_bytes(count, columns) for source, count in zip(self._parts.sources, counts, strict=True)]
        most = max(needs)
        if self.storage.sparse:  # each piece's copy and their stack; only the first and last piece are partial
            spanned = rows * max(np.divide(needs, counts)) + 2 * most if rows else 0
            return most + 2 * int(min(spanned, sum(needs)))
        copies = 2 if any(source.storage.sparse for source in self._parts.sources) else 1
        return most + copies * rows * columns * self.dtype.itemsize

    def fingerprint(self) -> str:
        return digest(*self._parts.each(lambda source: source.fingerprint()))

    def fingerprint_of_rows(self, rows: Positions) -> str:
        """That of the parts which hold any of these rows, and of where they start."""
        if isinstance(rows, range) and rows.step == 1:
            needed = [index for index, _ in pieces(self._starts, slice(rows.start, rows.stop))]
        else:
            needed = np.unique(np.searchsorted(self._starts, as_array(rows), "right") - 1).tolist()
        fingerprints = []
        for index in needed:
            with self._parts.using(index) as source:
                fingerprints.append((self._starts[index], source.fingerprint()))
        return digest(*fingerprints)

    def companion(self, name: str) -> Vector | None:
        """Joined when it has a value for each sample; otherwise it must be the same in every part."""
        sources = self._parts.sources
        with self._parts.using(0) as source:
            first = source.companion(name)
        found = []
        for index in range(len(sources)):
            with self._parts.using(index) as source:
                vector = source.companion(name)
                found.append(None if vector is None else self._parts.vector(index, vector))
        vectors = [vector for vector in found if vector is not None]
        if not vectors:
            return None
        if first is None or len(vectors) < len(sources):
            lacking = next(source for source, vector in zip(sources, found, strict=True) if vector is None)
            raise InputError(f"{lacking.name} has no {name!r}, unlike the other inputs. Add it.")
        if self._is_along_samples(name, first, vectors):
            return JoinedVector(vectors)
        if (differing := _first_differing(vectors)) is not None:
            raise InputError(
                f"{name!r} in {sources[differing].name} differs from that in {sources[0].name}, and does not have a "
                "value for each sample. Name one file's as FILE:NAME."
            )
        return first

    def metadata(self) -> Metadata:
        each = self._parts.each(lambda source: source.metadata())
        return replace(each[0], annotations=joined_annotations(self._parts, each, self._layout))

    def chunk_at(self, row: int) -> slice:
        index, inside = next(pieces(self._starts, slice(row, row + 1)))
        chunk = self._parts.sources[index].chunk_at(inside.start)
        return slice(self._starts[index] + chunk.start, self._starts[index] + chunk.stop)

    def locate(self, rows: slice) -> Any:
        (index, inside), *others = pieces(self._starts, rows)
        if others or self._parts.sources[index].dtype != self.dtype or len(self._parts.sources) > OPEN_PARTS:
            return None  # with more parts, one could be closed while the caller reads it
        with self._parts.using(index) as source:
            return source.locate(inside)

    def prefetch(self, rows: slice) -> None:
        for index, span in itertools.islice(pieces(self._starts, rows), OPEN_PARTS // 2):
            with self._parts.using(index) as source:
                source.prefetch(span)

    def close(self) -> None:
        for source in self._parts.sources:
            source.close()

    def _read(self, index: int, rows: slice, columns: slice, scratch: Scratch) -> Matrix:
        with self._parts.using(index) as source:
            return source.read(rows, columns, scratch)

    def _is_along_samples(self, name: str, first: Vector, vectors: list[Vector]) -> bool:
        """By its dimensions' names if they tell, and else by its lengths."""
        layout = self._layout
        feature_axes = layout.features.axes if layout.feature_origin is None else layout.feature_origin.axes
        if isinstance(first, Labelled) and {axis.name for axis in first.axes} <= {axis.name for axis in feature_axes}:
            return False
        per_sample = {
            len(vector) / source.shape[0] for vector, source in zip(vectors, self._parts.sources, strict=True)
        }
        if len(per_sample) > 1 or not per_sample.pop().is_integer():
            return False
        # As long as a row of features, too: then it is theirs if it is no column, and the same in every part.
        width = math.prod(axis.size for axis in feature_axes)
        may_be_features = set(map(len, vectors)) == {width} and name not in (layout.features.names or ())
        return not (may_be_features and _first_differing(vectors) is None)


def _first_differing(vectors: list[Vector]) -> int | None:
    first = vectors[0][:]
    for index, vector in enumerate(vectors):
        if len(vector) != len(first) or not np.array_equal(vector[:], first, equal_nan=first.dtype.kind == "f"):
            return index
    return None


def _storage(sources: list[Source]) -> Storage:
    storages = [source.storage for source in sources]
    are_sparse = all(storage.sparse for storage in storages)
    return Storage(
        row_chunk=max(storage.row_chunk for storage in storages),
        column_chunk=max(storage.column_chunk for storage in storages),
        read_cost=max(storage.read_cost for storage in storages),
        nonzeros=sum(storage.nonzeros or 0 for storage in storages) if are_sparse else None,
        description=f"{counted(len(sources), 'part')}, the first {storages[0].description}",
    )
