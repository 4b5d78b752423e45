"""Mixtures against dense formulas, their one-cluster cases and scikit-learn's Gaussian mixtures."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import softmax
from sklearn.decomposition import FactorAnalysis
from sklearn.mixture import GaussianMixture

from emstream.workflows import apply
from tests.references import HERE, fitted, planted, with_gaps
from tests.solvers.mixtures.planes import covariances, imputed, log_joint, log_likelihoods, moved, planes

KINDS = {
    "mppca": {"model": "mppca"},
    "standardised": {"model": "mppca", "standardize": True},
    "mfa": {"model": "mfa"},
    "mfa-per-cluster": {"model": "mfa", "noise": "per-cluster"},
}


@pytest.fixture(scope="module", params=[(kind, gaps) for kind in KINDS for gaps in (0, 0.3)], ids=str)
def case(request):
    """Weighted rows in clusters that overlap, and their model."""
    (kind, gaps), rng = request.param, np.random.default_rng(0)
    data = planes([160, 120, 120], p=7, k=1, apart=3).data + rng.standard_normal((400, 7)) + 100
    data, weights = with_gaps(data, gaps), rng.uniform(0.5, 2, 400)
    return fitted(data, 1, clusters=3, sample_weight=weights, tol=1e-6, restarts=1, **KINDS[kind]), data, weights


def test_likelihoods_and_responsibilities_equal_the_dense_formulas(case):
    model, data, weights = case
    expected, found = log_likelihoods(model, data), apply.predict(model, data, HERE)
    np.testing.assert_allclose(apply.score(model, data, HERE)["log_likelihood"], expected, rtol=1e-10)
    assert model.report.log_likelihood == pytest.approx(np.average(expected, weights=weights), rel=1e-10)
    np.testing.assert_allclose(found["probability"], softmax(log_joint(model, data), axis=1), atol=1e-10)
    np.testing.assert_array_equal(found["label"], log_joint(model, data).argmax(axis=1))


def test_imputations_and_their_deviations_equal_the_dense_formulas(case):
    model, data, _ = case
    rows = np.vstack([with_gaps(data[::16], 0.2, seed=5), np.full(7, np.nan)])
    found, (mean, deviation) = apply.impute(model, rows, HERE, std=True), imputed(model, rows)
    np.testing.assert_allclose(found["data"], mean, rtol=1e-10)
    np.testing.assert_allclose(found["std"], deviation, atol=1e-9)


def test_the_fit_is_a_maximum_of_the_dense_likelihood(case):
    model, data, weights = case
    rng, best = np.random.default_rng(1), weights @ log_likelihoods(model, data)
    turn, shift = rng.standard_normal(model.loadings.shape), rng.standard_normal(model.mean.shape)
    assert model.report.converged
    for step in (-1e-3, 1e-3):
        for change in (
            {"loadings": model.loadings + step * turn},
            {"mean": model.mean + step * shift},
            {"noise_variance": model.noise_variance * (1 + step)},
            {"weights": model.weights + step * np.array([1, -1, 0])},
        ):
            assert weights @ log_likelihoods(replace(model, **change), data) < best


def test_draws_have_each_clusters_share_mean_and_covariance(case):
    model, drawn = case[0], apply.sample(case[0], 30_000, HERE)
    np.testing.assert_allclose(np.bincount(drawn["label"]) / 30_000, model.weights, atol=0.015)
    for cluster, covariance in enumerate(covariances(model)):
        rows, unit = drawn["data"][drawn["label"] == cluster], np.sqrt(covariance.diagonal())
        assert np.abs((rows.mean(axis=0) - model.mean[cluster]) / unit).max() < 0.06
        assert np.abs((np.cov(rows.T) - covariance) / np.outer(unit, unit)).max() < 0.08


def test_a_row_far_from_every_cluster_still_has_probabilities(case):
    model, far = case[0], case[1][:5] * 1e4
    found = apply.predict(model, far, HERE)
    np.testing.assert_allclose(found["probability"].sum(axis=1), 1)
    np.testing.assert_array_equal(found["label"], log_joint(model, far).argmax(axis=1))


@pytest.mark.parametrize("gaps", [0, 0.3])
@pytest.mark.parametrize(("mixture", "single"), [("mppca", "ppca"), ("mfa", "fa")])
def test_one_cluster_is_the_single_model(mixture, single, gaps):
    data = with_gaps(planted(400, 12, noise=np.linspace(0.5, 1, 12)), gaps)
    ours, plain = (fitted(data, 3, model=model, tol=1e-7) for model in (mixture, single))
    assert ours.report.log_likelihood == pytest.approx(plain.report.log_likelihood, abs=1e-9)
    for name in ("mean", "components", "explained_variance", "loadings", "noise_variance"):
        np.testing.assert_allclose(getattr(ours, name), getattr(plain, name), rtol=1e-4, atol=1e-5)


def test_one_cluster_is_scikit_learns_factor_analysis():
    data = planted(400, 12, noise=np.linspace(0.5, 1, 12))
    theirs = FactorAnalysis(3, tol=1e-10, svd_method="lapack", max_iter=5000).fit(data)
    np.testing.assert_allclose(
        covariances(fitted(data, 3, model="mfa", tol=1e-7))[0], theirs.get_covariance(), atol=1e-4
    )


@pytest.mark.parametrize("solver", ["accelerated", "em"])
@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ("spherical", {"k": 0, "model": "mppca"}),
        ("diag", {"k": 0, "model": "mfa", "noise": "per-cluster"}),
        ("full", {"k": 3, "model": "mppca"}),
    ],
)
def test_limiting_cases_match_gaussian_mixture_from_the_same_start(shape, options, solver):
    data = planes([200, 150, 100], p=4, apart=10, seed=2).data + np.random.default_rng(0).standard_normal((450, 4))
    start = moved(fitted(data, clusters=3, restarts=1, max_passes=2, **options), slice(None), 0.7)
    as_theirs = {
        "spherical": lambda full: full[:, 0, 0],
        "diag": lambda full: full.diagonal(axis1=1, axis2=2),
        "full": lambda full: full,
    }[shape]
    theirs = GaussianMixture(3, covariance_type=shape, reg_covar=0, tol=1e-14, max_iter=5000, init_params="random")
    precisions = as_theirs(np.linalg.inv(covariances(start)))
    theirs.set_params(weights_init=start.weights, means_init=start.mean, precisions_init=precisions).fit(data)
    ours = fitted(data, clusters=3, init=start, solver=solver, tol=1e-7, **options)
    assert ours.report.converged
    assert ours.report.log_likelihood == pytest.approx(theirs.score(data), abs=1e-9)
    np.testing.assert_allclose(ours.weights, theirs.weights_, atol=1e-5)
    np.testing.assert_allclose(ours.mean, theirs.means_, atol=1e-4)
    np.testing.assert_allclose(as_theirs(covariances(ours)), theirs.covariances_, atol=1e-4)


@pytest.mark.parametrize("gaps", [0, 0.3])
@pytest.mark.parametrize("model", ["mppca", "mfa"])
def test_plain_em_never_lowers_the_likelihood(model, gaps):
    data, options = with_gaps(planes([100] * 3, apart=4).data, gaps), {"model": model, "clusters": 3}
    start = moved(fitted(data, 2, restarts=1, max_passes=2, **options), slice(None), 1.0)
    history = fitted(data, 2, init=start, solver="em", max_passes=20, **options).report.history[1:, 2]
    assert np.diff(history).min() > -1e-12
    assert history[-1] > history[0] + 1


@pytest.mark.parametrize("gaps", [0, 0.3])
def test_weights_count_as_repeats(gaps):
    data, repeats = with_gaps(planes([100] * 3, apart=4).data, gaps), np.random.default_rng(0).integers(0, 4, 300)
    weighted = fitted(data, 2, model="mppca", clusters=3, sample_weight=repeats, tol=1e-7)
    repeated = fitted(np.repeat(data, repeats, axis=0), 2, model="mppca", clusters=3, tol=1e-7)
    for name in ("weights", "mean", "explained_variance", "noise_variance"):
        np.testing.assert_allclose(getattr(weighted, name), getattr(repeated, name), atol=1e-5)
