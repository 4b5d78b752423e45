"""How one member of a store is read. This class reads a plain or CF array; each other convention refines it."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from emstream.arrays import Vector
from emstream.errors import InputError
from emstream.sources.alignment import Labelled
from emstream.sources.conventions.cf import MASKING, PACKING, decoded
from emstream.sources.conventions.stored_vectors import Head, find_vector
from emstream.sources.dense import dtype_problem
from emstream.sources.grid import Grid
from emstream.sources.layout import Axis, Coordinate, Layout
from emstream.sources.sparse import Compressed
from emstream.sources.stores.store import Dimension, Node, Store, join

_DESCRIPTIVE = ("units", "calendar", "standard_name", "long_name", "axis", "positive")
_POINTERS = ("coordinates", "bounds", "climatology", "grid_mapping", "cell_measures", "ancillary_variables")


class Reading:
    sample_axes: tuple[int, ...] = (0,)

    def __init__(self, store: Store, node: Node) -> None:
        self.store = store
        self.node = node
        self.title = store.title(node.path)

    @classmethod
    def claims(cls, store: Store, node: Node) -> bool:
        return not node.is_group

    @classmethod
    def default(cls, store: Store) -> str | None:
        """The path of the member that this convention names as a store's data."""
        root = store.node("")
        return (root and root.text("emstream_output")) or None

    @property
    def convention(self) -> str:
        follows_cf = self.store.netcdf or any(key in self.node.attrs for key in (*MASKING, *PACKING, "coordinates"))
        return "CF" if follows_cf else "plain"

    @property
    def shape(self) -> tuple[int, ...]:
        return self.node.shape or ()

    @property
    def values(self) -> Node:
        """The array whose type, chunks and compression stand for the whole."""
        return self.node

    @property
    def problem(self) -> str | None:
        """Why it holds no real numbers, as a phrase that follows its name."""
        return dtype_problem(self.values.dtype)

    def cells(self) -> Grid | Compressed:
        return decoded(self.store.grid(self.node), self.node.attrs, self.title, self.store.netcdf)

    def notices(self) -> list[str]:
        return self.store.notices(self.values)

    def dimensions(self) -> list[Dimension]:
        return self.store.dimensions(self.node)

    def labels(self, axis: int, dimension: Dimension) -> tuple[Vector | None, dict[str, str]]:
        """An axis's labels, and what they are measured in."""
        if dimension.labels is None or join(dimension.labels) == self.node.path:
            return None, {}
        node = self.store.node(dimension.labels)
        if node and len(node.shape or ()) > 1 and node.dtype != "S1":
            return None, {}
        return find_vector(self.store, dimension.labels, masked=False), descriptive(node) if node else {}

    def layout(self, bare: Layout) -> Layout:
        """`bare` with its labels. Those of features are read now, since a model outlives the store."""
        dimensions = enumerate(self.dimensions())
        axes = tuple(self._labelled(bare, axis, dimension) for axis, dimension in dimensions)
        return Layout(axes, bare.sample_axes, tuple(self._coordinates(bare)), descriptive(self.node))

    def folders(self) -> list[str]:
        """The groups in which a companion's bare name is looked up."""
        return [self.node.parent, ""]

    def companion(self, name: str) -> Vector | None:
        for folder in [""] if name[:1] == "/" else self.folders():
            if (vector := find_vector(self.store, folder, name)) is not None:
                node = self.store.node(folder, name)
                return Reading(self.store, node).placed(vector) if node and len(node.shape or ()) > 1 else vector
        return None

    def placed(self, vector: Vector) -> Vector:
        """This member's values with its axes, if it has named ones."""
        dimensions = self.dimensions() if self.node.is_array else []
        if math.prod(self.shape) != len(vector) or not any(dimension.name for dimension in dimensions):
            return vector
        axes = tuple(Axis(dimension.name, size) for dimension, size in zip(dimensions, self.shape, strict=True))
        return Labelled(vector, self.layout(Layout(axes, tuple(range(len(axes))))).axes)

    def auxiliaries(self) -> set[str]:
        """The paths of arrays that only describe others: this one's coordinates and bounds, or itself."""
        names = [name for key in _POINTERS for name in self.node.text(key).split()]
        paths = {join(name) if name.startswith("/") else join(self.node.parent, name) for name in names}
        names_itself = len(self.shape) == 1 and self.node.is_array and self.dimensions()[0].name == self.node.name
        bounds = self.node.name.endswith(("_bnds", "_bounds")) and self.shape[-1:] in ((2,), (4,))
        describes = names_itself or bounds or self.node.text("CLASS") == "DIMENSION_SCALE"
        return paths | ({self.node.path} if describes else set())

    def _labelled(self, bare: Layout, axis: int, dimension: Dimension) -> Axis:
        size = bare.axes[axis].size
        try:
            labels, attrs = self.labels(axis, dimension)
            if labels is None or len(labels) < size or (len(labels) > size and not self.store.netcdf):
                return bare.axes[axis]
            labels = Head(labels, size)  # a NetCDF variable may stop short of its unlimited dimension
            return replace(bare.axes[axis], labels=labels if axis in bare.sample_axes else labels[:], attrs=attrs)
        except InputError:  # labels that cannot be read do not make the numbers wrong
            return bare.axes[axis]

    def _coordinates(self, bare: Layout) -> Iterator[Coordinate]:
        sizes = {axis.name: axis.size for axis in bare.features.axes}
        for name in self.node.text("coordinates").split():
            node = self.store.node(name) if name.startswith("/") else self.store.node(self.node.parent, name)
            if node is None or not node.shape or node.problem or node.name in sizes:
                continue
            shape = node.shape[:1] if node.dtype == "S1" else node.shape  # NetCDF-3 spells text along a last axis
            axes = tuple(dimension.name for dimension in self.store.dimensions(node))[: len(shape)]
            vector = find_vector(self.store, node.path) if tuple(map(sizes.get, axes)) == shape else None
            if vector is not None and len(vector) == math.prod(shape):
                yield Coordinate(node.name, axes, vector[:].reshape(shape), descriptive(node))


def descriptive(node: Node) -> dict[str, Any]:
    texts = {key: node.text(key).encode(errors="replace").decode() for key in _DESCRIPTIVE}
    return {key: text for key, text in texts.items() if text}
