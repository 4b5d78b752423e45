"""A Zarr hierarchy as a tree of groups and arrays."""

import base64
import json
import posixpath
import struct
import time
import warnings
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import zarr

from emstream.arrays import Array, Scratch
from emstream.errors import EmstreamError, InputError
from emstream.sources.decoding.chunked import chunk_counts
from emstream.sources.decoding.handle import Handle
from emstream.sources.grid import ArrayGrid, Grid, ReversedGrid, digest
from emstream.sources.layout import Box
from emstream.sources.stores.folders import METADATA, Folder, LocalFolder, RemoteFolder
from emstream.sources.stores.formats.zarr.bridge import FolderStore, HeldFolder
from emstream.sources.stores.formats.zarr.census import Census, Listed
from emstream.sources.stores.formats.zarr.encoding import Encoding, codec_names, parse_sharding
from emstream.sources.stores.formats.zarr.grids import ChunkFileGrid, LibraryGrid
from emstream.sources.stores.store import Dimension, Node, Store, join
from emstream.text import printable

_DIMENSIONS = "_ARRAY_DIMENSIONS"
_FRESH_SECONDS = 10  # for which the listing made at opening serves the first fingerprint


class ZarrStore(Store):
    """Each member's own metadata is read: one bad entry would spoil a consolidated copy, which may also be stale."""

    format = "Zarr"

    def __init__(self, folder: Folder, main: str | None = None, location: str | None = None) -> None:
        """`location` is that of `main`, if it is not the folder's own."""
        super().__init__()
        self._folder = folder
        self.main = main
        self.name = location or folder.name
        self._arrays: Handle[dict[str, Any]] = Handle()
        self._just_listed: Handle[dict[str, Listed]] = Handle()

    def members(self, group: str) -> list[str]:
        names = [] if self._folder.listable else self._consolidated(group)
        return [name for name in names or self._folder.folders(group) if self.node(group, name)]

    def close(self) -> None:
        self._arrays.close()
        self._folder.close()

    def title(self, path: str) -> str:
        return super().title(path) if self.main in (None, path) else printable(f"{self._folder.name}:{path}")

    def dimensions(self, node: Node) -> list[Dimension]:
        names = node.attrs.get(_DIMENSIONS)
        if not isinstance(names, list) or len(names) != len(node.shape or ()):
            return super().dimensions(node)
        return [Dimension(str(name), self._nearest(node.parent, str(name))) if name else Dimension() for name in names]

    def _nearest(self, group: str, name: str) -> str:
        """A group inherits the coordinates of those above it."""
        while group and self.node(group, name) is None:
            group = posixpath.dirname(group)
        return join(group, name)

    def notices(self, node: Node) -> list[str]:
        census = self._census(node.path)
        notices = census.notices(self.title(node.path))
        if census.just_listed:
            self._just_listed.get(dict)[node.path] = census.just_listed
        return notices

    def in_hierarchy(self, node: Node) -> Store | None:
        root, group = _top(self._folder) if self.main is None and node.path else (self._folder, "")
        return ZarrStore(root, join(group, node.path), posixpath.join(self.name, node.path)) if group else None

    def identify(self, path: str) -> str:
        """An array at a URL of its own is known by that alone, whether or not a hierarchy is found above it."""
        return "" if path == self.main and isinstance(self._folder, RemoteFolder) else path

    def files(self) -> list[str]:
        return [] if isinstance(self._folder, HeldFolder) else [self.name]

    def values(self, node: Node, box: Box) -> Array:
        return self._library_grid(self.readable(node)).read(box, Scratch(), "values")

    def _describe(self, path: str) -> Node | None:
        try:
            metadata = self._metadata(path)
            if metadata is None:  # a hierarchy may leave its groups implicit
                implicit = not path or (self._folder.listable and self._has_folder(path))
                return Node(path, identity=self._folder.identity(path)) if implicit else None
            attrs = dict(metadata.get("attributes") or {})
            if "shape" not in metadata:
                return Node(path, attrs, identity=self._folder.identity(path))
            array = self._array(path, metadata)
            implied = _implied_attrs(metadata, attrs, array)
            return Node(
                path,
                attrs | implied,
                array.shape,
                array.dtype,
                array.chunks,
                compression=" + ".join(codec_names(metadata)) or None,
                identity=self._folder.identity(path),
                zero_may_be_gap="_FillValue" not in attrs and bool(implied.get("_FillValue") == 0),
            )
        except EmstreamError:
            raise
        except Exception as error:  # JSON, zarr and numcodecs each have their own
            return Node(path, problem=f"has metadata that is corrupt or unsupported ({error}). Write it again")

    def _has_folder(self, path: str) -> bool:
        parent = self.node(posixpath.dirname(path))
        return bool(parent and parent.is_group and posixpath.basename(path) in self._folder.folders(parent.path))

    def _json(self, path: str, name: str) -> dict[str, Any] | None:
        data = self._folder.get(join(path, name))
        return None if data is None else dict(json.loads(data))

    def _metadata(self, path: str) -> dict[str, Any] | None:
        """A member's metadata, with its attributes inside it in either version."""
        for name in METADATA:
            if (metadata := self._json(path, name)) is not None:
                return metadata if name == "zarr.json" else metadata | {"attributes": self._attributes(path, name)}
        return None

    def _attributes(self, path: str, kind: str) -> dict[str, Any]:
        """Those of version 2. An array's say how to decode it, so only a group's may be passed over."""
        try:
            return self._json(path, ".zattrs") or {}
        except (TypeError, ValueError):
            if kind == ".zarray":
                raise
            return {}

    def _consolidated(self, group: str) -> list[str]:
        """Members as the root's consolidated metadata lists them, for servers that list nothing."""
        paths: list[str] = []
        with suppress(json.JSONDecodeError):
            paths += ((self._json("", "zarr.json") or {}).get("consolidated_metadata") or {}).get("metadata", ())
            paths += map(posixpath.dirname, (self._json("", ".zmetadata") or {}).get("metadata", ()))
        return sorted({posixpath.basename(path) for path in paths if path and posixpath.dirname(path) == group})

    def _array(self, path: str, metadata: dict[str, Any] | None = None) -> Any:
        arrays = self._arrays.get(dict)
        if path not in arrays:
            if (metadata := metadata or self._metadata(path)) is None:
                raise InputError(f"{self.title(path)} is no longer there. Restore it and run again.")
            if "pickle" in codec_names(metadata):
                raise ValueError("its chunks are pickles, which can run code")
            store = self._folder.store if isinstance(self._folder, HeldFolder) else FolderStore(self._folder)
            with warnings.catch_warnings(action="ignore"):  # about what other implementations may not read
                arrays[path] = zarr.Array.from_dict(zarr.storage.StorePath(store, path), metadata)
        return arrays[path]

    def _library_grid(self, node: Node) -> LibraryGrid:
        array = partial(self._array, node.path)
        fingerprint = partial(self._fingerprint, node.path)
        return LibraryGrid(self.title(node.path), array, fingerprint, self._folder.read_cost)

    def _grid(self, node: Node) -> Grid:
        grid: Grid = (library := self._library_grid(node))
        folder = self._folder
        if isinstance(folder, LocalFolder) and (
            encoding := Encoding.parse(self._metadata(node.path) or {}, node.dtype)
        ):
            grid = ChunkFileGrid(library, folder, node.path, encoding)
            grid = ReversedGrid(grid) if encoding.fortran else grid
        shards = library.array().shards
        grid.description = node.description + (f", in shards {' x '.join(map(str, shards))}" if shards else "")
        return grid

    def _census(self, path: str) -> Census:
        return Census(self._folder, path, self._array(path), parse_sharding(self._metadata(path) or {}))

    def _fingerprint(self, path: str) -> str:
        if isinstance(self._folder, HeldFolder):
            return ArrayGrid(self._array(path)).fingerprint()
        if isinstance(self._folder, RemoteFolder) and not self._folder.listable:
            array = self._array(path)
            last = tuple(count - 1 for count in chunk_counts(array.shape, array.shards or array.chunks))
            keys = [array.metadata.encode_chunk_key(place) for place in ((0,) * len(last), last)]
            return digest(self._metadata(path), [self._folder.version(join(path, key)) for key in keys])
        listed = self._just_listed.get(dict).pop(path, None)
        if listed and time.monotonic() - listed.when < _FRESH_SECONDS:
            return listed.fingerprint
        return self._census(path).fingerprint()


