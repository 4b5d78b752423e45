"""MATLAB 7.3, in MATLAB's own orientation: HDF5 sees every axis reversed."""

import numpy as np

from emstream.sources.conventions.reading import Reading
from emstream.sources.grid import ArrayGrid, Grid, ReversedGrid
from emstream.sources.sparse import Compressed
from emstream.sources.stores.store import Dimension, Node, Store

INTERNAL_GROUPS = ("#refs#", "#subsystem#")

_NUMERIC = {"double", "single", "logical", *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64))}


class Matlab(Reading):
    @classmethod
    def claims(cls, store: Store, node: Node) -> bool:
        return node.is_array and "MATLAB_class" in node.attrs

    @property
    def convention(self) -> str:
        return "MATLAB"

    @property
    def shape(self) -> tuple[int, ...]:
        return (0, 0) if self.node.attrs.get("MATLAB_empty") else super().shape[::-1]  # that holds only its sizes

    @property
    def problem(self) -> str | None:
        kind = self.node.text("MATLAB_class")
        return super().problem if kind in _NUMERIC else f"holds MATLAB's {kind}, not real numbers"

    def cells(self) -> Grid | Compressed:
        return ReversedGrid(self.store.grid(self.node))

    def dimensions(self) -> list[Dimension]:
        return [Dimension() for _ in self.shape]


class SparseMatlab(Matlab):
    """CSC. A matrix of zeros has only its column pointers."""

    @classmethod
    def claims(cls, store: Store, node: Node) -> bool:
        return node.is_group and "MATLAB_sparse" in node.attrs

    @property
    def convention(self) -> str:
        return "MATLAB sparse"

    @property
    def shape(self) -> tuple[int, ...]:
        pointers = self.store.array(self.node.path, "jc").shape or (1,)
        return int(self.node.attrs["MATLAB_sparse"]), pointers[0] - 1

    @property
    def values(self) -> Node:
        return self.store.node(self.node.path, "data") or self.store.array(self.node.path, "jc")

    def cells(self) -> Grid | Compressed:
        indptr = self.store.grid(self.store.array(self.node.path, "jc"))
        if self.store.node(self.node.path, "data") is None:
            return Compressed(ArrayGrid(np.empty(0)), ArrayGrid(np.empty(0, np.int32)), indptr, 1)
        data, indices = (self.store.grid(self.store.array(self.node.path, name)) for name in ("data", "ir"))
        return Compressed(data, indices, indptr, 1)
