"""Per-sample outputs, streamed a block of rows at a time in the format that their name asks for."""

import contextlib
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from emstream.arrays import Array
from emstream.errors import InputError, RunError
from emstream.models.model import Model
from emstream.outputs.containers.groups import create_group, local_path, root_attrs
from emstream.outputs.containers.interface import CONTENTS, TEXT, Attrs, StorageOptions, StoredArray
from emstream.outputs.containers.labels import carried, stored_type, to_stored
from emstream.outputs.containers.raw_array import RawArray
from emstream.outputs.publishing.target import Location, Target
from emstream.outputs.rows.arrays import FieldArray, field_arrays
from emstream.outputs.rows.axes import RowAxes
from emstream.outputs.rows.fields import Field
from emstream.outputs.rows.placement import Placement
from emstream.sources.annotations import Metadata
from emstream.sources.layout import Layout
from emstream.sources.remote import is_url, redact

__all__ = ["SINGLE_ARRAY_FORMATS", "Extras", "Field", "RowWriter", "open_rows", "output_format", "read_output_attrs"]

SINGLE_ARRAY_FORMATS = ("npy", "csv")
_FORMATS = {
    ".h5": "hdf5",
    ".hdf5": "hdf5",
    ".nc": "hdf5",
    ".zarr": "zarr",
    ".h5ad": "h5ad",
    ".parquet": "parquet",
    ".npy": "npy",
    ".csv": "csv",
}

_Sink: TypeAlias = Callable[[int, Mapping[str, Array]], None]  # takes a block's first row and its arrays


@dataclass(frozen=True)
class Extras:
    """What some formats keep beside the arrays."""

    metadata: Callable[[], Metadata] = Metadata  # the input's, read only if it is needed
    model: Model | None = None
    like_input: bool = False  # whether the output is to stand in for the input

    @property
    def original(self) -> Metadata | None:
        return self.metadata() if self.like_input else None


_NO_EXTRAS = Extras()


class RowWriter:
    """Takes consecutive blocks of rows, unless it allows more.

    With `threaded`, this process's threads may write blocks at once and in any order. With `parallel` it also
    pickles, and its copies may write anywhere, even the same block twice.
    """

    def __init__(
        self, sinks: Sequence[_Sink], fields: Sequence[Field], threaded: bool = False, parallel: bool = False
    ) -> None:
        self._sinks = sinks
        self._dtypes = {field.name: np.dtype(field.dtype) for field in fields}
        self._block_sizes: list[int] = []  # appending needs no lock
        self._next_row = 0
        self.threaded = threaded or parallel
        self.parallel = parallel

    @property
    def n_rows(self) -> int:
        return sum(self._block_sizes)

    def write(self, start: int, values: Mapping[str, Array]) -> None:
        """Store the block that begins at row `start`. Each value has shape (rows,) or (rows, flattened width)."""
        if not self.threaded and start != self._next_row:
            raise ValueError(f"Blocks must come in order, but row {start} came where row {self._next_row} was due.")
        with np.errstate(over="ignore"):
            typed = {name: np.asarray(values[name], dtype) for name, dtype in self._dtypes.items()}
        if n_rows := len(next(iter(typed.values()))):
            for sink in self._sinks:
                sink(start, typed)
            self._block_sizes.append(n_rows)
            self._next_row = start + n_rows


def output_format(location: Location) -> str:
    """'hdf5', 'zarr', 'h5ad', 'parquet', 'npy' or 'csv', by the suffix."""
    name = redact(os.fspath(location))
    if found := _FORMATS.get(os.path.splitext(name.rstrip("/"))[1].lower()):
        return found
    raise InputError(
        f"The name {name} does not say which format to write. End it in .h5, .nc, .zarr, .h5ad, .parquet, .npy or .csv."
    )


@contextlib.contextmanager
def open_rows(
    target: Target, fields: Sequence[Field], layout: Layout, block_rows: int, attrs: Attrs, extras: Extras = _NO_EXTRAS
) -> Iterator[RowWriter]:
    """A writer of `fields` for each sample of `layout`. A .npy or CSV file holds only the first field."""
    attrs = {**carried(attrs), "emstream_output": fields[0].name}
    match output_format(target.location):
        case "npy":
            opened = _open_npy(target.temporary, fields[0], layout)
        case "csv":
            opened = _open_csv(target.temporary, fields[0], layout, extras)
        case "parquet":
            opened = _open_parquet(target.temporary, fields, layout, attrs, extras)
        case "h5ad":
            opened = _open_anndata(target.temporary, fields, layout, attrs, extras)
        case _:
            opened = _open_group(target, fields, layout, block_rows, attrs, extras)
    with opened as writer:
        yield writer
        # A Zarr group counts its own chunks, whoever wrote them.
        if not writer.parallel and writer.n_rows != layout.n_samples:
            raise RunError(
                f"{target.location} was not written: it got {writer.n_rows:,} of {layout.n_samples:,} rows. "
                "Run again once the input has stopped changing."
            )


def read_output_attrs(location: Location, storage_options: StorageOptions = None) -> dict[str, Any]:
    """The root attributes of an output of `open_rows`, if its format has any; none for anything else."""
    name = local_path(os.fspath(location))
    if name.lower().endswith(".parquet") and not is_url(name):
        from emstream.outputs.rows.parquet_table import read_attrs

        attrs = read_attrs(name)
    else:
        attrs = root_attrs(name, storage_options)
    return {key: value for key, value in attrs.items() if key != CONTENTS} if "emstream_output" in attrs else {}


