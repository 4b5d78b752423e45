"""A wild cell sets no noise floor, so it erases neither a mixture's clusters nor the noise of the other features."""

import numpy as np
import pytest
from sklearn.datasets import make_blobs
from sklearn.metrics import adjusted_rand_score

from emstream import PPCA, FactorAnalysis, MixtureFA, MixturePPCA
from emstream.solvers.online import batches
from tests.references import planted, with_gaps


def blobs(rows=600, wild=9999999, row=0):
    """Their noise has a variance of 1."""
    data, labels = make_blobs(rows, 5, centers=3, random_state=1)
    data[row, 0] = wild
    return data, labels


def assert_found(model, data, labels):
    tame = ~(np.abs(data) > 1e3).any(axis=1)
    assert adjusted_rand_score(labels[tame], model.predict(data[tame])) > 0.95
    assert np.median(model.noise_variance_) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(
    ("kind", "wild", "dtype"),
    [(MixturePPCA, 9999999, np.float64), (MixtureFA, 9999999, np.float64), (MixturePPCA, 9.96921e36, np.float32)],
)
def test_clusters_outlast_a_wild_cell(kind, wild, dtype):
    data, labels = blobs(wild=wild)
    assert_found(kind(1, 4).fit(data.astype(dtype)), data, labels)


def test_they_outlast_an_update_too():
    data, labels = blobs()
    assert_found(MixturePPCA(1, 4).fit(data[:300]).update(data[300:]), data, labels)


def test_an_online_fit_may_meet_the_cell_after_its_sample(monkeypatch):
    monkeypatch.setattr(batches, "_LEAST_BYTES", 2**17)
    data, labels = blobs(30_000, wild=1e8, row=7777)
    assert_found(MixturePPCA(1, 3, solver="online").fit(data), data, labels)


@pytest.mark.filterwarnings("ignore::emstream.HeywoodWarning")  # of the factor that the wild cell takes
@pytest.mark.parametrize("kind", [PPCA, FactorAnalysis])
@pytest.mark.parametrize("update", [False, True])
def test_a_single_model_keeps_its_noise(kind, update):
    data = with_gaps(planted(600, 10, (8, 6), noise=0.1), 0.05)
    data[0, 0] = 1e6
    model = kind(3).fit(data[:300]).update(data[300:]) if update else kind(3).fit(data)
    assert np.median(model.noise_variance_) == pytest.approx(0.01, rel=0.3)
