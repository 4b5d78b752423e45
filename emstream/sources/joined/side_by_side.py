"""Several variables of the same samples as one matrix, each in columns of its own."""

import itertools
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from emstream.arrays import Array, Matrix, Scratch, Vector, is_sparse
from emstream.errors import InputError
from emstream.options import named
from emstream.sources.annotations import Annotation, Metadata
from emstream.sources.grid import digest
from emstream.sources.joined.parts import notices_of, pieces
from emstream.sources.joined.same_samples import samples_difference, within_the_same_periods
from emstream.sources.layout import Axis, Features, Layout
from emstream.sources.source import Source, Storage, fingerprint_of
from emstream.text import counted, listed

_MOST_CHUNKS = 4  # in a step of rows that is to cut through no variable's chunk


class SideBySide(Source):
    def __init__(self, variables: Mapping[str, Source]) -> None:
        self._names = list(variables)
        self.parts = list(variables.values())
        self._starts = [0, *itertools.accumulate(part.shape[1] for part in self.parts)]
        self.name = listed(dict.fromkeys(part.name for part in self.parts), 3)
        self.paths = tuple(dict.fromkeys(path for part in self.parts for path in part.paths))
        self.format = ", ".join(dict.fromkeys(part.format for part in self.parts))
        self.shape = (self.parts[0].shape[0], self._starts[-1])
        self.dtype = np.result_type(*{part.dtype for part in self.parts})
        self.storage = _storage(self.parts)
        self.depth = 1 + max(part.depth for part in self.parts)
        self.genotypes = all(part.genotypes for part in self.parts)
        self.notices = tuple(notices_of(self.parts))

    def with_parts(self, parts: Iterable[Source]) -> "SideBySide":
        return SideBySide(dict(zip(self._names, parts, strict=True)))

    @property
    def layout(self) -> Layout:
        layouts = [part.layout for part in self.parts]
        if self.genotypes:
            features = _one_list([layout.features for layout in layouts])
        else:
            features = Features.side_by_side(
                {name: each.features for name, each in zip(self._names, layouts, strict=True)}
            )
        first = next((each for each in layouts if each.samples[0].labels is not None), layouts[0])
        layout = Layout.of(first.samples, features)
        return replace(layout, sample_coordinates=first.sample_coordinates, sample_origin=first.sample_origin)

    def read(self, rows: slice, columns: slice, scratch: Scratch) -> Matrix:
        blocks = (self.parts[index].read(rows, inside, scratch) for index, inside in pieces(self._starts, columns))
        if self.storage.sparse:
            from scipy.sparse import hstack

            return hstack([block.astype(self.dtype, copy=True) for block in blocks], format="csr")
        matrix = scratch.take(
            f"joined.{self.depth}", (rows.stop - rows.start, columns.stop - columns.start), self.dtype
        )
        column = 0
        for block in blocks:
            matrix[:, column : column + block.shape[1]] = block.toarray() if is_sparse(block) else block
            column += block.shape[1]
        return matrix

    def read_transposed(self, columns: slice, scratch: Scratch) -> Matrix | None:
        if not self.storage.by_feature:
            return None
        matrix = scratch.take(f"joined.{self.depth}", (columns.stop - columns.start, self.shape[0]), self.dtype)
        for index, inside in pieces(self._starts, columns):
            first = self._starts[index] + inside.start - columns.start
            matrix[first : first + inside.stop - inside.start] = self.parts[index].read_transposed(inside, scratch)
        return matrix

    def read_bytes(self, rows: int, columns: int) -> int:
        needs = [part.read_bytes(rows, min(columns, part.shape[1])) for part in self.parts]
        if self.storage.sparse:  # each block's copy, and their stack
            return max(needs) + 2 * sum(needs)
        copies = 2 if any(part.storage.sparse for part in self.parts) else 1
        buffers = sum(sorted(needs)[-2:])  # variables that are stored in different ways use different ones
        return buffers + copies * rows * columns * self.dtype.itemsize

    def fingerprint(self) -> str:
        return digest("side by side", *map(fingerprint_of, self.parts))

    def companion(self, name: str) -> Vector | None:
        vectors = tuple(part.companion(name) for part in self.parts)
        return None if all(vector is None for vector in vectors) else OfEachVariable(vectors)

    def metadata(self) -> Metadata:
        """The first file's attributes, and the first annotation of each name."""
        each = [part.metadata() for part in self.parts]
        samples = {axis.name for axis in self.parts[0].layout.samples}
        annotations: dict[str, Annotation] = {}
        for annotation in (annotation for metadata in each for annotation in metadata.annotations):
            if annotation.role != "column" or samples.issuperset(annotation.axes):
                annotations.setdefault(annotation.name, annotation)
        return Metadata({}, each[0].file_attrs, tuple(annotations.values()), dict(zip(self._names, each, strict=True)))

    def packed_calls(self, columns: slice, scratch: Scratch) -> Array | None:
        blocks = []
        for index, inside in pieces(self._starts, columns):
            packed = self.parts[index].packed_calls(inside, scratch)
            if packed is None:
                return None
            blocks.append(packed.copy())
        return np.concatenate(blocks)

    def chunk_at(self, row: int) -> slice:
        tallest = max(self.parts, key=lambda part: part.storage.row_chunk)
        return tallest.chunk_at(row) if tallest.storage.row_chunk == self.storage.row_chunk else super().chunk_at(row)

    def prefetch(self, rows: slice) -> None:
        for part in self.parts:
            part.prefetch(rows)

    def close(self) -> None:
        for part in self.parts:
            part.close()

    def require_same_samples(self) -> None:
        """Comes after any selection, which may make them so."""
        for part in self.parts[1:]:
            self._require_same_samples(part, self.parts[0])
        self.close()

    def _require_same_samples(self, part: Source, first: Source) -> None:
        difference = samples_difference(part.layout, first.layout)
        if difference is None:
            return
        if period := within_the_same_periods(*part.layout.samples, *first.layout.samples):
            notice = f"The times of {part.name} and {first.name} differ within each {period}; took them to be the same."
            self.notices = (*self.notices, notice)
            return
        raise InputError(
            f"{part.name} cannot be put beside {first.name}: {difference}. "
            f"Give variables of the same samples; {named('sel')} can choose a period that they share."
        )


