"""Variational Bayes against dense formulas and planted truth, and the rule by which `auto` chooses it."""

import numpy as np
import pytest
from scipy import stats

from benchmarks.dineof import best_filling
from benchmarks.inputs import hidden
from emstream.workflows import apply
from tests.references import HERE, fitted, gaussian_of, log_densities, reference, sine, with_gaps


def drawn(n, p, k, seed=0):
    rng = np.random.default_rng(seed)
    loadings = rng.standard_normal((k, p)) * np.linspace(2, 1, k)[:, None]
    return rng.standard_normal((n, k)) @ loadings + rng.standard_normal(p) + rng.standard_normal((n, p))


def filling(truth, shown, k, **options):
    """The model, and the error and coverage of its hidden cells."""
    case = hidden.Hidden.of(truth, np.isnan(shown))
    model = fitted(case.shown, k, **options)
    found = apply.impute(model, case.shown, HERE, std=True)
    return model, case.error(found["data"]), case.coverage(found["data"], found["std"])


def objectives(model):
    return np.array([objective for _, _, objective in model.report.history if np.isfinite(objective)])


def dense_bound(model, data):
    """E[log p(y, x, t)] plus the entropies, cell by cell, with the best q(x) and the best prior."""
    k, noise = model.n_components, model.noise_variance[0, 0]
    means = np.vstack([model.loadings[0], model.mean]).T
    spreads = np.zeros((len(means), k + 1, k + 1))
    spreads[:, *np.triu_indices(k + 1)] = model.parameter_covariance[0].T
    spreads += np.triu(spreads, 1).mT
    prior = stats.multivariate_normal(means.mean(axis=0), np.cov(means.T, bias=True) + spreads.mean(axis=0))
    total = 0.0
    for mean, spread in zip(means, spreads, strict=True):
        total += prior.logpdf(mean) - np.trace(np.linalg.solve(prior.cov, spread)) / 2
        total += stats.multivariate_normal(mean, spread).entropy()
    squares = spreads + means[:, :, None] * means[:, None]
    for row in data:
        seen = np.flatnonzero(~np.isnan(row))
        summed = squares[seen].sum(axis=0)
        covariance = np.linalg.inv(np.eye(k) + summed[:k, :k] / noise)
        x = covariance @ (row[seen] @ means[seen, :k] - summed[:k, k]) / noise
        u = np.append(x, 1)
        second = np.outer(u, u) + np.pad(covariance, (0, 1))
        total += (
            stats.norm.logpdf(x).sum() - covariance.trace() / 2 + stats.multivariate_normal(x, covariance).entropy()
        )
        for j in seen:
            error = row[j] ** 2 - 2 * row[j] * means[j] @ u + np.sum(squares[j] * second)
            total -= (np.log(2 * np.pi * noise) + error / noise) / 2
    return total / len(data)


def test_the_bound_is_the_dense_one_and_the_likelihood_that_of_the_parameters():
    data = with_gaps(drawn(25, 30, 2) + 7, 0.4)
    model = fitted(data, 2, model="ppca", missing="bayes", solver="em", max_passes=8, tol=1e-12)
    assert objectives(model)[-1] == pytest.approx(dense_bound(model, data), rel=1e-9)
    assert model.report.log_likelihood == pytest.approx(log_densities(data, *gaussian_of(model)).mean(), rel=1e-9)


@pytest.mark.parametrize(
    "options",
    [
        {"model": "ppca"},
        {"model": "ppca", "standardize": True, "center": False},
        {"model": "fa"},
        {"model": "mppca", "clusters": 2},
        {"model": "mfa", "clusters": 2},
    ],
    ids=str,
)
def test_plain_steps_never_lower_the_bound(options):
    data = with_gaps(np.vstack([drawn(25, 20, 2), drawn(25, 20, 2, seed=1)]), 0.5)
    bounds = objectives(fitted(data, 3, missing="bayes", solver="em", restarts=1, max_passes=25, tol=1e-14, **options))
    assert len(bounds) > 10 and bounds[-1] > bounds[0]
    assert np.diff(bounds).min() > -1e-11


