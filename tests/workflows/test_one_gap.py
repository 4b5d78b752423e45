"""One gap switches nothing off: the path for complete data and the path for gaps give nearly the same result."""

import numpy as np
import pytest
from scipy import sparse
from sklearn.datasets import load_digits

import emstream
from emstream import PCA, PPCA, DensityClassifier, FactorAnalysis, MixtureFA, MixturePPCA
from tests.references import planted, sine
from tests.solvers.mixtures.planes import planes

DATA = planted(600, 24, (8, 6, 4, 2, 1.5), noise=0.5) + 30
WEIGHTS = np.random.default_rng(0).uniform(0.5, 2, 600)


def with_one_gap(data, row=5):
    data = data.copy()
    data[row, 3] = np.nan
    return data


def assert_near(ours, theirs, tolerance=0.01):
    """Against the largest entry."""
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=tolerance * np.nanmax(np.abs(theirs)))


def assert_alike(gappy, whole, tolerance=0.01):
    np.testing.assert_allclose(gappy.model_.mean, whole.model_.mean, atol=0.1)  # their standard error
    for name in ("components", "loadings", "explained_variance", "explained_variance_ratio", "noise_variance"):
        assert_near(getattr(gappy.model_, name), getattr(whole.model_, name), tolerance)


@pytest.mark.parametrize(
    "options",
    [
        *({"solver": solver} for solver in ("accelerated", "covariance", "snapshot", "em", "online")),
        *({"missing": missing} for missing in ("likelihood", "bayes", "mean")),
        *({"n_components": share} for share in (0.5, 0.9, 0.94)),
        {"n_components": "mle"},
        {"standardize": True},
        {"standardize": True, "clip": 2},
        {"center": False},
        {"rotation": "varimax"},
        {"feature_weight": np.linspace(0, 2, 24)},
        {"feature_mask": np.arange(24) != 7},
        {"min_observed": 0.9},
        {"log1p": True, "top_variable": 20},
        {"detrend": True, "regress_out": WEIGHTS},
        {"scale": "poisson"},
    ],
    ids=lambda options: ",".join(f"{name}={value!s:.12}" for name, value in options.items()),
)
def test_pca(options):
    gappy, whole = (PCA(**{"n_components": 3} | options).fit(data) for data in (with_one_gap(DATA), DATA))
    assert_alike(gappy, whole)
    assert_near(gappy.transform(DATA), whole.transform(DATA))
    assert gappy.converged_


@pytest.mark.parametrize("estimator", [PPCA(3), FactorAnalysis(3), FactorAnalysis(3, rotation="varimax")], ids=repr)
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_densities_with_weights(estimator, form):
    gappy, whole = (
        type(estimator)(**estimator.get_params()).fit(form(data), sample_weight=WEIGHTS)
        for data in (with_one_gap(DATA), DATA)
    )
    assert_alike(gappy, whole)
    assert_near(gappy.score_samples(DATA), whole.score_samples(DATA))


@pytest.mark.parametrize("kind", [MixturePPCA, MixtureFA, DensityClassifier])
def test_clusters_and_classes(kind):
    truth = planes([150] * 3, p=12)
    sizes = {"n_components": 2} if kind is DensityClassifier else {"n_components": 2, "n_clusters": 3}
    gappy, whole = (kind(**sizes).fit(data, truth.labels) for data in (with_one_gap(truth.data), truth.data))
    assert_near(gappy.score_samples(truth.data), whole.score_samples(truth.data))
    assert len(set(zip(gappy.predict(truth.data), whole.predict(truth.data), strict=True))) == 3


@pytest.mark.parametrize("method", ["transform", "reconstruct", "impute", "score_samples"])
@pytest.mark.parametrize(
    "estimator", [PCA(3), PCA(3, whiten=True), PPCA(3), FactorAnalysis(3), MixturePPCA(3, 2)], ids=repr
)
def test_applying_a_model_leaves_the_other_rows_as_they_are(estimator, method):
    apply = getattr(estimator if hasattr(estimator, "converged_") else estimator.fit(DATA), method)
    gappy, whole = apply(with_one_gap(DATA, row=0)), apply(DATA)
    assert_near(gappy[1:], whole[1:], 1e-9)
    assert_near(gappy, whole, 0.1)


def test_maps_and_warm_starts():
    gappy, whole = (PCA(3, init=PCA(3).fit(DATA[:50])).fit(data).to_xarray() for data in (with_one_gap(DATA), DATA))
    assert set(whole) - set(gappy) == {"residuals"}  # which only eigenpairs of a covariance have
    for name in ("components", "regression_maps", "correlation_maps"):
        assert_near(gappy[name], whole[name])


def test_checking():
    model = PPCA(3).fit(DATA)
    gappy, whole = model.check(with_one_gap(DATA)), model.check(DATA)
    assert gappy.log_likelihood == pytest.approx(whole.log_likelihood, rel=1e-3)
    assert gappy.residual < 1e-2


@pytest.mark.parametrize("by", ["rows", "cells"])
def test_choosing_k(by):
    gappy, whole = (emstream.select(data, [4, 5, 6], by=by) for data in (with_one_gap(DATA), DATA))
    assert gappy.recommended.k == whole.recommended.k == 5
    assert_near(*([each.held_out_log_likelihood for each in found.candidates] for found in (gappy, whole)))


@pytest.mark.parametrize("row", [0, 1500])
@pytest.mark.parametrize("way", ["update", "partial_fit", "iterator"])
def test_later_rows_raise_a_spare_axis(way, row):
    """Sorted digits: the first half lacks axes that the whole has."""
    digits, labels = load_digits(return_X_y=True)
    digits = digits[np.argsort(labels, kind="stable")]
    batches, model = np.array_split(with_one_gap(digits, row), 2 if way == "update" else 9), PPCA(8)
    if way == "iterator":
        model.fit(iter(batches))
    elif way == "update":
        model.fit(batches[0]).update(batches[1])
    else:
        for batch in batches:
            model.partial_fit(batch)
    whole = PPCA(8).fit(digits)
    assert sine(model.components_, whole.components_) < np.sin(np.radians(3))
    assert_near(model.explained_variance_, whole.explained_variance_)
    assert len(model.model_.spare) >= 16
