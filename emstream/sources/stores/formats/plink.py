"""A PLINK 1 fileset: calls in the .bed file, individuals in the .fam and variants in the .bim."""

import itertools
import tempfile
import warnings
import weakref
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from emstream.arrays import Array, Scratch, divide_up
from emstream.errors import InputError
from emstream.sources.decoding.calls import PER_BYTE, CallsGrid, unpack, unpacking_bytes
from emstream.sources.decoding.failures import blaming, needs_extra
from emstream.sources.decoding.files import ByteFile, no_room
from emstream.sources.decoding.handle import Handle
from emstream.sources.decoding.raw import RawGrid
from emstream.sources.decoding.variant_names import VARIANTS_AT_ONCE, abridged
from emstream.sources.grid import Grid, box_shape, digest
from emstream.sources.layout import Box
from emstream.sources.stores.formats.listed import ListedStore
from emstream.sources.stores.neighbours import Neighbours
from emstream.sources.stores.store import Dimension, Node

SIGNATURE = b"\x6c\x1b\x01"

_CALLS = "genotypes"
_COLUMNS = {  # bed-reader's names, and ours
    "fam": {"fid": "fid", "iid": "iid", "father": "father", "mother": "mother", "sex": "sex", "pheno": "pheno"},
    "bim": {
        "chromosome": "chromosome",
        "sid": "id",
        "cm_position": "cm_position",
        "bp_position": "position",
        "allele_1": "allele_1",
        "allele_2": "allele_2",
    },
}
_HASH = "\x01"  # stands for a "#", which NumPy's parser would take for the start of a comment
_BAND_BYTES = 2**24
_MOST_BANDS = 64  # each takes a scan of the whole file; with more, a copy into row order is quicker


class PlinkStore(ListedStore):
    format = "PLINK"
    main = _CALLS

    def __init__(self, bed: ByteFile, neighbours: Neighbours) -> None:
        super().__init__()
        self.name = bed.name
        self._bed = bed
        self._tables = {suffix: _table_file(bed, neighbours, suffix) for suffix in _COLUMNS}
        self._shape = (len(self.labels["fam/iid"]), len(self.labels["bim/id"]))
        individuals, variants = self._shape
        expected = len(SIGNATURE) + variants * divide_up(individuals, PER_BYTE)
        if bed.size() != expected:
            raise InputError(
                f"The PLINK file {bed.name} holds {bed.size():,} bytes, but the {individuals:,} individuals of its "
                f".fam and the {variants:,} variants of its .bim take {expected:,}. Copy all three files again."
            )

    def close(self) -> None:
        for file in (self._bed, *self._tables.values()):
            file.close()

    def files(self) -> list[str]:
        return [file.name for file in (self._bed, *self._tables.values())]

    def dimensions(self, node: Node) -> list[Dimension]:
        individual = Dimension("individual", "fam/iid")
        variant = Dimension("variant", "bim/id")
        if node.path == _CALLS:
            return [individual, variant]
        return [individual if node.parent == "fam" else variant]

    def _bulk_nodes(self) -> Mapping[str, Node]:
        return {_CALLS: Node(_CALLS, {}, self._shape, CallsGrid.dtype)}

    def _bulk_grid(self, node: Node) -> Grid:
        return BedGrid(self._bed, *self._shape)

    def _load_labels(self) -> Mapping[str, Array]:
        labels = {}
        for suffix, file in self._tables.items():
            with needs_extra("genotypes", f"the PLINK file {self.name}"), blaming(_bad_table, file.name):
                pieces = list(_parse(file, suffix))
            for name in _COLUMNS[suffix].values():
                labels[f"{suffix}/{name}"] = np.concatenate([piece[name] for piece in pieces] or [np.empty(0, str)])
        return labels


class _Band(NamedTuple):
    """Some bytes of each of some variants."""

    variants: slice
    span: range
    packed: Array


