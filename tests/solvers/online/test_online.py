"""Online fits, updates, and the checks that measure them."""

import pickle

import numpy as np
import pytest

from emstream.errors import InputError
from emstream.options import FitOptions
from emstream.workflows.apply import impute
from emstream.workflows.check import check
from emstream.workflows.compare import compare
from emstream.workflows.update import Stream, fit_blocks, update
from tests.references import HERE, fitted, gaussian_of, log_densities, planted, sine, with_gaps


def drifting(n, p, seed=0):
    """Sorted, so that the first rows do not represent the rest."""
    data = planted(n, p, 6 * 0.7 ** np.arange(20), noise=0.3, seed=seed) + 20
    return data[np.argsort(data[:, 0])]


def assert_close(model, exact, tolerance):
    assert model.report.approximate
    assert sine(model.components[0], exact.components[0]) < tolerance
    np.testing.assert_allclose(model.explained_variance, exact.explained_variance, rtol=tolerance)
    np.testing.assert_allclose(model.noise_variance.mean(), exact.noise_variance.mean(), rtol=tolerance)
    np.testing.assert_allclose(model.mean, exact.mean, atol=tolerance)


@pytest.mark.parametrize(("kind", "share", "tolerance"), [("pca", 0, 1e-3), ("ppca", 0.2, 0.02), ("fa", 0, 0.02)])
def test_one_pass_over_a_sorted_file(kind, share, tolerance):
    data = with_gaps(drifting(60_000, 300), share)
    model = fitted(data, 3, model=kind, solver="online")
    assert model.report.passes < 1.2
    assert_close(model, fitted(data, 3, model=kind), tolerance)


