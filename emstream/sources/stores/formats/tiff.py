"""TIFF stacks through tifffile: multi-page, ImageJ and OME. Each series of images is one array."""

import logging
import math
import os
import re
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np
import tifffile

from emstream.arrays import Array, Scratch
from emstream.errors import InputError
from emstream.sources.decoding.failures import blaming
from emstream.sources.decoding.files import ByteFile, LocalFile
from emstream.sources.decoding.handle import Handle
from emstream.sources.decoding.raw import RawGrid
from emstream.sources.grid import Grid, box_shape, digest
from emstream.sources.layout import Box
from emstream.sources.read_costs import SLOW_CODEC, UNCOMPRESSED
from emstream.sources.remote import is_url
from emstream.sources.stores.store import CHANNEL_NAMES, Dimension, Node, Store, absent_chunks

_AXIS_NAMES = {"T": "time", "Z": "z", "C": "channel", "Y": "y", "X": "x", "S": "colour", "E": "wavelength"}
_UNNAMED = "QI"  # tifffile's letters for pages of which nothing more is known
_GDAL_NODATA = 42113  # the tag in which a GeoTIFF gives its mark for gaps
_PAGE_BYTES = 512  # what tifffile keeps of each page
_COMPLETE_THE_SET = "Put the other files of the set beside it, or copy it again."


class _Series(NamedTuple):
    shape: tuple[int, ...]
    axes: str
    pages: Sequence[Any]
    offset: int | None  # of the cells, if they lie together and uncompressed
    channels: tuple[str, ...] = ()  # their names, if all have one


class _Opened(NamedTuple):
    file: tifffile.TiffFile
    series: dict[str, _Series]

    def close(self) -> None:
        self.file.close()


