"""A 10x Genomics folder of matrix.mtx, features.tsv and barcodes.tsv, seen as the tree of its HDF5 twin."""

import gzip
import re
from collections.abc import Mapping
from typing import IO, NamedTuple, cast

import numpy as np

from emstream.arrays import Array, Scratch
from emstream.errors import InputError
from emstream.sources.decoding.failures import blaming
from emstream.sources.decoding.files import ByteFile
from emstream.sources.grid import DerivedGrid, Grid, digest
from emstream.sources.layout import Box
from emstream.sources.stores.formats import matrix_market
from emstream.sources.stores.formats.listed import ListedStore
from emstream.sources.stores.neighbours import Neighbours
from emstream.sources.stores.store import Node

MATRIX_NAME = re.compile(r"(.*)matrix\.mtx(?:\.gz)?")  # GEO puts a sample's name before each file's

_FEATURE_COLUMNS = ("id", "name", "feature_type")


class TenXFiles(NamedTuple):
    matrix: ByteFile
    features: ByteFile
    barcodes: ByteFile


def find_files(neighbours: Neighbours, matrix_name: str) -> TenXFiles | None:
    """Cell Ranger before version 3 calls the features genes."""
    if (match := MATRIX_NAME.fullmatch(matrix_name)) is None:
        return None

    def find(*stems: str) -> ByteFile | None:
        return neighbours.first(*(f"{match[1]}{stem}{suffix}" for stem in stems for suffix in (".gz", "")))

    matrix = neighbours.first(matrix_name)
    features = find("features.tsv", "genes.tsv") if matrix else None
    barcodes = find("barcodes.tsv") if features else None
    return TenXFiles(matrix, features, barcodes) if matrix and features and barcodes else None


class TenXFolderStore(ListedStore):
    format = "Matrix Market"
    main = "matrix"

    def __init__(self, name: str, files: TenXFiles) -> None:
        super().__init__()
        self.name = name
        self._files = files
        self._header = matrix_market.read_header(_content(files.matrix), files.matrix.name)
        self._arrays: matrix_market.Arrays | None = None
        counts = (len(self.labels["matrix/features/id"]), len(self.labels["matrix/barcodes"]))
        if counts != (self._header.rows, self._header.columns):
            raise InputError(
                f"{files.matrix.name} is a matrix of {self._header.rows:,} features by {self._header.columns:,} cells, "
                f"but the files beside it list {counts[0]:,} and {counts[1]:,}. Copy all three files again."
            )

    def close(self) -> None:
        for file in self._files:
            file.close()
        if self._arrays:
            self._arrays.data.file.close()

    def files(self) -> list[str]:
        return [file.name for file in self._files]

    def _bulk_nodes(self) -> Mapping[str, Node]:
        header = self._header
        nodes = (
            Node("matrix/data", {}, (header.entries,), header.dtype),
            Node("matrix/indices", {}, (header.entries,), np.dtype(np.int32)),
            Node("matrix/indptr", {}, (header.columns + 1,), np.dtype(np.int64)),
        )
        return {node.path: node for node in nodes}

    def _bulk_grid(self, node: Node) -> Grid:
        if self._arrays is None:
            self._arrays = matrix_market.parse(_content(self._files.matrix), self._files.matrix.name)
        return _ParsedGrid(getattr(self._arrays, node.name), self._files.matrix)

    def _load_labels(self) -> Mapping[str, Array]:
        features = _columns(self._files.features)
        labels = {f"matrix/features/{name}": column for name, column in zip(_FEATURE_COLUMNS, features, strict=False)}
        labels.setdefault("matrix/features/name", features[0])
        labels["matrix/barcodes"] = _columns(self._files.barcodes)[0]
        labels["matrix/shape"] = np.array([self._header.rows, self._header.columns])
        return labels


class _ParsedGrid(DerivedGrid):
    """A temporary array that stands for the text that it came from."""

    def __init__(self, stored: Grid, origin: ByteFile) -> None:
        super().__init__(stored)
        self._origin = origin
        self.description = "parsed into a temporary file"

    def read(self, box: Box, scratch: Scratch, slot: str) -> Array:
        return self.stored.read(box, scratch, slot)

    def fingerprint(self) -> str:
        return digest(self._origin.stamp(), self.shape)


def _content(file: ByteFile) -> IO[bytes]:
    stream = file.stream(buffer_bytes=2**20)
    return cast(IO[bytes], gzip.GzipFile(fileobj=stream)) if file.read(0, 2) == b"\x1f\x8b" else stream


def _columns(file: ByteFile) -> list[Array]:
    """As many as every line has."""
    with blaming(_corrupt, file.name):
        rows = [line.decode(errors="replace").rstrip("\r\n").split("\t") for line in _content(file) if line.strip()]
    return [np.array(column, str) for column in zip(*rows, strict=False)] or [np.empty(0, str)]


def _corrupt(name: str, error: Exception) -> InputError:
    return InputError(f"{name} is truncated or corrupt ({error}). Copy it again.")
