"""The store behind an open h5py dataset or zarr array: opened again by its location, if it has one."""

import os
import sys
from contextlib import suppress
from typing import Any

from emstream.errors import EmstreamError
from emstream.sources.decoding.files import LocalFile
from emstream.sources.remote import Remote
from emstream.sources.stores.folders import Folder, LocalFolder, RemoteFolder, ZipFolder
from emstream.sources.stores.store import Store

_REMOTE_PROTOCOLS = {"s3", "gs", "gcs", "http", "https"}


def is_instance(value: object, module: str, name: str) -> bool:
    """Without importing the module: if nothing has, there can be no such object."""
    return module in sys.modules and isinstance(value, getattr(sys.modules[module], name))


def hdf5_store(dataset: Any) -> Store:
    from emstream.sources.stores.hdf5 import Hdf5Store

    file = dataset.file
    if file.mode == "r+":
        file.flush()
    with suppress(OSError, EmstreamError):  # it may have been moved, or be open in a mode that cannot be shared
        if file.driver == "sec2" and os.path.samestat(os.fstat(file.id.get_vfd_handle()), os.stat(file.filename)):
            return Hdf5Store(LocalFile(os.path.abspath(file.filename)))
    return Hdf5Store(file)


def zarr_store(array: Any) -> Store:
    from emstream.sources.stores.zarr import ZarrStore

    return ZarrStore(_folder(array))


def _folder(array: Any) -> Folder:
    from zarr.storage import FsspecStore, LocalStore, ZipStore

    from emstream.sources.stores.zarr_bridge import HeldFolder

    store = array.store
    if type(store) is LocalStore:
        return LocalFolder(os.path.abspath(store.root))
    if type(store) is ZipStore and store.read_only:
        return ZipFolder(LocalFile(os.path.abspath(store.path)), root="")
    if type(store) is FsspecStore and _REMOTE_PROTOCOLS & set(_protocols(store.fs)):
        options = {key: value for key, value in store.fs.storage_options.items() if key != "asynchronous"}
        metadata = "zarr.json" if array.metadata.zarr_format == 3 else ".zarray"
        return RemoteFolder(
            Remote(store.fs.unstrip_protocol(store.path), options), f"{array.path}/{metadata}".lstrip("/")
        )
    return HeldFolder(store)


def _protocols(system: Any) -> tuple[str, ...]:
    return (system.protocol,) if isinstance(system.protocol, str) else tuple(system.protocol)
