"""Creating and opening a group, as an HDF5 file or a Zarr store."""

import contextlib
import os
import stat
from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import IO, Any

from emstream.errors import EmstreamError
from emstream.outputs.containers.interface import (
    CONTENTS,
    TEXT,
    ZARR_ROOTS,
    Attrs,
    Declared,
    Dimensions,
    GroupReader,
    GroupWriter,
    NoGroupError,
    StorageOptions,
    contents,
    plain,
    storable,
)
from emstream.sources.remote import Remote, is_url, redact

__all__ = [
    "CONTENTS",
    "TEXT",
    "ZARR_ROOTS",
    "Attrs",
    "Declared",
    "Dimensions",
    "GroupReader",
    "GroupWriter",
    "NoGroupError",
    "StorageOptions",
    "create_group",
    "is_unchanged_container",
    "is_zarr_name",
    "local_path",
    "open_group",
    "plain",
    "root_attrs",
    "storable",
]


def local_path(location: str) -> str:
    """A file:// URL or a path under ~ as a plain path; anything else as it is."""
    return os.path.expanduser(location.removeprefix("file://"))


def is_zarr_name(location: str) -> bool:
    return location.rstrip("/").lower().endswith(".zarr")


def create_group(location: str, storage_options: StorageOptions) -> AbstractContextManager[GroupWriter]:
    """Zarr when the name says so, and otherwise HDF5. Only the library in use is imported."""
    if is_zarr_name(location):
        from emstream.outputs.containers import zarr_group

        return zarr_group.create(location, storage_options)
    from emstream.outputs.containers import hdf5_group

    return hdf5_group.create(location)


@contextlib.contextmanager
def open_group(location: str, storage_options: StorageOptions) -> Iterator[GroupReader]:
    """On disk, a folder is Zarr and a file HDF5, whatever the name. At a URL the name decides."""
    location = local_path(location)
    if is_zarr_name(redact(location)) if is_url(location) else os.path.isdir(location):
        from emstream.outputs.containers import zarr_reader

        yield zarr_reader.Reader(location, storage_options)
        return
    from emstream.outputs.containers import hdf5_group

    with _open_bytes(location, storage_options) as file, hdf5_group.open_file(file) as group:
        yield group


def _open_bytes(location: str, storage_options: StorageOptions) -> IO[bytes]:
    """Opened here and not by HDF5, whose own locks fail on some file systems."""
    if is_url(location):
        from emstream.outputs.publishing.objects import open_object

        return open_object(Remote(location, storage_options))
    if not stat.S_ISREG(os.stat(location).st_mode):
        raise NoGroupError
    return open(location, "rb")


def root_attrs(location: str, storage_options: StorageOptions) -> dict[str, Any]:
    """The attributes of an HDF5 file or a Zarr group; none for anything else."""
    try:
        with open_group(location, storage_options) as group:
            return group.attrs()
    except EmstreamError:
        raise  # a failed request says nothing of what is there
    except Exception:
        return {}


def is_unchanged_container(location: str, storage_options: StorageOptions = None) -> bool:
    """Whether this is one of our HDF5 files or Zarr stores, with nothing added to it or taken from it."""
    try:
        with open_group(location, storage_options) as group:
            attrs = group.attrs()
            return CONTENTS in attrs and bool(attrs[CONTENTS] == contents(group.names(), attrs))
    except EmstreamError:
        raise
    except Exception:
        return False
