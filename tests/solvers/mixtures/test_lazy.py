"""Passes that keep the doubtful rows and sketch the others, against dense sums and against plain batch EM."""

import numpy as np
import pytest
from scipy import sparse
from scipy.special import logsumexp, softmax
from scipy.stats import multivariate_normal

from emstream.arrays import Scratch
from emstream.engine.dataset import Tile
from emstream.engine.statistics import accumulate
from emstream.models.cluster_sketch import ClusterSketch
from emstream.models.gaussians import Gaussians
from emstream.models.posterior import Inference
from emstream.solvers.em import lazy
from tests.references import fitted, within
from tests.solvers.mixtures.planes import log_likelihoods

ROWS = 9000


def slabs(rows=ROWS, p=40, apart=9.0):
    """Three clusters whose spectra fall so slowly that EM is long in telling the second axis from the third."""
    rng = np.random.default_rng(0)
    turns = np.linalg.qr(rng.standard_normal((3, p, p)))[0]
    spreads = np.sqrt(1 + 12 * 0.85 ** np.arange(p))
    centres = apart * rng.standard_normal((3, p)) / np.sqrt(p)
    labels = rng.integers(3, size=rows)
    return 50 + centres[labels] + np.einsum("nq,nqp->np", rng.standard_normal((rows, p)) * spreads, turns[labels])


@pytest.mark.parametrize(("real", "tolerance"), [(np.float64, 1e-10), (np.float32, 1e-3)])
def test_the_sketch_is_exact_along_its_probes_and_never_too_large(real, tolerance):
    rng, data = np.random.default_rng(1), slabs(400, p=12).astype(real)
    weights, gain, probes = rng.uniform(0.5, 2, 400), rng.uniform(0.5, 2, 12), rng.standard_normal((3, 5, 12))
    cells = (data - 50.0) * gain
    model = Gaussians(np.array([0.5, 0.3, 0.2]), cells[:3], rng.standard_normal((3, 2, 12)), np.full((3, 12), 20.0))
    kernel = ClusterSketch(Inference(model, np.full(12, 50, real), gain), probes, share=0.1)
    found = None
    for rows in (slice(0, 200), slice(200, 400)):
        found = accumulate(found, kernel(Tile(data[rows], weights[rows]), Scratch()))
    settled, squares = kernel.settled(found.sums)

    densities = (
        multivariate_normal(mean, w.T @ w + 20 * np.eye(12)) for mean, w in zip(cells, model.loadings, strict=False)
    )
    log_joint = np.log(model.weights) + np.column_stack([density.logpdf(cells) for density in densities])
    margins = np.diff(np.sort(log_joint)[:, -2:]).reshape(2, 200)
    doubtful = (np.argsort(margins)[:, :20] + [[0], [200]]).ravel()
    assert sorted(found.weights) == sorted(weights[doubtful])
    assert found.sums.log_likelihood == pytest.approx(weights @ logsumexp(log_joint, axis=1), rel=tolerance)
    shares = softmax(log_joint, axis=1) * weights[:, None]
    shares[doubtful] = 0
    np.testing.assert_allclose(settled.weights, shares.sum(axis=0), rtol=tolerance)
    np.testing.assert_allclose(squares, shares.T @ cells**2, rtol=tolerance)
    for m, factor in enumerate(settled.loadings):
        np.testing.assert_allclose(settled.mean[m], np.average(cells, 0, shares[:, m]), atol=tolerance)
        left_over = np.cov(cells.T, aweights=shares[:, m], bias=True) - factor.T @ factor
        np.testing.assert_allclose(probes[m] @ left_over, 0, atol=10 * tolerance)
        assert np.linalg.eigvalsh(left_over).min() > -10 * tolerance


def mixture(data, **options):
    return fitted(data, options.pop("k", 2), **{"model": "mppca", "clusters": 3, "restarts": 1} | options)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"model": "mfa"},
        {"standardize": True, "feature_weight": np.linspace(0, 2, 40), "sample_weight": np.arange(ROWS) % 3},
    ],
    ids=["mppca", "mfa", "weights"],
)
def test_it_reaches_the_maximum_of_batch_em_in_fewer_passes(options, monkeypatch):
    data = slabs(apart=16)
    ours = mixture(data, **options)
    monkeypatch.setattr(lazy, "_FEWEST_STEPS", np.inf)
    batch = mixture(data, **options)
    assert ours.report.converged
    assert ours.report.log_likelihood == pytest.approx(batch.report.log_likelihood, abs=1e-5)
    assert ours.report.passes < 0.7 * batch.report.passes


@pytest.mark.parametrize("kind", ["overlapping", "round"])
def test_clusters_that_a_sketch_does_not_suit_go_to_batch_em(kind, monkeypatch):
    rng, step, stages = np.random.default_rng(0), lazy.LazyEM.step, []
    round_ones = rng.standard_normal((ROWS, 60)) + 5 * (np.arange(ROWS) % 3)[:, None]
    monkeypatch.setattr(lazy.LazyEM, "step", lambda *given: stages.append(given[0]) or step(*given))
    mixture(round_ones if kind == "round" else slabs(p=4, apart=1), max_passes=8)
    assert 1 <= len(stages) <= 2


def test_a_fit_that_is_cut_short_states_its_own_likelihood():
    data = slabs(apart=16)
    model = mixture(data, max_passes=4)
    assert not model.report.converged
    assert model.report.passes < 5
    exact = np.concatenate([log_likelihoods(model, rows) for rows in np.array_split(data, 20)])
    assert model.report.log_likelihood == pytest.approx(exact.mean(), abs=1e-8)


@pytest.mark.parametrize("k", [0, 2, 6])
def test_neither_threads_nor_sparse_storage_change_the_result(k):
    data = np.maximum(slabs(p=6, apart=40) - 40, 0)
    one, two = (mixture(data, k=k, context=within(threads=threads)) for threads in (1, 2))
    assert one.report.converged
    assert one.mean.tobytes() == two.mean.tobytes()
    assert mixture(sparse.csr_array(data), k=k).report.log_likelihood == pytest.approx(one.report.log_likelihood)


def test_a_resumed_fit_gives_the_same_bytes(tmp_path):
    data, saving = slabs(apart=16), within(checkpoint=tmp_path / "state")
    mixture(data, max_passes=4, context=saving)
    assert mixture(data, context=saving).loadings.tobytes() == mixture(data).loadings.tobytes()


def test_classes_share_their_passes():
    data = slabs(2 * ROWS, p=12, apart=30)
    labels = np.arange(len(data)) % 2
    together, alone = mixture(data, labels=labels), mixture(data[labels == 1])
    assert together.report.converged
    np.testing.assert_allclose(np.sort(together.mean[3:], axis=0), np.sort(alone.mean, axis=0), atol=1e-2)
