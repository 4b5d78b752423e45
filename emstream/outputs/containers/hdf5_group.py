"""HDF5 files, written so that netCDF readers see their dimensions, and read without trusting them."""

import contextlib
import io
import json
import math
from collections.abc import Iterator, Sequence
from typing import IO, Any

import h5py
import numpy as np

from emstream.arrays import Array
from emstream.engine.machine import allowed_memory
from emstream.outputs.containers.interface import (
    CONTENTS,
    TEXT,
    Attrs,
    Declared,
    Dimensions,
    NoGroupError,
    StoredArray,
    contents,
    plain,
    storable,
)
from emstream.outputs.containers.raw_array import RawArray

_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable."  # the name by which netCDF knows one
_BUILT_IN_FILTERS = {h5py.h5z.FILTER_DEFLATE, h5py.h5z.FILTER_SHUFFLE, h5py.h5z.FILTER_FLETCHER32, h5py.h5z.FILTER_LZF}


class _ShieldedFile(io.FileIO):
    """Keeps failures from libhdf5, which cannot close a file after one and may then crash the process at exit.

    The first failure is kept for `check` to raise, and whatever is written after it is dropped.
    """

    failure: BaseException | None = None

    def write(self, data: Any, /) -> int:
        rest = whole = memoryview(data).cast("B")
        try:
            while rest and self.failure is None:
                rest = rest[super().write(rest) :]
        except BaseException as error:  # an interrupt too
            self.failure = error.with_traceback(None)
        return len(whole)

    def truncate(self, size: int | None = None, /) -> int:
        try:
            super().truncate(size)
        except BaseException as error:
            self.failure = self.failure or error.with_traceback(None)
        return size or 0

    def check(self) -> None:
        if self.failure is not None:
            raise self.failure


class _Dataset:
    def __init__(self, dataset: h5py.Dataset, file: _ShieldedFile) -> None:
        self._dataset, self._file = dataset, file

    def __setitem__(self, box: Any, values: Array) -> None:
        if values.size:
            self._dataset[box] = values
            self._file.check()


class Writer:
    def __init__(self, root: h5py.File, file: _ShieldedFile) -> None:
        self._root, self._file = root, file
        self._dimensions: dict[str, Dimensions] = {}

    def create(
        self,
        name: str,
        dimensions: Dimensions,
        dtype: np.dtype[Any],
        attrs: Attrs,
        chunks: Sequence[int] | None = None,
        streamed: bool = False,
    ) -> StoredArray:
        described = {key: _attribute(plain(value)) for key, value in attrs.items()}
        if "_FillValue" in attrs:  # netCDF requires the array's own type
            described["_FillValue"] = np.array([attrs["_FillValue"]], dtype)
        self._dimensions[name] = dimensions
        return self.add(name, tuple(dimensions.values()), dtype, described, chunks, streamed)

    def add(
        self,
        path: str,
        shape: tuple[int, ...],
        dtype: np.dtype[Any],
        attrs: Attrs,
        chunks: Sequence[int] | None = None,
        streamed: bool = True,
    ) -> StoredArray:
        """An array without dimensions, at any depth, with attributes as h5py stores them."""
        is_raw = streamed and bool(shape) and math.prod(shape) > 0 and not chunks and dtype != TEXT
        settings = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
        if is_raw:  # its place in the file is then known before anything is written
            settings.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
        dataset = self._root.create_dataset(
            path,
            shape,
            h5py.string_dtype() if dtype == TEXT else dtype,
            chunks=tuple(chunks) if chunks and math.prod(shape) else None,
            fill_time="ifset" if dtype == TEXT else "never",
            track_order=True,  # which also lets an attribute exceed 64 KiB
            dcpl=settings,
        )
        dataset.attrs.update(attrs)
        if is_raw:
            return RawArray(str(self._file.name), dataset.id.get_offset(), shape, dtype)
        return _Dataset(dataset, self._file)

    def add_group(self, path: str, attrs: Attrs) -> None:
        group = self._root.create_group(path, track_order=True)
        for name, value in attrs.items():
            is_text = isinstance(value, np.ndarray) and value.dtype == TEXT
            group.attrs.create(name, value, dtype=h5py.string_dtype() if is_text else None)

    def finish(self, attrs: Attrs) -> None:
        sizes = {name: size for dimensions in self._dimensions.values() for name, size in dimensions.items()}
        scales = {name: self._scale(name, size) for name, size in sizes.items()}
        for name, dimensions in self._dimensions.items():
            if name not in scales:
                for axis, dimension in zip(self._root[name].dims, dimensions, strict=True):
                    axis.attach_scale(scales[dimension])
        _set_attrs(self._root, {**attrs, CONTENTS: contents(list(self._root), attrs)})

    def _scale(self, name: str, size: int) -> h5py.Dataset:
        labelled = name in self._dimensions
        scale = self._root[name] if labelled else self._root.create_dataset(name, (size,), ">f4")
        scale.make_scale(name if labelled else f"{_BARE_DIMENSION}{size:10d}")
        return scale


