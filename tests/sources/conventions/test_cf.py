import json
import os

import h5py
import netCDF4
import numpy as np
import pytest
import xarray as xr
import zarr

from emstream.errors import InputError
from tests.sources.stores.reading import flattened, numbers, opened, read, write_hdf5

FORMATS = ["NETCDF4", "NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"]


def write_netcdf(path, format, dtype, fill, attrs, alone=False):
    with netCDF4.Dataset(path, "w", format=format) as file:
        for name, size in (("time", None), ("y", 3), ("x", 5)):
            file.createDimension(name, size)
        variable = file.createVariable("v", dtype, ("time", "y", "x"), fill_value=fill)
        variable.setncatts(attrs | {"coordinates": "lat", "units": "K"})
        variable.set_auto_maskandscale(False)
        variable[:2], variable[3] = numbers((2, 3, 5), dtype) - 10, np.arange(-5, 10).reshape(3, 5)
        file.createVariable("lat", "f4", ("y", "x"))[:] = numbers((3, 5))
        file.createVariable("x", "f8", ("x",))[:] = range(5)
        if not alone:
            time = file.createVariable("time", "i2", ("time",))
            time.setncatts({"units": "days since 2000-01-01", "calendar": "noleap", "bounds": "edges"})
            time[:] = range(4)
            file.createVariable("edges", "i1", ("time", "y"))[:] = np.ones((4, 3))
    return path


@pytest.mark.parametrize("format", FORMATS)
@pytest.mark.parametrize(
    ("dtype", "fill", "attrs"),
    [
        ("f4", None, {}),
        ("f8", -1.0, {"missing_value": np.array([2.0, 3.0]), "valid_min": -3.0}),
        ("i2", -1, {"scale_factor": np.float32(-0.5), "add_offset": np.float32(7), "valid_max": np.int16(80)}),
        ("i2", -1, {"_Unsigned": "true", "valid_range": np.array([1, -4], "i2"), "scale_factor": 0.1}),
        ("i2", None, {"_Unsigned": "true"}),
        ("i4", None, {"add_offset": 1e9}),
    ],
)
def test_values_equal_those_of_netcdf4(tmp_path, format, dtype, fill, attrs):
    for alone in (False, True):  # records are padded only when several variables share them
        path = write_netcdf(tmp_path / f"{alone}.nc", format, dtype, fill, attrs, alone)
        with netCDF4.Dataset(path) as file:
            expected = file["v"][:].astype(float).filled(np.nan)
        np.testing.assert_array_equal(read(opened(path)), flattened(expected))
        np.testing.assert_array_equal(read(opened(path, sample_axes=["y", "x"])), flattened(expected, (1, 2)))


@pytest.mark.parametrize("format", FORMATS[:2])
def test_dimensions_and_coordinates_carry_through(tmp_path, format):
    path = write_netcdf(tmp_path / "a.nc", format, "f4", None, {})
    layout = (source := opened(path)).layout
    (time, y, x), (latitude,) = layout.axes, layout.coordinates
    assert [axis.name for axis in layout.axes] == ["time", "y", "x"] and layout.attrs == {"units": "K"}
    assert time.attrs == {"units": "days since 2000-01-01", "calendar": "noleap"}
    assert (time.labels[1:3].tolist(), y.labels, x.labels.tolist()) == ([1, 2], None, [0, 1, 2, 3, 4])
    assert (latitude.name, latitude.axes, latitude.values.tolist()) == ("lat", ("y", "x"), numbers((3, 5)).tolist())
    assert opened(path, sample_axes=["x"]).layout.coordinates == ()
    source.close()
    for size in (path.stat().st_size - 20, 60):
        os.truncate(path, size)
        with pytest.raises(InputError, match="truncated"):
            opened(path)


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize(
    "encoding", [{}, {"_FillValue": -9999.0}, {"dtype": "i2", "_FillValue": -1, "scale_factor": 0.5}]
)
def test_zarr_equals_what_xarray_reads(tmp_path, version, encoding):
    values = np.array([[0, 1, np.nan], [2, 0, 3]], "f4")
    coordinates = {"time": np.array(["2001", "2002"], "datetime64[ns]"), "x": [0, 1, 2], "lat": ("x", [0.0, 5, 9])}
    dataset = xr.Dataset({"v": (("time", "x"), values)}, coordinates)
    dataset.to_zarr(tmp_path / "a", zarr_format=version, consolidated=False, encoding={"v": encoding})
    source = opened(tmp_path / "a")
    np.testing.assert_array_equal(read(source), values)
    assert source.layout.axes[0].attrs["units"].startswith("days since 2001")
    assert source.layout.axes[1].labels.tolist() == [0, 1, 2]
    assert source.layout.coordinates[0].values.tolist() == [0, 5, 9]


