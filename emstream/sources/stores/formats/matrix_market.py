"""A Matrix Market file of entries, parsed once into the arrays of a CSC matrix in a temporary file."""

import io
import itertools
import re
from collections.abc import Iterator
from typing import IO, Any, NamedTuple

import numpy as np

from emstream.arrays import Array, Scratch
from emstream.errors import InputError
from emstream.sources.decoding.failures import blaming
from emstream.sources.decoding.raw import RawGrid
from emstream.sources.decoding.temporary import TemporaryFile
from emstream.sources.sparse import runs

SIGNATURE = b"%%MatrixMarket"

_TYPES = {b"integer": "int32", b"real": "float64", b"double": "float64"}
_INDEX = np.dtype(np.int32)
_PIECE_BYTES = 2**22
_SORTED_AT_ONCE = 2**19  # entries
_BLANK_LINES = re.compile(rb"\n\s*\n")


class Header(NamedTuple):
    banner: bytes
    rows: int
    columns: int
    entries: int
    dtype: np.dtype[Any]


class Arrays(NamedTuple):
    data: RawGrid
    indices: RawGrid
    indptr: RawGrid


class _Entries:
    """Room for every entry's value, row and column, each kind together."""

    def __init__(self, header: Header) -> None:
        self.file = TemporaryFile()
        self.data = RawGrid(self.file, 0, (header.entries,), header.dtype)
        self.rows = RawGrid(self.file, self.data.end, (header.entries,), _INDEX)
        self.columns = RawGrid(self.file, self.rows.end, (header.entries,), _INDEX)

    def write(self, start: int, data: Array, rows: Array, columns: Array) -> None:
        for grid, values in ((self.data, data), (self.rows, rows), (self.columns, columns)):
            self.file.write(values.astype(grid.dtype, copy=False), grid.offset + start * grid.dtype.itemsize)

    def read_by_column(self, start: int, stop: int) -> list[Array]:
        """The values, rows and columns of these entries, sorted by column."""
        parts = [grid.read((slice(start, stop),), Scratch(), "part") for grid in (self.data, self.rows, self.columns)]
        order = np.argsort(parts[-1], kind="stable")
        return [part[order] for part in parts]


def read_header(stream: IO[bytes], name: str) -> Header:
    """Leaves the stream at the first entry."""
    with blaming(_corrupt, name):
        banner = stream.readline(_PIECE_BYTES)
        _, _, layout, field, symmetry = banner.lower().split()
        if layout != b"coordinate" or symmetry != b"general" or field not in _TYPES:
            raise InputError(
                f"{name} is a Matrix Market file, but not a general list of real entries as 10x writes. "
                "Convert it with scipy.io.mmread and scipy.sparse.save_npz."
            )
        sizes = next((line for line in stream if line.strip() and not line.startswith(b"%")), b"")
        rows, columns, entries = map(int, sizes.split())
    return Header(banner, rows, columns, entries, np.dtype(_TYPES[field]))


def parse(stream: IO[bytes], name: str) -> Arrays:
    """Cell Ranger lists the entries column by column. Any other order is sorted on disk."""
    header = read_header(stream, name)
    entries = _Entries(header)
    pointers = np.zeros(header.columns + 1, np.int64)
    count = last_column = 0
    in_order = True
    for piece in _pieces(stream, header, name):
        if count + piece.nnz <= header.entries:
            entries.write(count, piece.data, piece.row, piece.col)
        count += piece.nnz
        pointers[1:] += np.bincount(piece.col, minlength=header.columns)
        in_order = in_order and bool((np.diff(piece.col, prepend=last_column) >= 0).all())
        last_column = piece.col[-1]
    if count != header.entries:
        raise _corrupt(name, f"it declares {header.entries:,} entries and holds {count:,}")
    np.cumsum(pointers, out=pointers)
    if not in_order:
        entries = _sorted(entries, header, pointers)
    indptr = RawGrid(entries.file, entries.columns.offset, pointers.shape, pointers.dtype)
    entries.file.write(pointers, indptr.offset)  # in place of the columns
    return Arrays(entries.data, entries.rows, indptr)


def _pieces(stream: IO[bytes], header: Header, name: str) -> Iterator[Any]:
    """SciPy reads only whole files, so each run of lines gets a header of its own."""
    import scipy.io

    while True:
        with blaming(_corrupt, name):
            text = stream.read(_PIECE_BYTES) + stream.readline(_PIECE_BYTES)
            if not text:
                return
            if not (text := _BLANK_LINES.sub(b"\n", text).strip()):
                continue
            sizes = b"%d %d %d\n" % (header.rows, header.columns, text.count(b"\n") + 1)
            piece = scipy.io.mmread(io.BytesIO(b"".join((header.banner, sizes, text, b"\n"))))
            if header.dtype.kind == "i" and np.abs(piece.data).max() > np.iinfo(header.dtype).max:
                raise ValueError("a count is too large")
        yield piece


def _sorted(entries: _Entries, header: Header, pointers: Array) -> _Entries:
    """Deals the entries into bands of columns that fit in memory, and then sorts each band where it lies."""
    ordered = _Entries(header)
    edges = [*(band.start for band in runs(pointers, _SORTED_AT_ONCE)), header.columns]
    cursors = pointers[edges[:-1]].tolist()
    for start in range(0, header.entries, _SORTED_AT_ONCE):
        parts = entries.read_by_column(start, min(header.entries, start + _SORTED_AT_ONCE))
        for band, (first, last) in enumerate(itertools.pairwise(np.searchsorted(parts[-1], edges).tolist())):
            if first < last:
                ordered.write(cursors[band], *(part[first:last] for part in parts))
                cursors[band] += last - first
    entries.file.remove()
    for start, stop in itertools.pairwise(pointers[edges].tolist()):
        ordered.write(start, *ordered.read_by_column(start, stop))
    return ordered


def _corrupt(name: str, reason: object) -> InputError:
    return InputError(f"{name} is a truncated or corrupt Matrix Market file ({reason}). Copy or write it again.")
