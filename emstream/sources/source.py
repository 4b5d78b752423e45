"""What the engine knows of any input: a matrix of samples by features that can be read a piece at a time."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from emstream.arrays import Array, Matrix, Scratch, Vector
from emstream.sources.annotations import Metadata
from emstream.sources.layout import Layout
from emstream.sources.read_costs import FAST_CODEC, IN_MEMORY, REMOTE, SLOW_CODEC, UNCOMPRESSED

if TYPE_CHECKING:
    from emstream.sources.grid import Grid

__all__ = ["FAST_CODEC", "IN_MEMORY", "REMOTE", "SLOW_CODEC", "UNCOMPRESSED", "Source", "SourceView", "Storage"]


@dataclass(frozen=True)
class Storage:
    """How the matrix lies in its store, as far as a plan needs to know."""

    row_chunk: int = 1  # reads that start and end on multiples of this decode no chunk twice
    column_chunk: int = 1  # the same, for reads of all rows and some columns
    read_cost: float = UNCOMPRESSED
    nonzeros: int | None = None  # set for a sparse source, whose reads give CSR arrays
    description: str = "contiguous"  # such as "chunks 256 x 4096, gzip"
    by_feature: bool = False  # whether each feature's values lie together, so that `read_transposed` gives them

    @property
    def sparse(self) -> bool:
        return self.nonzeros is not None


class Source(ABC):
    """A read-only matrix with its conventions decoded, so that a gap is NaN.

    A source on disk pickles as a small description (no handle, no data, no sample labels) and opens its store again
    wherever it is read. Any number of threads may read at once.
    """

    name: str  # for messages and provenance: never holds credentials
    paths: tuple[str, ...] = ()  # the absolute paths or URLs that it reads; an output may not replace one
    format: str  # such as "HDF5" or "NetCDF-4"
    shape: tuple[int, int]
    dtype: np.dtype[Any]  # of what `read` gives: real, in native byte order
    storage: Storage
    genotypes: bool = False  # whether the cells count one allele of each variant, from 0 to 2
    keeps_blocks: bool = False  # whether a process that has read a block can read it again more cheaply than others
    depth: int = 0  # of the sources within it. Each level needs scratch buffers of its own.
    notices: tuple[str, ...] = ()  # what a user should know of how it was read

    @property
    @abstractmethod
    def layout(self) -> Layout: ...

    @abstractmethod
    def read(self, rows: slice, columns: slice, scratch: Scratch) -> Matrix:
        """Those cells, given explicit bounds and no step. The caller neither changes them nor keeps them past
        its next read with the same scratch."""

    @abstractmethod
    def read_bytes(self, rows: int, columns: int) -> int:
        """The most memory that one thread needs to read so many rows and columns, result and decoding included."""

    @abstractmethod
    def fingerprint(self) -> str:
        """A digest, taken afresh at each call, that changes when the stored data does. It reads no bulk data from a
        file; an array in memory is hashed."""

    def companion(self, name: str) -> Vector | None:
        """The array or table column called `name` that is stored beside the data, flattened; None if there is none."""
        return None

    def metadata(self) -> Metadata:
        """The attributes, bounds, grid mapping and tables that the store keeps with the data."""
        return Metadata()

    def as_grid(self) -> "Grid | None":
        """The array behind the matrix, if there is one whose first axis is the rows and the others the columns."""
        return None

    def grid_in_own_order(self) -> "Grid | None":
        """The array behind the matrix, with the layout's axes, if there is one."""
        return self.as_grid()

    def read_transposed(self, columns: slice, scratch: Scratch) -> Matrix | None:
        """Those columns of every row as features by samples, if they lie that way; None if not."""
        return None

    def chunk_at(self, row: int) -> slice:
        """The rows that are decoded along with this one. It is a hint, which no result depends on."""
        start = row - row % self.storage.row_chunk
        return slice(start, min(start + self.storage.row_chunk, self.shape[0]))

    def locate(self, rows: slice) -> Any:
        """The `Extent` of a local file in which those whole rows lie just as `read` gives them, or else None."""
        return None

    def packed_calls(self, columns: slice, scratch: Scratch) -> Array | None:
        """Those variants of every individual as PLINK packs them, a variant to a row; None if not stored so."""
        return None

    def prefetch(self, rows: slice) -> None:  # noqa: B027
        """A hint that these rows come next."""

    def close(self) -> None:  # noqa: B027
        """Let go of every handle. A later read opens the store again."""


class SourceView(Source):
    """Another source, seen in some other way. Subclasses override what differs."""

    def __init__(self, viewed: Source) -> None:
        self.viewed = viewed
        self.name = viewed.name
        self.paths = viewed.paths
        self.format = viewed.format
        self.shape = viewed.shape
        self.dtype = viewed.dtype
        self.storage = replace(viewed.storage, by_feature=False)
        self.depth = viewed.depth + 1
        self.genotypes = viewed.genotypes
        self.keeps_blocks = viewed.keeps_blocks
        self.notices = viewed.notices

    @property
    def layout(self) -> Layout:
        return self.viewed.layout

    def read(self, rows: slice, columns: slice, scratch: Scratch) -> Matrix:
        return self.viewed.read(rows, columns, scratch)

    def read_bytes(self, rows: int, columns: int) -> int:
        return self.viewed.read_bytes(rows, columns)

    def fingerprint(self) -> str:
        return fingerprint_of(self.viewed)

    def chunk_at(self, row: int) -> slice:
        same_rows = (self.shape[0], self.storage.row_chunk) == (self.viewed.shape[0], self.viewed.storage.row_chunk)
        return self.viewed.chunk_at(row) if same_rows else super().chunk_at(row)

    def companion(self, name: str) -> Vector | None:
        return self.viewed.companion(name)

    def metadata(self) -> Metadata:
        return self.viewed.metadata()

    def prefetch(self, rows: slice) -> None:
        self.viewed.prefetch(rows)

    def close(self) -> None:
        self.viewed.close()


_remembered: ContextVar[dict[Source, str] | None] = ContextVar("fingerprints", default=None)


def fingerprint_of(source: Source) -> str:
    """The source's fingerprint, taken only once within `remembering_fingerprints`: it may list a whole store."""
    remembered = _remembered.get()
    if remembered is None:
        return source.fingerprint()
    if source not in remembered:
        remembered[source] = source.fingerprint()
    return remembered[source]


@contextmanager
def remembering_fingerprints(remembered: dict[Source, str] | None) -> Iterator[None]:
    """Keeps them in `remembered`. With None, they are taken afresh."""
    token = _remembered.set(remembered)
    try:
        yield
    finally:
        _remembered.reset(token)
