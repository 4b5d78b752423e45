"""Rounding is never data, and data is never taken for rounding, in any solver and at any scale."""

import numpy as np
import pytest
from scipy import signal, sparse

from emstream.errors import InputError
from emstream.solvers import planning
from emstream.workflows import apply
from emstream.workflows.shared.context import Context
from tests.references import fitted, planted, reference

SOLVERS = ["accelerated", "em", "covariance", "snapshot"]
SIGNAL = planted(90, 40, (6, 4, 3), noise=0.3)


def correlations(data, k=3):
    return reference(data / data.std(axis=0, ddof=1), k)[0]


def residues():
    rng = np.random.default_rng(0)
    shape = (len(SIGNAL), 25)
    wobble = rng.normal(size=(len(SIGNAL), 1))
    return {
        "detrended": signal.detrend(np.full(shape, 271.35), axis=0),
        "added and taken away": np.tile((271.35 + wobble) - wobble - 271.35 + 3e-14 * wobble, shape[1]),
        "last bits": np.tile(0.1 + 2e-17 * wobble, shape[1]),
    }


@pytest.mark.parametrize("residue", residues())
@pytest.mark.parametrize("solver", [*SOLVERS, "online"])
def test_rounding_is_not_standardised(solver, residue):
    model = fitted(np.hstack([SIGNAL, residues()[residue]]), 3, solver=solver, standardize=True)
    np.testing.assert_allclose(model.explained_variance[0], correlations(SIGNAL), rtol=1e-5)
    assert not model.feature_variance[SIGNAL.shape[1] :].any()


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    "units",
    [np.logspace(-15, 9, 40), np.r_[1e18, np.ones(39)], np.r_[1e-25, np.ones(39)], np.full(40, 1e-14)],
    ids=["by degrees", "one huge", "too small for residue", "all small"],
)
def test_features_in_small_units_are_data(solver, units):
    model = fitted(SIGNAL * units, 3, solver=solver, standardize=True)
    np.testing.assert_allclose(model.explained_variance[0], correlations(SIGNAL), rtol=1e-5)