def test_a_zero_fill_value_that_xarray_would_mask_draws_a_notice(tmp_path):
    zarr.create_array(tmp_path, data=np.array([[0, 1]]), zarr_format=2, fill_value=0)
    (tmp_path / ".zattrs").write_text(json.dumps({"_ARRAY_DIMENSIONS": ["t", "x"]}))
    source = opened(tmp_path)
    np.testing.assert_array_equal(read(source), [[np.nan, 1]])
    assert "Zeros" in source.notices[0]


@pytest.mark.parametrize(
    ("stored", "attrs", "expected"),
    [
        (np.array([0, 1], "i2"), {"_FillValue": np.nan}, [0, 1]),
        (np.array([0, 1], "i2"), {"missing_value": 0.5}, [0, 1]),
        (np.array([255, 1], "u1"), {"missing_value": -1}, [255, 1]),
        (np.array([-1, 1], "i2"), {"valid_min": "0"}, [np.nan, 1]),
        (np.array([1e20, 1], "f4"), {"missing_value": 1e20}, [np.nan, 1]),
        (np.array([-1, 1], "i1"), {"_Unsigned": "true"}, [255, 1]),
        (np.array([3000, 900], "i2"), {"scale_factor": 0.1, "valid_range": [-125.0, 160.0]}, [np.nan, 90]),
        (np.array([2**24 + 1, 0], "i4"), {"_FillValue": 0}, [2**24 + 1, np.nan]),
    ],
)
def test_attributes_that_break_the_rules(tmp_path, stored, attrs, expected):
    with h5py.File(write_hdf5(tmp_path / "a.h5", [stored]), "r+") as file:
        file["data"].attrs.update(attrs)
    np.testing.assert_array_equal(read(opened(tmp_path / "a.h5")), [expected])


def test_a_scale_that_is_no_number_is_an_error(tmp_path):
    with h5py.File(write_hdf5(tmp_path / "a.h5", [[1]]), "r+") as file:
        file["data"].attrs["scale_factor"] = "tenth"
    with pytest.raises(InputError, match="scale_factor"):
        opened(tmp_path / "a.h5")


@pytest.mark.parametrize("write", ["to_netcdf", "to_zarr"])
@pytest.mark.filterwarnings("ignore:Consolidated")
def test_masks_and_bounds_are_not_taken_for_the_data(tmp_path, write):
    values = numbers((4, 2, 3))
    variables = {
        "v": (("t", "y", "x"), values),
        "land": (("y", "x"), values[0]),
        "t_bnds": (("t", "b"), values[..., 0]),
    }
    getattr(xr.Dataset(variables), write)(tmp_path / "one")
    np.testing.assert_array_equal(read(opened(tmp_path / "one")), flattened(values))
    getattr(xr.Dataset(variables | {"w": variables["v"]}), write)(tmp_path / "two")
    with pytest.raises(InputError, match="several arrays"):
        opened(tmp_path / "two")


def test_a_dimension_without_values_is_no_array_of_zeros(tmp_path):
    path = write_netcdf(tmp_path / "a.nc", "NETCDF4", "f4", None, {})
    assert opened(path).companion("y") is None
    with pytest.raises(InputError, match="no dataset 'y'"):
        opened(path, dataset="y")


def test_inherited_and_spelled_coordinates_are_kept(tmp_path):
    data = xr.Dataset({"v": (("time", "site"), numbers((3, 2)))}, {"site": [7, 8], "town": ("site", ["Ely", "Rye"])})
    data.to_netcdf(tmp_path / "a.nc", format="NETCDF3_CLASSIC")
    assert [each.values.tolist() for each in opened(tmp_path / "a.nc").layout.coordinates] == [["Ely", "Rye"]]
    tree = xr.DataTree.from_dict({"/": xr.Dataset(coords={"site": [7, 8]}), "/run": data.drop_vars(["site", "town"])})
    tree.to_zarr(tmp_path / "a.zarr", consolidated=False, zarr_format=2)
    assert opened(tmp_path / "a.zarr", dataset="v").layout.axes[1].labels.tolist() == [7, 8]
