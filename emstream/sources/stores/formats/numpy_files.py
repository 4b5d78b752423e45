"""NumPy's .npy and .npz files. Nothing in them is unpickled."""

import struct
import tokenize
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.lib import format as npy

from emstream.errors import EmstreamError, InputError
from emstream.sources.decoding.failures import blaming
from emstream.sources.decoding.files import ByteFile, UnpackedFile
from emstream.sources.decoding.raw import RawGrid
from emstream.sources.grid import Grid, ReversedGrid
from emstream.sources.stores.folders import damaged_zip, open_zip
from emstream.sources.stores.store import Node, Store

_ZIP_HEADER = struct.Struct("<26xHH")  # ends with the lengths of the name and the extra field that follow it


class _Header(NamedTuple):
    shape: tuple[int, ...]
    fortran: bool
    dtype: np.dtype[Any]
    size: int


class NpyStore(Store):
    format = "NumPy"

    def __init__(self, file: ByteFile) -> None:
        super().__init__()
        self._file = file
        self.name = file.name

    def members(self, group: str) -> list[str]:
        return []

    def close(self) -> None:
        self._file.close()

    def _describe(self, path: str) -> Node | None:
        return None if path else _node(path, self._file.stream())

    def _grid(self, node: Node) -> Grid:
        return _grid(self._file, 0, self._file.size(), _header(self._file.stream()))


class NpzStore(Store):
    """A compressed member can only be read from its start, so it is unpacked to a temporary file on first use."""

    format = "NumPy zip"

    def __init__(self, file: ByteFile) -> None:
        super().__init__()
        self._file = file
        self.name = file.name
        self._unpacked: dict[str, ByteFile] = {}
        with open_zip(file) as archive:
            entries = [entry for entry in archive.infolist() if entry.filename.endswith(".npy")]
        self._entries = {entry.filename.removesuffix(".npy"): entry for entry in entries}

    def members(self, group: str) -> list[str]:
        return list(self._entries)

    def close(self) -> None:
        for file in (self._file, *self._unpacked.values()):
            file.close()

    def _describe(self, path: str) -> Node | None:
        if (entry := self._entries.get(path)) is None:
            return None if path else Node(path)
        try:
            with _member(self._file, entry) as member:
                return _node(path, member, "zip" if entry.compress_type else None)
        except InputError as error:
            return Node(path, problem=str(error).removeprefix(f"{self.name} ").rstrip("."))

    def _grid(self, node: Node) -> Grid:
        entry = self._entries[node.path]
        with _member(self._file, entry) as member:
            header = _header(member)
        if entry.compress_type:
            file = self._unpacked.setdefault(node.path, UnpackedFile(self._file, partial(_unzip, self._file, entry)))
            return _grid(file, 0, entry.file_size, header)
        lengths = _ZIP_HEADER.unpack(self._file.read(entry.header_offset, _ZIP_HEADER.size))
        return _grid(self._file, entry.header_offset + _ZIP_HEADER.size + sum(lengths), entry.file_size, header)


@contextmanager
def _member(file: ByteFile, entry: zipfile.ZipInfo) -> Iterator[IO[bytes]]:
    with blaming(damaged_zip, file.name), open_zip(file) as archive, archive.open(entry) as member:
        yield member


def _unzip(file: ByteFile, entry: zipfile.ZipInfo, copy: IO[bytes]) -> None:
    def pieces() -> Iterator[bytes]:  # so that a full disk is not taken for a corrupt zip
        with _member(file, entry) as member:
            yield from iter(partial(member.read, 2**20), b"")

    copy.writelines(pieces())


def _header(stream: IO[bytes]) -> _Header:
    read = npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
    with warnings.catch_warnings(action="ignore"):  # that Python 2 wrote it
        shape, fortran, dtype = read(stream)
    if min(shape, default=0) < 0:
        raise ValueError(f"shape {shape}")
    return _Header(shape, fortran, dtype, stream.tell())


def _node(path: str, stream: IO[bytes], compression: str | None = None) -> Node:
    try:
        header = _header(stream)
    except EmstreamError:
        raise
    except (ValueError, SyntaxError, TypeError, tokenize.TokenError) as error:
        return Node(path, problem=f"has a truncated or corrupt header ({error}). Copy or write it again")
    pickled = "holds pickled objects, which can run code. Save it as numbers or strings"
    return Node(path, {}, header.shape, header.dtype, None, compression, pickled if header.dtype.hasobject else None)


def _grid(file: ByteFile, start: int, size: int, header: _Header) -> Grid:
    shape = header.shape or (1,)
    grid = RawGrid(file, start + header.size, shape[::-1] if header.fortran else shape, header.dtype)
    if grid.end > start + size:
        raise file.truncated()
    return ReversedGrid(grid) if header.fortran else grid
