"""An HDF5 file as a tree of groups and arrays."""

import math
import os
import posixpath
from functools import partial
from itertools import islice
from typing import Any

import h5py
import numpy as np

from emstream.arrays import Array
from emstream.errors import EmstreamError, InputError
from emstream.sources.decoding.chunked import chunk_counts
from emstream.sources.decoding.failures import blaming
from emstream.sources.decoding.files import ByteFile, Extent, LocalFile, SplicedFile
from emstream.sources.decoding.handle import Handle
from emstream.sources.decoding.raw import RawGrid
from emstream.sources.grid import Grid
from emstream.sources.layout import Box
from emstream.sources.remote import is_url
from emstream.sources.stores.formats.hdf5 import links
from emstream.sources.stores.formats.hdf5.file import (
    LIBRARY_ERRORS,
    UncollectedStream,
    codec_names,
    fill_value,
    has_plain_type,
    load_plugins,
    open_file,
)
from emstream.sources.stores.formats.hdf5.grids import ArrayCellsGrid, LibraryGrid, RawChunkGrid, unreadable
from emstream.sources.stores.store import Dimension, Node, Store, Unreadable, absent_chunks, join

_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable"
_NAMED_AS_DIMENSION = "_nc4_non_coord_"  # before the stored name of a variable that is not that dimension's coordinate
_AXIS_IDS = "_Netcdf4Coordinates"
_SEARCHED_MEMBERS = 64
_REFERENCES = ("DIMENSION_LIST", "REFERENCE_LIST")


