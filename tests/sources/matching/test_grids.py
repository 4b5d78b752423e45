"""A model's grid in another order is the same grid, and one that differs in anything is not."""

import numpy as np
import pytest
import xarray as xr

from emstream import PCA, load
from emstream.errors import InputError
from tests.processes import call
from tests.sources.fields import eigenvalues, field, flat, from_greenwich

SST = field().assign_coords(depth=5.0)
REORDERED = {
    "north to south": SST[:, ::-1],
    "from -180": from_greenwich(SST),
    "transposed": SST.transpose("time", "lon", "lat"),
    "times last": SST.transpose("lat", "lon", "time"),
    "other names": SST.rename(lat="latitude", lon="longitude")[:, ::-1],
    "units spelt otherwise": SST.assign_attrs(units="kelvin"),
}
DIFFERENT = {
    "units": SST.assign_attrs(units="degC"),
    "depth": SST.assign_coords(depth=50.0),
    "lev": SST.assign_coords(depth=50.0).rename(depth="lev"),
    "lat": SST.assign_coords(lat=SST.lat.copy(data=SST.lat + 1)),
}


@pytest.fixture
def model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    SST.to_netcdf("sst.nc")
    call("fit", "sst.nc", "-k", 3, "-o", "m.nc", "--scores", "own.nc")
    return "m.nc"


@pytest.mark.parametrize("name", REORDERED)
def test_another_order_gives_the_same_scores_and_keeps_its_order(model, name):
    REORDERED[name].to_netcdf("other.nc")
    call("transform", model, "other.nc", "-o", "scores.nc")
    np.testing.assert_allclose(xr.load_dataset("scores.nc").scores, xr.load_dataset("own.nc").scores, atol=1e-9)
    call("impute", model, "other.nc", "--like-input", "-o", "filled.nc")
    xr.testing.assert_allclose(xr.load_dataset("filled.nc").sst, REORDERED[name])


@pytest.mark.parametrize("name", DIFFERENT)
def test_every_use_refuses_a_difference(model, name):
    DIFFERENT[name].to_netcdf("other.nc")
    uses = [
        ("transform", model, "other.nc"),
        ("update", model, "other.nc"),
        ("fit", "other.nc", "-k", 3, "--init", model),
        ("fit", "sst.nc", "other.nc", "-k", 3),
    ]
    for use in uses:
        assert name in call(*use, "-o", "out.nc", status=2).err


def test_weights_broadcast_by_name_and_may_be_nan_over_land():
    ocean = SST[0] < SST[0].quantile(0.8)
    band = np.cos(np.deg2rad(SST.lat))
    area = (band * xr.ones_like(SST.lon)).where(ocean).drop_vars(["time", "quantile"])
    data = SST.where(ocean.drop_vars(["time", "quantile"]))
    expected = eigenvalues(flat(SST * np.sqrt(band))[:, ocean.values.ravel()])
    for weights in (band, band[::-1], area, area.T, from_greenwich(area)):
        found = PCA(3, feature_weight=weights, tol=1e-8).fit(data).explained_variance_
        np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_one_map_is_one_sample(model):
    found = load(model).transform(SST[3].T)
    np.testing.assert_allclose(found, xr.load_dataset("own.nc").scores[3:4], atol=1e-9)


def test_a_covariate_must_be_at_the_datas_times():
    index = SST[:, 0, 0].drop_vars(["lat", "lon", "depth"])
    expected = PCA(2, regress_out=index.values).fit(SST).explained_variance_
    for same in (index[::-1], index.assign_coords(time=index.time + np.timedelta64(14, "D"))):
        np.testing.assert_allclose(PCA(2, regress_out=same).fit(SST).explained_variance_, expected)
    with pytest.raises(InputError, match="not at the data's times"):
        PCA(2, regress_out=index.assign_coords(time=index.time + np.timedelta64(3650, "D"))).fit(SST)


def test_times_among_the_features_get_a_hint():
    assert any("sample_axes" in notice for notice in PCA(1).fit(REORDERED["times last"]).notices_)


def test_a_tables_weights_are_matched_by_their_dates(model):
    weights = xr.DataArray(np.arange(48) % 3, {"time": SST.time.values}, "time", "w")
    weights[::-1].to_pandas().to_csv("w.csv")
    found = call("fit", "sst.nc", "-k", 3, "--sample-weight", "w.csv", "-o", model, "--json").json
    np.testing.assert_allclose(found["explained_variance"], eigenvalues(flat(SST).repeat(weights.values, 0)), rtol=1e-6)
