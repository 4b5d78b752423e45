"""PPCA, factor analysis and gaps against dense Gaussian formulas."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, sparse

from emstream.errors import InputError
from emstream.workflows import apply
from tests.references import (
    HERE,
    conditioned,
    fitted,
    gaussian_of,
    log_densities,
    planted,
    reference,
    sine,
    with_gaps,
)

MODELS = ["pca", "ppca", "fa"]


@pytest.fixture(scope="module")
def gappy():
    data = with_gaps(planted(150, 9, noise=0.7) * np.linspace(1, 3, 9) + 50, 0.25)
    data[4] = np.nan
    return data


@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.parametrize("options", [{}, {"standardize": True, "feature_weight": np.linspace(1, 2, 9)}])
@pytest.mark.parametrize("k", [2, 9])
def test_likelihoods_and_imputations_are_dense_conditioning(gappy, kind, options, k):
    model = fitted(gappy, k, model=kind, missing="likelihood", **options)
    mean, covariance = gaussian_of(model)
    expected = log_densities(gappy, mean, covariance)
    np.testing.assert_allclose(apply.score(model, gappy, HERE)["log_likelihood"], expected, rtol=1e-8, atol=1e-9)
    assert model.report.log_likelihood == pytest.approx(expected.sum() / 149, rel=1e-9)
    filled = apply.impute(model, gappy, HERE, std=True)
    means, deviations = zip(*(conditioned(row, mean, covariance) for row in gappy), strict=True)
    np.testing.assert_allclose(filled["data"], means, rtol=1e-8)
    np.testing.assert_allclose(filled["std"], deviations, rtol=1e-7)
    assert (filled["data"] == gappy)[~np.isnan(gappy)].all()


@pytest.mark.parametrize("kind", ["ppca", "fa"])
def test_scores_are_posterior_means(gappy, kind):
    model = fitted(gappy, 3, model=kind)
    (mean, covariance), loadings = gaussian_of(model), model.loadings[0]
    expected = [
        loadings[:, o] @ np.linalg.solve(covariance[np.ix_(o, o)], (row - mean)[o])
        for row, o in zip(gappy, ~np.isnan(gappy), strict=True)
    ]
    np.testing.assert_allclose(apply.transform(model, gappy, HERE)["scores"], expected, atol=1e-9)


@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.parametrize("whiten", [False, True])
def test_decoding_gives_the_optimal_reconstruction(kind, whiten):
    data = planted(200, 10, noise=1.0) + 3
    model = fitted(data, 3, model=kind)
    scores = apply.transform(model, data, HERE, whiten=whiten)["scores"]
    root, centred = np.sqrt(model.noise_variance[0]), data - data.mean(axis=0)
    best = np.linalg.lstsq((model.loadings[0] / root).T, (centred / root).T)[0].T @ model.loadings[0] + data.mean(
        axis=0
    )
    np.testing.assert_allclose(apply.decode(model, scores, HERE, whiten=whiten)["data"], best, atol=1e-9)
    np.testing.assert_allclose(apply.reconstruct(model, data, HERE)["data"], best, atol=1e-9)
    errors = apply.score(model, data, HERE)["reconstruction_error"]
    np.testing.assert_allclose(errors, ((data - best) ** 2).sum(axis=1), rtol=1e-8)
    if whiten:
        np.testing.assert_allclose(np.cov(scores.T), np.eye(3), atol=1e-4)


@pytest.mark.parametrize("kind", ["ppca", "fa"])
def test_a_general_optimiser_finds_nothing_better(kind):
    data = with_gaps(planted(60, 5, deviations=(3,), noise=1.0), 0.2)
    model, free = fitted(data, 1, model=kind), 1 if kind == "ppca" else 5
    patterns = [(o, data[(~np.isnan(data) == o).all(axis=1)][:, o]) for o in np.unique(~np.isnan(data), axis=0)]

    def deviance(values):
        covariance = np.outer(values[5:10], values[5:10]) + np.eye(5) * np.exp(values[10:])
        parts = ((covariance[np.ix_(o, o)], rows - values[:5][o]) for o, rows in patterns)
        return sum(len(r) * np.linalg.slogdet(c)[1] + (r.T * np.linalg.solve(c, r.T)).sum() for c, r in parts)

    best = optimize.minimize(deviance, np.r_[np.zeros(5), np.ones(5), np.zeros(free)], tol=1e-7).x
    np.testing.assert_allclose(model.mean[0], best[:5], atol=1e-3)
    np.testing.assert_allclose(np.abs(model.loadings[0, 0]), np.abs(best[5:10]), atol=1e-3)
    np.testing.assert_allclose(model.noise_variance[0, :free], np.exp(best[10:]), rtol=1e-3)


@pytest.mark.parametrize("solver", ["em", "accelerated"])
@pytest.mark.parametrize(("kind", "share"), [("ppca", 0.5), ("fa", 0), ("fa", 0.3)])
def test_the_likelihood_never_falls(solver, kind, share):
    model = fitted(with_gaps(planted(200, 12, noise=2.0), share), 4, model=kind, solver=solver, max_passes=60)
    trace = model.report.history[:, 2]
    assert np.isfinite(trace).sum() > 5
    assert np.nanmin(np.diff(trace)) > -1e-11


@pytest.mark.parametrize("solver", ["auto", "em"])
@pytest.mark.parametrize("k", [0, 2])
def test_ppca_of_wide_data_has_the_closed_form(solver, k):
    data = planted(20, 50, noise=1.0)
    model, values = fitted(data, k, model="ppca", solver=solver), reference(data, 20)[0] * 19 / 20
    assert model.noise_variance[0, 0] == pytest.approx(values[k:].sum() / (50 - k), rel=1e-6)
    assert model.report.log_likelihood == pytest.approx(log_densities(data, *gaussian_of(model)).mean(), rel=1e-9)


@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.parametrize("solver", ["auto", "accelerated", "online"])
@pytest.mark.parametrize("share", [0, 0.2])
def test_integer_weights_are_repeated_rows(kind, solver, share):
    data, weights = with_gaps(planted(120, 8, noise=0.5), share), np.arange(120) % 4
    options = {"model": kind, "solver": solver, "standardize": True, "tol": 1e-9}
    weighted, repeated = (
        fitted(data, 2, sample_weight=weights, **options),
        fitted(data.repeat(weights, 0), 2, **options),
    )
    for name in ("mean", "scale", "components", "explained_variance", "noise_variance"):
        np.testing.assert_allclose(getattr(weighted, name), getattr(repeated, name), rtol=1e-6, atol=1e-7)


def test_feature_weights_scale_the_variances():
    data, weights = planted(100, 8) + 5, np.arange(8.0)
    model = fitted(data, 3, feature_weight=weights)
    np.testing.assert_allclose(model.explained_variance[0], reference(data * np.sqrt(weights), 3)[0])
    np.testing.assert_allclose(model.mean[0], data.mean(axis=0))


def test_clouds_and_land():
    truth, land = planted(500, 120) + 280, np.arange(120) % 7 == 0
    data = np.where(land, np.nan, with_gaps(truth, 0.3))
    model = fitted(data.reshape(500, 12, 10), 3)
    assert sine(model.components[0][:, ~land], reference(truth[:, ~land], 3)[1]) < np.sin(np.radians(3))
    filled = apply.impute(model, data, HERE)["data"]
    assert np.isnan(filled[:, land]).all()
    assert np.sqrt(np.mean((filled - truth)[:, ~land] ** 2)) < 0.1
    assert model.report.missing_fraction == pytest.approx(np.isnan(data[:, ~land]).mean())


@pytest.mark.parametrize("solver", ["accelerated", "em", "covariance", "snapshot", "online"])
def test_empty_rows_and_columns_change_nothing(solver):
    data = planted(100, 10)
    padded = np.insert(np.insert(data, 4, np.nan, axis=1), [0, 50, 50], np.nan, axis=0)
    model, (values, axes) = fitted(padded, 3, solver=solver), reference(data, 3)
    np.testing.assert_allclose(model.explained_variance[0], values, rtol=1e-5)
    np.testing.assert_allclose(model.components[0], np.insert(axes, 4, 0, axis=1), atol=1e-4)
    assert np.isnan(model.mean[0, 4])
    assert model.report.missing_fraction == 0
    assert apply.transform(model, padded, HERE)["scores"].shape == (103, 3)


@pytest.mark.parametrize("solver", ["accelerated", "covariance", "online"])
def test_a_single_late_gap_is_noticed(solver):
    data = planted(30_000, 300).astype(np.float32)
    expected = fitted(data, 3).explained_variance
    data[-2, 17] = np.nan
    model = fitted(data, 3, solver=solver)
    assert model.report.missing_fraction == pytest.approx(1 / data.size, rel=1e-3)
    np.testing.assert_allclose(model.explained_variance, expected, rtol=2e-2 if solver == "online" else 1e-4)
    with pytest.raises(InputError, match="row 29998, column 17"):
        fitted(data, 3, solver=solver, missing="error")


def test_gaps_in_every_guise(gappy):
    expected = fitted(gappy, 2).components
    guises = [
        (np.ma.masked_array(np.nan_to_num(gappy), np.isnan(gappy)), None),
        (np.nan_to_num(gappy, nan=-999.9), -999.9),
        (np.nan_to_num(gappy, nan=np.float32(9.96921e36)), 9.96921e36),
        (sparse.csr_array(gappy), None),
    ]
    for data, sentinel in guises:
        np.testing.assert_allclose(fitted(data, 2, missing_value=sentinel).components, expected, atol=1e-4)


def test_imputing_undoes_the_preparation():
    counts = np.exp(planted(300, 12, noise=0.01) / 8 + 4)
    data = with_gaps(counts, 0.1)
    filled = apply.impute(fitted(data, 3, log1p=True), data, HERE)["data"]
    np.testing.assert_allclose(filled, counts, rtol=0.05)
    assert (filled == counts)[~np.isnan(data)].all()


@pytest.mark.parametrize("solver", ["auto", "em"])
def test_least_squares_recovers_a_low_rank_matrix(solver):
    truth = planted(200, 20, noise=0) + 3
    data = with_gaps(truth, 0.3)
    model = fitted(data, 3, missing="least-squares", solver=solver, tol=1e-8)
    np.testing.assert_allclose(apply.impute(model, data, HERE)["data"], truth, atol=1e-5)
    np.testing.assert_allclose(model.explained_variance[0], reference(truth, 3)[0], rtol=1e-6)


@pytest.mark.parametrize("share", [0, 0.1])
@pytest.mark.parametrize(("data", "k"), [(planted(40, 12, (4, 3, 2, 1), noise=0), 11), (planted(6, 80), 5)])
def test_near_full_rank(data, k, share):
    model = fitted(data := with_gaps(data, share), k, model="ppca", missing="likelihood")
    assert np.isfinite(apply.score(model, data, HERE)["log_likelihood"]).all()
    assert model.noise_variance.min() > 0
    assert any("floor" in notice for notice in model.report.notices)


@pytest.mark.parametrize("solver", ["auto", "accelerated"])
def test_a_heywood_case_is_named(solver):
    noise = np.random.default_rng(0).standard_normal((500, 3))
    white = np.linalg.qr(noise - noise.mean(axis=0))[0]
    data = white @ np.linalg.cholesky([[1, 0.85, 0.8], [0.85, 1, 0.5], [0.8, 0.5, 1]]).T
    model = fitted(pd.DataFrame(data, columns=["height", "b", "c"]), 1, model="fa", solver=solver)
    assert model.report.converged
    assert model.report.heywood == (0,)
    assert any("Heywood" in notice and "height" in notice for notice in model.report.notices)


def test_varimax_finds_simple_structure():
    rng, pattern = np.random.default_rng(0), np.kron(np.eye(2), np.ones(4))
    data = rng.standard_normal((4000, 2)) @ pattern + 0.3 * rng.standard_normal((4000, 8))
    plain, rotated = (fitted(data, 2, model="fa", rotation=rotation) for rotation in (None, "varimax"))
    np.testing.assert_allclose(gaussian_of(rotated)[1], gaussian_of(plain)[1], atol=1e-10)
    np.testing.assert_allclose(rotated.loadings[0][np.argsort(-rotated.loadings[0, :, 0])], pattern, atol=0.05)


@pytest.mark.parametrize("kind", ["ppca", "fa"])
def test_samples_follow_the_model(gappy, kind):
    model = fitted(gappy, 2, model=kind, standardize=True)
    draws, (mean, covariance) = apply.sample(model, 100_000, HERE)["data"], gaussian_of(model)
    deviation = np.sqrt(covariance.diagonal())
    np.testing.assert_allclose((draws.mean(axis=0) - mean) / deviation, 0, atol=0.015)
    np.testing.assert_allclose((np.cov(draws.T) - covariance) / np.outer(deviation, deviation), 0, atol=0.02)


def test_published_values(samples):
    assert fitted(samples / "virus3.dat", 2, model="ppca").noise_variance[0, 0] == pytest.approx(1.626909, abs=1e-6)
    oil = samples / "oil_DataTrn.txt"
    assert fitted(oil, 2, model="ppca").noise_variance[0, 0] == pytest.approx(0.0885690, abs=1e-7)
    assert fitted(oil, 2, model="fa").report.log_likelihood == pytest.approx(-3.30270, abs=5e-6)
    model = fitted(samples / "metaboliteData.csv", 5, model="ppca")
    assert model.report.log_likelihood == pytest.approx(28.27326, abs=1e-5)
    data, truth = (pd.read_csv(samples / f"metaboliteData{end}.csv", index_col=0) for end in ("", "Complete"))
    errors = (apply.impute(model, data, HERE)["data"] - truth.to_numpy())[data.isna()]
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(0.148, abs=1e-3)


def test_weak_axes_converge_beside_strong_ones():
    """With k above the rank, two axes have a millionth of the others' variance."""
    data = with_gaps(planted(1000, 50, (14, 11, 8, 5), noise=1e-3), 0.3)
    model = fitted(data, 6)
    tight = fitted(data, 6, init=model, tol=1e-8)
    assert model.report.converged and tight.report.converged
    np.testing.assert_allclose(model.explained_variance, tight.explained_variance, rtol=1e-4)
    assert sine(model.components[0], tight.components[0]) < 1e-2


@pytest.mark.parametrize("weights", [None, np.linspace(1, 2, 150)])
def test_an_empty_row_of_a_sparse_matrix_does_not_count(gappy, weights):
    dense, stored = (fitted(rows, 2, sample_weight=weights) for rows in (gappy, sparse.csr_array(gappy)))
    assert stored.report.total_weight == pytest.approx(dense.report.total_weight)
    assert stored.report.log_likelihood == pytest.approx(dense.report.log_likelihood)