@pytest.mark.parametrize("as_stored", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("solver", SOLVERS)
def test_only_rows_with_weight_decide_what_is_constant(solver, as_stored):
    weights = (np.arange(len(SIGNAL)) % 4 > 0) * 1.0
    varying_where_weightless = np.where(weights[:, None] > 0, np.linspace(0.1, 0.7, 30), 5.3)
    data = as_stored(np.hstack([SIGNAL, varying_where_weightless]))
    model = fitted(data, 3, solver=solver, standardize=True, sample_weight=weights)
    np.testing.assert_allclose(model.explained_variance[0], correlations(SIGNAL[weights > 0]), rtol=1e-5)


@pytest.mark.parametrize("unit", [1e-130, 1e-80, 1e80, 1e130])
@pytest.mark.parametrize("kind", ["pca", "ppca"])
@pytest.mark.parametrize("solver", SOLVERS)
def test_norms_neither_underflow_nor_overflow(solver, kind, unit):
    model = fitted(SIGNAL * unit, 3, model=kind, solver=solver)
    assert model.report.converged
    np.testing.assert_allclose(model.explained_variance[0], reference(SIGNAL, 3)[0] * unit**2, rtol=1e-6)


@pytest.mark.parametrize("as_stored", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("unit", [1e-150, 1e-200])
@pytest.mark.parametrize("solver", SOLVERS)
def test_variances_that_float64_cannot_hold_are_refused(solver, unit, as_stored):
    with pytest.raises(InputError, match="squares underflow"):
        fitted(as_stored(SIGNAL * unit), 3, solver=solver)


@pytest.mark.parametrize("solver", ["accelerated", "covariance"])
@pytest.mark.parametrize("size", [1e-25, 1e-42, 1e25])
def test_unsampled_float32_values_whose_squares_are_out_of_range(solver, size):
    rng = np.random.default_rng(0)
    data = rng.standard_normal((130_000, 65), np.float32)
    data[:, :20] = 0
    data[[70_001, 99_999], :20] = [[size], [-size]]
    model = fitted(data, 1, solver=solver, standardize=True)
    np.testing.assert_allclose(model.explained_variance[0], np.linalg.eigvalsh(np.corrcoef(data.T))[-1], rtol=1e-5)


def saved(data, layout, folder):
    """By rows, by features, or sparse."""
    if layout == "sparse":
        return sparse.csr_array(data)
    np.save(folder / "data.npy", np.asarray(data, order=layout))
    return folder / "data.npy"


@pytest.fixture
def in_float32(monkeypatch):
    monkeypatch.setattr(planning, "_EXACT_CELLS", 0)
    return np.ascontiguousarray(planted(60, 90, (6, 4, 3), noise=0.3), np.float32)


@pytest.mark.parametrize("layout", ["C", "F", "sparse"])
@pytest.mark.parametrize("wild", [1e30, np.inf])
@pytest.mark.parametrize("solver", SOLVERS)
def test_rows_without_weight_may_hold_anything(solver, wild, layout, in_float32, tmp_path):
    weights = (np.arange(len(in_float32)) % 4 > 0) * 1.0
    data = np.where(weights[:, None] > 0, in_float32, np.float32(wild))
    model = fitted(saved(data, layout, tmp_path), 3, solver=solver, sample_weight=weights)
    np.testing.assert_allclose(model.explained_variance[0], reference(data[weights > 0], 3)[0], rtol=1e-5)


@pytest.mark.parametrize("layout", ["C", "F"])
@pytest.mark.parametrize("size", [1e-45, 1e45])
@pytest.mark.parametrize("solver", SOLVERS)
def test_weights_that_float32_cannot_hold(solver, size, layout, in_float32, tmp_path):
    n, p = in_float32.shape
    weights = np.full(n, max(size, 1.0))
    options = {"solver": solver, "sample_weight": weights, "feature_weight": np.full(p, size)}
    model = fitted(saved(in_float32, layout, tmp_path), 3, **options)
    scatter = reference(in_float32, 3)[0] * (n - 1) * weights[0]
    np.testing.assert_allclose(model.explained_variance[0], size * scatter / (weights.sum() - 1), rtol=1e-5)


@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize("solver", SOLVERS)
def test_a_time_stamp_among_sparse_columns_cancels_nothing(solver, standardize):
    cells = SIGNAL * (SIGNAL > 0)
    data = sparse.csr_array(np.c_[cells, np.full(len(cells), 1.7e18)])
    model = fitted(data, 3, solver=solver, standardize=standardize)
    variances = reference(cells / cells.std(axis=0, ddof=1) if standardize else cells, 3)[0]
    assert model.report.converged
    np.testing.assert_allclose(model.explained_variance[0], variances, rtol=1e-5)
    scores = apply.transform(model, data, Context())["scores"]
    np.testing.assert_allclose(scores.var(axis=0, ddof=1), variances, rtol=1e-5)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_far_row_of_tiny_weight_cancels_nothing(solver):
    data, weights = np.vstack([np.full(40, 1e12), SIGNAL]), np.r_[1e-60, np.ones(len(SIGNAL))]
    model = fitted(data, 3, solver=solver, sample_weight=weights, standardize=True)
    np.testing.assert_allclose(model.explained_variance[0], correlations(SIGNAL), rtol=1e-5)


@pytest.mark.parametrize("solver", ["accelerated", "covariance", "snapshot"])
def test_a_share_that_a_reported_sum_meets_is_not_exceeded(solver):
    sums = fitted(SIGNAL, 6, solver="covariance").explained_variance_ratio.cumsum()
    assert [fitted(SIGNAL, float(share), solver=solver).n_components for share in sums[:4]] == [2, 3, 4, 5]


@pytest.mark.parametrize("weight", [0, 6e-17, 1e-40])
@pytest.mark.parametrize("solver", SOLVERS)
def test_features_of_next_to_no_weight_are_reconstructed(solver, weight):
    model = fitted(SIGNAL, 3, solver=solver, feature_weight=np.r_[np.full(4, weight), np.ones(36)])
    design = np.c_[np.ones(len(SIGNAL)), SIGNAL[:, 4:] @ reference(SIGNAL[:, 4:], 3)[1].T]
    regression = design @ np.linalg.lstsq(design, SIGNAL[:, :4])[0]
    np.testing.assert_allclose(apply.reconstruct(model, SIGNAL, Context())["data"][:, :4], regression, atol=1e-3)