class Hdf5Store(Store):
    """A file, or a handle that cannot be opened again, which then stays its owner's to close."""

    def __init__(self, origin: ByteFile | h5py.File) -> None:
        super().__init__()
        self._origin = origin
        self._byte_files = {origin.name: origin} if isinstance(origin, ByteFile) else {}
        self.name = origin.name if self._byte_files else "HDF5 in memory"
        self._file: Handle[h5py.File] = Handle(h5py.File.close if self._byte_files else None)
        self._datasets: Handle[dict[str, h5py.Dataset]] = Handle()
        self.netcdf = self._is_netcdf()
        self.format = "NetCDF-4" if self.netcdf else "HDF5"

    def members(self, group: str) -> list[str]:
        with blaming(unreadable, self.title(group)):
            names = [_plain(name) for name in self._root()[group or "/"]]
        if not self.netcdf:
            return names
        return [name for name in names if (node := self.node(group, name)) and node.path == join(group, name)]

    def close(self) -> None:
        self._datasets.close()
        self._file.close()
        for file in self._byte_files.values():
            file.close()

    def dimensions(self, node: Node) -> list[Dimension]:
        dataset = self._root()[node.path]
        if node.text("CLASS") == "DIMENSION_SCALE" and len(node.shape or ()) == 1:
            return [Dimension(node.name)]
        if node.text("CLASS") == "DIMENSION_SCALE" and np.shape(node.attrs.get(_AXIS_IDS, ())) == (dataset.ndim,):
            return self._by_id(node)
        return [*map(self._dimension, dataset.dims), *(Dimension() for _ in dataset.dtype.shape)]

    def title(self, path: str) -> str:
        return super().title(path.replace(_NAMED_AS_DIMENSION, ""))

    def notices(self, node: Node) -> list[str]:
        with blaming(unreadable, self.title(node.path)):
            return self._unwritten(self._dataset(node.path), self.title(node.path))

    def _unwritten(self, dataset: h5py.Dataset, title: str) -> list[str]:
        fill = fill_value(dataset)
        if dataset.is_virtual:
            count = links.unmapped_cells(dataset)
            unmapped = [f"{count:,} cells of {title} have no source, and read as {fill}."] if count else []
            sources = links.check_virtual(dataset, title) if self._byte_files else links.Sources()
            behind = f"the sources of {title}"
            return unmapped + absent_chunks(behind, sources.stored_chunks, sources.expected_chunks, "their fill value")
        if dataset.chunks:
            expected = math.prod(chunk_counts(dataset.shape, dataset.chunks))
            return absent_chunks(title, dataset.id.get_num_chunks(), expected, fill)
        if not (dataset.chunks or dataset.external or dataset.id.get_storage_size()) and dataset.size:
            return [f"{title} was never written, and reads as {fill}."]
        return []

    def files(self) -> list[str]:
        return list(self._byte_files)

    def values(self, node: Node, box: Box) -> Array:
        dataset = self._dataset(self.readable(node).path)
        load_plugins(dataset, self.title(node.path))
        if dataset.external or dataset.dtype.shape:
            return super().values(node, box)
        with blaming(unreadable, self.title(node.path)):
            return np.asarray(dataset[box])

    def _root(self) -> h5py.File:
        return self._file.get(self._open)

    def _is_netcdf(self) -> bool:
        """Files from before 2016 lack the root attribute, but their dimensions bear a mark."""
        root = self._root()
        try:
            if "_NCProperties" in root.attrs or "_nc3_strict" in root.attrs:
                return True
            names = [
                name
                for name in islice(root, _SEARCHED_MEMBERS)
                if isinstance(root.get(name, getlink=True), h5py.HardLink)
            ]
            return any(h5py.h5a.exists(root.id, b"_Netcdf4Dimid", obj_name=name.encode()) for name in names)
        except EmstreamError:
            raise
        except (*LIBRARY_ERRORS, AttributeError):
            return False  # reading the damaged member reports it

    def _open(self) -> h5py.File:
        if not isinstance(self._origin, ByteFile):
            return self._origin
        file = open_file(UncollectedStream(self._origin.stream()) if is_url(self.name) else self.name, self.name)
        if file.mode == "r+":
            file.flush()  # this process is writing it too, and the fast paths see only what is on disk
        return file

    def _dataset(self, path: str) -> h5py.Dataset:
        datasets = self._datasets.get(dict)
        if path not in datasets:
            dataset = self._root()[path]
            if (dataset.is_virtual or dataset.external) and is_url(self.name):
                raise InputError(f"{self.title(path)} keeps its data in other files. Download them all, and use those.")
            if dataset.is_virtual and self._byte_files:  # wherever it is opened: a worker may not see the sources
                links.check_virtual(dataset, self.title(path))
            datasets[path] = dataset
        return datasets[path]

    def _decodable(self, path: str) -> h5py.Dataset:
        dataset = self._dataset(path)
        load_plugins(dataset, self.title(path))
        return dataset

    def _byte_file(self, path: str) -> ByteFile:
        return self._byte_files.setdefault(path, LocalFile(path))

    def _describe(self, path: str) -> Node | None:
        link = None
        try:
            if is_url(self.name) and self._crosses_files(path):
                return Node(path, problem="is a link to another file. Download both, and use those")
            if path and (link := self._root().get(path, getlink=True)) is None:
                return None
            node = _node(path, self._root()[path or "/"])
            if node is None:  # a bare dimension
                return self._describe(join(posixpath.dirname(path), _NAMED_AS_DIMENSION + posixpath.basename(path)))
            return node
        except EmstreamError:
            raise
        except LIBRARY_ERRORS as error:
            if isinstance(link, h5py.ExternalLink):
                return Node(path, problem=f"is a link to {link.filename}:{link.path}, which is missing. Restore it")
            if link is None and (parent := path and self.node(posixpath.dirname(path))) and parent.is_array:
                return None
            if "No NumPy equivalent" in str(error):
                return Node(path, problem="holds a type that NumPy lacks, such as HDF5's times. Write it without that")
            return Node(path, problem=f"is a broken link or is corrupt ({error}). Restore the file from a copy")

    def _crosses_files(self, path: str) -> bool:
        """Through a file object, HDF5 would follow an external link back into the same file."""
        parts = path.split("/") if path else []
        links = (self._root().get("/".join(parts[: end + 1]), getlink=True) for end in range(len(parts)))
        return any(isinstance(link, h5py.ExternalLink) for link in links)

    def _by_id(self, node: Node) -> list[Dimension]:
        """A NetCDF variable that is named as its first dimension is that scale, and lists the others by number."""
        group = self._root()[node.parent or "/"]
        scales = {_attribute(member, "_Netcdf4Dimid"): member for member in group.values() if member is not None}
        found = [scales.get(number) for number in node.attrs[_AXIS_IDS]]
        return [Dimension() if scale is None else _of_scale(scale, "") for scale in found]

    def _dimension(self, axis: Any) -> Dimension:
        try:
            scale = axis[0] if len(axis) else None
            return Dimension(axis.label) if scale is None or scale.name is None else _of_scale(scale, axis.label)
        except EmstreamError:
            raise
        except LIBRARY_ERRORS:  # a dangling reference costs only the labels
            return Dimension()

    def _grid(self, node: Node) -> Grid:
        with blaming(unreadable, self.title(node.path)):
            grid = self._fastest_grid(node.path, self._dataset(node.path))
        if isinstance(grid, LibraryGrid) and grid.dtype.shape:
            grid = ArrayCellsGrid(grid)
        grid.description = "virtual" if self._dataset(node.path).is_virtual else node.description
        return grid

    def _fastest_grid(self, path: str, dataset: h5py.Dataset) -> Grid:
        title = self.title(path)
        chunks = dataset.chunks if codec_names(dataset) else None
        if not self._byte_files:
            return LibraryGrid(title, partial(self._decodable, path), (), chunks)
        file = self._byte_file(self.name if is_url(self.name) else os.path.abspath(dataset.file.filename))
        if dataset.is_virtual:
            sources = links.check_virtual(dataset, title)
            chunks = _with_rank(sources.chunks, dataset.ndim) if sources.chunks else None
            files = [self._byte_file(source) for source in sorted(sources.files)]
            return LibraryGrid(title, partial(self._dataset, path), files, chunks)
        if dataset.external:
            return self._external_grid(dataset, file, title)
        offset = None if dataset.chunks else dataset.id.get_offset()
        if offset is not None and dataset.id.get_storage_size() == dataset.nbytes and has_plain_type(dataset):
            return RawGrid(file, offset, dataset.shape, dataset.dtype)
        if RawChunkGrid.supports(dataset):
            return RawChunkGrid(LibraryGrid(title, partial(self._dataset, path), [file], chunks), file)
        return LibraryGrid(title, partial(self._decodable, path), [file], chunks)

    def _external_grid(self, dataset: h5py.Dataset, file: ByteFile, title: str) -> Grid:
        if not has_plain_type(dataset):
            raise InputError(f"{title} keeps an unusual type in raw files. Copy it into the file with `h5repack`.")
        parts = [
            Extent(self._byte_file(run.path), run.offset, run.size) for run in links.external_parts(dataset, title)
        ]
        return RawGrid(SplicedFile(title, [Extent(file, 0, 0), *parts]), 0, dataset.shape, dataset.dtype)


