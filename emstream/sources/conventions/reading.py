"""How one member of a store is read. This class reads a plain or CF array; each other convention refines it."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

from emstream.arrays import Vector
from emstream.errors import InputError
from emstream.options import ReadOptions
from emstream.sources.annotations import Metadata
from emstream.sources.conventions.cf import coordinates, roles
from emstream.sources.conventions.cf.attributes import MASKING, PACKING
from emstream.sources.conventions.cf.decoding import DecodedGrid, decoded
from emstream.sources.conventions.cf.removed_cells import range_notices
from emstream.sources.conventions.stored_vectors import Head, find_vector
from emstream.sources.dense import dtype_problem
from emstream.sources.grid import Grid
from emstream.sources.layout import Axis, Labelled, Layout
from emstream.sources.sparse import Compressed
from emstream.sources.stores.store import Dimension, Node, Store, join


class Labels(NamedTuple):
    """An axis's labels, and what they are measured in."""

    values: Vector | None = None
    attrs: dict[str, Any] = {}  # noqa: RUF012


class Reading:
    since_first_release = True  # false if version 0.1 read such members as plain arrays

    def __init__(self, store: Store, node: Node, options: ReadOptions) -> None:
        self.store = store
        self.node = node
        self.options = options
        self.title = store.title(node.path)

    @classmethod
    def claims(cls, store: Store, node: Node) -> bool:
        return not node.is_group

    @classmethod
    def default(cls, store: Store, root: Node) -> str | None:
        """The path of the member that this convention names as the data of the group `root`."""
        name = root.text("emstream_array") or root.text("emstream_output")
        return join(root.path, name) if name else None

    @classmethod
    def _claimed(cls, store: Store, *parts: str) -> str | None:
        """The path, if a member of this convention is there."""
        node = store.node(*parts)
        return node.path if node and cls.claims(store, node) else None

    @property
    def convention(self) -> str:
        follows_cf = self.store.netcdf or any(key in self.node.attrs for key in (*MASKING, *PACKING, "coordinates"))
        return "CF" if follows_cf else "plain"

    @property
    def shape(self) -> tuple[int, ...]:
        return self.node.shape or ()

    @property
    def sample_axes(self) -> tuple[int, ...]:
        """Unless the options name others."""
        return (0,)

    @property
    def values(self) -> Node:
        """The array whose type, chunks and compression stand for the whole."""
        return self.node

    @property
    def problem(self) -> str | None:
        """Why it holds no real numbers, as a phrase that follows its name."""
        return dtype_problem(self.values.dtype)

    @property
    def absent_coordinates(self) -> int:
        """How many of those that it names the store does not hold."""
        if not self.node.is_array or self.node.problem:
            return 0
        of_axes = [self.store.node(each.labels) for each in self.dimensions() if each.labels]
        others = [roles.find(self.store, self.node, name) for name in self.node.text("coordinates").split()]
        return [*of_axes, *others].count(None)

    def cells(self) -> Grid | Compressed:
        return decoded(self.store.grid(self.node), self._gap_attrs(), self.title, self.options, self.store.netcdf)

    def notices(self) -> list[str]:
        return self.store.notices(self.values)

    def decoding_notices(self, cells: Grid | Compressed, share: float) -> list[str]:
        """What `cells()` makes gaps of, where a user might not expect it. `share` is as for `range_notices`."""
        if not isinstance(cells, DecodedGrid):
            return []
        notices = [*cells.decoding.notices, *range_notices(cells, self.title, share, self.store.memory)]
        if self.node.zero_may_be_gap and 0 in cells.decoding.marks:
            notices.append(
                f"Zeros in {self.title} are gaps, as xarray reads them, because its fill_value is 0. "
                "If they are data, set fill_value to null in its .zarray file."
            )
        return notices

    def dimensions(self) -> list[Dimension]:
        return self.store.dimensions(self.node)

    def labels(self, axis: int, dimension: Dimension) -> Labels:
        path = dimension.labels or self._coordinate_variable(dimension)
        if path is None or join(path) == self.node.path:
            return Labels()
        node = self.store.node(path)
        if node and len(node.shape or ()) > 1 and node.dtype != "S1":
            return Labels()
        return Labels(find_vector(self.store, path, masked=False), coordinates.descriptive(node) if node else {})

    def layout(self, bare: Layout) -> Layout:
        """`bare` with its labels. Those of features are read now, since a model outlives the store."""
        axes = tuple(self._labelled(bare, axis, dimension) for axis, dimension in enumerate(self.dimensions()))
        name = self.node.name if self.convention in ("CF", "plain") else None
        layout = Layout(axes, bare.sample_axes, attrs=coordinates.descriptive(self.node), name=name or None)
        return coordinates.with_coordinates(layout, self.store, self.node)

    def metadata(self, layout: Layout) -> Metadata:
        root = self.store.node("") if self.node.path else None
        annotations = coordinates.annotations(layout, self.store, self.node) if self.node.is_array else ()
        file_attrs = coordinates.own_attrs(root) if root else {}
        return Metadata(coordinates.own_attrs(self.node), file_attrs, tuple(annotations))

    def folders(self) -> list[str]:
        """The groups in which a companion's bare name is looked up."""
        return list(roles.ancestors(self.node.parent))

    def companion(self, name: str) -> Vector | None:
        for folder in [""] if name[:1] == "/" else self.folders():
            if (vector := find_vector(self.store, folder, name, options=self.options)) is not None:
                node = self.store.node(folder, name)
                return Reading(self.store, node, self.options).placed(vector) if node else vector
        return None

    def placed(self, vector: Vector) -> Vector:
        """This member's values with its axes, if it has named ones."""
        dimensions = self.dimensions() if self.node.is_array else []
        if math.prod(self.shape) != len(vector) or not any(dimension.name for dimension in dimensions):
            return vector
        axes = tuple(Axis(dimension.name, size) for dimension, size in zip(dimensions, self.shape, strict=True))
        bare = Layout(axes, tuple(range(len(axes))))
        return Labelled(vector, tuple(self._labelled(bare, axis, each) for axis, each in enumerate(dimensions)))

    def auxiliaries(self) -> set[str]:
        """The paths of arrays that only describe others: this one's coordinates and bounds, or itself."""
        paths = roles.described_by(self.store, self.node)
        names_itself = len(self.shape) == 1 and self.node.is_array and self.dimensions()[0].name == self.node.name
        bounds = self.node.name.endswith(("_bnds", "_bounds")) and self.shape[-1:] in ((2,), (4,))
        if names_itself or bounds or self.node.text("CLASS") == "DIMENSION_SCALE":
            paths.add(self.node.path)
        return paths

    def _gap_attrs(self) -> dict[str, Any]:
        """Zarr's fill_value is 0 by default. Among pixels, where xarray had no say, that marks nothing."""
        attrs = dict(self.node.attrs)
        if self.node.zero_may_be_gap and self.options.conventions != "0.1" and self._is_image():
            del attrs["_FillValue"]
        return attrs

    def _is_image(self) -> bool:
        """A level of a pyramid, or a lone array with TIFF's letters for its axes."""
        if self.node.path:
            group = self.store.node(self.node.parent)
            return bool(group and "multiscales" in group.attrs and "Y" in [each.name for each in self.dimensions()])
        return all(len(each.name) == 1 and each.name.isupper() for each in self.dimensions())

    def _coordinate_variable(self, dimension: Dimension) -> str | None:
        """NetCDF-4 links a dimension only to a coordinate variable in the group that declares it."""
        node = roles.find(self.store, self.node, dimension.name) if self.store.netcdf and dimension.name else None
        if node is None or not node.is_array or node.problem:
            return None
        return node.path if [each.name for each in self.store.dimensions(node)] == [dimension.name] else None

    def _labelled(self, bare: Layout, axis: int, dimension: Dimension) -> Axis:
        size = bare.axes[axis].size
        try:
            labels, attrs = self.labels(axis, dimension)
            if labels is None or len(labels) < size or (len(labels) > size and not self.store.netcdf):
                return bare.axes[axis]
            labels = Head(labels, size)  # a NetCDF variable may stop short of its unlimited dimension
            if axis not in bare.sample_axes:
                return replace(bare.axes[axis], labels=labels[:], attrs=attrs)
            labels[:1]  # so that a missing filter is met now, and not while an output is written
            return replace(bare.axes[axis], labels=labels, attrs=attrs)
        except InputError:  # labels that cannot be read do not make the numbers wrong
            return bare.axes[axis]