@pytest.mark.parametrize(
    ("n", "p", "k", "share", "options"),
    [
        (12, 800, 2, 0.45, {}),
        (400, 400, 3, 0.95, {}),
        (400, 400, 3, 0.95, {"model": "fa"}),
        (30, 200, 3, 0.5, {"rotation": "varimax"}),
    ],
    ids=str,
)
def test_intervals_cover(n, p, k, share, options):
    truth = drawn(n, p, k)
    model, _, coverage = filling(truth, with_gaps(truth, share), k, **options)
    assert model.missing == "bayes" and model.report.converged
    assert 0.93 < coverage < 0.97


@pytest.mark.parametrize("options", [{"model": "mppca", "clusters": 3}, {"labels": np.arange(120) // 40}], ids=len)
def test_each_cluster_or_class_has_a_prior(options):
    truth = np.vstack([drawn(40, 80, 2, seed) + 3 * seed for seed in range(3)])
    model, _, coverage = filling(truth, with_gaps(truth, 0.6), 2, **{"model": "ppca", **options})
    assert model.parameter_covariance.shape == (3, 6, 80)
    assert 0.93 < coverage < 0.97


def test_clusters_of_a_few_rows_get_a_prior():
    truth = drawn(10, 300, 2)
    model, error, _ = filling(truth, with_gaps(truth, 0.45), 2, model="mppca", clusters=2)
    assert model.missing == "bayes" and error < truth.std()


def test_surplus_components_do_no_harm():
    truth = drawn(30, 200, 3)
    (_, right, _), (model, surplus, coverage) = (filling(truth, with_gaps(truth, 0.5), k) for k in (3, 9))
    assert model.report.converged and model.report.passes <= 50
    assert surplus < 1.02 * right and 0.93 < coverage < 0.97


def test_integer_weights_are_repeated_rows():
    data, weights = with_gaps(drawn(30, 40, 2), 0.5), np.arange(30) % 3
    options = {"missing": "bayes", "tol": 1e-9}
    weighted, repeated = (
        fitted(data, 2, sample_weight=weights, **options),
        fitted(data.repeat(weights, 0), 2, **options),
    )
    for name in ("mean", "loadings", "noise_variance", "parameter_covariance"):
        np.testing.assert_allclose(getattr(weighted, name), getattr(repeated, name), rtol=1e-5, atol=1e-6)


def test_a_few_gaps_leave_maximum_likelihood():
    truth = drawn(300, 20, 3)
    model = fitted(with_gaps(truth, 0.01), 3)
    assert model.missing == "likelihood" and model.parameter_covariance is None
    assert sine(model.components[0], reference(truth, 3)[1]) < 0.01


def test_maximum_likelihood_names_the_feature_that_it_overfits():
    data = drawn(200, 12, 3)
    data[4:, 7] = np.nan
    (warning,) = (text for text in fitted(data, 3, missing="likelihood").report.notices if "overfits" in text)
    assert "in column 7." in warning and "bayes" in warning
    assert fitted(data, 3).missing == "bayes"


@pytest.mark.parametrize(("shared", "warned"), [(1, True), (5, False)])
def test_groups_that_share_too_few_features(shared, warned):
    data = drawn(200, 20, 3)
    data[:100, 10 + shared :] = data[100:, :10] = np.nan
    assert any("share too few features" in text for text in fitted(data, 3).report.notices) == warned


@pytest.mark.parametrize("name", ["Alboran Sea", "metabolites"])
def test_real_gaps_are_filled_better_than_by_dineof(samples, name):
    (case,) = (case for case in hidden.CASES if case.name.startswith(name))
    try:
        cells = case.load()
    except FileNotFoundError as absent:
        pytest.skip(str(absent))
    model, error, coverage = filling(cells.truth, cells.shown, 3 * case.k)
    assert model.report.converged and model.report.passes <= 50
    assert error < best_filling(cells, 3 * case.k).error and coverage > 0.9
