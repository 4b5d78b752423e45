"""A member of a store as a source: its cells, with the labels and companions that its convention gives."""

import os
from contextlib import suppress

from emstream.arrays import Matrix, Scratch, Vector
from emstream.errors import InputError, RunError
from emstream.options import ReadOptions
from emstream.sources.conventions.choosing import choose
from emstream.sources.conventions.reading import Reading
from emstream.sources.decoding.files import file_stamp
from emstream.sources.decoding.handle import Handle
from emstream.sources.dense import DenseSource, arrange, matrix_shape
from emstream.sources.grid import Grid, digest
from emstream.sources.layout import Axis, Layout
from emstream.sources.source import Source
from emstream.sources.sparse import Compressed, SparseSource
from emstream.sources.stores.store import Store


class StoredSource(Source):
    def __init__(self, reading: Reading, options: ReadOptions) -> None:
        store = reading.store
        self.name = reading.title
        self._store = store
        self._path = reading.node.path
        bare = bare_layout(reading, options)
        cells = reading.cells()
        convention = reading.convention
        self.format = store.format if convention in ("plain", "CF", store.format) else f"{convention} in {store.format}"
        self._cells = (
            SparseSource(cells, bare, name=self.name, format=self.format)
            if isinstance(cells, Compressed)
            else DenseSource(cells, bare, name=self.name, format=self.format)
        )
        self.shape = self._cells.shape
        self.dtype = self._cells.dtype
        self.storage = self._cells.storage
        self.notices = tuple(dict.fromkeys(reading.notices()))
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

    def read_bytes(self, rows: int, columns: int) -> int:
        return self._cells.read_bytes(rows, columns)

    def fingerprint(self) -> str:
        return digest(self._path, self._cells.layout.sample_axes, self._cells.fingerprint())

    def companion(self, name: str) -> Vector | None:
        return self._reading().companion(name)

    def as_grid(self) -> Grid | None:
        self._current.get(self._require_current)
        return self._cells.as_grid()

    def prefetch(self, rows: slice) -> None:
        with suppress(InputError, OSError):  # only a hint: the read itself reports what is wrong
            self._cells.prefetch(rows)

    def close(self) -> None:
        self._current.close()
        self._store.close()

    def _file_stamps(self) -> list[object]:
        return [file_stamp(path) for path in self.paths if not os.path.isdir(path)]

    def _require_current(self) -> bool:
        """Where the cells lie was noted at opening. Another machine may have a copy of its own, of another date."""
        stamps = self._file_stamps() if self._host == os.uname().nodename else self._stamps
        if any(now not in (then, None) for now, then in zip(stamps, self._stamps, strict=False)):
            raise RunError(f"{self.name} has changed since it was opened. Open it again once nothing is writing to it.")
        return True

    def _reading(self) -> Reading:
        return choose(self._store, f"/{self._path}")


def open_member(store: Store, dataset: str | None, options: ReadOptions) -> Source:
    """Leaves nothing open: the first read opens what it needs."""
    try:
        return StoredSource(choose(store, dataset), options)
    finally:
        store.close()


def bare_layout(reading: Reading, options: ReadOptions) -> Layout:
    """The axes without their labels, if the member can be a matrix of real numbers."""
    reading.store.readable(reading.node)
    if problem := reading.problem:
        raise InputError(f"{reading.title} {problem}. Choose or make an array of real numbers.")
    if not reading.shape:
        raise InputError(f"{reading.title} is a single value. Choose an array of samples by features.")
    axes = [Axis(dimension.name, size) for dimension, size in zip(reading.dimensions(), reading.shape, strict=True)]
    layout = arrange(axes, options, reading.sample_axes)
    matrix_shape(layout, reading.title)
    return layout
