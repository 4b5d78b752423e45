"""Datasets whose cells lie in other files. HDF5 reads an absent or short source as fill values, so check each."""

import math
import os
import resource
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import h5py

from emstream.errors import InputError, RunError
from emstream.sources.decoding.chunked import chunk_counts
from emstream.sources.stores.formats.hdf5.file import LIBRARY_ERRORS, codec_names, load_plugins, open_file
from emstream.sources.stores.store import MAX_DEPTH

_SPARE_HANDLES = 64


class _Place(NamedTuple):
    file: str
    dataset: str


class _Mapping(NamedTuple):
    """One part of a virtual dataset."""

    target: Any  # the cells that it fills
    file_name: str
    path: str
    selection: Any  # the cells of the source


class Run(NamedTuple):
    """Some of an external dataset's bytes."""

    path: str
    offset: int
    size: int


@dataclass
class Sources:
    """What lies behind a virtual dataset."""

    files: set[str] = field(default_factory=set)
    chunks: tuple[int, ...] | None = None  # the largest that must be decoded whole
    expected_chunks: int = 0  # in all the source datasets; a contiguous one counts as one
    stored_chunks: int = 0
    checked: set[_Place] = field(default_factory=set)


def check_virtual(dataset: h5py.Dataset, title: str) -> Sources:
    """Open every source dataset, and see that it covers its part."""
    sources = Sources()
    _check(dataset, title, sources, ())
    allowed, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
    if allowed != resource.RLIM_INFINITY and len(sources.files) + _SPARE_HANDLES > allowed:
        raise RunError(
            f"{title} is made of {len(sources.files):,} files, which HDF5 keeps open together, but only {allowed:,} "
            "may be. Raise the limit with `ulimit -n`, or give the files themselves as the data."
        )
    return sources


def unmapped_cells(dataset: h5py.Dataset) -> int:
    """At least so many cells of a virtual dataset have no source."""
    spaces = [mapping.target for mapping in _mappings(dataset)]
    if any(map(_is_unlimited, spaces)):
        return 0
    return max(0, int(dataset.size) - sum(space.get_select_npoints() for space in spaces))


def external_parts(dataset: h5py.Dataset, title: str) -> list[Run]:
    """Where an external dataset's bytes are, in their order."""
    parts = []
    remaining = dataset.nbytes
    for name, offset, size in dataset.external:
        if not (size := min(size, remaining)):
            continue
        path = _find(name, dataset, "HDF5_EXTFILE_PREFIX", title)
        if os.path.getsize(path) < offset + size:
            raise InputError(f"{title} keeps its data in {path}, which is truncated. Copy or write it again.")
        parts.append(Run(path, offset, size))
        remaining -= size
    return parts


def _check(dataset: h5py.Dataset, title: str, sources: Sources, within: tuple[_Place, ...]) -> None:
    key = _Place(os.path.realpath(dataset.file.filename), dataset.name)
    if key in within or len(within) > MAX_DEPTH:
        raise InputError(f"{title} is virtual, and its sources form a cycle or nest over {MAX_DEPTH} deep. Rebuild it.")
    if key in sources.checked:
        return
    sources.checked.add(key)
    sources.files.add(key.file)
    load_plugins(dataset, title)
    if dataset.external:
        sources.files.update(_external_source(dataset, title))
    if dataset.chunks:
        sources.expected_chunks += math.prod(chunk_counts(dataset.shape, dataset.chunks))
        sources.stored_chunks += dataset.id.get_num_chunks()
    elif dataset.size and not (dataset.is_virtual or dataset.external):
        sources.expected_chunks += 1
        sources.stored_chunks += dataset.id.get_storage_size() > 0
    if codec_names(dataset) and math.prod(dataset.chunks) > math.prod(sources.chunks or (0,)):
        sources.chunks = dataset.chunks
    for target, file_name, path, selection in _mappings(dataset) if dataset.is_virtual else ():
        if "%b" in file_name + path:
            raise InputError(
                f"{title} finds its sources by a pattern, which hides absent ones. Give those files instead."
            )
        location = key.file
        if file_name != ".":
            location = _find(file_name.replace("%%", "%"), dataset, "HDF5_VDS_PREFIX", title)
        with open_file(location, location) as file:
            source = _open_source(file, path.replace("%%", "%"), title)
            if not _covers(source, selection, target):
                raise InputError(
                    f"{title} is virtual, and its source {location}:{path} has shape {source.shape}, too short for "
                    "its part. Restore that file, or rebuild the virtual dataset."
                )
            _check(source, title, sources, (*within, key))


def _mappings(dataset: h5py.Dataset) -> Iterator[_Mapping]:
    properties = dataset.id.get_create_plist()
    for index in range(properties.get_virtual_count()):
        if (target := properties.get_virtual_vspace(index)).get_select_type() != h5py.h5s.SEL_NONE:
            file_name = properties.get_virtual_filename(index)
            path = properties.get_virtual_dsetname(index)
            yield _Mapping(target, file_name, path, properties.get_virtual_srcspace(index))


def _external_source(dataset: h5py.Dataset, title: str) -> list[str]:
    """Behind a virtual dataset HDF5 does the reading, and looks for raw files only in the working directory."""
    for name, _, _ in dataset.external:
        if not os.path.isabs(name):
            raise InputError(f"{title} is virtual, over the relative raw file {name}. Give its source as the data.")
    return [run.path for run in external_parts(dataset, title)]


def _open_source(file: h5py.File, path: str, title: str) -> h5py.Dataset:
    try:
        if isinstance(source := file[path], h5py.Dataset):
            return source
    except LIBRARY_ERRORS:
        pass
    link = file.get(path, getlink=True) if path in file else None
    place = f"{link.filename}:{link.path}" if isinstance(link, h5py.ExternalLink) else f"{file.filename}:{path}"
    raise InputError(f"{title} is virtual, and its source {place} is missing. Put that file back beside it.")


def _is_unlimited(space: Any) -> bool:
    if space.get_select_type() != h5py.h5s.SEL_HYPERSLABS or not space.is_regular_hyperslab():
        return False
    _, _, count, block = space.get_regular_hyperslab()
    return h5py.h5s.UNLIMITED in (*count, *block)


def _covers(source: h5py.Dataset, selection: Any, target: Any) -> bool:
    if _is_unlimited(target):
        return True  # the virtual dataset takes its extent from the source
    if selection.get_select_type() == h5py.h5s.SEL_ALL:
        return bool(source.size >= target.get_select_npoints())
    _, last = selection.get_select_bounds()
    return len(last) == source.ndim and all(index < size for index, size in zip(last, source.shape, strict=True))


def _find(name: str, dataset: h5py.Dataset, variable: str, title: str) -> str:
    """Where HDF5 looks for a source: at an absolute name, under a prefix, beside the file, in the working directory."""
    beside = os.path.dirname(os.path.abspath(dataset.file.filename))
    prefixes = [prefix.replace("${ORIGIN}", beside) for prefix in os.environ.get(variable, "").split(":") if prefix]
    relative = os.path.basename(name) if os.path.isabs(name) else name
    folders = (*prefixes, beside, "", os.path.dirname(os.path.realpath(dataset.file.filename)))
    places = [os.path.join(folder, relative) for folder in folders]
    if os.path.isabs(name):
        places.insert(0, name)
    for path in places:
        if os.path.isfile(path):
            return os.path.abspath(path)
    raise InputError(f"{title} keeps its data in {name}, which is missing. Put that file back beside it.")
