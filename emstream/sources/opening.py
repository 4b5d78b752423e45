"""The one door through which data of any kind becomes a source."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from emstream.errors import InputError
from emstream.options import ReadOptions
from emstream.sources.in_memory import is_instance, open_object
from emstream.sources.locations import expand
from emstream.sources.source import Source
from emstream.sources.stores.handles import open_hdf5_dataset, open_zarr_array
from emstream.sources.stores.opening import open_store

__all__ = ["Opened", "expand", "open_source"]

_AS_DETECTED = ReadOptions()


class Opened:
    """Base of the object that users hold in place of a source."""

    _source: Source


def open_source(data: object, options: ReadOptions = _AS_DETECTED, memory: int | None = None) -> Source:
    """A path, URL or glob, an array or table of any library, a source, or a list of these to join.

    `memory` is the process's cap in bytes, if it has one.
    """
    if isinstance(data, Source):
        return data
    if isinstance(data, Opened):
        return data._source
    if _is_location(data):
        return _open_parts([data], options, memory)
    if isinstance(data, list | tuple) and data and all(map(_is_part, data)):
        return _open_parts(data, options, memory)
    if is_instance(data, "h5py", "Group") or is_instance(data, "zarr", "Group"):
        raise InputError("The data is a group, not an array. Give one of its arrays, or the store's path.")
    if is_instance(data, "h5py", "Dataset"):
        return open_hdf5_dataset(data, options)
    if is_instance(data, "zarr", "Array"):
        return open_zarr_array(data, options)
    return open_object(data, options)


def _is_location(item: object) -> bool:
    return isinstance(item, str | os.PathLike)


def _is_part(item: object) -> bool:
    """Whether an item of a list is a set of samples, rather than one row."""
    return _is_location(item) or isinstance(item, Source) or getattr(item, "ndim", 0) >= 2


def _open_parts(items: Sequence[Any], options: ReadOptions, memory: int | None) -> Source:
    notices: tuple[str, ...] = ()
    if all(map(_is_location, items)):
        parts: list[Any] = expand(items, options.storage_options)
        given = [os.fspath(item) for item in items]
        if parts != given and sorted(parts) == sorted(given):
            notices = ("Joined the files in natural order, in which 2 comes before 10.",)
    else:
        parts = [
            part for item in items for part in (expand(item, options.storage_options) if _is_location(item) else [item])
        ]
        notices = (f"Joined the {len(parts):,} items of the list, one below the other.",)
    sources = (
        _open_location(part, options, memory, len(parts)) if isinstance(part, str) else open_source(part, options)
        for part in parts
    )
    if len(parts) == 1:
        return next(sources)
    from emstream.sources.joined import JoinedSource

    return JoinedSource(sources, notices)


def _open_location(location: str, options: ReadOptions, memory: int | None, n_parts: int) -> Source:
    if source := open_store(location, options):
        return source
    if os.path.isdir(location):
        example = _glob_inside(location)
        raise InputError(f"{location} is a folder, not a Zarr store. To join its files, give a glob like '{example}'.")
    from emstream.sources.tables.opening import open_table

    return open_table(location, options, memory, n_parts)


def _glob_inside(folder: str) -> str:
    """A glob for the first file that is found and its like, at that depth: Parquet's partitions are nested."""
    for root, _, files in os.walk(folder):
        if shown := sorted(name for name in files if not name.startswith((".", "_"))):
            depth = len(Path(root).relative_to(folder).parts)
            return os.path.join(folder, *"*" * depth, f"*{Path(shown[0]).suffix}")
    return os.path.join(folder, "*.csv")
