"""Rounding is never data, and data is never taken for rounding, in any solver and at any scale."""

import numpy as np
import pytest
from scipy import signal, sparse

from emstream.errors import InputError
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
@pytest.mark.parametrize("solver", SOLVERS)
def test_norms_neither_underflow_nor_overflow(solver, unit):
    model = fitted(SIGNAL * unit, 3, solver=solver)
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
