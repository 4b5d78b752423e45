"""Anomalies, trends and covariates against least squares in NumPy, and the logarithm."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import sparse

import emstream
from emstream import PCA, InputError
from emstream.engine.checkpoint import Checkpoint
from emstream.errors import Interrupted
from tests.preparation.fields import days_of, eigenvalues, field, indicators, residuals, rows_of
from tests.processes import call


@pytest.mark.parametrize("calendar", ["standard", "360_day", "noleap"])
@pytest.mark.parametrize(
    ("grouping", "freq", "n"),
    [("month", "MS", 96), ("season", "MS", 96), ("dayofyear", "D", 1500), ("hour", "5h", 200)],
)
def test_anomalies_are_those_of_xarray(tmp_path, calendar, grouping, freq, n):
    data = field(n, calendar, freq)
    data.to_netcdf(path := tmp_path / "sst.nc")
    grouped = data.groupby(f"time.{grouping}")
    wanted = eigenvalues(rows_of(grouped - grouped.mean()))
    np.testing.assert_allclose(PCA(3, anomalies=grouping).fit(path).explained_variance_, wanted, rtol=1e-9)


@pytest.mark.parametrize("gaps", [0.0, 0.15])
def test_all_three_are_one_joint_fit_with_weights(gaps):
    data, rng = field(gaps=gaps), np.random.default_rng(1)
    dose, batch, weights = rng.normal(size=96) + 1e4, rng.choice(list("abc"), 96), rng.integers(1, 4, 96)
    design = np.column_stack([indicators(data.time.dt.month), days_of(data), dose - 1e4, indicators(batch)])
    ours = PCA(3, anomalies="month", detrend=True, regress_out=[dose, batch], tol=1e-8).fit(data, sample_weight=weights)
    left = residuals(rows_of(data), design, weights)
    plain = PCA(3, tol=1e-8).fit(left, sample_weight=weights)
    np.testing.assert_allclose(ours.explained_variance_, plain.explained_variance_, rtol=1e-6)
    np.testing.assert_allclose(ours.transform(data), plain.transform(left), atol=1e-5)
    removed = rows_of(data) - left
    seen = np.isfinite(removed)
    np.testing.assert_allclose(
        rows_of(ours.reconstruct(data))[seen], (plain.reconstruct(left) + removed)[seen], atol=1e-5
    )
    assert ours.passes_ == plain.passes_ + 1


def test_a_saved_model_prepares_later_data_and_puts_it_back(tmp_path):
    whole = field(132)
    early, late = whole[:96], whole[96:]
    early.to_netcdf(tmp_path / "early.nc")
    cloudy = late.where(np.random.default_rng(2).random(late.shape) > 0.2)
    cloudy.to_netcdf(tmp_path / "late.nc")
    model, filled = tmp_path / "model.nc", tmp_path / "filled.nc"
    call("fit", tmp_path / "early.nc", "-k", 3, "--anomalies", "month", "--detrend", "-o", model)
    call("impute", model, tmp_path / "late.nc", "--std", "-o", filled)
    found = xr.load_dataset(filled)
    np.testing.assert_array_equal(found.data.where(cloudy.notnull()), cloudy)
    assert float(abs(found.data - late).max()) < 0.5
    assert xr.load_dataset(model).attrs["format_version"] == 2

    design = np.column_stack([indicators(whole.time.dt.month), days_of(whole)])
    sea = np.isfinite(rows_of(whole)[0])
    left = rows_of(whole)[:, sea] - design @ np.linalg.lstsq(design[:96], rows_of(early)[:, sea], rcond=None)[0]
    loaded = emstream.load(model)
    np.testing.assert_allclose(loaded.transform(late), left[96:] @ loaded.components_[:, sea].T, atol=1e-8)
    assert loaded.update(late).n_samples_ == 132
    np.testing.assert_allclose(loaded.explained_variance_, eigenvalues(left), rtol=1e-3)


def test_a_month_that_the_model_never_saw_is_refused():
    data = field()
    winter = PCA(2, anomalies="month").fit(data[data.time.dt.month < 4])
    with pytest.raises(InputError, match="month 4, which the model never saw"):
        winter.transform(data)
    with pytest.raises(InputError, match="needs each sample's time"):
        winter.transform(data.values)


def test_a_feature_that_one_month_never_shows_is_still_filled():
    data = field()
    cloudy = data.copy()
    cloudy[::12, 3, 3] = np.nan
    fitted = PCA(3, anomalies="month").fit(cloudy)
    assert any("had no value in some month" in notice for notice in fitted.notices_)
    assert np.isfinite(fitted.impute(cloudy)[:, 3, 3]).all()


def test_a_trend_in_the_row_number_and_sparse_data():
    rows = np.random.default_rng(0).poisson(0.3 + np.arange(300)[:, None] / 300, (300, 20)).astype(float)
    wanted = eigenvalues(residuals(rows, np.vander(np.arange(300.0), 2)))
    for data in (rows, sparse.csr_array(rows)):
        np.testing.assert_allclose(PCA(3, detrend=True).fit(data).explained_variance_, wanted, rtol=1e-9)


def test_large_float32_data_keeps_small_anomalies():
    data = field(2100, freq="D")[:, 1:].astype(np.float32)
    wide = xr.DataArray(np.tile(data.values.reshape(2100, -1), 170), {"time": data.time}, ("time", "x"))
    wanted = 170 * eigenvalues(
        residuals(rows_of(data), np.column_stack([indicators(data.time.dt.month), days_of(data)]))
    )
    np.testing.assert_allclose(PCA(3, anomalies="month", detrend=True).fit(wide).explained_variance_, wanted, rtol=1e-5)


def test_covariates_by_name_in_a_table(tmp_path):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(80, 5)), columns=list("abcde"))
    table["age"], table["site"] = table.a + rng.normal(size=80), rng.choice(["north", "south"], 80)
    table.to_csv(path := tmp_path / "table.csv", index=False)
    model, scores = tmp_path / "model.h5", tmp_path / "scores.npy"
    fit = ("fit", path, "-k", 3, "--regress-out", "age", "--regress-out", "site", "-o", model, "--json")
    left = residuals(table[list("abcde")].to_numpy(), np.column_stack([table.age, indicators(table.site)]))
    np.testing.assert_allclose(call(*fit, "--scores", scores).json["explained_variance"], eigenvalues(left))
    np.testing.assert_allclose(np.load(scores), left @ emstream.load(model).components_.T, atol=1e-10)
    table[::-1].to_csv(path, index=False)
    np.testing.assert_allclose(emstream.load(model).transform(path), np.load(scores)[::-1], atol=1e-10)
    table.assign(site="west").to_csv(path, index=False)
    assert "one of the fit's levels" in call("transform", model, path, "-o", scores, status=2).err


def test_covariates_in_memory_must_be_given_again(tmp_path):
    rows, dose = rows_of(field())[:, 2:], np.random.default_rng(0).normal(size=96)
    fitted = PCA(2, regress_out=dose).fit(rows)
    scores = fitted.transform(rows)
    fitted.save(tmp_path / "model.h5")
    with pytest.raises(InputError, match="Give it with regress_out"):
        emstream.load(tmp_path / "model.h5").transform(rows)
    np.testing.assert_allclose(
        emstream.load(tmp_path / "model.h5", regress_out=dose[:9]).transform(rows[:9]), scores[:9]
    )
    with pytest.raises(InputError, match="nan in row 3"):
        PCA(2, regress_out=np.where(np.arange(96) == 3, np.nan, dose)).fit(rows)


@pytest.mark.parametrize("saves", [1, 3])
def test_a_resumed_fit_learns_nothing_twice(tmp_path, monkeypatch, saves):
    data, save, calls = field(gaps=0.1), Checkpoint.save, []
    options = {"n_components": 3, "anomalies": "month", "standardize": True, "clip": 2.0, "checkpoint_every": 1e-9}

    def save_and_stop(self, *arguments, **keywords):
        save(self, *arguments, **keywords)
        calls.append(None)
        if len(calls) == saves:
            raise Interrupted(2)

    with monkeypatch.context() as patch:
        patch.setattr(Checkpoint, "save", save_and_stop)
        with pytest.raises(Interrupted):
            PCA(**options, checkpoint=tmp_path / "state").fit(data)
    resumed, whole = PCA(**options, checkpoint=tmp_path / "state").fit(data), PCA(**options).fit(data)
    np.testing.assert_array_equal(resumed.components_, whole.components_)
    assert resumed.passes_ == whole.passes_


def test_the_logarithm_is_put_back_and_names_a_bad_cell():
    rows = np.exp(rows_of(field())[:, 2:] / 20 - 14)
    fitted = PCA(5, log=True).fit(rows)
    np.testing.assert_allclose(fitted.explained_variance_, eigenvalues(np.log(rows), 5))
    np.testing.assert_allclose(fitted.reconstruct(rows), rows, rtol=0.02)
    rows[7, 4] = 0
    with pytest.raises(InputError, match=r"row 7, column 4 .* holds 0"):
        PCA(2, log=True).fit(rows)
    masked = PCA(2, log=True, feature_mask=np.arange(28) != 4).fit(rows)
    assert np.isfinite(masked.transform(rows)).all()


def test_months_are_those_of_the_indexs_time_zone():
    times = pd.date_range("2020", periods=72, freq="5D", tz="Asia/Tokyo")
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(72, 4)), times)
    anomalies = frame - frame.groupby(times.month).transform("mean")
    found = PCA(4, anomalies="month").fit(frame).explained_variance_
    np.testing.assert_allclose(found, np.linalg.eigvalsh(anomalies.cov())[::-1])
    assert emstream.open_array(frame, sel={"time": "2020-01"}).shape == frame.loc["2020-01"].shape


def test_times_that_give_no_date_are_named():
    time = ("time", np.arange(24), {"units": "months since 1990-01-01"})
    with pytest.raises(InputError, match="months since 1990-01-01"):
        PCA(1, anomalies="month").fit(xr.DataArray(np.eye(24), {"time": time}, ("time", "x")))


def test_a_trend_from_a_short_record_gets_a_notice():
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(72, 5)), pd.date_range("2000", periods=72, freq="MS"))
    for observed, is_doubtful in ((60, False), (14, True)):
        frame.iloc[observed:, 3] = np.nan
        notices = PCA(1, anomalies="month", detrend=True).fit(frame).notices_
        assert any("rest on very few values" in notice for notice in notices) == is_doubtful


def test_uneven_times_count_however_a_table_holds_them(tmp_path):
    rng = np.random.default_rng(0)
    months = np.sort(rng.choice(200, 40, replace=False)).astype("M8[M]")
    dates, frame = pd.DatetimeIndex(months), pd.DataFrame(rng.normal(size=(40, 3)), columns=list("abc"))
    frame.assign(time=months.astype(str)).to_csv(tmp_path / "last.csv", index=False)
    frame.set_axis(pd.Index(months.astype(str), name="time")).to_csv(tmp_path / "first.csv")
    expected = PCA(2, detrend=True).fit(frame.set_axis(dates)).explained_variance_
    for data in (frame.assign(time=dates), frame.set_axis(dates - dates[0]), *tmp_path.iterdir()):
        np.testing.assert_allclose(PCA(2, detrend=True).fit(data).explained_variance_, expected)
    assert any("row number" in notice for notice in PCA(2, detrend=True).fit(frame).notices_)


def test_numbered_batches_are_categories_if_they_say_so():
    rows, batch = np.random.default_rng(0).normal(size=(30, 3)), np.arange(30) % 3
    expected = PCA(2, regress_out=batch.astype(str)).fit(rows).explained_variance_
    for given in (pd.Series(batch, dtype="category"), pd.Categorical(batch)):
        np.testing.assert_allclose(PCA(2, regress_out=given).fit(rows).explained_variance_, expected)
    assert any("as a number" in notice for notice in PCA(2, regress_out=batch).fit(rows).notices_)
