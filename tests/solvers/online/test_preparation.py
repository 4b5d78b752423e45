"""`update` and `partial_fit` keep a model's preparation, or refuse."""

from dataclasses import replace

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from emstream import PCA
from emstream.errors import InputError
from emstream.workflows.update import update
from tests.references import HERE, fitted, planted, sine, with_gaps

DATA = planted(720, 12, noise=0.3)
SPANS = [slice(0, 360), slice(360, 365), slice(365, 720)]


def folded(estimator, method, data, covariate=None):
    for span in SPANS:
        if covariate is not None:
            estimator.set_params(regress_out=covariate[span])
        getattr(estimator, "fit" if method == "update" and not span.start else method)(data[span])
    return estimator


def assert_is_pca_of(estimator, prepared):
    exact = PCA(3).fit(prepared)
    assert estimator.n_samples_ == len(prepared)
    assert sine(estimator.components_, exact.components_) < 1e-6
    np.testing.assert_allclose(estimator.explained_variance_, exact.explained_variance_, rtol=1e-6)


def residuals(design, data):
    """On the slopes of the first batch."""
    return data - design @ np.linalg.lstsq(design[SPANS[0]], data[SPANS[0]])[0]


@pytest.mark.parametrize("method", ["partial_fit", "update"])
class TestLaterRows:
    def test_have_their_own_covariates(self, method):
        covariate = np.random.default_rng(1).normal(size=720)
        data = DATA + 20 * np.outer(covariate, np.arange(12))
        design = np.column_stack([np.ones(720), covariate])
        assert_is_pca_of(folded(PCA(3), method, data, covariate), residuals(design, data))

    def test_have_their_own_covariates_by_name(self, method):
        table = pd.DataFrame(DATA, columns=list("abcdefghijkl")).assign(age=np.random.default_rng(1).normal(size=720))
        design = np.column_stack([np.ones(720), table.age])
        assert_is_pca_of(folded(PCA(3, regress_out="age"), method, table), residuals(design, DATA))

    def test_have_their_own_times(self, method):
        design = np.eye(12)[np.arange(720) % 12]
        data = DATA + 50 * design
        field = xr.DataArray(data, {"time": pd.date_range("1950", periods=720, freq="MS")}, ("time", "x"))
        assert_is_pca_of(folded(PCA(3, anomalies="month"), method, field), residuals(design, data))

    def test_are_filled_scaled_and_clipped_as_the_first_were(self, method):
        data = with_gaps(DATA, 0.1)
        first = np.where(np.isnan(data), np.nanmean(data[SPANS[0]], axis=0), data)
        scaled = (first - first[SPANS[0]].mean(axis=0)) / first[SPANS[0]].std(axis=0, ddof=1)
        estimator = folded(PCA(3, missing="mean", standardize=True, clip=2), method, data)
        assert_is_pca_of(estimator, scaled.clip(-2, 2))

    def test_keep_the_features_of_the_first(self, method):
        counts = np.random.default_rng(0).poisson(np.exp(DATA / 8 + 2))
        estimator = folded(PCA(3, top_variable=6, log1p=True), method, counts)
        kept = PCA(3, top_variable=6, log1p=True).fit(counts[SPANS[0]]).model_.used
        assert_is_pca_of(estimator, np.log1p(counts) * kept)

    def test_are_refused_with_old_covariates_or_without_a_time(self, method):
        for options, message in [({"regress_out": np.arange(360.0)}, "still holds"), ({"detrend": True}, "row number")]:
            estimator = PCA(3, **options).fit(DATA[:360])
            with pytest.raises(InputError, match=message):
                getattr(estimator, method)(DATA[360:])
            assert estimator.n_samples_ == 360


@pytest.mark.parametrize(
    ("options", "message"), [({"missing": "mean"}, "first batch alone"), ({"sample_mask": [1, 1, 0]}, "each batch")]
)
def test_a_stream_refuses_what_it_cannot_prepare(options, message):
    with pytest.raises(InputError, match=message):
        PCA(1, **options).partial_fit(DATA[:3])


def test_updates_of_a_model_of_the_first_release_go_on_reading_as_it_did(tmp_path):
    """It took signed bytes below a range of 0 to 255 for gaps, and today they count as unsigned."""
    stored = np.random.default_rng(0).integers(-20, 128, (60, 8)).astype(np.int8)
    with netCDF4.Dataset(path := tmp_path / "bytes.nc", "w") as file:
        file.createDimension("t", 60)
        file.createDimension("x", 8)
        variable = file.createVariable("v", np.int8, ("t", "x"))
        variable[:] = stored
        variable.setncatts({"valid_range": np.int16([0, 255])})
    model = fitted(then := np.where(stored < 0, np.nan, stored), 2)
    assert not np.allclose(update(model, path, HERE).feature_mean, np.nanmean(then, axis=0))
    model = replace(model, provenance={**model.provenance, "versions": {"emstream": "0.1.0"}})
    for _ in range(2):
        model = update(model, path, HERE)
        np.testing.assert_allclose(model.feature_mean, np.nanmean(then, axis=0))
