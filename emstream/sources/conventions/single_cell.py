"""AnnData, 10x Genomics and loom. Cells are the samples."""

import posixpath
from dataclasses import replace
from functools import cached_property

import numpy as np

from emstream.arrays import Array, Vector
from emstream.errors import InputError
from emstream.options import named
from emstream.sources.annotations import Metadata
from emstream.sources.conventions.columns import columns, under
from emstream.sources.conventions.reading import Labels, Reading
from emstream.sources.conventions.sparse_groups import SparseGroup
from emstream.sources.conventions.stored_vectors import Kept, find_vector
from emstream.sources.grid import Grid
from emstream.sources.layout import Axis, Coordinate, Layout, Origin
from emstream.sources.sparse import Compressed
from emstream.sources.stores.store import Dimension, Node, Store, join
from emstream.text import counted, listed, printable

_GENES = "Gene Expression"
_GENE_IDS = "gene_ids"  # as scanpy calls them


class AnnData(Reading):
    """X, a layer, raw/X or an embedding in obsm, when it is dense."""

    @classmethod
    def claims(cls, store: Store, node: Node) -> bool:
        return len(node.shape or ()) == 2 and _frames(store, node) is not None

    @classmethod
    def default(cls, store: Store, root: Node) -> str | None:
        return join(root.path, "X") if all(store.node(root.path, name) for name in ("X", "obs", "var")) else None

    @property
    def convention(self) -> str:
        return "AnnData"

    def dimensions(self) -> list[Dimension]:
        cells, genes = _frames(self.store, self.node) or ("", "")
        return [Dimension("obs", self._index(cells)), Dimension("var", self._index(genes)) if genes else Dimension()]

    def folders(self) -> list[str]:
        return [*filter(None, _frames(self.store, self.node) or ()), *super().folders()]

    def layout(self, bare: Layout) -> Layout:
        _, genes = _frames(self.store, self.node) or ("", "")
        layout = super().layout(bare)
        return _with_gene_ids(layout, self.store, join(genes, _GENE_IDS)) if genes else layout

    def metadata(self, layout: Layout) -> Metadata:
        tables = zip(_frames(self.store, self.node) or (), layout.axes, strict=False)
        found = (columns(self.store, self._columns(table), axis) for table, axis in tables if table)
        return Metadata(annotations=tuple(column for table in found for column in table))

    def _columns(self, path: str) -> dict[str, str]:
        frame = self.store.node(path) or Node(path)
        if frame.dtype.names:
            return under(path, frame.dtype.names[1:])
        order = frame.attrs.get("column-order")
        return under(path, () if order is None else map(str, np.ravel(order)))

    def _index(self, path: str) -> str | None:
        frame = self.store.node(path)
        return join(path, frame.text("_index") or (frame.dtype.names or ("_index",))[0]) if frame else None


class SparseAnnData(AnnData, SparseGroup):
    @classmethod
    def claims(cls, store: Store, node: Node) -> bool:
        return SparseGroup.claims(store, node) and _frames(store, node) is not None

    @property
    def convention(self) -> str:
        return f"AnnData {'CSC' if self.axis else 'CSR'}"


