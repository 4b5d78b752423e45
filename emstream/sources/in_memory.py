"""Python objects as sources. Another library is looked for only among those already imported."""

import os
from dataclasses import replace
from typing import Any

import numpy as np

from emstream.arrays import Array, Scratch
from emstream.errors import InputError
from emstream.options import ReadOptions
from emstream.sources.dense import DenseSource, arrange, unnamed_axes
from emstream.sources.grid import ArrayGrid, DerivedGrid, Grid, box_shape, digest
from emstream.sources.layout import Box
from emstream.sources.libraries import is_instance
from emstream.sources.objects.checks import require_numbers
from emstream.sources.read_costs import UNCOMPRESSED
from emstream.sources.source import Source
from emstream.sources.stores.handles import open_hdf5_dataset, open_netcdf4, open_zarr_array
from emstream.sources.vector_columns import as_table

__all__ = ["is_instance", "open_object"]


def open_object(data: Any, options: ReadOptions) -> Source:
    """A nested list, or an array or table of any library that is known here. It is never changed."""
    data = as_table(data)
    if is_instance(data, "xarray", "Dataset", "DataArray"):
        from emstream.sources.objects.labelled import open_labelled

        return open_labelled(data, options)
    if is_instance(data, "xarray", "DataTree"):
        raise InputError("A DataTree may hold many arrays. Give one of its variables, such as tree['group/name'].")
    if is_instance(data, "anndata", "AnnData"):
        from emstream.sources.objects.annotated import AnnDataSource

        return AnnDataSource(data, options, open_object)
    if is_instance(data, "pandas", "DataFrame", "Series"):
        from emstream.sources.objects.frame import FrameSource

        return FrameSource(data, options)
    if is_instance(data, "polars", "DataFrame") or is_instance(data, "pyarrow", "Table", "RecordBatch"):
        from emstream.sources.objects.columnar import ColumnarSource

        return ColumnarSource(data, options)
    if is_instance(data, "polars", "LazyFrame"):
        raise InputError("A LazyFrame cannot be read twice cheaply. Give its collect(), or its Parquet files' path.")
    if is_instance(data, "h5netcdf", "Variable", "Group"):  # its own reads give the cells undecoded
        return open_hdf5_dataset(data._h5ds if hasattr(data, "shape") else data._h5group, options)
    if is_instance(data, "netCDF4", "Variable", "Dataset") and (source := open_netcdf4(data, options)):
        return source
    if options.dataset is not None:
        raise InputError(f"A {type(data).__name__} has no array called {options.dataset!r} inside it. Drop `dataset`.")
    return _open_matrix(data, options)


def _open_matrix(data: Any, options: ReadOptions) -> Source:
    # AnnData's backed sparse matrices are groups of a store.
    stored = data.group if is_instance(data, "anndata.abc", "CSRDataset", "CSCDataset") else data
    if is_instance(stored, "h5py", "Dataset", "Group"):
        return open_hdf5_dataset(stored, options)
    if is_instance(stored, "zarr", "Array", "Group"):
        return open_zarr_array(stored, options)
    if is_instance(data, "dask.array", "Array"):
        from emstream.sources.objects.lazy import DaskGrid, DaskSource

        grid = DaskGrid(data)
        return DaskSource(grid, arrange(unnamed_axes(grid.shape), options), name="the Dask array", format="Dask")
    if is_instance(data, "scipy.sparse", "sparray", "spmatrix"):
        from emstream.sources.objects.sparse import SparseArraySource

        return SparseArraySource(data, options)
    return _open_array(data, options)


def _open_array(data: Any, options: ReadOptions) -> Source:
    array = _as_array(data)
    values = np.asarray(array)
    require_numbers(values.shape, values.dtype)
    mapped_file = getattr(data, "filename", None) if isinstance(data, np.memmap) else None
    grid: Grid = ArrayGrid(values, read_cost=UNCOMPRESSED) if mapped_file else ArrayGrid(values)
    if (mask := getattr(array, "mask", None)) is not None and mask.ndim and values.dtype.kind in "biuf":
        grid = _MaskedGrid(grid, mask)
    source = DenseSource(grid, arrange(unnamed_axes(values.shape), options), name="the array", format="NumPy")
    if mapped_file:
        source.paths = (os.path.abspath(mapped_file),)
        source.storage = replace(source.storage, description="memory-mapped")
    return source


def _as_array(data: Any) -> Array:
    """A plain or masked array, without a copy where `data` is one already."""
    has_masked_rows = isinstance(data, list | tuple) and any(
        is_instance(row, "numpy.ma", "MaskedArray") for row in data
    )
    try:
        array: Array = np.ma.array(data) if has_masked_rows else np.asanyarray(data)
    except ValueError as error:
        raise InputError(f"The data do not form an array ({error}) Give rows of equal length.") from None
    if not array.ndim:
        raise InputError(
            f"Cannot read samples from a single {type(data).__name__}. Give a path, or an array of samples by features."
        )
    try:
        if array.dtype != object:
            return array
        return (np.ma.filled(array, np.nan) if hasattr(array, "mask") else array).astype(np.float64)
    except ValueError as error:
        raise InputError(f"The array holds more than numbers ({error}). Convert or remove those cells.") from None


class _MaskedGrid(DerivedGrid):
    """Masked cells read as NaN."""

    def __init__(self, stored: Grid, mask: Array) -> None:
        super().__init__(stored)
        self._mask = mask
        self.dtype = np.result_type(stored.dtype, np.float32)

    def read(self, box: Box, scratch: Scratch, slot: str) -> Array:
        cells = scratch.take(slot, box_shape(box), self.dtype)
        cells[...] = self.stored.read(box, scratch, slot)
        np.copyto(cells, np.nan, where=self._mask[box])
        return cells

    def read_bytes(self, cells: int) -> int:
        return cells * self.dtype.itemsize

    def fingerprint(self) -> str:
        return digest(self.stored.fingerprint(), ArrayGrid(self._mask).fingerprint())
