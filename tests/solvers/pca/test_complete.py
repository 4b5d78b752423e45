"""PCA of complete data against LAPACK, for every solver and source."""

import h5py
import numpy as np
import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from emstream.engine.dataset import Dataset
from emstream.engine.driver import Driver, Run
from emstream.engine.executor import ThreadExecutor
from emstream.engine.memory import Budget
from emstream.errors import InputError
from emstream.options import FitOptions
from emstream.solvers.planning import first_stage, pose
from emstream.sources.opening import open_source
from emstream.workflows import apply
from tests.references import HERE, assert_matches_reference, fitted, planted, reference, sine

SOLVERS = ["auto", "accelerated", "em", "covariance", "snapshot"]


def stored(kind, data, folder):
    if kind == "memory":
        return data
    path = str(folder / f"data.{kind.split('-')[0]}")
    if kind.startswith("h5"):
        with h5py.File(path, "w") as file:
            layout = {"chunks": (37, 11), "compression": "gzip", "shuffle": True} if "gzip" in kind else {}
            file.create_dataset("a/b", data=data.astype(data.dtype.newbyteorder(">")), **layout)
    elif kind.startswith("zarr"):
        shards = {"shards": (64, 32)} if "sharded" in kind else {}
        zarr.create_array(path, data=data, chunks=(32, 16), zarr_format=2 if "2" in kind else 3, **shards)
    else:
        np.save(path, np.asfortranarray(data) if "fortran" in kind else data)
    return path


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("kind", ["memory", "h5", "h5-gzip", "zarr-2", "zarr-sharded", "npy", "npy-fortran"])
def test_every_solver_and_source(solver, kind, tmp_path):
    data = (planted(300, 60, deviations=(5, 4, 3, 2.8), noise=0.3) + 7).astype(np.float32)
    assert_matches_reference(fitted(stored(kind, data, tmp_path), 3, solver=solver), data)


@pytest.fixture(scope="module")
def slow_spectrum():
    """Large enough for float32 products and a starting sample, with a 10% gap after the fifth eigenvalue."""
    variances = np.arange(1, 301) ** -0.5 * np.where(np.arange(300) < 5, 1, 0.95)
    data = (planted(30_000, 300, np.sqrt(variances), noise=0) + 100).astype(np.float32)
    return data[np.argsort(data[:, 0])]


@pytest.mark.parametrize("solver", ["accelerated", "em", "covariance"])
def test_float32_products_on_a_slow_spectrum(slow_spectrum, solver):
    model = fitted(slow_spectrum, 5, solver=solver)
    assert_matches_reference(model, slow_spectrum)
    covariance, axes = np.cov(slow_spectrum.T), model.components[0]
    true = np.linalg.norm(axes @ covariance / model.explained_variance[0][:, None] - axes, axis=1)
    assert (true <= np.maximum(2 * model.residuals, 2e-6)).all()


@pytest.mark.parametrize("solver", ["accelerated", "em", "covariance"])
def test_a_steep_spectrum_moves_to_float64(solver):
    data = planted(30_000, 300, 10.0 ** -np.arange(6), noise=1e-8).astype(np.float32)
    assert_matches_reference(fitted(data, 5, solver=solver), data)


@pytest.mark.parametrize("solver", ["covariance", "accelerated"])
def test_float64_takes_the_mean_and_the_total_again(solver):
    """The sample misses the one row that makes the spectrum steep, so the first pass is in float32."""
    data = planted(30_000, 300).astype(np.float32)
    data[12_345] += 1e5 * np.random.default_rng(0).standard_normal(300)
    model, values = fitted(data, 3, solver=solver, model="ppca"), reference(data, 300)[0]
    np.testing.assert_allclose(model.explained_variance[0], values[:3], rtol=1e-5)
    np.testing.assert_allclose(model.noise_variance, values[3:].mean() * (1 - 1 / len(data)), rtol=1e-5)


def test_rounding_does_not_average_out_when_one_row_holds_the_variance():
    data = planted(100_000, 100, (1, 0.6, 0.36), noise=0.01).astype(np.float32)
    data[54_321] += 800 * np.random.default_rng(0).standard_normal(100)
    model = fitted(data, 3, solver="covariance")
    np.testing.assert_allclose(model.explained_variance[0], reference(data, 3)[0], rtol=1e-7)


@pytest.mark.parametrize("size", [30.0, 3000.0])
def test_a_direction_in_three_unsampled_rows_is_found(size):
    data = planted(30_000, 300, noise=0.01).astype(np.float32)
    data[:, -1] = 0
    data[[12_345, 12_346, 29_998], -1] = size
    assert_matches_reference(fitted(data, 4, solver="accelerated"), data)