class TiffStore(Store):
    """An OME-TIFF may bring in the other files that it names, unless it is `one_of_many` that are given."""

    format = "TIFF"

    def __init__(self, file: ByteFile, one_of_many: bool = False) -> None:
        super().__init__()
        self.name = file.name
        self._file = file
        self._alone = one_of_many or is_url(file.name)
        self._opened: Handle[_Opened] = Handle(_Opened.close)
        self._files = {file.name: file}
        self._notices: dict[str, list[str]] = {}
        if self._tiff().file.is_ome:
            self.format = "OME-TIFF"

    def members(self, group: str) -> list[str]:
        return list(self._tiff().series)

    def close(self) -> None:
        self._opened.close()
        for file in self._files.values():
            file.close()

    def files(self) -> list[str]:
        return list(self._files)

    def notices(self, node: Node) -> list[str]:
        return self._notices.get(node.path, [])

    def dimensions(self, node: Node) -> list[Dimension]:
        letters = self._series(node.path).axes
        names = [_AXIS_NAMES.get(letter, "frame" if letter in _UNNAMED else letter.lower()) for letter in letters]
        return [Dimension(name) for name in names]

    def _tiff(self) -> _Opened:
        return self._opened.get(self._open)

    def _series(self, path: str) -> _Series:
        return self._tiff().series[path]

    def _open(self) -> _Opened:
        with blaming(_corrupt, self.name), _complaints() as complaints:
            file = self._tiff_file()
            try:
                if self._alone and file.is_ome and _names_other_files(file):
                    file.close()
                    file = self._tiff_file(is_ome=False)
                elif _was_written_by_page(file):
                    file.close()
                    file = self._tiff_file(is_shaped=False)
                series = _all_series(file)
                if complaints:  # tifffile would go on with the pages that it found
                    raise ValueError(complaints[0])
            except BaseException:
                file.close()
                raise
        file.filehandle.set_lock(True)
        names = [""] if len(series) == 1 else [f"series_{number}" for number in range(len(series))]
        return _Opened(file, dict(zip(names, series, strict=True)))

    def _tiff_file(self, **flags: Any) -> tifffile.TiffFile:
        if is_url(self.name):
            return tifffile.TiffFile(self._file.stream(), name=self.name.rpartition("/")[2], **flags)
        return tifffile.TiffFile(self.name, **flags)

    def _describe(self, path: str) -> Node | None:
        if (series := self._tiff().series.get(path)) is None:
            return None if path else Node(path)
        page = _first_page(series)
        compression = None if page.compression == tifffile.COMPRESSION.NONE else _compression_name(page)
        chunks = None if series.offset is not None else _page_box(series.shape, page.size)
        attrs: dict[str, Any] = {CHANNEL_NAMES: series.channels} if series.channels else {}
        if (no_data := page.tags.valueof(_GDAL_NODATA)) is not None:
            attrs["_FillValue"] = no_data
        return Node(path, attrs, series.shape, page.dtype or np.dtype("V"), chunks, compression)

    def _grid(self, node: Node) -> Grid:
        series = self._series(node.path)
        title = self.title(node.path)
        if series.offset is not None:
            grid = RawGrid(
                self._file, series.offset, series.shape, node.dtype.newbyteorder(self._tiff().file.byteorder)
            )
            if grid.end > self._file.size():
                raise self._file.truncated()
            return grid
        if _first_page(series).compression not in tifffile.TIFF.DECOMPRESSORS:
            raise InputError(f"{title} is compressed with {node.compression}. Run pip install imagecodecs to read it.")
        self._notices[node.path] = self._check_pages(series, title)
        return PagesGrid(title, node, partial(self._series, node.path), list(self._files.values()))

    def _check_pages(self, series: _Series, title: str) -> list[str]:
        """tifffile reads an absent page as zeros, and that is refused. Tiles that were left out are counted."""
        found = tiles = empty = 0
        with blaming(_corrupt, title):
            for page in (page for page in series.pages if page is not None):
                handle = page.parent.filehandle
                if page.parent is not self._tiff().file:
                    self._files.setdefault(handle.path, LocalFile(os.path.abspath(handle.path)))
                runs = zip(page.dataoffsets, page.databytecounts, strict=True)
                if any(size and offset + size > handle.size for offset, size in runs):
                    raise self._file.truncated()
                found += 1
                tiles += len(page.databytecounts)
                empty += page.databytecounts.count(0)
        expected = math.prod(series.shape) // _first_page(series).size
        if found < expected:
            raise InputError(f"{title} lacks {expected - found:,} of its {expected:,} pages. {_COMPLETE_THE_SET}")
        return absent_chunks(title, tiles - empty, tiles, _first_page(series).nodata)


class PagesGrid(Grid):
    """Decodes whole pages on the calling thread."""

    def __init__(self, name: str, node: Node, series: Callable[[], _Series], files: list[ByteFile]) -> None:
        self._name = name
        self._series = series
        self._files = files
        self.shape = node.shape or ()
        self.dtype = node.dtype
        self._page = node.chunks or self.shape
        self._outer = len(self.shape) - len(np.trim_zeros([side - 1 for side in self._page], "f"))
        self.chunks = self._page
        self.description = ", ".join(filter(None, ("page by page", node.compression)))
        self.read_cost = max(SLOW_CODEC if node.compression else UNCOMPRESSED, *(file.read_cost for file in files))

    def read(self, box: Box, scratch: Scratch, slot: str) -> Array:
        out = scratch.take(slot, box_shape(box), self.dtype)
        outer = self._outer
        for place in np.ndindex(out.shape[:outer]) if out.size else ():
            index = [side.start + offset for side, offset in zip(box, place, strict=False)]
            number = int(np.ravel_multi_index(index, self.shape[:outer])) if outer else 0
            out[place] = self._decode(number).reshape(self.shape[outer:])[box[outer:]]
        return out

    def read_bytes(self, cells: int) -> int:
        pages = math.prod(self.shape[: self._outer])
        return (cells + 3 * math.prod(self._page)) * self.dtype.itemsize + pages * _PAGE_BYTES

    def fingerprint(self) -> str:
        return digest([file.stamp() for file in self._files], self.shape, self.dtype.str)

    def _decode(self, number: int) -> Array:
        series = self._series()
        lock = _first_page(series).parent.filehandle.lock
        with blaming(_corrupt, self._name):
            with lock:
                page = series.pages[number]
                if page.parent.filehandle.closed:  # another file of the set, of which few may stay open
                    with tifffile.TiffFile(page.parent.filehandle.path, is_ome=False) as other:
                        return np.asarray(other.pages[page.index].asarray(maxworkers=1))
            return np.asarray(page.asarray(lock=lock, maxworkers=1))