class TenX(SparseGroup):
    """Stored as CSC genes by cells, which is CSR cells by genes."""

    @classmethod
    def claims(cls, store: Store, node: Node) -> bool:
        return node.is_group and all(store.node(node.path, name) for name in ("barcodes", "indptr", "shape"))

    @classmethod
    def default(cls, store: Store, root: Node) -> str | None:
        return cls._claimed(store, root.path, "matrix")

    @property
    def convention(self) -> str:
        return "10x"

    @property
    def axis(self) -> int:
        return 0

    @property
    def shape(self) -> tuple[int, ...]:
        features, cells = super().shape
        return cells, features if self.kept_features is None else int(self.kept_features.sum())

    @cached_property
    def kept_features(self) -> Array | None:
        """The genes, as scanpy reads them, unless the options ask for other types of feature."""
        asked = self.options.feature_types
        wanted = [asked] if isinstance(asked, str) else list(asked or ())
        if wanted == ["all"] or (not wanted and self.options.conventions == "0.1"):
            return None
        present = list(dict.fromkeys(self._types.tolist()))
        if absent := [kind for kind in wanted if kind not in present]:
            raise InputError(
                f"{self.title} has no features of type {absent[0]!r}. "
                f"Give {named('feature_types')} one of {listed(map(repr, [*present, 'all']))}."
            )
        kept = np.isin(self._types, wanted or [_GENES])
        return kept if kept.any() and not kept.all() else None

    def cells(self) -> Grid | Compressed:
        cells = super().cells()
        return cells._replace(kept=self.kept_features) if isinstance(cells, Compressed) else cells

    def notices(self) -> list[str]:
        notices = super().notices()
        if self.kept_features is not None and self.options.feature_types is None:
            kinds, counts = np.unique(self._types[~self.kept_features], return_counts=True)
            others = listed(f"{count:,} {printable(kind)}" for kind, count in zip(kinds.tolist(), counts, strict=True))
            notices.append(
                f"Read only the {counted(self.shape[1], f'{_GENES} feature')} of {self.title}, as scanpy does, "
                f"and left out {others}. {named('feature_types', 'all')} reads every feature."
            )
        return notices

    def dimensions(self) -> list[Dimension]:
        genes = _first(self.store, self.node.path, "features/name", "gene_names")
        return [Dimension("cell", join(self.node.path, "barcodes")), Dimension("gene", genes)]

    def labels(self, axis: int, dimension: Dimension) -> Labels:
        values, attrs = super().labels(axis, dimension)
        return Labels(self._of_kept(values) if axis else values, attrs)

    def layout(self, bare: Layout) -> Layout:
        layout = _with_gene_ids(super().layout(bare), self.store, self._gene_ids, self.kept_features)
        if self.kept_features is None or bare.sample_axes != (0,):
            return layout
        names = super().labels(1, self.dimensions()[1]).values
        stored = Axis(layout.axes[1].name, len(self.kept_features), None if names is None else names[:])
        return replace(layout, feature_origin=Origin((stored,), (np.flatnonzero(self.kept_features),)))

    def metadata(self, layout: Layout) -> Metadata:
        features = join(self.node.path, "features")
        paths = {_GENE_IDS: self._gene_ids, "feature_types": f"{features}/feature_type", "genome": f"{features}/genome"}
        return Metadata(annotations=tuple(columns(self.store, paths, layout.axes[1], self.kept_features)))

    def folders(self) -> list[str]:
        return [self.node.path, join(self.node.path, "features"), ""]

    def companion(self, name: str) -> Vector | None:
        values = super().companion(name)
        return values if name.endswith("barcodes") else self._of_kept(values)

    @property
    def _gene_ids(self) -> str:
        return _first(self.store, self.node.path, "features/id") or join(self.node.path, "genes")

    @cached_property
    def _types(self) -> Array:
        """Files from before Cell Ranger 3 hold only genes."""
        count, _ = super().shape
        stored = find_vector(self.store, self.node.path, "features/feature_type")
        return stored[:] if stored is not None and len(stored) == count else np.array([_GENES])

    def _of_kept(self, values: Vector | None) -> Vector | None:
        kept = self.kept_features
        return values if kept is None or values is None or len(values) != len(kept) else Kept(values, kept)


class Loom(Reading):
    """Stored as genes by cells."""

    @classmethod
    def claims(cls, store: Store, node: Node) -> bool:
        placed = node.path == "matrix" or node.parent == "layers"
        return placed and len(node.shape or ()) == 2 and all(map(store.node, ("row_attrs", "col_attrs")))

    @classmethod
    def default(cls, store: Store, root: Node) -> str | None:
        return cls._claimed(store, root.path, "matrix")

    @property
    def convention(self) -> str:
        return "loom"

    @property
    def sample_axes(self) -> tuple[int, ...]:
        return (1,)

    def dimensions(self) -> list[Dimension]:
        return [
            Dimension("gene", _first(self.store, "row_attrs", "Gene", "var_names", "Accession")),
            Dimension("cell", _first(self.store, "col_attrs", "CellID", "obs_names")),
        ]

    def folders(self) -> list[str]:
        return ["col_attrs", "row_attrs", ""]


def _with_gene_ids(layout: Layout, store: Store, path: str, kept: Array | None = None) -> Layout:
    """They tell apart genes that share a symbol."""
    if 1 in layout.sample_axes:
        return layout
    found = columns(store, {_GENE_IDS: path}, layout.axes[1], kept)
    return replace(layout, coordinates=tuple(Coordinate(each.name, each.axes, each.values[:]) for each in found))


def _frames(store: Store, node: Node) -> tuple[str, str] | None:
    """The paths of the tables that describe an AnnData matrix's rows and its columns (empty if none does)."""
    folder = posixpath.basename(node.parent)
    above = posixpath.dirname(node.parent)
    if node.name == "X" and folder == "raw":
        root = above
        genes = join(node.parent, "var")
    elif node.name in ("X", "raw.X"):
        root = node.parent
        genes = join(node.parent, node.name.replace("X", "var"))
    elif folder in ("layers", "obsm"):
        root = above
        genes = join(above, "var") if folder == "layers" else ""
    else:
        return None
    return (join(root, "obs"), genes) if store.node(root, "obs") and store.node(root, "var") else None


def _first(store: Store, group: str, *names: str) -> str | None:
    return next((join(group, name) for name in names if store.node(group, name)), None)
