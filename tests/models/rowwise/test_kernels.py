"""The per-row kernels against dense float64 formulas, in every build and in both precisions."""

import os
from dataclasses import replace
from unittest import mock

import numpy as np
import pytest

from emstream.arrays import Scratch
from emstream.engine.dataset import NotFinite, Tile
from emstream.models.compiled.loading import VARIABLE, available
from emstream.models.rowwise import Encode, Impute, Reconstruct, Score
from emstream.models.rowwise.operators import Operators
from emstream.workflows import apply
from tests.references import HERE, conditioned, fitted, gaussian_of, log_densities, planted, with_gaps


@pytest.fixture(params=available())
def build(request):
    with mock.patch.dict(os.environ, {VARIABLE: request.param}):
        yield


def run(kernel, values):
    return kernel(Tile(values), Scratch())


@pytest.mark.usefixtures("build")
@pytest.mark.parametrize(("p", "dtype"), [(7, "f8"), (150, ">f4"), (601, "u1"), (64, "f2")])
def test_scores_errors_and_likelihoods_of_any_width_and_type(p, dtype):
    data = (planted(203, p, (30, 20, 10), noise=2) + 120).astype(dtype)
    model, rows = fitted(data, 3), data.astype(np.float64)
    scores = (rows - model.mean) @ model.components[0].T
    errors = ((rows - model.mean - scores @ model.components[0]) ** 2).sum(axis=1)
    likelihoods = log_densities(rows[:3], *gaussian_of(model))
    for single, tolerance in ((False, 1e-10), (True, 1e-5)):
        found = run(Score(model, single=single), data)
        np.testing.assert_allclose(found["reconstruction_error"], errors, rtol=tolerance)
        np.testing.assert_allclose(found["log_likelihood"][:3], likelihoods, rtol=tolerance)
        misses = run(Encode(model, single=single), data)["scores"] - scores
        assert (np.abs(misses) < tolerance * scores.std(axis=0)).all()


@pytest.mark.usefixtures("build")
@pytest.mark.parametrize("single", [False, True])
@pytest.mark.parametrize("kind", ["pca", "fa"])
def test_filling_is_gaussian_conditioning(kind, single):
    data = with_gaps((planted(150, 37, noise=1) + 5).astype(np.float32), 0.4)
    data[3] = np.nan
    model = fitted(data, 3, model=kind, missing="likelihood", standardize=True)
    kernel = Impute(model, std=True, single=single)
    assert kernel.precision(data.dtype) == ("f4" if single else "f8")
    expected = np.array([conditioned(row.astype(np.float64), *gaussian_of(model)) for row in data])
    found = run(kernel, data)
    np.testing.assert_allclose(found["data"], expected[:, 0], atol=1e-5 if single else 1e-9)
    np.testing.assert_allclose(found["std"], expected[:, 1], rtol=1e-5 if single else 1e-9)
    np.testing.assert_array_equal(found["data"][~np.isnan(data)], data[~np.isnan(data)])


@pytest.mark.parametrize(
    ("offset", "deviations", "noise", "unit", "precision"),
    [
        (1e4, (30, 5, 1), 0.1, 1, "f4"),
        (0, (80, 5, 1), 0.01, 1, "f4"),
        (0, (1e4, 5, 1), 0.1, 1, "f8"),
        (0, (30, 5, 1), 0.1, 1e-22, "f8"),
    ],
)
def test_float32_is_used_only_where_it_resolves_every_score(offset, deviations, noise, unit, precision):
    data = (unit * planted(2000, 300, deviations, noise) + offset).astype(np.float32)
    kernel = Encode(fitted(data.astype(np.float64), 3), single=True)
    expected = (data - kernel.model.mean) @ kernel.model.components[0].T
    assert kernel.precision(data.dtype) == precision
    assert (np.abs(run(kernel, data)["scores"] - expected) < 1e-5 * expected.std(axis=0)).all()
    assert kernel.precision(np.dtype(np.float64)) == "f8"


def test_a_value_that_overflows_float32_is_scored_and_infinity_is_not():
    data = planted(100, 20, noise=1).astype(np.float32)
    kernel = Score(fitted(data, 2), single=True)
    data[5, 3] = 1e30
    assert 1e59 < run(kernel, data)["reconstruction_error"][5] < 1e60
    data[5, 3] = np.inf
    with pytest.raises(NotFinite):
        run(kernel, data)