@pytest.mark.parametrize("size", [1, 7, 200])
def test_batches_of_any_size(size):
    data, stream, held = drifting(200 * min(size, 5), 60), Stream(FitOptions(k=3)), []
    for start in range(0, len(data), size):
        stream.add(data[start : start + size], HERE)
        held.append(len(pickle.dumps(stream)))
    assert stream.model.report.n_samples == len(data)
    assert_close(stream.model, fitted(data, 3), 0.01)
    assert held[-1] <= 1.1 * held[len(held) // 2]


@pytest.mark.parametrize(("kind", "share"), [("ppca", 0.2), ("fa", 0), ("fa", 0.2)])
@pytest.mark.parametrize("size", [10, 500])
def test_blocks_from_an_iterator(kind, share, size):
    data = with_gaps(planted(1500, 20, noise=0.5) + 9, share)
    model = fit_blocks(
        (data[start : start + size] for start in range(0, 1500, size)), FitOptions(k=3, model=kind), HERE
    )
    assert_close(model, fitted(data, 3, model=kind), 0.03)


def test_a_spent_iterator_is_refused():
    with pytest.raises(InputError, match="no rows"):
        fit_blocks(iter(()), FitOptions(k=1), HERE)


@pytest.mark.parametrize(
    ("options", "gaps", "tolerance"),
    [
        ({}, (0, 0), 1e-3),
        ({"standardize": True}, (0, 0), 1e-2),
        ({"model": "ppca"}, (0, 0.2), 0.05),
        ({"model": "ppca"}, (0.2, 0), 0.05),
        ({"model": "fa"}, (0, 0), 0.05),
    ],
)
def test_an_update_approaches_the_fit_of_all_rows(options, gaps, tolerance, tmp_path):
    old, new = (with_gaps(part, share) for part, share in zip(np.split(drifting(8000, 40), [2000]), gaps, strict=True))
    HERE.save(fitted(old, 3, **options), tmp_path / "old.h5")
    model = update(HERE.load(tmp_path / "old.h5"), new, HERE)
    assert model.report.n_samples == 8000
    assert_close(model, fitted(np.vstack([old, new]), 3, **options), tolerance)


def test_check_recomputes_the_residual():
    data = drifting(2000, 40)
    model = fitted(data, 3, solver="em", max_passes=3)
    found, axes = check(model, data, HERE), model.components[0]
    expected = np.linalg.norm(axes @ np.cov(data.T) / model.explained_variance[0][:, None] - axes, axis=1)
    np.testing.assert_allclose(found.residuals, expected, rtol=1e-6)
    assert found.residual == pytest.approx(model.report.residual, rel=1e-6)
    assert found.passes == 1
    assert check(fitted(data, 3), data + 1, HERE).residual > 1e-2


@pytest.mark.parametrize("kind", ["ppca", "fa"])
@pytest.mark.parametrize("share", [0, 0.2])
def test_check_recomputes_the_likelihood(kind, share):
    data = drifting(400, 20)
    model, other = fitted(data[:200], 3, model=kind, standardize=True), with_gaps(data[200:], share)
    found = check(model, other, HERE)
    assert found.log_likelihood == pytest.approx(log_densities(other, *gaussian_of(model)).mean(), rel=1e-9)
    assert check(model, data[:200], HERE).residual < 1e-4 < found.residual


@pytest.mark.parametrize(("kind", "share"), [("ppca", 0), ("ppca", 0.1), ("fa", 0)])
def test_check_in_float32_agrees_with_float64(kind, share):
    data = with_gaps((planted(2**13 + 1, 2**10, (30, 20), noise=1) + 1000).astype(np.float32), share)
    model = fitted(data[:300].astype(float), 2, model=kind, restarts=1, missing="likelihood")
    single, double = check(model, data, HERE), check(model, data.astype(float), HERE)
    assert single.log_likelihood != double.log_likelihood
    assert single.log_likelihood == pytest.approx(double.log_likelihood, rel=1e-6)
    assert single.residual == pytest.approx(double.residual, rel=1e-4)


@pytest.mark.parametrize(
    "options", [{}, {"model": "fa"}, {"standardize": True, "center": False}, {"labels": np.arange(40) % 2}]
)
def test_check_finds_a_bayesian_fit_converged(options):
    data = with_gaps(drifting(40, 60), 0.6)
    model = fitted(data, 2, missing="bayes", **options)
    found = check(model, data, HERE, labels=options.get("labels"))
    assert found.log_likelihood == pytest.approx(model.report.log_likelihood, rel=1e-9)
    assert found.residual < 2e-4
    assert check(model, data[:, ::-1], HERE, labels=options.get("labels")).residual > 1e-2


@pytest.mark.parametrize("size", [2, 40])
@pytest.mark.parametrize("options", [{}, {"model": "fa"}, {"center": False}])
def test_updates_of_a_bayesian_model_fill_as_well_as_a_refit(size, options):
    truth = planted(80, 100, (30, 20, 10), noise=0.5)
    data = with_gaps(truth, 0.7)
    data[:50, 0] = np.nan
    options = {"missing": "bayes", **options}
    model = fitted(data[:40], 3, **options)
    for start in range(40, 80, size):
        model = update(model, data[start : start + size], HERE)
    assert model.missing == "bayes"
    ours, refit = (impute(each, data, HERE, std=True) for each in (model, fitted(data, 3, **options)))
    assert np.std(ours["data"] - truth) < 1.25 * np.std(refit["data"] - truth)
    assert 0.85 < np.mean((abs(ours["data"] - truth) < 1.96 * ours["std"])[np.isnan(data)]) < 0.995


def test_compare_gives_angles_and_changes():
    rng, turn = np.random.default_rng(0), np.radians(10)
    noise = rng.standard_normal((100, 3))
    data = np.linalg.qr(noise - noise.mean(axis=0))[0] * [3, 2, 1]
    rotation = np.array([[1, 0, 0], [0, np.cos(turn), np.sin(turn)], [0, -np.sin(turn), np.cos(turn)]])
    found = compare(fitted(data, 2), fitted(2 * data @ rotation, 2))
    np.testing.assert_allclose(found.principal_angles, [0, 10], atol=1e-9)
    np.testing.assert_allclose(found.eigenvalue_changes, [3, 3])
    with pytest.raises(InputError, match="3 features"):
        compare(fitted(data, 2), fitted(data[:, :2], 2))


def test_spare_axes_take_their_variance_from_the_noise():
    """With gaps they are estimates, and here they exceed all that k axes leave."""
    data = with_gaps(planted(2000, 6, (240, 70, 20), noise=1.4), 0.1)
    online, batch = (fitted(data, 2, solver=solver) for solver in ("online", "auto"))
    np.testing.assert_allclose(online.noise_variance, batch.noise_variance, rtol=1e-3)