def _all_series(file: tifffile.TiffFile) -> list[_Series]:
    """A lone image is a film of one frame."""
    found = file.series
    if not found:
        raise ValueError("it holds no image")
    series = []
    channels = _channel_names(file)
    for each, names in zip(found, channels if len(channels) == len(found) else [()] * len(found), strict=True):
        offset = each.dataoffset if each.keyframe.parent is file and not each.is_multifile else None
        if each.axes in ("YX", "YXS"):
            series.append(_Series((1, *each.shape), f"I{each.axes}", each, offset))
        else:
            named = all(names) and len(names) == dict(zip(each.axes, each.shape, strict=True)).get("C")
            series.append(_Series(each.shape, each.axes, each, offset, names if named else ()))
    return series


def _channel_names(file: tifffile.TiffFile) -> list[tuple[str, ...]]:
    """For each image of an OME-TIFF file."""
    try:
        images = ElementTree.fromstring(file.ome_metadata or "").findall("{*}Image")
    except ElementTree.ParseError:
        return []
    return [tuple(each.get("Name", "") for each in image.findall("{*}Pixels/{*}Channel")) for image in images]


def _first_page(series: _Series) -> Any:
    return getattr(series.pages, "keyframe", None) or series.pages[0]


def _page_box(shape: tuple[int, ...], cells: int) -> tuple[int, ...]:
    """A page holds the last few axes."""
    outer = next(axis for axis in range(len(shape) + 1) if math.prod(shape[axis:]) <= cells)
    return (1,) * outer + shape[outer:]


def _compression_name(page: Any) -> str:
    return str(getattr(page.compression, "name", page.compression)).lower().removeprefix("adobe_")


def _was_written_by_page(file: tifffile.TiffFile) -> bool:
    """tifffile would make a series of each such page, in time that grows with the square of their number."""
    page = file.pages.first
    stated = re.search(r"shape\W+([\d, ]+)", page.shaped_description or "")
    cells = math.prod(map(int, re.findall(r"\d+", stated[1]))) if stated else None
    return bool(cells == page.size and file.pages.is_multipage)


def _names_other_files(file: tifffile.TiffFile) -> bool:
    names = set(re.findall(r'<UUID[^>]*FileName="([^"]*)"', file.ome_metadata or ""))
    return len(names) > 1


@contextmanager
def _complaints() -> Iterator[list[str]]:
    """The errors that tifffile logs on this thread. Its warnings, which are about metadata, are dropped."""
    errors: list[str] = []
    thread = threading.get_ident()

    def note(record: logging.LogRecord) -> bool:
        if record.thread == thread and record.levelno >= logging.ERROR:
            errors.append(record.getMessage())
        return record.thread != thread

    logger = logging.getLogger("tifffile")
    logger.addFilter(note)
    try:
        yield errors
    finally:
        logger.removeFilter(note)


def _corrupt(name: str, error: Exception) -> InputError:
    if "imagecodecs" in str(error):
        return InputError(f"{name} is encoded in a way that needs another package. Run pip install imagecodecs.")
    if "FileNotFoundError" in str(error):  # as tifffile logs it
        return InputError(f"{name} names a file that is not there ({error}). {_COMPLETE_THE_SET}")
    return InputError(f"{name} is a truncated or corrupt TIFF file ({error}). Copy or write it again.")
