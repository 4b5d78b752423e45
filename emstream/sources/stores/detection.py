"""Which container a path or URL holds, told from its content. Each library is imported only for its own format."""

import os
import posixpath
import struct
import zlib
from collections.abc import Callable
from contextlib import closing
from functools import partial
from itertools import islice
from urllib.parse import unquote, urlsplit

from emstream.errors import InputError
from emstream.options import ReadOptions
from emstream.sources.decoding.files import ByteFile, LocalFile
from emstream.sources.decoding.remote_file import open_remote_file
from emstream.sources.remote import Remote, is_url
from emstream.sources.stores.folders import (
    METADATA,
    Folder,
    LocalFolder,
    RemoteFolder,
    ZipFolder,
    has_metadata,
    open_zip,
    remote_metadata,
)
from emstream.sources.stores.formats.netcdf3 import Netcdf3Store
from emstream.sources.stores.formats.numpy_files import NpyStore, NpzStore
from emstream.sources.stores.store import Store

_HDF5 = b"\x89HDF\r\n\x1a\n"
_MATRIX_MARKET = b"%%MatrixMarket"
_HEAD_BYTES = 2**16 + len(_HDF5)
_SEARCHED_FOLDERS = 64  # for Zarr metadata under a root that has none


def detect(location: str, options: ReadOptions) -> Callable[[], Store] | None:
    """What opens the store at `location`, or None if something else is there."""
    if location.startswith("file://"):
        location = unquote(urlsplit(location).path)
    if is_url(location):
        return _detect_remote(Remote(location, options.storage_options))
    path = os.path.abspath(os.path.expanduser(location))
    if not os.path.exists(path):
        raise InputError(f"There is no file or folder at {location}. Check the path.")
    if os.path.isdir(path):
        return partial(_zarr, LocalFolder(path)) if _holds_zarr(path) else None
    if not os.path.isfile(path):
        return None  # a pipe, which a look would drain
    with closing(LocalFile(path)) as file:
        return _detect_file(file, file.read(0, _HEAD_BYTES))


def _holds_zarr(path: str) -> bool:
    return has_metadata(path) or any(has_metadata(inner) for inner, _, _ in islice(os.walk(path), _SEARCHED_FOLDERS))


def _detect_remote(remote: Remote) -> Callable[[], Store] | None:
    remote.filesystem()
    failure: InputError | None = None
    try:
        if opener := _detect_file(*open_remote_file(remote, _HEAD_BYTES)):
            return opener
    except FileNotFoundError:
        failure = InputError(f"There is nothing at {remote.name}. Check the URL and the storage options.")
    except InputError as error:  # a server may refuse a folder's URL, yet serve what is in it
        failure = error
    if key := remote_metadata(remote):
        return partial(_zarr, RemoteFolder(remote, key))
    if failure and not _is_folder(remote):
        raise failure
    return None


def _is_folder(remote: Remote) -> bool:
    try:
        return bool(remote.info()["type"] == "directory")
    except FileNotFoundError:
        return False


def _detect_file(file: ByteFile, head: bytes) -> Callable[[], Store] | None:
    if head.startswith(b"\x93NUMPY"):
        return partial(NpyStore, file)
    if head[:4] in (b"CDF\x01", b"CDF\x02", b"CDF\x05"):
        return partial(Netcdf3Store, file)
    if head.startswith(b"PK\x03\x04"):
        return _detect_zip(file)
    if _is_hdf5(file, head):
        return partial(_hdf5, file)
    if _unzipped(head, len(_MATRIX_MARKET)) == _MATRIX_MARKET:
        raise InputError(
            f"{file.name} is a Matrix Market file, whose lines are cells, not samples. "
            "Convert it with scipy.io.mmread and scipy.sparse.save_npz, or to .h5ad."
        )
    if head.startswith(b"MATLAB 7.3 MAT-file"):
        raise file.truncated()
    if head[124:128] in (b"\x00\x01IM", b"\x01\x00MI") or _is_matlab4(head):
        return partial(_matlab5, file)
    return None


def _unzipped(head: bytes, size: int) -> bytes:
    """The first bytes of the content, if the file is gzipped."""
    try:
        return zlib.decompressobj(wbits=31).decompress(head, size)
    except zlib.error:
        return head[:size]


def _detect_zip(file: ByteFile) -> Callable[[], Store] | None:
    with open_zip(file) as archive:
        names = archive.namelist()
    if any(posixpath.basename(name) in METADATA for name in names):
        return lambda: _zarr(ZipFolder(file))
    return partial(NpzStore, file) if any(name.endswith(".npy") for name in names) else None


def _is_hdf5(file: ByteFile, head: bytes) -> bool:
    """The signature is at the start, or after a user block of 512 bytes times a power of two."""
    end = len(head) if is_url(file.name) else file.size()
    offsets = (0, *(2**power for power in range(9, end.bit_length())))
    return any((head[at : at + 8] if at < len(head) else file.read(at, 8)) == _HDF5 for at in offsets)


def _is_matlab4(head: bytes) -> bool:
    """Version 4 has no signature, but starts with five small integers and a name."""
    for order, machine in (("<", 0), (">", 1)) if len(head) > 20 else ():
        kind, rows, columns, imaginary, length = struct.unpack_from(f"{order}5i", head)
        known = kind // 100 == 10 * machine and kind % 100 // 10 <= 5 and kind % 10 <= 2
        if known and min(rows, columns) >= 0 and imaginary in (0, 1) and 1 < length <= 64:
            name = head[20 : 20 + length]
            return name.endswith(b"\0") and name[:-1].decode("latin-1").isidentifier()
    return False


def _zarr(folder: Folder) -> Store:
    from emstream.sources.stores.formats.zarr.store import open_zarr

    return open_zarr(folder)


def _hdf5(file: ByteFile) -> Store:
    from emstream.sources.stores.formats.hdf5.store import Hdf5Store

    return Hdf5Store(file)


def _matlab5(file: ByteFile) -> Store:
    from emstream.sources.stores.formats.matlab5 import Matlab5Store

    return Matlab5Store(file)