class BedGrid(CallsGrid):
    """Any few individuals take a scan of the file, so each thread keeps a wide band of them, still packed."""

    description = "2 bits a call, variant by variant"

    def __init__(self, file: ByteFile, individuals: int, variants: int) -> None:
        self.shape = (individuals, variants)
        self._width = divide_up(individuals, PER_BYTE)
        self._bytes = RawGrid(file, len(SIGNATURE), (variants, self._width), np.dtype(np.uint8))
        self._bands: Handle[weakref.WeakKeyDictionary[Scratch, _Band]] = Handle()
        self.read_cost = file.read_cost
        if variants * self._width > _MOST_BANDS * _BAND_BYTES:
            self.chunks = (individuals, 1)

    def packed(self, variants: slice, scratch: Scratch) -> Array:
        return self._bytes.read((variants, slice(0, self._width)), scratch, "source.calls")

    def read(self, box: Box, scratch: Scratch, slot: str) -> Array:
        individuals, variants = box
        out = scratch.take(slot, box_shape(box), self.dtype)
        if out.size:
            span = range(individuals.start // PER_BYTE, divide_up(individuals.stop, PER_BYTE))
            band = self._band(variants, span, scratch)
            packed = band.packed[:, span.start - band.span.start : span.stop - band.span.start]
            unpack(packed, individuals.start % PER_BYTE, out)
        return out

    def read_bytes(self, cells: int) -> int:
        band = min(_BAND_BYTES, self._width * self.shape[1]) + cells // PER_BYTE + 2 * self.shape[1]
        return cells * self.dtype.itemsize + self._bytes.read_bytes(band) + unpacking_bytes(self.shape[0])

    def fingerprint(self) -> str:
        return digest(self._bytes.fingerprint(), self.shape)

    def _band(self, variants: slice, span: range, scratch: Scratch) -> _Band:
        bands = self._bands.get(weakref.WeakKeyDictionary)
        band = bands.get(scratch)
        if band and band.variants == variants and span[0] in band.span and span[-1] in band.span:
            return band
        del band
        bands.pop(scratch, None)
        width = max(len(span), _BAND_BYTES // (variants.stop - variants.start))
        start = span.start - span.start % width
        if start + width < span.stop:
            start = span.start
        wide = range(start, min(self._width, start + width))
        packed = self._bytes.read((variants, slice(wide.start, wide.stop)), Scratch(), "band")
        bands[scratch] = _Band(variants, wide, packed)
        return bands[scratch]


def _table_file(bed: ByteFile, neighbours: Neighbours, suffix: str) -> ByteFile:
    name = f"{neighbours.own_name.rpartition('.')[0] or neighbours.own_name}.{suffix}"
    if (file := neighbours.first(name)) is None:
        raise InputError(f"{bed.name} is a PLINK .bed file, which needs {name} beside it. Put that file there.")
    return file


def _parse(file: ByteFile, suffix: str) -> Iterator[dict[str, Array]]:
    """The table's columns, a piece at a time. bed-reader takes only paths, and only tabs in a .bim."""
    from bed_reader import open_bed

    lines = (line for line in file.stream(buffer_bytes=2**20) if not line.isspace())
    with tempfile.TemporaryDirectory() as folder:
        piece = Path(folder, f"piece.{suffix}")
        while text := b"".join(itertools.islice(lines, VARIANTS_AT_ONCE)):
            if b" " in text:
                text = b"\n".join(b"\t".join(line.split()) for line in text.splitlines())
            try:
                piece.write_bytes(text.replace(b"#", _HASH.encode()))
            except OSError as error:
                raise no_room(f"read {file.name}", error) from None
            with warnings.catch_warnings(action="ignore"):
                table = open_bed(piece.with_suffix(".bed"), skip_format_check=True)
                yield {name: _tidied(getattr(table, key), name) for key, name in _COLUMNS[suffix].items()}


def _tidied(column: Array, name: str) -> Array:
    """Text no wider than it needs to be."""
    if column.dtype.kind != "U":
        return column
    narrow = abridged(column, name)
    letters = narrow.view(np.uint32)
    letters[letters == ord(_HASH)] = ord("#")
    return narrow


def _bad_table(name: str, error: Any) -> InputError:
    return InputError(f"{name} is not a PLINK table of six columns ({error}). Write the fileset again.")