@pytest.mark.parametrize("model", ["pca", "ppca"])
def test_em_is_the_papers_iteration(model):
    data, k = planted(200, 12, deviations=(3, 2.5, 2), noise=1.0), 2
    dataset, budget = Dataset(open_source(data)), Budget.of_this_process(None)
    problem = pose(dataset, FitOptions(k=k, model=model, solver="em", tol=1e-12), budget)
    driver, run, states = Driver(dataset, ThreadExecutor(1, budget)), Run(first_stage(problem)), []
    for _ in range(10):
        states.append((run := driver._advance(run, problem)).state)
    Y = (data - data.mean(axis=0)).T
    (p, n), C, noise = Y.shape, states[1].loadings.T, states[1].noise
    for state in states[2:]:
        if model == "pca":
            X = np.linalg.inv(C.T @ C) @ C.T @ Y
            C = Y @ X.T @ np.linalg.inv(X @ X.T)
        else:
            beta = C.T @ np.linalg.inv(C @ C.T + noise * np.eye(p))
            mu = beta @ Y
            C = Y @ mu.T @ np.linalg.inv(n * np.eye(k) - n * beta @ C + mu @ mu.T)
            noise = np.trace(Y @ Y.T - C @ mu @ Y.T) / (n * p)
        np.testing.assert_allclose(state.loadings.T, C, rtol=1e-9)
        assert state.noise == pytest.approx(noise, rel=1e-9)


@given(st.integers(1, 90), st.integers(1, 40), st.sampled_from(SOLVERS))
def test_chunking_does_not_matter(rows, columns, solver):
    data = planted(90, 40)
    array = zarr.create_array({}, data=data, chunks=(max(rows, 5), max(columns, 5)))
    assert_matches_reference(fitted(array, 3, solver=solver), data)


@pytest.mark.parametrize("solver", SOLVERS)
def test_standardize_and_no_center(solver):
    data = planted(200, 20) * np.geomspace(1e-3, 1e3, 20) + 4
    model = fitted(data, 3, solver=solver, standardize=True)
    np.testing.assert_allclose(model.scale, data.std(axis=0, ddof=1), rtol=1e-10)
    assert_matches_reference(model, data / data.std(axis=0, ddof=1))
    data = planted(200, 20) + 1
    model, (_, singular, axes) = fitted(data, 3, solver=solver, center=False), np.linalg.svd(data)
    np.testing.assert_allclose(model.explained_variance[0], singular[:3] ** 2 / 199, rtol=1e-5)
    assert sine(model.components[0], axes[:3]) < 1e-3
    assert not model.mean.any()


@pytest.mark.parametrize("solver", ["auto", "accelerated", "covariance", "snapshot"])
@pytest.mark.parametrize("share", [0.3, 0.9, 0.999])
def test_k_as_a_share_of_the_variance(solver, share):
    data = planted(400, 120, 0.97 ** np.arange(120), noise=0)
    values = reference(data, 120)[0]
    model = fitted(data, share, solver=solver)
    assert model.n_components == np.argmax(values.cumsum() > share * values.sum()) + 1
    np.testing.assert_allclose(model.explained_variance[0], values[: model.n_components], rtol=1e-5)


@pytest.mark.parametrize("solver", ["accelerated", "em"])
def test_init_saves_passes(slow_spectrum, solver):
    first = fitted(slow_spectrum, 5, solver="accelerated")
    again = fitted(slow_spectrum, 5, solver=solver, init=first)
    residuals = again.report.history[:, 1]  # the passes after the first only look for what the start might lack
    assert residuals[0] < 1e-4 < first.report.history[2, 1]
    assert solver == "em" or again.report.passes < first.report.passes
    assert_matches_reference(again, slow_spectrum)
    with pytest.raises(InputError, match="has 300 features"):
        fitted(slow_spectrum[:, :20], 5, init=first)


def test_an_init_that_misses_the_leading_axis_does_not_trap_the_fit():
    data = np.random.default_rng(0).standard_normal((5000, 300)) * 0.9 ** np.arange(300)
    flat = data * (np.arange(300) > 0)
    assert_matches_reference(fitted(data, 3, solver="accelerated", init=fitted(flat, 3)), data)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("form", [sparse.csr_array, sparse.csc_array])
def test_sparse_counts(solver, form):
    rng = np.random.default_rng(0)
    counts = rng.poisson(np.linspace(9, 1, 50) ** 2, (400, 50)) * (rng.random((400, 50)) < 0.1)
    counts[:, 7] = rng.poisson(20, 400)
    model = fitted(form(counts), 2, solver=solver, max_passes=2000)
    assert_matches_reference(model, counts)
    scores = apply.transform(model, form(counts), HERE)["scores"]
    np.testing.assert_allclose(scores, (counts - counts.mean(axis=0)) @ model.components[0].T, atol=1e-9)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_counts_are_normalised_logged_and_masked_on_the_fly(form):
    rng = np.random.default_rng(0)
    counts, mask = rng.poisson(np.exp(planted(300, 40) / 3)), rng.random(40) < 0.7
    model = fitted(form(counts), 3, normalize_total=100, log1p=True, feature_mask=mask)
    prepared = np.log1p(100 * counts / counts.sum(axis=1, keepdims=True))[:, mask]
    values, axes = reference(prepared, 3)
    np.testing.assert_allclose(model.explained_variance[0], values, rtol=1e-8)
    assert not model.components[0][:, ~mask].any()
    scores = apply.transform(model, form(counts), HERE)["scores"]
    np.testing.assert_allclose(scores, (prepared - prepared.mean(axis=0)) @ axes.T, atol=1e-7)
