"""AnnData, 10x Genomics and loom. Cells are the samples."""

import posixpath

from emstream.sources.conventions.reading import Reading
from emstream.sources.conventions.sparse_groups import SparseGroup
from emstream.sources.stores.store import Dimension, Node, Store, join


class AnnData(Reading):
    """X, a layer, raw/X or an embedding in obsm, when it is dense."""

    @classmethod
    def claims(cls, store: Store, node: Node) -> bool:
        return len(node.shape or ()) == 2 and _frames(store, node) is not None

    @classmethod
    def default(cls, store: Store) -> str | None:
        return "X" if store.node("X") and store.node("obs") and store.node("var") else None

    @property
    def convention(self) -> str:
        return "AnnData"

    def dimensions(self) -> list[Dimension]:
        cells, genes = _frames(self.store, self.node) or ("", "")
        return [Dimension("obs", self._index(cells)), Dimension("var", self._index(genes)) if genes else Dimension()]

    def folders(self) -> list[str]:
        return [*filter(None, _frames(self.store, self.node) or ()), *super().folders()]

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
    def default(cls, store: Store) -> str | None:
        node = store.node("matrix")
        return "matrix" if node and cls.claims(store, node) else None

    @property
    def convention(self) -> str:
        return "10x"

    @property
    def axis(self) -> int:
        return 0

    @property
    def shape(self) -> tuple[int, ...]:
        return super().shape[::-1]

    def dimensions(self) -> list[Dimension]:
        genes = _first(self.store, self.node.path, "features/name", "gene_names")
        return [Dimension("cell", join(self.node.path, "barcodes")), Dimension("gene", genes)]

    def folders(self) -> list[str]:
        return [self.node.path, join(self.node.path, "features"), ""]


class Loom(Reading):
    """Stored as genes by cells."""

    @classmethod
    def claims(cls, store: Store, node: Node) -> bool:
        placed = node.path == "matrix" or node.parent == "layers"
        return placed and len(node.shape or ()) == 2 and all(map(store.node, ("row_attrs", "col_attrs")))

    @classmethod
    def default(cls, store: Store) -> str | None:
        node = store.node("matrix")
        return "matrix" if node and cls.claims(store, node) else None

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