def open_zarr(folder: Folder) -> ZarrStore:
    """A matrix inside a hierarchy is opened from the top, where its labels are."""
    root, path = _top(folder) if _is_matrix(folder) else (folder, "")
    return ZarrStore(root, path or None, folder.name)


def _top(folder: Folder) -> tuple[Folder, str]:
    """The outermost group that holds a folder, and the folder's path in it."""
    path = ""
    while above := folder.above():
        folder, name = above
        path = join(name, path)
    return folder, path


def _is_matrix(folder: Folder) -> bool:
    node = ZarrStore(folder).node("")
    return bool(node and (node.is_array or node.text("encoding-type") in ("csr_matrix", "csc_matrix")))


def _implied_attrs(metadata: Mapping[str, Any], attrs: Mapping[str, Any], array: Any) -> dict[str, Any]:
    """xarray's dimension names and mark for gaps, as NetCDF attributes whichever version holds them."""
    implied: dict[str, Any] = {}
    if metadata.get("dimension_names"):
        implied[_DIMENSIONS] = list(metadata["dimension_names"])
    fill = attrs.get("_FillValue")
    if isinstance(fill, str) and array.dtype.kind == "f":
        with suppress(ValueError, struct.error):
            (implied["_FillValue"],) = struct.unpack("<d", base64.b64decode(fill, validate=True))
    elif fill is None and metadata["zarr_format"] == 2 and _DIMENSIONS in attrs:
        implied["_FillValue"] = None if metadata.get("fill_value") is None else array.fill_value
    return implied
