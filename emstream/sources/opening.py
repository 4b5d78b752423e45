"""The one door through which data of any kind becomes a source."""

import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from emstream.errors import InputError
from emstream.options import ReadOptions
from emstream.sources.dense import NoSamples
from emstream.sources.in_memory import open_object
from emstream.sources.joined.arranging import Part, joined
from emstream.sources.joined.side_by_side import SideBySide
from emstream.sources.joined.xarray_variables import are_variables, variables_of
from emstream.sources.libraries import is_instance
from emstream.sources.locations import expand
from emstream.sources.remote import is_url, redact
from emstream.sources.selecting.selector import Selector
from emstream.sources.source import Source
from emstream.sources.stores.handles import open_hdf5_dataset, open_zarr_array
from emstream.sources.stores.opening import open_store
from emstream.sources.tables.folders import parquet_parts
from emstream.text import counted, listed

__all__ = ["Opened", "expand", "open_source"]

_AS_DETECTED = ReadOptions()


class Opened:
    """Base of the object that users hold in place of a source."""

    _source: Source


def open_source(
    data: object,
    options: ReadOptions = _AS_DETECTED,
    memory: int | None = None,
    repeated: Mapping[str, Any] | None = None,
) -> Source:
    """A path, URL or glob, an array or table of any library, a source, or a list of these to join.

    `memory` is the process's cap in bytes, if it has one. `repeated` holds the `sel` and `isel` of a model's fit, of
    which those of features apply. A source has had its options applied already, so only `repeated` applies to it.
    """
    if isinstance(data, Source | Opened):
        source = data if isinstance(data, Source) else data._source
        return Selector(_AS_DETECTED, repeated).of_features(source) if repeated else source
    is_list = isinstance(data, list | tuple) and bool(data) and all(map(_is_part, data))
    opener = _Opener(list(data) if is_list else [data], options, memory)  # type: ignore[call-overload]
    selector = Selector(opener.options, repeated)
    source = selector.of_samples(joined(opener.parts(), opener.options, selector.of_features))
    selector.require_all_found(source)
    if isinstance(source, SideBySide):
        source.require_same_samples()
    if selector.is_active:
        source.close()
    if opener.notices:
        source.notices = (*opener.notices, *source.notices)
    return source


