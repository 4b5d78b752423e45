"""Variables side by side, and files as samples."""

import numpy as np
import pytest
import xarray as xr

from emstream import PCA
from tests.processes import call
from tests.sources.fields import eigenvalues, field, flat

SST = field()
WIND = 30 * field("wind", lat=np.array([-10.0, 0, 10]), lon=np.array([0.0, 120, 240]), units="m s-1", seed=1)
WIND.attrs["units"] = "m s-1"
BOTH = np.hstack([flat(SST), flat(WIND)])


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    SST.to_netcdf("sst.nc")
    WIND.to_netcdf("wind.nc")


def fitted(*arguments):
    return call("fit", *arguments, "-k", 3, "-o", "m.nc", "--json").json["explained_variance"]


def test_each_variable_keeps_its_grid_and_units():
    np.testing.assert_allclose(fitted("sst.nc", "wind.nc", "--join", "features"), eigenvalues(BOTH), rtol=1e-6)
    maps = xr.load_dataset("m.nc").regression_maps_wind
    assert maps.shape == (3, *WIND.shape[1:])
    assert maps.units == "m s-1"
    call("reconstruct", "m.nc", "wind.nc", "sst.nc", "--like-input", "-o", "back.nc")
    np.testing.assert_allclose(xr.load_dataset("back.nc").wind, WIND, atol=30)


def test_every_way_to_give_them():
    for data in (SST, WIND):
        for year, part in data.groupby("time.year"):
            part.to_netcdf(f"{data.name}_{year}.nc")
    together = xr.Dataset({"sst": SST, "wind": WIND.rename(lat="y", lon="x")})
    together.to_netcdf("both.nc")
    found = [
        fitted("both.nc", "--dataset", "sst", "--dataset", "wind"),
        fitted("sst_*.nc", "wind_*.nc", "--join", "features"),
        PCA(3).fit(together).explained_variance_,
        PCA(3).fit([SST, WIND]).explained_variance_,
    ]
    np.testing.assert_allclose(found, [eigenvalues(BOTH)] * 4, rtol=1e-6)


def test_balance_gives_each_the_same_variance():
    balanced = np.hstack([flat(each) / np.sqrt(flat(each).var(0, ddof=1).sum()) for each in (SST, WIND)])
    found = fitted("sst.nc", "wind.nc", "--join", "features", "--balance")
    np.testing.assert_allclose(found, eigenvalues(balanced), rtol=1e-6)


def test_other_variables_at_the_same_times_are_not_stacked_unasked():
    field("skin", seed=2).to_netcdf("skin.nc")
    assert "--join features" in call("fit", "sst.nc", "skin.nc", "-k", 1, "-o", "m.nc", status=2).err
    stacked = np.vstack([flat(SST), flat(field(seed=2))])
    np.testing.assert_allclose(fitted("sst.nc", "skin.nc", "--join", "samples"), eigenvalues(stacked), rtol=1e-6)


def test_overlapping_times_get_a_notice():
    for name, part in {"a.nc": SST[:30], "b.nc": SST[20:], "c.nc": SST[30:]}.items():
        part.to_netcdf(name)
    assert "overlap" in call("fit", "a.nc", "b.nc", "-k", 1, "-o", "m.nc").err
    assert "overlap." not in call("fit", "a.nc", "c.nc", "-k", 1, "-o", "m.nc").err


def test_variables_at_other_times_are_refused():
    WIND.assign_coords(time=WIND.time + np.timedelta64(400, "D")).to_netcdf("later.nc")
    assert "'time'" in call("fit", "sst.nc", "later.nc", "--join", "features", "-k", 1, "-o", "m.nc", status=2).err


def test_files_of_one_map_are_samples():
    for month in range(12):
        SST[month].to_netcdf(f"map{month}.nc")
        np.save(f"map{month}.npy", SST[month])
    expected = eigenvalues(flat(SST[:12]))
    np.testing.assert_allclose(fitted("map*.npy", "--join", "files"), expected, rtol=1e-6)
    np.testing.assert_allclose(fitted("map*.nc", "--scores", "pcs.nc"), expected, rtol=1e-6)
    np.testing.assert_array_equal(xr.load_dataset("pcs.nc").time, SST.time[:12])
