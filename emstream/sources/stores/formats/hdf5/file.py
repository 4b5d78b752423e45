"""Opening an HDF5 file, and what a dataset's creation properties say."""

import errno
import gc
from typing import Any

import h5py

from emstream.errors import EmstreamError, InputError, RunError

_FILTERS = {
    1: "zlib", 2: "shuffle", 3: "fletcher32", 4: "szip", 5: "nbit", 6: "scaleoffset", 307: "bzip2", 32000: "lzf",
    32001: "blosc", 32004: "lz4 blocks", 32008: "bitshuffle", 32013: "zfp", 32015: "zstd", 32026: "blosc2",
}  # fmt: skip
_METADATA_CACHE_BYTES = 2**20
_BUILT_IN = {1, 2, 3, 4, 5, 6, 32000}

LIBRARY_ERRORS = (OSError, RuntimeError, KeyError, ValueError, TypeError)  # h5py maps HDF5's errors to all of these


class UncollectedStream:
    """A remote file for h5py, which holds its lock while it waits for bytes. The garbage collector is paused meanwhile:
    if it freed an h5py object on the thread that fetches them, that thread would wait for the lock for ever."""

    def __init__(self, stream: Any) -> None:
        self._stream = stream
        self.seek = stream.seek
        self.tell = stream.tell
        self.read = stream.read

    def readinto(self, buffer: Any) -> int:
        collecting = gc.isenabled()
        gc.disable()
        try:
            return int(self._stream.readinto(buffer))
        finally:
            if collecting:
                gc.enable()


def open_file(target: Any, name: str) -> h5py.File:
    """Read-only, without a chunk cache: reads are aligned to chunks, and every open dataset would hold one."""
    # Locks may be unsupported, and must match those of a handle that this process already has.
    for locking in (None, False, True, "best-effort"):
        try:
            return _with_small_cache(h5py.File(target, "r", locking=locking, rdcc_nbytes=0))
        except EmstreamError:
            raise
        except LIBRARY_ERRORS as error:
            failure = error
            if "lock" not in str(error).replace("block", "") or _is_being_written(error):
                break
    if _is_being_written(failure):
        raise RunError(
            f"{name} is locked: another process has it open for writing. Wait until that closes it "
            "(if the writer crashed, `h5clear -s` clears the mark)."
        )
    if "truncated" in str(failure):
        raise InputError(f"{name} is truncated: it ends before its data does. Copy or write it again.")
    raise InputError(f"{name} cannot be opened as HDF5 ({failure}). If it is corrupt, restore it from a copy.")


def _with_small_cache(file: h5py.File) -> h5py.File:
    """HDF5 counts a chunk index by its size on disk, but it takes ten times that in memory."""
    config = file.id.get_mdc_config()
    config.set_initial_size = True
    config.initial_size = config.min_size = config.max_size = _METADATA_CACHE_BYTES
    file.id.set_mdc_config(config)
    return file


def _is_being_written(error: Exception) -> bool:
    return getattr(error, "errno", None) == errno.EAGAIN or "already open for write" in str(error)


def filters(dataset: h5py.Dataset) -> list[tuple[int, tuple[int, ...]]]:
    """Each filter's number and settings, in the order of writing."""
    properties = dataset.id.get_create_plist()
    found = (properties.get_filter(index) for index in range(properties.get_nfilters()))
    return [(number, settings) for number, _, settings, _ in found]


def codec_names(dataset: h5py.Dataset) -> list[str]:
    return [_FILTERS.get(number, f"filter {number}") for number, _ in filters(dataset)]


def load_plugins(dataset: h5py.Dataset, title: str) -> None:
    """Register the filters that HDF5 itself needs to read this dataset."""
    if plugins := {number for number, _ in filters(dataset)} - _BUILT_IN:
        import hdf5plugin  # noqa: F401

    for number in plugins:
        if not h5py.h5z.filter_avail(number):
            raise InputError(
                f"{title} is compressed with HDF5 filter {number}, which is not installed. "
                "Point HDF5_PLUGIN_PATH at it, or write the data with another filter."
            )


def has_plain_type(dataset: h5py.Dataset) -> bool:
    """Whether the stored bytes are those of the NumPy type, with no odd precision or padding to convert."""
    dtype = dataset.dtype
    return bool(dtype.kind in "biuf" and dataset.id.get_type().equal(h5py.h5t.py_create(dtype, logical=True)))


def fill_value(dataset: h5py.Dataset) -> Any:
    defined = dataset.id.get_create_plist().fill_value_defined() != h5py.h5d.FILL_VALUE_UNDEFINED
    return dataset.fillvalue if defined and not dataset.dtype.shape else 0
