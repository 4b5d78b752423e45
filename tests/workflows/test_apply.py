"""What the per-sample commands put back, in which order they write, and what their outputs say of themselves."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from emstream import PCA, MixturePPCA, open_array
from emstream.engine.events import Notice
from emstream.estimators import density
from emstream.workflows import apply
from emstream.workflows.shared.context import Context
from tests.references import HERE, fitted, planted, with_gaps


def field(name="sst", seed=0):
    months = np.arange(72)
    cycle = 3 * np.sin(months * np.pi / 6) + 0.05 * months
    cells = (planted(72, 20, seed=seed) + 50 + cycle[:, None]).reshape(72, 4, 5)
    coords = {
        "time": pd.date_range("2000-01-01", periods=72, freq="MS"),
        "lat": ("lat", [-30.0, -10, 10, 30], {"units": "degrees_north"}),
        "lon": ("lon", np.arange(5) * 20.0, {"units": "degrees_east"}),
    }
    return xr.DataArray(cells, coords, ("time", "lat", "lon"), name, {"units": "K"})


def heard(workflow, *arguments):
    events = []
    arrays = workflow(*arguments, Context(listener=events.append))
    return arrays, " ".join(event.text for event in events if isinstance(event, Notice))


@pytest.mark.parametrize("suffix", [".nc", ".zarr", ".parquet", ".csv"])
def test_scores_with_times_decode_with_the_seasons_and_the_trend_put_back(suffix, tmp_path):
    data, path = field(), tmp_path / f"scores{suffix}"
    model = fitted(data, 3, anomalies="month", detrend=True, log=True)
    apply.transform(model, data[30:], HERE, path)
    logs, days = np.log(data.values.reshape(72, -1)), (data.time - data.time[0]).dt.days
    design = np.column_stack([np.eye(12)[np.arange(72) % 12], days])
    removed = design @ np.linalg.lstsq(design, logs)[0]
    axes = np.linalg.svd(logs - removed).Vh[:3]
    expected = np.exp(removed + (logs - removed) @ axes.T @ axes)[30:]
    np.testing.assert_allclose(apply.decode(model, path, HERE)["data"], expected)
    np.testing.assert_allclose(apply.reconstruct(model, data[30:], HERE)["data"], expected)


def test_scores_without_times_decode_to_anomalies_and_say_so():
    model = fitted(field(), 3, anomalies="month")
    arrays, said = heard(apply.decode, model, np.zeros((2, 3)))
    np.testing.assert_allclose(arrays["data"], 0, atol=1e-9)
    assert "cannot be put back" in said


def test_draws_undo_a_logarithm_unless_seasons_were_removed_after_it():
    assert apply.sample(fitted(field(), 3, log=True), 500, HERE)["data"].mean() == pytest.approx(52, abs=1)
    arrays, said = heard(apply.sample, fitted(field(), 3, log=True, anomalies="month"), 500)
    assert abs(arrays["data"].mean()) < 0.01
    assert "model's units" in said


def test_only_values_in_the_inputs_units_carry_them(tmp_path):
    data = field()
    pca = PCA(3, log1p=True).fit(data)
    assert "units" not in pca.reconstruct(data).attrs
    assert pca.reconstruct(data, like_input=True).attrs["units"] == "K"
    assert [each.attrs["units"] for each in pca.impute(data, return_std=True)] == ["K", "K"]
    pca.inverse_transform(pca.transform(data), out=tmp_path / "logs.nc")
    assert "units" not in xr.load_dataset(tmp_path / "logs.nc").data.attrs


@pytest.mark.parametrize("lazy", [False, True])
def test_a_grid_in_another_order_comes_out_as_it_went_in(lazy):
    data = field()
    pca, cloudy = PCA(3).fit(data), data.copy(data=with_gaps(data.values, 0.2))
    flipped = cloudy.isel(lat=slice(None, None, -1))
    found = pca.impute(flipped.chunk(time=20) if lazy else flipped)
    xr.testing.assert_allclose(found.compute(), pca.impute(cloudy).isel(lat=slice(None, None, -1)))


def test_a_column_that_the_model_does_without_is_not_made_up():
    frame = pd.DataFrame(planted(50, 5), columns=list("abcde"))
    pca = PCA(2, feature_mask=[True, False, True, True, True]).fit(frame)
    lacking = frame.drop(columns="b")
    pd.testing.assert_frame_equal(pca.impute(lacking), lacking)
    pd.testing.assert_frame_equal(pca.reconstruct(lacking), pca.reconstruct(frame).drop(columns="b"))


@pytest.mark.parametrize("gathered", [list, xr.merge])
def test_several_variables_come_back_each_on_its_own_grid(gathered):
    sst, wind = field(), field("wind", 1).isel(lat=0, drop=True)
    pca = PCA(7).fit(gathered([sst, wind]))
    found = pca.reconstruct(gathered([sst, wind]))
    for back, given in zip(found if gathered is list else found.values(), (sst, wind), strict=True):
        xr.testing.assert_allclose(back, given, atol=0.6)
    assert pca.transform(gathered([sst, wind])).dims == ("time", "component")


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("selection", [{"sel": {"lat": slice(0, 40)}}, {"isel": {1: slice(2, None)}}])
def test_a_model_repeats_its_selection_on_an_object(selection, lazy):
    data = field()
    pca = PCA(3).fit(open_array(data, **selection))
    found = pca.reconstruct(data.chunk(time=30) if lazy else data)
    xr.testing.assert_allclose(found.compute(), PCA(3).fit(data[:, 2:]).reconstruct(data[:, 2:]))


def test_lazy_results_know_each_rows_time_and_covariates():
    data = field().assign_coords(index=("time", np.cos(np.arange(72))))
    pca = PCA(3, anomalies="month", detrend=True, regress_out="index").fit(data)
    cloudy = data.copy(data=with_gaps(data.values, 0.2))
    for method in (pca.transform, pca.reconstruct, pca.impute):
        lazy = method(cloudy.chunk(time=17))
        assert isinstance(lazy.data, da.Array)
        xr.testing.assert_allclose(lazy.compute(), method(cloudy))
    scores = pca.transform(data)
    xr.testing.assert_allclose(pca.inverse_transform(scores.chunk(time=17)).compute(), pca.reconstruct(data))


def test_a_lazy_trend_counts_rows_from_the_start_of_the_whole_array():
    data = planted(90, 6) + np.arange(90)[:, None]
    pca = PCA(2, detrend=True).fit(data)
    np.testing.assert_allclose(pca.transform(da.from_array(data, (25, 3))).compute(), pca.transform(data), atol=1e-9)


def test_a_model_without_the_regression_of_a_weightless_feature_says_so():
    data = planted(200, 6)
    model = fitted(data, 1, model="mppca", clusters=2, feature_weight=[0, 1, 1, 1, 1, 1])
    arrays, said = heard(apply.reconstruct, model, data)
    np.testing.assert_allclose(arrays["data"][:, 0], data[:, 0].mean())
    assert "1 feature of weight zero" in said


@pytest.mark.parametrize("method", ["transform", "score_samples", "reconstruction_error", "predict", "predict_proba"])
@pytest.mark.parametrize("dtype", [np.float32, np.int16])
def test_a_few_rows_give_what_the_general_way_gives(method, dtype, monkeypatch):
    data = (10 * planted(200, 6)).astype(dtype)
    applied = getattr(MixturePPCA(1, 2, n_init=1).fit(data), method)
    expected = applied(open_array(data))[:2]
    monkeypatch.delattr(density, "finish")  # which is the general way
    found = applied(data[:2])
    assert found.dtype == expected.dtype
    np.testing.assert_allclose(found, expected, rtol=1e-6)