def test_uncertain_parameters_change_filling_but_not_densities():
    rng = np.random.default_rng(0)
    data = with_gaps(planted(60, 9, noise=1), 0.3)
    known = fitted(data, 2, model="ppca", missing="likelihood")
    roots = 0.3 * rng.standard_normal((9, 3, 3))
    spreads = roots @ roots.mT
    model = replace(known, parameter_covariance=spreads[:, *np.triu_indices(3)].T[None], missing="bayes")
    found, w, noise = run(Impute(model, std=True), data), model.loadings[0].T, model.noise_variance[0, 0]
    for row, filled, deviations in zip(data, found["data"], found["std"], strict=True):
        seen = ~np.isnan(row)
        spread = spreads[seen].sum(axis=0)
        covariance = np.linalg.inv(np.eye(2) + (w[seen].T @ w[seen] + spread[:2, :2]) / noise)
        latent = covariance @ (w[seen].T @ (row - model.mean[0])[seen] - spread[:2, 2]) / noise
        second = np.outer([*latent, 1], [*latent, 1]) + np.pad(covariance, (0, 1))
        variances = noise + np.vecdot(w @ covariance, w) + (spreads * second).sum(axis=(1, 2))
        np.testing.assert_allclose(filled, np.where(seen, row, model.mean[0] + w @ latent))
        np.testing.assert_allclose(deviations, np.where(seen, 0, np.sqrt(variances)))
    np.testing.assert_allclose(run(Score(model), data)["log_likelihood"], log_densities(data, *gaussian_of(known)))


@pytest.mark.parametrize("kind", ["pca", "ppca"])
@pytest.mark.parametrize("k", [3, 8])
def test_a_rotation_turns_the_scores_and_nothing_else(kind, k):
    data = planted(300, 8, noise=0.5)
    plain, rotated = fitted(data, k, model=kind), fitted(data, k, model=kind, rotation="varimax")
    rows = with_gaps(data, 0.1)
    for kernel, name in ((Reconstruct, "data"), (Impute, "data"), (Score, "log_likelihood")):
        np.testing.assert_allclose(run(kernel(rotated), rows)[name], run(kernel(plain), rows)[name], atol=1e-7)
    for whiten in (False, True):
        scores = apply.transform(rotated, data, HERE, whiten=whiten)["scores"]
        expected = run(Encode(plain, whiten=whiten or kind == "pca"), data)["scores"] @ rotated.rotation_matrix[0].T
        if kind == "pca" and not whiten:
            expected *= np.sqrt(rotated.rotated_variance)
        np.testing.assert_allclose(scores, expected, atol=1e-7)
        decoded = apply.decode(rotated, scores, HERE, whiten=whiten)["data"]
        np.testing.assert_allclose(decoded, run(Reconstruct(plain), data)["data"], atol=1e-7)


@pytest.mark.parametrize("options", [{}, {"model": "ppca"}, {"rotation": "varimax"}, {"center": False}])
@pytest.mark.parametrize("weight", [0, 1e-17])
def test_a_weightless_feature_follows_its_regression_on_the_scores(weight, options):
    data = planted(2000, 30, noise=0.2) + 1
    model = fitted(data, 4, feature_weight=np.r_[weight, np.ones(29)], **options)
    design = np.column_stack([run(Encode(model), data)["scores"], np.ones(len(data))])
    expected = design @ np.linalg.lstsq(design, data[:, 0])[0]
    np.testing.assert_allclose(run(Reconstruct(model), data)["data"][:, 0], expected, atol=1e-7)
    hidden = np.column_stack([np.full(len(data), np.nan), data[:, 1:]])
    np.testing.assert_allclose(run(Impute(model), hidden)["data"][:, 0], expected, atol=1e-7)
    found = run(Impute(model, std=True), with_gaps(hidden, 0.6))
    assert 0.93 < np.mean(np.abs(found["data"] - data)[:, 0] < 1.96 * found["std"][:, 0]) < 0.97


def test_operators_are_kept_until_the_model_is_changed_in_place():
    data = planted(50, 6)
    model = fitted(data, 2)
    operators, scores = Operators.of(model), run(Encode(model), data)["scores"]
    assert Operators.of(model) is operators
    model.components[0, 1] *= -1
    np.testing.assert_allclose(run(Encode(model), data)["scores"], scores * [1, -1])
