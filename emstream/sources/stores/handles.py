"""An open h5py, netCDF4 or zarr object, read as it would be by its path: opened again there, if it has one."""

import os
from contextlib import suppress
from typing import Any

from emstream.errors import EmstreamError, InputError
from emstream.options import ReadOptions
from emstream.sources.decoding.files import LocalFile
from emstream.sources.dense import DenseSource, arrange, unnamed_axes
from emstream.sources.grid import ArrayGrid
from emstream.sources.read_costs import UNCOMPRESSED
from emstream.sources.remote import Remote
from emstream.sources.source import Source
from emstream.sources.stores.detection import detect
from emstream.sources.stores.folders import Folder, LocalFolder, RemoteFolder, ZipFolder
from emstream.sources.stores.store import Store, join
from emstream.sources.stores.stored_source import open_member

_REMOTE_PROTOCOLS = {"s3", "gs", "gcs", "http", "https"}


def open_hdf5_dataset(member: Any, options: ReadOptions) -> Source:
    """A dataset, or a group or file that holds the data."""
    if not member.id.valid:
        raise InputError("The h5py dataset's file is closed. Keep it open, or give its path.")
    if not hasattr(member, "shape"):
        return open_member(_hdf5_store(member), options.array_name, options, member.name)
    if member.name is None:  # not linked into its file
        grid = ArrayGrid(member, member.chunks, UNCOMPRESSED)
        return DenseSource(grid, arrange(unnamed_axes(grid.shape), options), name="HDF5 dataset", format="HDF5")
    return open_member(_hdf5_store(member), member.name, options)


def open_zarr_array(member: Any, options: ReadOptions) -> Source:
    """An array, or a group that holds the data."""
    from emstream.sources.stores.formats.zarr.store import open_zarr

    store = open_zarr(_folder(member))
    path = join(store.main or "", member.path)
    if hasattr(member, "shape"):
        return open_member(store, f"/{path}", options)
    return open_member(store, options.array_name, options, path)


def open_netcdf4(member: Any, options: ReadOptions) -> Source | None:
    """A variable, group or file of netCDF4's. None if its file may not hold what the object would give."""
    is_variable = hasattr(member, "shape")
    group = member.group() if is_variable else member
    root = group
    while root.parent is not None:
        root = root.parent
    if not root.isopen():
        raise InputError("The netCDF4 file is closed. Keep it open, or give its path.")
    if is_variable and not (member.mask and member.scale):
        return None
    with suppress(RuntimeError):  # that it is open only for reading
        root.sync()
    try:
        opener = detect(root.filepath(), options) if os.path.isfile(root.filepath()) else None
        store = opener() if opener else None
    except EmstreamError:  # it is locked for writing
        return None
    if store is None:
        return None
    return open_member(store, member.name if is_variable else options.array_name, options, group.path)


def _hdf5_store(dataset: Any) -> Store:
    from emstream.sources.stores.formats.hdf5.store import Hdf5Store

    file = dataset.file
    if file.mode == "r+":
        file.flush()
    with suppress(OSError, EmstreamError):  # it may have been moved, or be open in a mode that cannot be shared
        if file.driver == "sec2" and os.path.samestat(os.fstat(file.id.get_vfd_handle()), os.stat(file.filename)):
            return Hdf5Store(LocalFile(os.path.abspath(file.filename)))
    return Hdf5Store(file)


def _folder(array: Any) -> Folder:
    from zarr.storage import FsspecStore, LocalStore, ZipStore

    from emstream.sources.stores.formats.zarr.bridge import HeldFolder

    store = array.store
    if type(store) is LocalStore:
        return LocalFolder(os.path.abspath(store.root))
    if type(store) is ZipStore and store.read_only:
        return ZipFolder(LocalFile(os.path.abspath(store.path)), root="")
    if type(store) is FsspecStore and _REMOTE_PROTOCOLS & set(_protocols(store.fs)):
        options = {key: value for key, value in store.fs.storage_options.items() if key != "asynchronous"}
        version_2 = ".zarray" if hasattr(array, "shape") else ".zgroup"
        metadata = "zarr.json" if array.metadata.zarr_format == 3 else version_2
        return RemoteFolder(
            Remote(store.fs.unstrip_protocol(store.path), options), f"{array.path}/{metadata}".lstrip("/")
        )
    return HeldFolder(store)


def _protocols(system: Any) -> tuple[str, ...]:
    return (system.protocol,) if isinstance(system.protocol, str) else tuple(system.protocol)