@contextlib.contextmanager
def create(path: str) -> Iterator[Writer]:
    with _ShieldedFile(path, "w+") as file:
        try:
            # Whole chunks are written once each, so a cache would only copy them.
            with h5py.File(file, "w", libver=("v108", "v108"), track_order=True, rdcc_nbytes=0) as root:
                yield Writer(root, file)
        finally:
            file.check()


def _set_attrs(node: h5py.HLObject, attrs: Attrs) -> None:
    for name, value in attrs.items():
        node.attrs[name] = _attribute(plain(value))


def _attribute(value: Any) -> Any:
    """Text, a number or a row of numbers, which is what netCDF knows; anything else as JSON."""
    if isinstance(value, str):
        return storable(value)
    items = value if isinstance(value, list) else [value]
    if items and all(isinstance(item, int | float) for item in items):
        numbers = np.array(value)
        if numbers.dtype.kind in "biuf":
            return numbers.astype(np.int8) if numbers.dtype.kind == "b" else numbers
    return json.dumps(value)


class Reader:
    def __init__(self, root: h5py.File) -> None:
        self._root = root

    def attrs(self) -> dict[str, Any]:
        return {name: plain(value) for name, value in self._root.attrs.items()}

    def names(self) -> list[str]:
        return list(self._root)

    def declared(self, name: str) -> Declared | None:
        if "/" in name or (link := self._root.get(name, getlink=True)) is None:
            return None
        if not isinstance(link, h5py.HardLink):
            raise ValueError(f"{name} is a link, and links are not followed")
        dataset = self._root[name]
        if not isinstance(dataset, h5py.Dataset) or dataset.shape is None:
            raise ValueError(f"{name} is not an array")
        if dataset.is_virtual or dataset.external:
            raise ValueError(f"{name} keeps its values in other files, which are not read")
        settings = dataset.id.get_create_plist()
        if {settings.get_filter(index)[0] for index in range(settings.get_nfilters())} - _BUILT_IN_FILTERS:
            raise ValueError(f"{name} needs a plugin filter, and none is loaded")
        is_text = h5py.check_string_dtype(dataset.dtype) is not None
        if dataset.dtype.kind not in "biuf" and not (is_text and dataset.dtype == TEXT):
            raise ValueError(f"{name} holds neither real numbers nor text")
        return Declared(dataset.shape, dataset.dtype, math.prod(dataset.chunks or (0,)))

    def read(self, name: str) -> Array:
        dataset = self._root[name]
        if dataset.size and not dataset.id.get_storage_size():
            raise ValueError(f"{name} was declared but never written")
        return self._read_text(name, dataset) if dataset.dtype == TEXT else np.asarray(dataset[()])

    def _read_text(self, name: str, dataset: h5py.Dataset) -> Array:
        """In pieces, because any number of entries can point at one long string."""
        room = file_size = self._root.id.get_filesize()
        text, step = np.empty(dataset.shape, TEXT), max(16, allowed_memory() // 4 // file_size)
        for start in range(0, len(text), step):
            piece = text[start : start + step] = dataset.asstr()[start : start + step]
            room -= sum(map(len, piece.flat))
            if room < 0:
                raise ValueError(f"{name} holds more text than the file has room for")
        return text


@contextlib.contextmanager
def open_file(file: IO[bytes]) -> Iterator[Reader]:
    try:
        root = h5py.File(file, "r")
    except OSError as error:
        if "signature not found" in str(error):
            raise NoGroupError from None
        raise ValueError("it is truncated" if "truncated file" in str(error) else str(error)) from None
    with root:
        yield Reader(root)