def _of_scale(scale: h5py.Dataset, label: str) -> Dimension:
    bare = str(_attribute(scale, "NAME")).startswith(_BARE_DIMENSION)
    return Dimension(label or posixpath.basename(scale.name), None if bare else scale.name)


def _with_rank(chunks: tuple[int, ...], rank: int) -> tuple[int, ...]:
    """A source's chunks along the last axes of a virtual dataset."""
    padded = (1,) * rank + chunks
    return padded[-rank:]


def _node(path: str, member: Any) -> Node | None:
    attrs = {_plain(name): _attribute(member, name) for name in member.attrs}
    if str(attrs.get("NAME")).startswith(_BARE_DIMENSION):
        return None
    identity = (member.file.filename, h5py.h5g.get_objinfo(member.id).objno)
    if not isinstance(member, h5py.Dataset):
        return Node(path, attrs, identity=identity) if isinstance(member, h5py.Group) else Node(path, shape=())
    compression = " + ".join("gzip" if codec == "zlib" else codec for codec in codec_names(member))
    inner = member.dtype.shape  # of cells that are arrays themselves
    return Node(
        path,
        attrs,
        (member.shape or ()) + inner,
        member.dtype.base,
        member.chunks + inner if member.chunks else None,
        compression or None,
        identity=identity,
        alias=posixpath.basename(path).removeprefix(_NAMED_AS_DIMENSION),
    )


def _attribute(member: Any, name: str) -> Any:
    try:
        return None if name in _REFERENCES else _plain(member.attrs[name])
    except EmstreamError:
        raise
    except LIBRARY_ERRORS:
        return Unreadable()


def _plain(value: Any) -> Any:
    """An attribute without HDF5's wrapping: text as str, and a single value without its array."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.reshape(-1)[0]
    if isinstance(value, bytes):
        return value.decode(errors="surrogateescape")
    if isinstance(value, np.ndarray) and value.dtype.kind in "OS":
        return [_plain(item) for item in value.reshape(-1)]
    return None if isinstance(value, h5py.Empty) else value
