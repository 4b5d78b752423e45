"""Choosing k by hidden cells."""

import numpy as np
import pytest
from scipy import sparse, stats

from emstream.options import FitOptions
from emstream.sources.opening import open_source
from emstream.workflows.holding_out.cells import cells_to_hide
from emstream.workflows.select import select
from emstream.workflows.shared.companions import gather
from tests.references import HERE, conditioned, fitted, gaussian_of, planted, with_gaps, within


def hidden_in(data, share=0.2):
    with HERE.running() as (context, executor):
        hide = cells_to_hide(gather(open_source(data), FitOptions(), context.read), share, 0, executor)
    return hide.hidden(*map(np.arange, data.shape))


def banded(data, width):
    starts = np.random.default_rng(2).integers(data.shape[1], size=(len(data), 1))
    return np.where((np.arange(data.shape[1]) - starts) % data.shape[1] < width, np.nan, data)


def test_hidden_cells_have_the_shape_of_the_datas_own_gaps():
    data = banded(planted(400, 30), 10)
    hidden, observed = hidden_in(data), ~np.isnan(data)
    own = {row.tobytes() for row in ~observed}
    assert all(row.tobytes() in own for row in hidden[hidden.any(axis=1)])
    assert hidden[observed].mean() == pytest.approx(0.2, abs=0.03)


@pytest.mark.parametrize("gaps", [0, 1e-4, 0.9])
def test_the_share_is_met_and_rows_keep_cells_to_go_by(gaps):
    data = with_gaps(planted(400, 200), gaps)
    hidden, observed = hidden_in(data), ~np.isnan(data)
    assert hidden[observed].mean() == pytest.approx(0.2, abs=0.03)
    assert (observed & ~hidden).any(axis=1).all()


@pytest.mark.parametrize("options", [{}, {"model": "fa", "standardize": True, "feature_weight": np.arange(1.0, 13)}])
def test_errors_equal_those_of_dense_conditioning(options):
    data = banded(planted(300, 12, noise=0.5), 3)
    weights = np.random.default_rng(0).uniform(0.5, 2, 300)
    options = {"model": "ppca", "missing": "likelihood", "sample_weight": weights, **options}
    found = select(data, FitOptions(**options), HERE, [2], by="cells")

    hidden = hidden_in(data) & ~np.isnan(data)
    shown = np.where(hidden, np.nan, data)
    model = fitted(shown, 2, **options)
    filled, std = np.array([conditioned(row, *gaussian_of(model)) for row in shown]).swapaxes(0, 1)
    counts = np.outer(weights, options.get("feature_weight", np.ones(12)))
    scale = 1 if model.scale is None else model.scale

    def mean(values):
        return np.average(values[hidden], weights=counts[hidden])

    (candidate,) = found.candidates
    assert candidate.rmse**2 == pytest.approx(mean(((filled - data) / scale) ** 2))
    assert candidate.coverage == pytest.approx(mean(abs(filled - data) < 1.959964 * std))
    assert candidate.held_out_log_likelihood == pytest.approx(mean(stats.norm.logpdf(data, filled, std + ~hidden)))
    assert found.baseline_rmse**2 == pytest.approx(mean(((model.feature_mean - data) / scale) ** 2))


def test_the_planted_k_is_recommended_whatever_the_threads():
    data = banded(planted(600, 30, noise=0.5), 8)
    one, two = (select(data, FitOptions(), within(threads=threads), range(6), by="cells") for threads in (1, 2))
    assert one == two
    assert one.recommended.k == 3
    assert 0.92 < one.recommended.coverage < 0.97
    assert one.candidates[0].rmse == pytest.approx(one.baseline_rmse, rel=1e-2)


@pytest.mark.parametrize(
    "options",
    [
        {"normalize_total": "median", "log1p": True, "top_variable": 15},
        {"detrend": True, "missing": "mean"},
        {"solver": "snapshot", "feature_mask": np.arange(20) > 2},
        {"model": "mppca"},
        {"labels": np.arange(200) % 2},
    ],
)
def test_it_works_on_sparse_data_with_other_options(options):
    counts = np.random.default_rng(0).poisson(np.exp(4 + planted(200, 20, (1, 0.7), noise=0.01))).astype(float)
    dense, stored = (
        select(data, FitOptions(**options), HERE, [2], by="cells") for data in (counts, sparse.csr_array(counts))
    )
    assert dense.recommended.rmse < dense.baseline_rmse
    assert stored.recommended.rmse == pytest.approx(dense.recommended.rmse, rel=1e-3)
