"""Per-sample outputs, streamed to HDF5, Zarr, .npy or CSV a block of rows at a time."""

import contextlib
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, BinaryIO, Protocol

import numpy as np

from emstream.arrays import Array
from emstream.errors import InputError, RunError
from emstream.outputs.containers.groups import create_group, root_attrs
from emstream.outputs.containers.interface import (
    CONTENTS,
    TEXT,
    Attrs,
    GroupWriter,
    StorageOptions,
    StoredArray,
)
from emstream.outputs.containers.labels import carried, stored_type, to_stored
from emstream.outputs.publishing.target import Location, Target
from emstream.outputs.rows.axes import RowAxes
from emstream.outputs.rows.fields import Field, Placement
from emstream.outputs.rows.npy_array import NpyArray
from emstream.sources.layout import Layout
from emstream.sources.remote import redact

__all__ = ["Field", "RowWriter", "open_rows", "output_format", "read_output_attrs"]

_FORMATS = {".h5": "hdf5", ".hdf5": "hdf5", ".nc": "hdf5", ".zarr": "zarr", ".npy": "npy", ".csv": "csv"}


class _Sink(Protocol):
    def write(self, start: int, rows: Array) -> None: ...


@dataclass(frozen=True)
class _ArraySink:
    array: StoredArray
    placement: Placement
    encodes: bool = True

    def write(self, start: int, rows: Array) -> None:
        for box, values in self.placement.pieces(start, to_stored(rows) if self.encodes else rows):
            self.array[box] = values


class RowWriter:
    """Takes consecutive blocks of rows.

    When `parallel` is set it pickles, and its copies may write different blocks at once, in any order, even twice.
    """

    def __init__(self, sinks: Mapping[str, _Sink], fields: Sequence[Field], parallel: bool = False) -> None:
        self._sinks = sinks
        self._dtypes = {field.name: np.dtype(field.dtype) for field in fields}
        self.parallel = parallel
        self.next_row = 0

    def write(self, start: int, values: Mapping[str, Array]) -> None:
        """Store the block that begins at row `start`. Each value has shape (rows,) or (rows, flattened width)."""
        if not self.parallel and start != self.next_row:
            raise ValueError(f"Blocks must come in order, but row {start} came where row {self.next_row} was due.")
        for name, sink in self._sinks.items():
            with np.errstate(over="ignore"):
                rows = np.asarray(values[name], self._dtypes[name])
            if len(rows):
                sink.write(start, rows)
            self.next_row = start + len(rows)


def output_format(location: Location) -> str:
    """'hdf5', 'zarr', 'npy' or 'csv', by the suffix."""
    name = redact(os.fspath(location))
    if found := _FORMATS.get(os.path.splitext(name.rstrip("/"))[1].lower()):
        return found
    raise InputError(f"The name {name} does not say which format to write. End it in .h5, .zarr, .npy or .csv.")


@contextlib.contextmanager
def open_rows(
    target: Target, fields: Sequence[Field], layout: Layout, block_rows: int, attrs: Attrs
) -> Iterator[RowWriter]:
    """A writer of `fields` for each sample of `layout`. The flat formats, .npy and CSV, hold only the first field."""
    kind = output_format(target.location)
    if kind in ("npy", "csv"):
        with open(target.temporary, "wb") as file:
            sink = _npy_sink(file, fields[0], layout) if kind == "npy" else _csv_sink(file, fields[0], layout)
            yield (writer := RowWriter({fields[0].name: sink}, fields))
            _require_every_row(writer, target, layout)
        return
    with create_group(target.temporary, target.storage_options) as group:
        sinks = _group_sinks(group, fields, layout, block_rows, chunked=kind == "zarr")
        parallel = kind == "zarr" and all(sink.placement.lines_up(block_rows) for sink in sinks.values())
        yield (writer := RowWriter(sinks, fields, parallel))
        if not parallel:  # a Zarr group counts its own chunks, whoever wrote them
            _require_every_row(writer, target, layout)
        group.finish({**carried(attrs), "emstream_output": fields[0].name})


def read_output_attrs(location: Location, storage_options: StorageOptions = None) -> dict[str, Any]:
    """The root attributes of an HDF5 or Zarr output of `open_rows`; none for anything else."""
    attrs = root_attrs(os.fspath(location), storage_options)
    return {key: value for key, value in attrs.items() if key != CONTENTS} if "emstream_output" in attrs else {}


def _group_sinks(
    group: GroupWriter, fields: Sequence[Field], source: Layout, block_rows: int, chunked: bool
) -> dict[str, _ArraySink]:
    axes = RowAxes(group, source, [field.name for field in fields])
    sinks = {}
    for field in fields:
        layout = field.layout(source)
        placement = Placement(layout.shape, layout.sample_axes)
        dimensions, links = axes.store(layout)
        dtype, encoding = stored_type(np.dtype(field.dtype))
        # Without chunks, a block of a transposed array would be scattered over the whole file.
        chunks = placement.chunks(block_rows, dtype.itemsize) if chunked or not placement.samples_lead else None
        array = group.create(field.name, dimensions, dtype, {**carried(layout.attrs), **links, **encoding}, chunks)
        sinks[field.name] = _ArraySink(array, placement)
    return sinks


def _npy_sink(file: BinaryIO, field: Field, source: Layout) -> _Sink:
    layout, dtype = field.layout(source), np.dtype(field.dtype)
    if dtype == TEXT or dtype.kind == "T" or not dtype.itemsize:
        raise InputError(f"A .npy file cannot hold {field.name}, which is text of any length. Write .csv or .h5.")
    placement = Placement(layout.shape, layout.sample_axes)
    fortran_order = not placement.samples_lead and layout.sample_axes == (len(layout.shape) - 1,)
    return _ArraySink(NpyArray(file, layout.shape, dtype, fortran_order), placement, encodes=False)


def _csv_sink(file: BinaryIO, field: Field, source: Layout) -> _Sink:
    from emstream.outputs.rows.csv_table import CsvTable

    return CsvTable(file, field.name, field.layout(source).features, source)


def _require_every_row(writer: RowWriter, target: Target, layout: Layout) -> None:
    if writer.next_row != layout.n_samples:
        raise RunError(
            f"{target.location} was not written: it got {writer.next_row:,} of {layout.n_samples:,} rows. "
            "Run again once the input has stopped changing."
        )
