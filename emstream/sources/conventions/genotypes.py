"""Genotypes in PLINK's files and in VCF-Zarr. Individuals are the samples, and a cell counts one allele."""

from abc import ABC, abstractmethod
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from emstream.arrays import Array, Scratch, Vector, divide_up
from emstream.errors import InputError
from emstream.options import named
from emstream.sources.annotations import Metadata
from emstream.sources.conventions.columns import columns, under
from emstream.sources.conventions.reading import Labels, Reading
from emstream.sources.conventions.stored_vectors import as_text, find_vector, text_of
from emstream.sources.decoding.calls import DOSAGES, MISSING_CODE, PER_BYTE, CallsGrid, pack
from emstream.sources.decoding.variant_names import VARIANTS_AT_ONCE, abridged
from emstream.sources.grid import Grid, box_shape, digest, whole
from emstream.sources.layout import Box, Coordinate, Layout
from emstream.sources.sparse import Compressed
from emstream.sources.stores.store import Dimension, Node, Store, join
from emstream.text import counted

_NOT_AUTOSOMES = ("X", "Y", "XY", "M", "MT", "PAR1", "PAR2", "W", "Z")
_HUMAN_CODES = ("23", "24", "25", "26")  # PLINK 1's numbers for X, Y, XY and MT
_ABSENT_ALLELE = -2  # in VCF-Zarr, the second allele of a haploid call; -1 is an allele that was not called


class Genotypes(Reading, ABC):
    @abstractmethod
    def _read_variants(self) -> dict[str, Array]:
        """What is known of id, chromosome, position, allele_1 (the counted one) and allele_2."""

    @cached_property
    def _variants(self) -> dict[str, Array]:
        return self._read_variants()

    def labels(self, axis: int, dimension: Dimension) -> Labels:
        """A variant without an id is named by its place."""
        if not axis:
            return super().labels(axis, dimension)
        ids = self._variants.get("id", np.full(self.shape[1], "."))
        unnamed = np.isin(ids, (".", ""))
        if not unnamed.any():
            return Labels(ids)
        if "chromosome" not in self._variants or "position" not in self._variants:
            return Labels()
        places = np.char.add(np.char.add(self._variants["chromosome"], ":"), self._variants["position"].astype(str))
        return Labels(np.where(unnamed, places, ids))

    def layout(self, bare: Layout) -> Layout:
        layout = replace(super().layout(bare), attrs={}, scalars=(), sample_coordinates=(), coordinates=())
        if 1 in bare.sample_axes:
            return layout
        along = (layout.axes[1].name,)
        known = (Coordinate(name, along, values) for name, values in self._variants.items() if name != "id")
        return replace(layout, coordinates=tuple(known))

    def companion(self, name: str) -> Vector | None:
        stored = super().companion(name)
        return self._is_autosomal if stored is None and name == "autosome" else stored

    def notices(self) -> list[str]:
        notices = super().notices()
        if others := int((~self._is_autosomal).sum()):
            notices.append(
                f"{self.title} has {counted(others, 'variant')} on sex chromosomes or mitochondria. "
                f"{named('feature_mask', 'autosome')} leaves them out, as plink2 does."
            )
        return notices

    @cached_property
    def _is_autosomal(self) -> Array:
        names, places = np.unique(self._variants.get("chromosome", np.full(self.shape[1], "")), return_inverse=True)
        bare = [name.upper().removeprefix("CHR") for name in names.tolist()]
        is_human = not any(name.isdigit() and int(name) > int(_HUMAN_CODES[-1]) for name in bare)
        excluded = _NOT_AUTOSOMES + _HUMAN_CODES if is_human and "X" not in bare else _NOT_AUTOSOMES
        autosomal: Array = ~np.isin(bare, excluded)[places]
        return autosomal


class Plink(Genotypes):
    @classmethod
    def claims(cls, store: Store, node: Node) -> bool:
        return store.format == "PLINK" and node.path == store.main

    @property
    def convention(self) -> str:
        return "PLINK"

    def folders(self) -> list[str]:
        return ["fam", "bim", ""]

    def metadata(self, layout: Layout) -> Metadata:
        individuals = columns(self.store, under("fam", ("fid", "father", "mother", "sex", "pheno")), layout.axes[0])
        variants = columns(self.store, under("bim", ("cm_position",)), layout.axes[1])
        return Metadata(annotations=(*individuals, *variants))

    def _read_variants(self) -> dict[str, Array]:
        names = ("id", "chromosome", "position", "allele_1", "allele_2")
        return {name: self.store.values(self.store.array("bim", name), whole(self.shape[1:])) for name in names}


