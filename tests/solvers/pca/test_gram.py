"""Lanczos on the samples' side, for stores that lie feature by feature, against the dense formulas."""

import anndata
import numpy as np
import pytest
from bed_reader import to_bed
from scipy import sparse

from emstream.engine.events import Planned
from emstream.models.compiled.loading import VARIABLE, available
from emstream.options import Resources
from emstream.workflows.shared.context import Context
from tests.references import fitted, planted, sine, with_gaps

N, P = 203, 450
RNG = np.random.default_rng(0)
WEIGHTS = RNG.integers(0, 4, N) * 0.75
OPTIONS = {
    "plain": {},
    "standardised": {"standardize": True},
    "uncentred": {"center": False},
    "sample weights": {"sample_weight": WEIGHTS},
    "some samples": {"sample_weight": 1.0 * (WEIGHTS > 0), "standardize": True},
    "feature weights": {"feature_weight": RNG.uniform(0.5, 2, P)},
    "some features": {"feature_mask": RNG.random(P) < 0.7},
    "logarithms": {"log1p": True},
}


def counts():
    """Of two alleles in five populations."""
    rng = np.random.default_rng(1)
    values = rng.binomial(2, rng.beta(1, 3, (5, P))[rng.integers(5, size=N)]).astype(np.float32)
    values[:, 7] = 0
    return values


def stored(kind, values, folder):
    path = folder / f"data.{kind}"
    if kind == "npy":
        np.save(path, np.asfortranarray(values))
    elif kind == "h5ad":
        anndata.AnnData(sparse.csc_matrix(values)).write_h5ad(path)
    else:
        to_bed(path, values)
    return path


def by_features(path, k, threads=1, **options):
    events = []
    context = Context(listener=events.append, resources=Resources(threads=threads))
    if path.suffix == ".bed":
        options = {"scale": "none", **options}
    model = fitted(path, k, context, solver="accelerated", **options)
    assert next(event for event in events if isinstance(event, Planned)).plan["by_columns"]
    return model


def expected(values, k, center=True, standardize=False, log1p=False, **arrays):
    rows = np.log1p(values, dtype=np.float64) if log1p else values.astype(np.float64)
    weights = arrays.get("sample_weight", np.ones(len(rows)))
    centred = rows - np.average(rows, axis=0, weights=weights)
    deviation = np.sqrt(weights @ centred**2 / (weights.sum() - 1))
    rows = centred if center else rows
    if standardize:
        rows /= np.where(deviation > 0, deviation, 1)
    rows *= np.sqrt(arrays.get("feature_weight", 1)) * arrays.get("feature_mask", 1)
    _, singular, axes = np.linalg.svd(np.sqrt(weights)[:, None] * rows, full_matrices=False)
    return singular[:k] ** 2 / (weights.sum() - 1), axes[:k]


def assert_right(model, values, **options):
    variances, axes = expected(values, model.n_components, **options)
    assert model.report.converged
    np.testing.assert_allclose(model.explained_variance[0], variances, rtol=1e-6)
    assert sine(model.components[0], axes) < 1e-3


@pytest.mark.parametrize("case", OPTIONS)
@pytest.mark.parametrize("kind", ["npy", "h5ad", "bed"])
def test_every_store_and_option(kind, case, tmp_path):
    assert_right(by_features(stored(kind, counts(), tmp_path), 4, **OPTIONS[case]), counts(), **OPTIONS[case])


@pytest.mark.parametrize("kernels", available())
@pytest.mark.parametrize("kind", ["npy", "h5ad", "bed"])
def test_gaps_at_the_mean_in_every_build(kind, kernels, tmp_path, monkeypatch):
    monkeypatch.setenv(VARIABLE, kernels)
    values = with_gaps(counts(), 0.05)
    model = by_features(stored(kind, values, tmp_path), 4, missing="mean")
    assert_right(model, np.where(np.isnan(values), np.nanmean(values, axis=0, dtype=np.float64), values))


@pytest.mark.parametrize("kind", ["npy", "h5ad", "bed"])
def test_samples_and_features_without_any_value_are_left_out(kind, tmp_path):
    values = counts()
    values[5] = values[:, 9] = np.nan
    model = by_features(stored(kind, values, tmp_path), 4, missing="likelihood")
    assert_right(model, np.nan_to_num(np.delete(values, 5, axis=0)))


@pytest.mark.parametrize("kind", ["npy", "bed"])
def test_other_gaps_are_fitted_by_rows(kind, tmp_path):
    values = with_gaps(counts(), 0.1)
    model = by_features(stored(kind, values, tmp_path), 2, missing="likelihood")
    in_memory = fitted(values, 2, missing="likelihood")
    np.testing.assert_allclose(model.explained_variance, in_memory.explained_variance, rtol=1e-3)


def test_float32_products_far_from_the_origin_on_any_number_of_threads(tmp_path):
    values = (planted(1100, 8000, (30, 20, 10), noise=0.2) + 1000).astype(np.float32)
    path = stored("npy", values, tmp_path)
    model, on_three = by_features(path, 3), by_features(path, 3, threads=3)
    np.testing.assert_array_equal(model.components, on_three.components)
    centred = values - values.mean(axis=0, dtype=np.float64)
    images = model.components[0] @ centred.T @ centred / (len(values) - 1)
    remainders = images / model.explained_variance[0][:, None] - model.components[0]
    assert np.linalg.norm(remainders, axis=1).max() < 1e-4
    np.testing.assert_allclose(model.explained_variance[0], [900, 400, 100], rtol=0.15)


@pytest.mark.parametrize("k", [0.5, 0.999, N])
def test_shares_and_every_component(k, tmp_path):
    model = by_features(stored("npy", counts(), tmp_path), k)
    variances = expected(counts(), N)[0]
    assert model.n_components == (k if k == N else np.argmax(variances.cumsum() > k * variances.sum()) + 1)
    np.testing.assert_allclose(model.explained_variance[0], variances[: model.n_components], rtol=1e-5, atol=1e-10)


def test_it_ends_with_axes_when_the_passes_run_out(tmp_path):
    model = by_features(stored("npy", counts(), tmp_path), 20, max_passes=5)
    assert (model.report.converged, model.report.passes) == (False, 5)
    np.testing.assert_allclose(model.components[0] @ model.components[0].T, np.eye(20), atol=1e-12)
