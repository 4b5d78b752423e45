"""Regression and correlation maps against the scores themselves, and varimax against xeofs."""

import warnings

import numpy as np
import pytest
import xarray as xr

import emstream
from emstream import PCA, PPCA, FactorAnalysis
from tests.preparation.fields import field, rows_of


@pytest.mark.parametrize("rotation", [None, "varimax"])
@pytest.mark.parametrize("kind", [PCA, PPCA, FactorAnalysis])
def test_maps_are_slopes_on_unit_scores_even_at_the_poles(tmp_path, kind, rotation):
    data = field()
    data = data.assign_coords(lat=data.lat.copy(data=np.linspace(-90, 90, 5)))
    fitted = kind(5, feature_weight="coslat", standardize=True, rotation=rotation, tol=1e-7).fit(data)
    fitted.save(tmp_path / "model.nc")
    stored, scores = xr.load_dataset(tmp_path / "model.nc"), fitted.transform(data).values
    rows = rows_of(data)
    slopes = (scores / scores.std(axis=0, ddof=1)).T @ (rows - rows.mean(axis=0)) / (len(rows) - 1)
    np.testing.assert_allclose(rows_of(stored.regression_maps), slopes, atol=1e-4)
    np.testing.assert_allclose(rows_of(stored.correlation_maps), slopes / rows.std(axis=0, ddof=1), atol=1e-4)
    assert stored.regression_maps.attrs["units"] == "K"
    assert float(abs(emstream.load(tmp_path / "model.nc").reconstruct(data) - data).max()) < 0.5


def test_rotated_eofs_are_those_of_xeofs():
    data = field()
    with warnings.catch_warnings(action="ignore"):
        import xeofs

        eofs = xeofs.single.EOF(n_modes=4, use_coslat=True, solver="full").fit(data, "time")
        theirs = xeofs.single.EOFRotator(n_modes=4, rtol=1e-14, max_iter=10_000).fit(eofs)
        variances, scores = theirs.explained_variance().values, theirs.scores().transpose("time", "mode").values
    plain = PCA(4, feature_weight="coslat").fit(data)
    ours = PCA(4, feature_weight="coslat", rotation="varimax").fit(data)
    np.testing.assert_allclose(ours.rotated_variance_, variances, rtol=1e-5)
    np.testing.assert_allclose(np.abs(ours.transform(data)), np.abs(scores), atol=1e-3)
    np.testing.assert_allclose(ours.loadings_.T @ ours.loadings_, plain.loadings_.T @ plain.loadings_, atol=1e-9)
    np.testing.assert_allclose(ours.reconstruct(data), plain.reconstruct(data))