class VcfZarr(Genotypes):
    """call_genotype holds variants by individuals by ploidy. A cell counts the alleles that are not the reference."""

    since_first_release = False

    @classmethod
    def claims(cls, store: Store, node: Node) -> bool:
        return node.name == "call_genotype" and len(node.shape or ()) == 3 and node.dtype.kind == "i"

    @classmethod
    def default(cls, store: Store, root: Node) -> str | None:
        return cls._claimed(store, root.path, "call_genotype")

    @property
    def convention(self) -> str:
        return "VCF-Zarr" if self.store.format == "Zarr" else "VCF calls"

    @property
    def shape(self) -> tuple[int, ...]:
        variants, individuals, _ = super().shape
        return individuals, variants

    @property
    def problem(self) -> str | None:
        ploidy = super().shape[2]
        return None if ploidy in (1, 2) else f"holds calls of ploidy {ploidy}, not haploid or diploid ones"

    def cells(self) -> Grid | Compressed:
        return AllelesGrid(self.store.grid(self.node))

    def dimensions(self) -> list[Dimension]:
        return [Dimension("samples", join(self.node.parent, "sample_id")), Dimension("variants")]

    def _read_variants(self) -> dict[str, Array]:
        variants = {"id": self._stored("variant_id"), "chromosome": self._chromosomes()}
        variants["position"] = self._stored("variant_position")
        with suppress(InputError):
            variants |= self._alleles()
        return {name: each for name, each in variants.items() if each is not None and len(each) == self.shape[1]}

    def _alleles(self) -> dict[str, Array]:
        """The first of a variant's is the reference. They are read in pieces, since a few may be very long."""
        node = self.store.node(self.node.parent, "variant_allele")
        if node is None or node.shape is None or len(node.shape) != 2 or not all(node.shape):
            return {}
        count, width = node.shape
        others, references = [], []
        for start in range(0, count, VARIANTS_AT_ONCE):
            stored = self.store.values(node, (slice(start, min(count, start + VARIANTS_AT_ONCE)), slice(0, width)))
            rows = [[text_of(allele) for allele in row] for row in stored.tolist()]
            others.append(abridged([",".join(filter(None, row[1:])) or "." for row in rows], "allele_1"))
            references.append(abridged([row[0] for row in rows], "allele_2"))
        return {"allele_1": np.concatenate(others), "allele_2": np.concatenate(references)}

    def _chromosomes(self) -> Array | None:
        numbers = self._stored("variant_contig")
        names = self._stored("contig_id")
        if names is None and (group := self.store.node(self.node.parent)):  # as sgkit first wrote them
            names = np.ravel(group.attrs.get("contigs", ()))
        if numbers is None or names is None or not np.isin(numbers, range(len(names))).all():
            return None
        chromosomes: Array = as_text(names)[numbers]
        return chromosomes

    def _stored(self, name: str) -> Array | None:
        try:
            vector = find_vector(self.store, self.node.parent, name, masked=False)
            if vector is None or name != "variant_id":
                return None if vector is None else vector[:]
            pieces = (vector[start : start + VARIANTS_AT_ONCE] for start in range(0, len(vector), VARIANTS_AT_ONCE))
            return np.concatenate([abridged(piece, "id") for piece in pieces] or [np.empty(0, str)])
        except InputError:  # labels that cannot be read do not make the numbers wrong
            return None


class AllelesGrid(CallsGrid):
    """A call with any allele missing is missing. A haploid call counts twice, as in PLINK."""

    def __init__(self, alleles: Grid) -> None:
        self._alleles = alleles
        variants, individuals, self._ploidy = alleles.shape
        self.shape = (individuals, variants)
        self.chunks = alleles.chunks[1::-1] if alleles.chunks else None
        self.grain = (individuals, 1)
        self.read_cost = alleles.read_cost
        self.description = alleles.description

    def packed(self, variants: slice, scratch: Scratch) -> Array:
        codes = self._codes(slice(0, self.shape[0]), variants, scratch)
        packed = scratch.take("source.calls", (len(codes), divide_up(self.shape[0], PER_BYTE)), np.uint8)
        pack(codes, packed)
        return packed

    def read(self, box: Box, scratch: Scratch, slot: str) -> Array:
        out = scratch.take(slot, box_shape(box)[::-1], self.dtype)
        for row, codes in zip(out, self._codes(box[0], box[1], scratch), strict=True):
            DOSAGES.take(codes, out=row, mode="clip")  # by rows, since it copies its indices to 8 bytes each
        return out.T

    def read_bytes(self, cells: int) -> int:
        return self._alleles.read_bytes(cells * self._ploidy) + cells * (2 * self.dtype.itemsize + 4)

    def fingerprint(self) -> str:
        return digest("dosages", self._alleles.fingerprint())

    def _codes(self, individuals: slice, variants: slice, scratch: Scratch) -> Array:
        """PLINK's codes, variants by individuals."""
        alleles = self._alleles.read((variants, individuals, slice(0, self._ploidy)), scratch, "source.alleles")
        first = np.ascontiguousarray(alleles[..., 0])
        second = np.ascontiguousarray(alleles[..., -1])
        incomplete = min(first.min(initial=0), second.min(initial=0)) < 0
        if incomplete:
            np.copyto(second, first, where=second == _ABSENT_ALLELE)
        references = (first == 0).view(np.uint8) + (second == 0).view(np.uint8)
        codes: Array = references + (references > 0)  # 0, 2 and 3 for none, one and two
        if incomplete:
            np.copyto(codes, MISSING_CODE, where=(first | second) < 0)
        return codes