@dataclass(frozen=True)
class _ArraySink:
    """Puts some columns of one field into an array."""

    name: str
    array: StoredArray
    placement: Placement
    columns: slice | None = None
    keeps_kinds: str = ""  # those of NumPy that the format holds as they are

    def __call__(self, start: int, values: Mapping[str, Array]) -> None:
        rows = values[self.name]
        if self.columns is not None:
            rows = rows.reshape(len(rows), -1)[:, self.columns]
        for box, cells in self.placement.pieces(
            start, rows if rows.dtype.kind in self.keeps_kinds else to_stored(rows)
        ):
            self.array[box] = cells

    @property
    def threaded(self) -> bool:
        return isinstance(self.array, RawArray)


@contextlib.contextmanager
def _open_group(
    target: Target, fields: Sequence[Field], source: Layout, block_rows: int, attrs: Attrs, extras: Extras
) -> Iterator[RowWriter]:
    is_zarr = output_format(target.location) == "zarr"
    original = extras.original
    arrays = field_arrays(fields, source, original)
    with create_group(target.temporary, target.storage_options) as group:
        axes = RowAxes(group, source, [array.name for array in arrays], original)
        sinks = []
        for array in arrays:
            placement = Placement(array.layout.shape, array.layout.sample_axes)
            dimensions, links = axes.store(array)
            dtype, encoding = stored_type(np.dtype(array.field.dtype))
            if original is not None and dtype.kind == "f":
                encoding["_FillValue"] = np.nan  # without it, tools such as CDO take NaN for a number
            # Without chunks, a block of a transposed array would be scattered over the whole file.
            chunks = placement.chunks(block_rows, dtype.itemsize) if is_zarr or not placement.samples_lead else None
            described = {**carried(array.layout.attrs), **links, **encoding}
            stored = group.create(array.name, dimensions, dtype, described, chunks, streamed=True)
            sinks.append(_ArraySink(array.field.name, stored, placement, array.columns))
        parallel = is_zarr and all(sink.placement.lines_up(block_rows) for sink in sinks)
        yield RowWriter(sinks, fields, all(sink.threaded for sink in sinks), parallel)
        inherited = {} if original is None else _inherited(original.file_attrs)
        group.finish({**inherited, **attrs, "emstream_output": _main_arrays(arrays)})


def _main_arrays(arrays: Sequence[FieldArray]) -> str:
    """The first array's name; or those of all the variables, lest a reader take one of them for the whole."""
    first = arrays[0]
    return " ".join(each.name for each in arrays if each.field is first.field) if first.field.like_input else first.name


def _inherited(file_attrs: Attrs) -> Attrs:
    """Without what says that the file is AnnData, say, or an earlier output."""
    return {key: value for key, value in carried(file_attrs).items() if not key.startswith(("emstream", "encoding-"))}


@contextlib.contextmanager
def _open_anndata(
    path: str, fields: Sequence[Field], source: Layout, attrs: Attrs, extras: Extras
) -> Iterator[RowWriter]:
    from emstream.outputs.containers import hdf5_group
    from emstream.outputs.rows.anndata_file import ROOT_ATTRS, AnnDataFile, path_of, shape_of

    with hdf5_group.create(path) as file:
        arrays = AnnDataFile(file, fields, source, extras.metadata(), extras.model).arrays
        sinks = [
            _ArraySink(field.name, arrays[field.name], Placement(shape_of(field, source), (0,)), keeps_kinds="b")
            for field in fields
        ]
        yield RowWriter(sinks, fields, all(sink.threaded for sink in sinks))
        file.finish({**attrs, **ROOT_ATTRS, "emstream_array": path_of(fields[0])})


@contextlib.contextmanager
def _open_parquet(
    path: str, fields: Sequence[Field], source: Layout, attrs: Attrs, extras: Extras
) -> Iterator[RowWriter]:
    from emstream.outputs.rows import parquet_table

    with parquet_table.create(path, fields, source, attrs, extras.original) as table:
        yield RowWriter([table.write], fields)


@contextlib.contextmanager
def _open_npy(path: str, field: Field, source: Layout) -> Iterator[RowWriter]:
    layout, dtype = field.layout(source), np.dtype(field.dtype)
    if dtype == TEXT or dtype.kind == "T" or not dtype.itemsize:
        raise InputError(f"A .npy file cannot hold {field.name}, which is text of any length. Write .csv or .h5.")
    placement = Placement(layout.shape, layout.sample_axes)
    # Fortran order keeps the writes sequential when samples run along the last axis.
    fortran_order = not placement.samples_lead and layout.sample_axes == (len(layout.shape) - 1,)
    header = {"descr": np.lib.format.dtype_to_descr(dtype), "fortran_order": fortran_order, "shape": layout.shape}
    with open(path, "wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
        array = RawArray(path, file.tell(), layout.shape, dtype, fortran_order)
    yield RowWriter([_ArraySink(field.name, array, placement, keeps_kinds=dtype.kind)], [field], threaded=True)


@contextlib.contextmanager
def _open_csv(path: str, field: Field, source: Layout, extras: Extras) -> Iterator[RowWriter]:
    from emstream.outputs.rows.csv_table import CsvTable

    with open(path, "wb") as file:
        table = CsvTable(file, field, source, extras.original)
        yield RowWriter([lambda start, values: table.write(start, values[field.name])], [field])
