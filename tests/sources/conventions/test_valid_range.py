"""valid_range and its kin: which cells become gaps, and what is said about it."""

import re

import netCDF4
import numpy as np
import pytest
import xarray as xr

from emstream.errors import InputError
from emstream.sources.conventions.cf import removed_cells
from tests.processes import call
from tests.sources.stores.reading import opened, read

nan = np.nan


def write(folder, stored, attrs, format="NETCDF4"):
    stored = np.asarray(stored).reshape(len(stored), -1)
    with netCDF4.Dataset(folder / "a.nc", "w", format=format) as file:
        file.createDimension("t", stored.shape[0])
        file.createDimension("x", stored.shape[1])
        variable = file.createVariable("v", stored.dtype, ("t", "x"))
        variable.set_auto_maskandscale(False)
        variable.setncatts(attrs)
        variable[:] = stored
    return folder / "a.nc"


def i2(*values):
    return np.array(values, "i2")


@pytest.mark.parametrize(
    ("stored", "attrs", "expected", "words"),
    [
        (i2(-1, 0, 9, 10), {"valid_range": i2(0, 9)}, [nan, 0, 9, nan], "valid_range"),
        (i2(-1, 0, 9, 10), {"valid_min": np.int16(0)}, [nan, 0, 9, 10], "valid_min"),
        (i2(-1, 0, 9, 10), {"valid_max": 9.5}, [-1, 0, 9, nan], "valid_max"),
        (i2(-1, 0, 9, 10), {"valid_range": "0, 9"}, [nan, 0, 9, nan], "valid_range"),
        (i2(-1, 0, 9, 10), {"valid_range": i2(0, 9), "valid_max": np.int16(5)}, [nan, 0, 9, nan], "has both"),
        (i2(-1, 0, 9, 10), {"valid_range": i2(0, 9), "scale_factor": -2.0}, [nan, 0, -18, nan], "valid_range"),
        (i2(-1, 0, 90, 91), {"valid_range": [-9.0, 0.0], "scale_factor": -0.1}, [nan, 0, -9, nan], "unpacked"),
        (np.float32([0.1, 0.3, 0.31]), {"valid_range": [0.1, 0.3]}, [0.1, 0.3, nan], "valid_range"),
        (np.float32([1, 3, 4]), {"valid_max": np.float32(3), "scale_factor": 10.0}, [10, 30, nan], "valid_max"),
        (np.uint8([0, 100, 250]), {"valid_range": [0.0, 100.0], "scale_factor": 0.1}, [0, 10, nan], "as packed"),
        (np.int8([0, -128, -1]), {"valid_range": i2(0, 255)}, [0, 128, 255], "unsigned"),
        (np.int8([0, -128, -1]), {"valid_range": np.int8([0, -2])}, [0, 128, nan], "unsigned"),
        (i2(0, -1), {"valid_min": np.int32(0), "valid_max": np.int32(65535)}, [0, 65535], "unsigned"),
        (i2(5, -9990), {"missing_value": -99.9, "scale_factor": 0.01}, [0.05, nan], "unpacked"),
    ],
)
def test_bounds_are_inclusive_and_never_silent(tmp_path, stored, attrs, expected, words):
    source = opened(write(tmp_path, stored, attrs))
    np.testing.assert_allclose(read(source).ravel(), expected, rtol=1e-6)
    assert words in " ".join(source.notices)


@pytest.mark.parametrize("ends", [("valid_range",), ("valid_min",), ("valid_max",)])
@pytest.mark.parametrize(("kind", "scale", "offset"), [("f4", 0.001, 32.765), ("f8", 0.01, 327.65), ("f4", 0.1, 0.7)])
def test_values_on_the_edge_of_an_unpacked_range_are_kept(tmp_path, kind, scale, offset, ends):
    rain = np.array([[0.0, 60.0], [0.0, 7.0]])
    bounds = {"valid_range": np.array([0, 60], kind), "valid_min": np.array(0, kind), "valid_max": np.array(60, kind)}
    factors = np.array([scale, offset], kind)
    packing = {"dtype": "i2", "_FillValue": 32767, "scale_factor": factors[0], "add_offset": factors[1]}
    data = xr.Dataset({"pr": (("time", "x"), rain, {end: bounds[end] for end in ends})})
    data.to_netcdf(tmp_path / "a.nc", encoding={"pr": packing})
    np.testing.assert_allclose(read(opened(tmp_path / "a.nc")), rain, atol=1e-4)


def test_the_notice_counts_the_cells_and_names_the_way_out(tmp_path):
    cells = np.random.default_rng(0).normal(1, 1, (50, 4))
    path = write(tmp_path, cells, {"valid_range": [-1.0, 100.0]})
    notices = call("fit", path, "-k", 1, "-o", tmp_path / "m.h5").err
    assert f"{(cells < -1).sum()} of the 200 cells" in notices
    assert "valid_range" in notices
    assert "--no-valid-range" in notices
    ignoring = opened(path, valid_range=False)
    np.testing.assert_array_equal(read(ignoring), cells)
    assert not ignoring.notices
    assert ignoring.fingerprint() != opened(path).fingerprint()


def test_a_range_that_removes_only_marked_cells_is_not_mentioned(tmp_path):
    assert not opened(write(tmp_path, i2(1, -99), {"valid_range": i2(0, 9), "missing_value": np.int16(-99)})).notices


def test_a_slow_array_is_sampled(tmp_path, monkeypatch):
    monkeypatch.setattr(removed_cells, "_COUNTING_SECONDS", 1e-6)
    monkeypatch.setattr(removed_cells, "_TILE_BYTES", 64)
    (notice,) = opened(write(tmp_path, np.tile([-1.0, 1, 1, 1], (5000, 1)), {"valid_min": 0.0})).notices
    removed, seen = map(int, re.findall(r"(\d+) of the (\d+) in a sample", notice)[0])
    assert 4 * removed == seen < 20_000


@pytest.mark.parametrize(
    "attrs",
    [
        {"valid_range": [1.0]},
        {"valid_range": [0.0, 1.0, 2.0]},
        {"valid_range": [9.0, 0.0]},
        {"valid_range": "all"},
        {"valid_min": [0.0, 1.0]},
        {"valid_min": 5.0, "valid_max": 1.0},
        {"scale_factor": [1.0, 2.0]},
        {"add_offset": nan},
        {"_Unsigned": "perhaps"},
        {"missing_value": "-99 or 0"},
    ],
    ids=str,
)
def test_a_malformed_attribute_is_refused_by_name(tmp_path, attrs):
    with pytest.raises(InputError, match=f"The {next(iter(attrs))} of"):
        opened(write(tmp_path, np.ones(3), attrs))


@pytest.mark.parametrize(
    ("stored", "attrs", "expected"),
    [
        (np.int8([0, -128, 5]), {"valid_range": i2(0, 255)}, [0, nan, 5]),
        (np.uint8([0, 100, 250]), {"valid_range": [0.0, 100.0], "scale_factor": 0.1}, [0, 10, 25]),
        (i2(1, 2), {"valid_range": i2(5)}, [1, 2]),
    ],
)
def test_the_first_release_read_some_ranges_otherwise(tmp_path, stored, attrs, expected):
    np.testing.assert_allclose(read(opened(write(tmp_path, stored, attrs), conventions="0.1")).ravel(), expected)
