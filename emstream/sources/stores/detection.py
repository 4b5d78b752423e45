"""Which container a path or URL holds, told from its content. Each library is imported only for its own format."""

import glob
import os
import posixpath
import struct
from collections.abc import Callable
from contextlib import closing
from functools import partial
from itertools import islice
from typing import NoReturn, TypeAlias
from urllib.parse import unquote, urlsplit

from emstream.errors import InputError
from emstream.options import ReadOptions
from emstream.sources.decoding.failures import needs_extra
from emstream.sources.decoding.files import ByteFile, LocalFile
from emstream.sources.decoding.remote_file import open_remote_file
from emstream.sources.remote import Remote, is_url
from emstream.sources.stores import unread_formats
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
from emstream.sources.stores.formats import matrix_market, plink, ten_x_folder
from emstream.sources.stores.formats.netcdf3 import Netcdf3Store
from emstream.sources.stores.formats.numpy_files import NpyStore, NpzStore
from emstream.sources.stores.neighbours import Neighbours
from emstream.sources.stores.store import Store

_HDF5 = b"\x89HDF\r\n\x1a\n"
_TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")  # classic and BigTIFF, in either byte order
_HEAD_BYTES = 2**16 + len(_HDF5)
_SEARCHED_FOLDERS = 64  # for Zarr metadata under a root that has none


Opener: TypeAlias = Callable[[], Store]


def detect(location: str, options: ReadOptions, one_of_many: bool = False) -> Opener | None:
    """What opens the store at `location`, or None if something else is there."""
    if location.startswith("file://"):
        location = unquote(urlsplit(location).path)
    if is_url(location):
        return _detect_remote(Remote(location, options.storage_options), one_of_many)
    path = os.path.abspath(os.path.expanduser(location))
    if not os.path.exists(path):
        raise InputError(f"There is no file or folder at {location}. Check the path.")
    if os.path.isdir(path):
        return _detect_directory(path)
    if not os.path.isfile(path):
        return None  # a pipe, which a look would drain
    with closing(LocalFile(path)) as file:
        return _detect_file(file, file.read(0, _HEAD_BYTES), Neighbours.of(path), one_of_many)


def _detect_directory(path: str) -> Opener | None:
    if has_metadata(path):
        return partial(_zarr, LocalFolder(path))
    names = [os.path.basename(found) for found in glob.glob(os.path.join(glob.escape(path), "*matrix.mtx*"))]
    matrices = [name for name in names if ten_x_folder.MATRIX_NAME.fullmatch(name)]
    if len({name.removesuffix(".gz") for name in matrices}) > 1:
        example = os.path.join(path, "*matrix.mtx*")
        raise InputError(f"{path} holds several 10x matrices. Give one of them, or join them with '{example}'.")
    if matrices:
        return _detect_ten_x(path, Neighbours(path), min(matrices)) or _refuse_lone_matrix(path, min(matrices))
    inner = (folder for folder, _, _ in islice(os.walk(path), _SEARCHED_FOLDERS))
    return partial(_zarr, LocalFolder(path)) if any(map(has_metadata, inner)) else None


def _detect_ten_x(name: str, neighbours: Neighbours, matrix_name: str) -> Opener | None:
    files = ten_x_folder.find_files(neighbours, matrix_name)
    return partial(ten_x_folder.TenXFolderStore, name, files) if files else None


def _refuse_lone_matrix(path: str, name: str) -> NoReturn:
    raise InputError(
        f"{path} holds 10x's {name}, but lacks features.tsv or barcodes.tsv (gzipped or not). Put both beside it."
    )


def _detect_remote(remote: Remote, one_of_many: bool) -> Opener | None:
    remote.filesystem()
    failure: InputError | None = None
    try:
        file, head = open_remote_file(remote, _HEAD_BYTES)
    except FileNotFoundError:
        failure = InputError(f"There is nothing at {remote.name}. Check the URL and the storage options.")
    except InputError as error:  # a server may refuse a folder's URL, yet serve what is in it
        failure = error
    else:
        if opener := _detect_file(file, head, Neighbours.of(remote), one_of_many):
            return opener
        if not head.lstrip().startswith(b"<") and head:  # unlike a web server's page for a folder
            return None
    if key := remote_metadata(remote):
        return partial(_zarr, RemoteFolder(remote, key))
    for matrix_name in ("matrix.mtx.gz", "matrix.mtx"):
        if opener := _detect_ten_x(remote.name, Neighbours(remote), matrix_name):
            return opener
    if failure and not _is_folder(remote):
        raise failure
    return None


def _is_folder(remote: Remote) -> bool:
    try:
        return bool(remote.info()["type"] == "directory")
    except FileNotFoundError:
        return False


def _detect_file(file: ByteFile, head: bytes, neighbours: Neighbours, one_of_many: bool) -> Opener | None:
    if head.startswith(b"\x93NUMPY"):
        return partial(NpyStore, file)
    if head[:4] in (b"CDF\x01", b"CDF\x02", b"CDF\x05"):
        return partial(Netcdf3Store, file)
    if head.startswith(b"PK\x03\x04"):
        return _detect_zip(file)
    if head.startswith(plink.SIGNATURE):
        return partial(plink.PlinkStore, file, neighbours)
    if _is_hdf5(file, head):
        return partial(_hdf5, file)
    if head.startswith(_TIFF):
        return partial(_tiff, file, one_of_many)
    if head.startswith(b"MATLAB 7.3 MAT-file"):
        raise file.truncated()
    if head[124:128] in (b"\x00\x01IM", b"\x01\x00MI") or _is_matlab4(head):
        return partial(_matlab5, file)
    is_matrix_market = unread_formats.content(head).startswith(matrix_market.SIGNATURE)
    if is_matrix_market and (opener := _detect_ten_x(file.name, neighbours, neighbours.own_name)):
        return opener
    unread_formats.refuse_if_unread(file.name, head)
    return None


def _detect_zip(file: ByteFile) -> Opener | None:
    with open_zip(file) as archive:
        names = archive.namelist()
    if any(posixpath.basename(name) in METADATA for name in names):
        return lambda: _zarr(ZipFolder(file))
    if any(name.endswith(".npy") for name in names):
        return partial(NpzStore, file)
    unread_formats.refuse_if_unread_zip(file.name, names)
    return None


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


def _tiff(file: ByteFile, one_of_many: bool) -> Store:
    with needs_extra("images", f"the TIFF file {file.name}"):
        from emstream.sources.stores.formats.tiff import TiffStore

    return TiffStore(file, one_of_many)


def _matlab5(file: ByteFile) -> Store:
    from emstream.sources.stores.formats.matlab5 import Matlab5Store

    return Matlab5Store(file)
