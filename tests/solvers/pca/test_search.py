"""A fit that has converged has the leading subspace, whatever its start lacked."""

import numpy as np
import pytest

from emstream import PCA, PPCA, FactorAnalysis

N, P = 500, 120
SPECTRA = {
    "falling": 1 / np.arange(1, P + 1),
    "plateau": np.r_[np.linspace(1, 0.6, 40), np.full(P - 40, 1e-3)],
    "level": np.linspace(1, 0.2, P),
}


def with_spectrum(values, seed):
    """The same seed gives the same axes."""
    rng = np.random.default_rng(seed)
    scores = np.linalg.qr(np.c_[np.ones(N), rng.normal(size=(N, P))])[0][:, 1:]
    return np.sqrt(values * (N - 1)) * scores @ np.linalg.qr(rng.normal(size=(P, P)))[0]


@pytest.mark.parametrize("excess", [1.05, 2])
@pytest.mark.parametrize("spectrum", SPECTRA)
@pytest.mark.parametrize(("estimator", "solver"), [(PCA, "accelerated"), (PCA, "em"), (PPCA, "em")])
def test_a_direction_that_an_exact_start_lacks_is_found(estimator, solver, spectrum, excess):
    for seed in range(2):
        values = SPECTRA[spectrum].copy()
        start = estimator(2, solver="covariance", threads=1).fit(with_spectrum(values, seed))
        values[-1] = excess * values[1]
        model = estimator(2, solver=solver, init=start, threads=1, max_passes=2000, tol=1e-3, random_state=seed)
        model.fit(with_spectrum(values, seed))
        assert model.converged_
        np.testing.assert_allclose(model.explained_variance_, np.sort(values)[::-1][:2], rtol=2e-3)


@pytest.mark.parametrize("features", [1, 30])
def test_a_direction_in_rows_that_the_sample_skips_is_found(features):
    rng = np.random.default_rng(0)
    n, p, rank = 4000, 150, 21
    base = np.zeros((n, p))
    axes = np.linalg.qr(rng.normal(size=(p - features, rank)))[0]
    base[:, features:] = rng.normal(size=(n, rank)) * np.sqrt(np.linspace(1, 0.5, rank)) @ axes.T
    base[:, features:] += 0.01 * rng.normal(size=(n, p - features))
    for rows in rng.choice(n, (8, 2), replace=False):
        data = base.copy()
        data[rows] = np.delete(data, rows, axis=0).mean(axis=0)
        data[rows, :features] = np.sqrt(0.6 * n / features) * np.array([[1], [-1]])
        found = PCA(1, solver="accelerated", threads=1).fit(data).explained_variance_
        np.testing.assert_allclose(found, np.linalg.eigvalsh(np.cov(data.T))[-1], rtol=1e-5)


@pytest.mark.parametrize("solver", ["accelerated", "em"])
def test_a_tie_with_the_last_eigenvalue_does_not_prolong_the_search(solver):
    values = np.r_[4, np.ones(P - 1)]
    model = PCA(3, solver=solver, threads=1).fit(with_spectrum(values, 0))
    assert model.converged_
    assert model.n_iter_ <= 15
    np.testing.assert_allclose(model.explained_variance_, values[:3], rtol=1e-6)


@pytest.mark.parametrize(("estimator", "gaps"), [(PCA, 0.02), (PPCA, 0.2), (FactorAnalysis, 0)])
def test_a_likelihood_fit_leaves_a_start_that_lacks_a_direction(estimator, gaps):
    hidden = np.random.default_rng(1).random((N, P)) < gaps
    values = SPECTRA["falling"].copy()
    start = estimator(2, threads=1).fit(np.where(hidden, np.nan, with_spectrum(values, 0)))
    values[-1] = 3 * values[1]
    model = estimator(2, solver="accelerated", init=start, threads=1)
    model.fit(np.where(hidden, np.nan, with_spectrum(values, 0)))
    assert model.converged_
    np.testing.assert_allclose(model.explained_variance_, [1.5, 1], rtol=0.05)