class _Opener:
    """Opens each variable of each file, one at a time."""

    def __init__(self, items: list[Any], options: ReadOptions, memory: int | None) -> None:
        self.notices: list[str] = []
        self.options = self._with_variables(items, options)
        self._memory = memory
        self._inputs = self._expanded(items)
        self._notice_repeats()

    def parts(self) -> Iterator[Part]:
        asked = self.options.dataset
        names: list[str | None] = [asked] if asked is None or isinstance(asked, str) else list(dict.fromkeys(asked))
        lacking: dict[str | None, InputError | None] = {}  # why each name was not found; None once it has been
        empty: list[tuple[str, NoSamples]] = []
        for item, group in self._inputs:
            label = redact(item) if isinstance(item, str) else None
            errors = []
            for name in names:
                try:
                    source = self._open(item, self._options_for(name))
                except NoSamples as error:
                    empty.append((label or "an array", error))
                except InputError as error:  # with several variables, each may have files of its own
                    errors.append(error)
                    lacking.setdefault(name, error)
                else:
                    lacking[name] = None
                    yield Part(source, label, name if len(names) > 1 else None, group)
            if len(errors) == len(names):
                raise errors[0]
        for problem in lacking.values():
            if problem is not None:
                raise problem
        if not lacking:
            raise empty[0][1]
        if empty:
            self.notices.append(f"Skipped {counted(len(empty), 'input')} without rows: {listed(n for n, _ in empty)}.")

    def _options_for(self, name: str | None) -> ReadOptions:
        """A reader sees one name and no selection."""
        if self.options.dataset == name and self.options.sel is None and self.options.isel is None:
            return self.options
        return replace(self.options, dataset=name, sel=None, isel=None)

    def _with_variables(self, items: list[Any], options: ReadOptions) -> ReadOptions:
        """xarray's objects say themselves that they hold several variables."""
        if len(items) == 1 and options.dataset is None and is_instance(items[0], "xarray", "Dataset"):
            if "call_genotype" in items[0]:
                raise InputError("The Dataset holds genotype calls. Give the path of its VCF-Zarr store instead.")
            names, dimension = variables_of(items[0])
            if len(names) > 1:
                self.notices.append(f"Put the variables {listed(names)} side by side.")
                keeps_axes = options.sample_axes is not None or options.transpose
                return replace(options, dataset=names, sample_axes=options.sample_axes if keeps_axes else [dimension])
        if options.join is None and are_variables(items):
            self.notices.append(f"Put the variables {listed(item.name for item in items)} side by side.")
            return replace(options, join="features")
        return options

    def _expanded(self, items: list[Any]) -> list[tuple[Any, int | None]]:
        """Each file or object, with the number of its item if the items are several globs."""
        storage_options = self.options.storage_options
        if not all(map(_is_location, items)):
            if len(items) > 1 and self.options.join is None:
                self.notices.append(f"Joined the {len(items):,} items of the list, one below the other.")
            groups = [expand(item, storage_options) if _is_location(item) else [item] for item in items]
        elif self.options.join == "features":  # the order is the variables', and is kept
            groups = [expand(item, storage_options) for item in items]
        else:
            found, given = expand(items, storage_options), [os.fspath(item) for item in items]
            if found != given and sorted(found) == sorted(given):
                self.notices.append("Joined the files in natural order, in which 2 comes before 10.")
            groups = [found]
        are_globs = len(groups) > 1 and any(len(group) > 1 for group in groups)
        return [(each, number if are_globs else None) for number, group in enumerate(groups) for each in group]

    def _notice_repeats(self) -> None:
        if len(self._inputs) > 1 and (names := dict.fromkeys(_repeated(item for item, _ in self._inputs))):
            self.notices.append(f"Given more than once, and counted each time: {listed(names)}.")

    def _open(self, item: Any, options: ReadOptions) -> Source:
        if isinstance(item, Source | Opened):
            return open_source(item)
        if isinstance(item, str):
            return _open_location(item, options, self._memory, len(self._inputs))
        if len(self._inputs) > 1 and getattr(item, "shape", ())[:1] == (0,) and not options.transpose:
            raise NoSamples("The arrays have no rows (samples). Give one that holds data.")
        if is_instance(item, "h5py", "Dataset", "Group"):
            return open_hdf5_dataset(item, options)
        if is_instance(item, "zarr", "Array", "Group"):
            return open_zarr_array(item, options)
        return open_object(item, options)


def _is_location(item: object) -> bool:
    return isinstance(item, str | os.PathLike)


def _is_part(item: object) -> bool:
    """Whether an item of a list is a set of samples, rather than one row."""
    is_container = isinstance(item, Source) or is_instance(item, "xarray", "Dataset")
    return _is_location(item) or is_container or len(getattr(item, "shape", ())) >= 2


def _repeated(items: Iterable[Any]) -> Iterator[str]:
    seen: set[object] = set()
    for item in items:
        identity: object = id(item)
        if isinstance(item, str):
            identity = item if is_url(item) else os.path.realpath(item)
        if identity in seen:
            yield redact(item) if isinstance(item, str) else "an item of the list"
        seen.add(identity)


def _open_location(location: str, options: ReadOptions, memory: int | None, n_parts: int) -> Source:
    if source := open_store(location, options, n_parts, memory):
        return source
    if parts := parquet_parts(location, options.storage_options):
        return open_source(parts, replace(options, join=None), memory)
    if os.path.isdir(location):
        example = _glob_inside(location)
        raise InputError(f"{location} is a folder, not a Zarr store. To join its files, give a glob like '{example}'.")
    from emstream.sources.tables.opening import open_table

    return open_table(location, options, memory, n_parts)


def _glob_inside(folder: str) -> str:
    """A glob for the first file that is found and its like, at that depth: Parquet's partitions are nested."""
    for root, _, files in os.walk(folder):
        if shown := sorted(name for name in files if not name.startswith((".", "_"))):
            levels = ["*" for _ in Path(root).relative_to(folder).parts]
            return os.path.join(folder, *levels, f"*{Path(shown[0]).suffix}")
    return os.path.join(folder, "*.csv")