@dataclass(frozen=True, eq=False)
class OfEachVariable:
    """A companion as each variable's store has it, if it does. As a vector, it is the first of them."""

    vectors: tuple[Vector | None, ...]

    @property
    def first(self) -> Vector:
        return next(vector for vector in self.vectors if vector is not None)

    def __len__(self) -> int:
        return len(self.first)

    def __getitem__(self, span: slice, /) -> Array:
        return self.first[span]


def _one_list(parts: list[Features]) -> Features:
    """The variants of several files, such as one for each chromosome, are not several variables."""
    first = parts[0].axes[0]
    names = [part.names for part in parts]
    labels = None if None in names else np.array([name for each in names for name in each or ()])
    coordinates = []
    for coordinate in parts[0].coordinates:
        values = [each.values for part in parts for each in part.coordinates if each.name == coordinate.name]
        if len(values) == len(parts):
            coordinates.append(replace(coordinate, values=np.concatenate(values)))
    return Features((Axis(first.name, sum(part.size for part in parts), labels, first.attrs),), tuple(coordinates))


def _storage(parts: list[Source]) -> Storage:
    storages = [part.storage for part in parts]
    chunks = [storage.row_chunk for storage in storages]
    common = math.lcm(*chunks)
    are_sparse = all(storage.sparse for storage in storages)
    return Storage(
        row_chunk=common if common <= _MOST_CHUNKS * max(chunks) else max(chunks),
        column_chunk=max(storage.column_chunk for storage in storages),
        read_cost=max(storage.read_cost for storage in storages),
        nonzeros=sum(storage.nonzeros or 0 for storage in storages) if are_sparse else None,
        description=f"{counted(len(parts), 'variable')}, the first {storages[0].description}",
        by_feature=all(storage.by_feature for storage in storages) and not any(storage.sparse for storage in storages),
    )
