"""A store reads the same from its root, its group or its array's own path, and as a path or an open object."""

import h5netcdf
import h5py
import netCDF4
import numpy as np
import pytest
import scipy.sparse
import xarray as xr
import zarr

from emstream.arrays import Scratch
from tests.sources.stores.reading import flattened, numbers, opened, read, write_hdf5, write_sparse

CELLS = numbers((5, 2, 3))
CELLS[1, 1, 1] = np.nan
LATITUDES = numbers((2, 3))
PACKING = {"dtype": "i2", "scale_factor": 0.5, "_FillValue": -9}


def assert_whole(source):
    np.testing.assert_array_equal(read(source), flattened(CELLS))
    assert source.layout.axes[2].labels.tolist() == [10, 20, 30]
    (latitudes,) = source.layout.coordinates
    np.testing.assert_array_equal(latitudes.values, LATITUDES)
    source.close()


def write_tree(write):
    """The variable lies two groups below its coordinates."""
    write(xr.Dataset(coords={"x": [10, 20, 30], "lat": (("y", "x"), LATITUDES)}), mode="w")
    data = xr.Dataset({"v": (("t", "y", "x"), CELLS, {"coordinates": "lat"})})
    write(data, mode="a", group="g/h", encoding={"v": PACKING})


@pytest.mark.parametrize("version", [2, 3])
def test_zarr(tmp_path, version):
    root = tmp_path / "a.zarr"
    write_tree(lambda data, **how: data.to_zarr(root, zarr_format=version, consolidated=False, **how))
    group = zarr.open_group(root, mode="r")
    own = zarr.open_array(root / "g/h/v", mode="r")
    for route in (root, root / "g", root / "g/h", root / "g/h/v", group, group["g"], group["g/h/v"], own):
        assert_whole(opened(route))


@pytest.mark.parametrize("library", [h5py.File, h5netcdf.File, netCDF4.Dataset])
def test_netcdf4(tmp_path, library):
    path = tmp_path / "a.nc"
    write_tree(lambda data, **how: data.to_netcdf(path, **how))
    assert_whole(opened(path))
    with library(path, "r") as file:
        for route in (file, file["g"], file["g"]["h"]["v"]):
            assert_whole(opened(route))


@pytest.mark.parametrize("format", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_a_netcdf4_variable_that_is_still_being_written(tmp_path, format):
    with netCDF4.Dataset(tmp_path / "a.nc", "w", format=format) as file:
        for name, size in zip("tyx", CELLS.shape, strict=True):
            file.createDimension(name, size)
        variable = file.createVariable("v", "f4", ("t", "y", "x"), fill_value=-9)
        variable[:] = np.ma.masked_invalid(CELLS)
        np.testing.assert_array_equal(read(opened(variable)), flattened(CELLS))


def test_a_store_says_when_it_lies_feature_by_feature(tmp_path):
    matrix = numbers((6, 9))
    columns = scipy.sparse.csc_array(matrix)
    np.save(tmp_path / "fortran.npy", np.asfortranarray(matrix))
    write_hdf5(tmp_path / "a.h5", matrix.T)
    write_sparse(tmp_path / "csc.h5", "csc", matrix.shape, columns.data, columns.indices, columns.indptr)
    for name, transpose in (("fortran.npy", False), ("a.h5", True), ("csc.h5", False)):
        source = opened(tmp_path / name, transpose=transpose)
        assert source.storage.by_feature
        cells = source.read_transposed(slice(2, 5), Scratch())
        np.testing.assert_array_equal(scipy.sparse.csr_array(cells).toarray(), matrix[:, 2:5].T)
        assert not opened(tmp_path / name, transpose=not transpose).storage.by_feature


@pytest.mark.parametrize(("chunks", "by_feature"), [((8, 50_000), True), ((2000, 8), False)])
def test_chunks_that_span_the_features_do_not_lie_by_feature(tmp_path, chunks, by_feature):
    write_hdf5(tmp_path / "a.h5", None, shape=(2000, 50_000), dtype="f4", chunks=chunks, compression="gzip")
    assert opened(tmp_path / "a.h5", transpose=True).storage.by_feature == by_feature
