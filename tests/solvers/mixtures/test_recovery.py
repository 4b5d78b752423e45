"""Finding planted planes, and what happens to clusters that empty or collapse."""

import h5py
import numpy as np
import pytest
from scipy import sparse
from sklearn.datasets import load_iris

from emstream.workflows import apply
from tests.references import HERE, fitted, with_gaps, within
from tests.solvers.mixtures.planes import assert_recovered, log_likelihoods, moved, planes

LAYOUTS = {
    "apart": {"sizes": [120] * 5},
    "crossing": {"sizes": [200] * 3, "apart": 0},
    "uneven": {"sizes": [800, 300, 60, 40], "apart": 8},
}
SEEDS = [0, 1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 20))]


def mixture(data, clusters, k=2, **options):
    return fitted(data, k, **{"model": "mppca", "clusters": clusters} | options)


def stored(data, folder, **layout):
    with h5py.File(folder / "sorted.h5", "w") as file:
        file.create_dataset("data", data=data, **layout)
    return folder / "sorted.h5"


def said(model):
    return " ".join(model.report.notices)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("gaps", [0, 0.3])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_planes_are_recovered_from_a_sorted_file(layout, gaps, seed, tmp_path):
    truth = planes(**LAYOUTS[layout], seed=seed)
    model = mixture(stored(with_gaps(truth.data, gaps), tmp_path), len(truth.axes), seed=seed)
    assert model.report.converged
    assert_recovered(model, truth)


@pytest.mark.parametrize("noise", ["shared", "per-cluster"])
def test_factor_analysers_recover_the_planes(noise):
    truth = planes([400, 200, 80], apart=6)
    model = mixture(with_gaps(truth.data, 0.3), 3, model="mfa", noise=noise)
    assert_recovered(model, truth)
    assert (np.ptp(model.noise_variance, axis=0) == 0).all() == (noise == "shared")


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 8))])
@pytest.mark.parametrize("gaps", [0, 0.3])
def test_clusters_that_the_first_sample_misses_are_found(gaps, seed, tmp_path, request):
    """The sample comes from 16 of the 80 chunks, and a rare cluster is a thousandth of the rows."""
    if (gaps, seed) == (0.3, 7):
        request.applymarker(pytest.mark.xfail(reason="the search is a heuristic: here the two rare clusters stay one"))
    truth = planes([18_000, 40, 12_000, 40, 9_920], seed=seed)
    model = mixture(stored(with_gaps(truth.data, gaps), tmp_path, chunks=(500, 12), compression="lzf"), 5, seed=seed)
    assert model.report.converged
    assert model.report.passes < 20
    assert_recovered(model, truth)


def test_a_large_fit_is_the_same_on_any_number_of_threads():
    data = planes([9_000, 6_000, 100], p=6).data
    one, two = (mixture(data, 3, context=within(threads=threads), restarts=1) for threads in (1, 2))
    assert one.loadings.tobytes() == two.loadings.tobytes()


def test_sparse_rows_and_an_empty_column_change_nothing():
    data = np.maximum(planes([3000, 2000], p=8).data, 0)
    plain = mixture(data, 2, restarts=1)
    for other in (sparse.csr_array(data), np.insert(data, 3, np.nan, axis=1)):
        assert mixture(other, 2, restarts=1).report.log_likelihood == pytest.approx(plain.report.log_likelihood)


def test_an_online_fit_of_a_sorted_file_comes_close(tmp_path):
    truth = planes([8000, 4000, 2000, 1000])
    path = stored(with_gaps(truth.data, 0.1), tmp_path)
    online, batch = (mixture(path, 4, solver=solver, restarts=2) for solver in ("online", "auto"))
    assert online.report.approximate
    assert online.report.passes < 2
    assert_recovered(online, truth)
    assert apply.score(online, path, HERE)["log_likelihood"].mean() > batch.report.log_likelihood - 0.01


def test_an_empty_cluster_is_restarted_and_reported():
    truth = planes([200] * 3)
    model = mixture(truth.data, 3, init=moved(mixture(truth.data, 3), 0, 1e3))
    assert "Restarted a cluster" in said(model)
    assert_recovered(model, truth)


def test_a_cluster_that_collapses_onto_a_few_rows_is_restarted_and_reported():
    data = planes([200] * 2).data
    start = mixture(data, 3, max_passes=2)
    start.mean[0], start.loadings[0], start.noise_variance[0] = data[0], data[1:3] - data[0], 1e-5
    model = mixture(data, 3, init=start)
    assert "Restarted a cluster" in said(model)
    assert model.noise_variance.min() > 0.01


def test_an_outlier_keeps_a_cluster_and_spoils_no_other():
    data = np.vstack([planes([200] * 3).data, np.full(12, 1e3)])
    model = mixture(data, 4)
    assert model.report.converged
    np.testing.assert_allclose(np.sort(model.weights) * len(data), [1, 200, 200, 200], atol=0.5)
    assert f"cluster {model.weights.argmin()} because" in said(model)


def test_a_cluster_of_equal_rows_is_reported():
    data = np.vstack([planes([200] * 2).data, np.full((100, 12), 9.0)])
    model = mixture(data, 3)
    np.testing.assert_allclose(np.sort(model.weights), [0.2, 0.4, 0.4], atol=1e-3)
    assert f"cluster {model.weights.argmin()} because" in said(model)


def test_repeating_every_row_makes_no_cluster_collapse():
    data = planes([40] * 3, p=6).data
    once, often = (mixture(np.tile(data, (times, 1)), 4, k=1) for times in (1, 10))
    assert often.report.log_likelihood == pytest.approx(once.report.log_likelihood, abs=1e-5)
    assert often.noise_variance.min() > 0.01


@pytest.mark.parametrize("model", ["mppca", "mfa"])
@pytest.mark.parametrize("k", [0, 2])
@pytest.mark.parametrize("distinct", [1, 3])
def test_more_clusters_than_distinct_rows_is_reported(distinct, k, model):
    data = np.repeat(np.random.default_rng(0).standard_normal((distinct, 5)), 60, axis=0)
    found = mixture(data, 5, k=k, model=model)
    assert found.report.converged
    assert "floor" in said(found)
    np.testing.assert_allclose(apply.reconstruct(found, data, HERE)["data"], data, atol=1e-5)
    assert np.isfinite(apply.score(found, data, HERE)["log_likelihood"]).all()


@pytest.mark.parametrize("seed", range(3))
def test_ties_in_rounded_data_do_not_win_the_search(seed):
    """Many flowers share a petal width, so a cluster on them alone would have an unbounded likelihood."""
    data = load_iris().data
    model = mixture(data, 3, k=3, seed=seed)
    assert log_likelihoods(model, data).sum() == pytest.approx(-180.185, abs=0.01)  # the usual optimum
