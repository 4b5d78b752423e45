"""Sparse matrices kept as a group of three arrays."""

import numpy as np

from emstream.errors import InputError
from emstream.sources.conventions.reading import Reading
from emstream.sources.conventions.stored_vectors import find_vector
from emstream.sources.grid import Grid
from emstream.sources.sparse import Compressed
from emstream.sources.stores.store import Dimension, Node, Store

_UNORDERED = ("coo", "bsr", "dia")


class SparseGroup(Reading):
    """AnnData's two encodings, and what scipy.sparse.save_npz writes."""

    @classmethod
    def claims(cls, store: Store, node: Node) -> bool:
        return node.is_group and _orientation(store, node) in ("csr", "csc", *_UNORDERED)

    @property
    def convention(self) -> str:
        return f"sparse {_orientation(self.store, self.node).upper()}"

    @property
    def axis(self) -> int:
        return 0 if _orientation(self.store, self.node) == "csr" else 1

    @property
    def shape(self) -> tuple[int, ...]:
        sizes = self.node.attrs.get("shape", self.node.attrs.get("h5sparse_shape"))
        if sizes is None and (vector := find_vector(self.store, self.node.path, "shape")):
            sizes = vector[:3]
        sizes = np.ravel(sizes if sizes is not None else ())
        if sizes.size != 2 or sizes.dtype.kind not in "iu" or sizes.min() < 0:
            raise InputError(f"The sparse matrix {self.title} is corrupt: it has no valid shape. Write it again.")
        return tuple(sizes.tolist())

    @property
    def values(self) -> Node:
        return self.store.array(self.node.path, "data")

    def cells(self) -> Grid | Compressed:
        if (kind := _orientation(self.store, self.node)) in _UNORDERED:
            raise InputError(
                f"{self.title} is a sparse matrix in {kind.upper()} form, which cannot be read a part at a time. "
                "Save `matrix.tocsr()` instead."
            )
        nodes = (self.store.array(self.node.path, name) for name in ("data", "indices", "indptr"))
        data, indices, indptr = map(self.store.grid, nodes)
        return Compressed(data, indices, indptr, self.axis)

    def notices(self) -> list[str]:
        nodes = (self.store.array(self.node.path, name) for name in ("data", "indices"))
        return [notice for node in nodes for notice in self.store.notices(node)]

    def dimensions(self) -> list[Dimension]:
        return [Dimension(), Dimension()]


def _orientation(store: Store, node: Node) -> str:
    if declared := node.text("encoding-type") or node.text("h5sparse_format"):
        return declared.removesuffix("_matrix")
    if store.format != "NumPy zip" or not (store.node(node.path, "data") and store.node(node.path, "shape")):
        return ""
    stored = find_vector(store, node.path, "format")
    return str(stored[:1][0]) if stored else ""
