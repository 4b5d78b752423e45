"""A member of a store as a source: its cells, with the labels and companions that its convention gives."""

import os
from contextlib import suppress
from dataclasses import replace

from emstream.arrays import Array, Matrix, Scratch, Vector
from emstream.errors import InputError, RunError
from emstream.options import ReadOptions
from emstream.sources.annotations import Metadata
from emstream.sources.conventions.choosing import Catalogue
from emstream.sources.conventions.reading import Reading
from emstream.sources.decoding.calls import CallsGrid
from emstream.sources.decoding.files import Extent, file_stamp
from emstream.sources.decoding.handle import Handle
from emstream.sources.dense import DenseSource, arrange, matrix_shape
from emstream.sources.grid import Grid, digest, whole
from emstream.sources.layout import Axis, Layout
from emstream.sources.source import Source
from emstream.sources.sparse import Compressed, SparseSource
from emstream.sources.stores.store import Store

_SMALL_BAND_CELLS = 2**24


class StoredSource(Source):
    """`n_parts` is the number of inputs that are opened together, which share the effort spent on notices."""

    def __init__(self, reading: Reading, n_parts: int = 1) -> None:
        store = reading.store
        self.name = reading.title
        self._store = store
        self._path = reading.node.path
        self._options = _of_conventions(reading.options)
        bare = bare_layout(reading)
        cells = reading.cells()
        convention = reading.convention
        self.format = store.format if convention in ("plain", "CF") else _within(convention, store.format)
        self._cells = self._as_source(cells, bare)
        self._transposed = None
        if _lies_by_feature(cells, bare) and _has_narrow_chunks(self._cells):
            self._transposed = self._as_source(cells, replace(bare, sample_axes=bare.feature_axes))
        self._calls = cells if isinstance(cells, CallsGrid) and bare.sample_axes == (0,) else None
        self._plain = self._cells.as_grid()
        self.shape = self._cells.shape
        self.dtype = self._cells.dtype
        self.storage = replace(self._cells.storage, by_feature=self._transposed is not None)
        self.genotypes = self._calls is not None
        self.notices = tuple(dict.fromkeys([*reading.decoding_notices(cells, 1 / n_parts), *reading.notices()]))
        self.paths = tuple(store.files())
        self._layout: Handle[Layout] = Handle()
        self._host = os.uname().nodename
        self._stamps = self._file_stamps()
        self._current: Handle[bool] = Handle()

    @property
    def layout(self) -> Layout:
        return self._layout.get(lambda: self._reading().layout(self._cells.layout))

    def read(self, rows: slice, columns: slice, scratch: Scratch) -> Matrix:
        self._current.get(self._require_current)
        return self._cells.read(rows, columns, scratch)

    def read_transposed(self, columns: slice, scratch: Scratch) -> Matrix | None:
        self._current.get(self._require_current)
        return self._transposed.read(columns, slice(0, self.shape[0]), scratch) if self._transposed else None

    def packed_calls(self, columns: slice, scratch: Scratch) -> Array | None:
        self._current.get(self._require_current)
        return self._calls.packed(columns, scratch) if self._calls else None

    def locate(self, rows: slice) -> Extent | None:
        if self._plain is None or self._plain.dtype != self.dtype:
            return None
        self._current.get(self._require_current)
        return self._plain.extent((rows, *whole(self._plain.shape[1:])))

    def read_bytes(self, rows: int, columns: int) -> int:
        return self._cells.read_bytes(rows, columns)

    def fingerprint(self) -> str:
        return digest(self._store.identify(self._path), self._cells.layout.sample_axes, self._cells.fingerprint())

    def companion(self, name: str) -> Vector | None:
        return self._reading().companion(name)

    def metadata(self) -> Metadata:
        return self._reading().metadata(self.layout)

    def as_grid(self) -> Grid | None:
        self._current.get(self._require_current)
        return self._plain

    def grid_in_own_order(self) -> Grid | None:
        self._current.get(self._require_current)
        return self._cells.grid_in_own_order()

    def prefetch(self, rows: slice) -> None:
        with suppress(InputError, OSError):  # only a hint: the read itself reports what is wrong
            self._cells.prefetch(rows)

    def close(self) -> None:
        self._current.close()
        self._store.close()

    def _as_source(self, cells: Grid | Compressed, bare: Layout) -> Source:
        if isinstance(cells, Compressed):
            return SparseSource(cells, bare, name=self.name, format=self.format)
        return DenseSource(cells, bare, name=self.name, format=self.format)

    def _file_stamps(self) -> list[object]:
        return [file_stamp(path) for path in self.paths if not os.path.isdir(path)]

    def _require_current(self) -> bool:
        """Where the cells lie was noted at opening. Another machine may have a copy of its own, of another date."""
        stamps = self._file_stamps() if self._host == os.uname().nodename else self._stamps
        if any(now not in (then, None) for now, then in zip(stamps, self._stamps, strict=False)):
            raise RunError(f"{self.name} has changed since it was opened. Open it again once nothing is writing to it.")
        return True

    def _reading(self) -> Reading:
        return Catalogue(self._store, self._options).choose(f"/{self._path}")


def open_member(store: Store, dataset: str | None, options: ReadOptions, within: str = "", n_parts: int = 1) -> Source:
    """Leaves nothing open: the first read opens what it needs."""
    try:
        return StoredSource(_with_inherited(Catalogue(store, options, within).choose(dataset)), n_parts)
    finally:
        store.close()


def _with_inherited(reading: Reading) -> Reading:
    """The member as it is read from the top of its hierarchy, if the groups above hold coordinates that it lacks."""
    hierarchy = reading.store.in_hierarchy(reading.node) if reading.absent_coordinates else None
    if hierarchy is None:
        return reading
    from_top = Catalogue(hierarchy, reading.options).choose(None)
    return from_top if from_top.absent_coordinates < reading.absent_coordinates else reading


def bare_layout(reading: Reading) -> Layout:
    """The axes without their labels, if the member can be a matrix of real numbers."""
    reading.store.readable(reading.node)
    if problem := reading.problem:
        raise InputError(f"{reading.title} {problem}. Choose or make an array of real numbers.")
    if not reading.shape:
        raise InputError(f"{reading.title} is a single value. Choose an array of samples by features.")
    axes = [Axis(dimension.name, size) for dimension, size in zip(reading.dimensions(), reading.shape, strict=True)]
    layout = arrange(axes, reading.options, reading.sample_axes)
    matrix_shape(layout, reading.title)
    return layout


def _of_conventions(options: ReadOptions) -> ReadOptions:
    """Only those that a reading needs once its axes are known. The others need not pickle."""
    return ReadOptions(
        valid_range=options.valid_range, feature_types=options.feature_types, conventions=options.conventions
    )


def _within(convention: str, container: str) -> str:
    return convention if convention.endswith(container) else f"{convention} in {container}"


def _has_narrow_chunks(source: Source) -> bool:
    """Whether the chunks of some features, for all samples, are not far more than those of some samples."""
    n, p = source.shape
    return source.storage.column_chunk * n <= max(4 * source.storage.row_chunk * p, _SMALL_BAND_CELLS)


def _lies_by_feature(cells: Grid | Compressed, bare: Layout) -> bool:
    """Whether the values of each feature lie together in the store."""
    if isinstance(cells, Compressed):
        return bare.sample_axes != (cells.axis,)
    samples = [axis for axis in bare.sample_axes if bare.shape[axis] > 1]
    features = [axis for axis in bare.feature_axes if bare.shape[axis] > 1]
    if not samples or not features:
        return False
    return max(samples) < min(features) if cells.fortran else max(features) < min(samples)
