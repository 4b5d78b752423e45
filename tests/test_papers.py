"""The baselines and estimates behind docs/papers.md agree with independent references."""

import re
from functools import partial
from itertools import product

import numpy as np
import pytest
from click.testing import CliRunner
from PIL import Image
from sklearn.cluster import KMeans
from sklearn.decomposition import PCA

from benchmarks.papers import __main__ as command
from benchmarks.papers import coding, data, digits, roweis, virus
from benchmarks.papers.planes import Planes, vqpca
from emstream import PPCA


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def page(tmp_path, monkeypatch):
    copy = tmp_path / "papers.md"
    copy.write_bytes(command.PAGE.read_bytes())
    monkeypatch.setattr(command, "PAGE", copy)
    return copy


def test_vqpca_without_axes_is_k_means(rng):
    rows = rng.normal(size=(200, 3))
    start = np.random.default_rng(5).choice(rows, 6, replace=False)
    reference, planes = KMeans(6, init=start, n_init=1, tol=0).fit(rows), vqpca(rows, 6, 0, seed=5)
    np.testing.assert_allclose(planes.means, reference.cluster_centers_, atol=1e-12)
    assert planes.error(rows) == pytest.approx(reference.inertia_ / len(rows))


def test_vqpca_ends_with_each_plane_the_pca_of_its_rows(rng):
    rows = data.hemisphere(300, rng)
    planes = vqpca(rows, 5, 2, seed=0)
    fits = [PCA(2).fit(rows[planes.nearest(rows) == cluster]) for cluster in range(5)]
    rebuilt = np.array([fit.inverse_transform(fit.transform(rows)) for fit in fits])
    errors = ((rebuilt - rows) ** 2).sum(axis=2)
    np.testing.assert_allclose(planes.errors(rows), errors, atol=1e-12)
    best = rebuilt[errors.argmin(axis=0), np.arange(len(rows))]
    np.testing.assert_allclose(planes.inverse_transform(planes.transform(rows)), best, atol=1e-12)


def test_the_bootstrap_of_a_mean_over_every_resample_has_its_closed_form(rng):
    """Without row i, a resample is n draws from the other rows."""
    rows, n = rng.normal(size=4), 4
    others = np.array([np.delete(rows, i) for i in range(n)])
    left_out = np.mean((rows - others.mean(axis=1)) ** 2 + others.var(axis=1) / n)
    resamples = np.array(list(product(range(n), repeat=n)))
    estimates = virus.bootstrap(lambda training, test: (test - training.mean()) ** 2, rows, resamples)
    assert estimates == pytest.approx((0.368 * rows.var() + 0.632 * left_out, left_out))


def test_the_loss_is_the_log_determinant_plus_the_mahalanobis_distance(rng):
    training, rows = rng.normal(size=(2, 30, 4)) @ rng.normal(size=(4, 4))
    covariance, centred = np.cov(training.T, bias=True), rows - training.mean(axis=0)
    expected = np.linalg.slogdet(covariance)[1] + (centred @ np.linalg.inv(covariance) * centred).sum(axis=1)
    np.testing.assert_allclose(virus.loss(partial(PPCA, 3), training, rows), expected, rtol=1e-8)


@pytest.mark.parametrize("features, lead", [(10, 4), (12, None), (40, None)])
def test_em_needs_as_many_steps_as_power_iteration(rng, features, lead):
    rows = data.gaussian(features, rng, lead)
    covariance = np.cov(rows.T)
    axis, guess, steps = np.linalg.eigh(covariance)[1][:, -1], roweis.em(rows, 0, seed=3).components_[0], 0
    while abs(guess @ axis) < 0.999 * np.linalg.norm(guess):
        guess, steps = covariance @ guess, steps + 1
    assert roweis.steps_to_align(rows, axis, seed=3) == steps > 1


@pytest.mark.parametrize("clusters, levels", [(1, 256), (12, 128)])
def test_a_block_is_coded_in_32_bits(rng, clusters, levels):
    planes = Planes(np.zeros((clusters, 4)), np.tile(np.eye(4), (clusters, 1, 1)))
    rows = rng.uniform(-1, 1, (8000, 4))
    decoded = coding.decoded(planes, clusters, rows, rows)
    assert [len(np.unique(column)) for column in decoded.T] == [levels] * 4
    assert np.abs(decoded - rows).max() <= 1 / levels


def test_blocks_are_squares_and_tile_back(rng):
    image = rng.random((16, 24))
    np.testing.assert_array_equal(data.blocks(image)[4], image[8:, 8:16].ravel())
    np.testing.assert_array_equal(data.tiled(data.blocks(image), 16), image)


def test_digits_are_ranked_even_where_the_posterior_rounds_to_one():
    log_posterior = np.array([np.log([0.6, 0.4]), [0, -50], [-900, 0]])
    assert digits.mistakes_by_confidence(log_posterior, np.array([0, 1, 1])).tolist() == [False, True, False]


def test_the_page_has_a_section_for_each_experiment():
    assert re.findall(r"<!-- begin (.*) -->", command.PAGE.read_text(encoding="utf-8")) == list(command.EXPERIMENTS)


def test_writing_replaces_one_section_and_its_picture(page, tmp_path, monkeypatch, rng):
    np.savetxt(tmp_path / "virus3.dat", rng.normal(size=(38, 2)) @ rng.normal(size=(2, 18)) + rng.random((38, 18)))
    monkeypatch.setenv("EMSTREAM_SAMPLES", str(tmp_path))
    before = re.split("<!-- .* virus-gaps -->", page.read_text(encoding="utf-8"))
    result = CliRunner().invoke(command.main, ["virus-gaps", "--write"], catch_exceptions=False)
    after = re.split("<!-- .* virus-gaps -->", page.read_text(encoding="utf-8"))
    assert after[::2] == before[::2] and after[1] != before[1]
    assert result.stdout.removeprefix("## virus-gaps") in after[1]
    with Image.open(tmp_path / re.search(r"\]\((.*)\)", after[1])[1]) as picture:
        assert len(picture.getcolors()) > 10


@pytest.mark.parametrize("content, remedy", [(None, "Set EMSTREAM_SAMPLES"), ("1 2 3", "Replace it")])
def test_an_experiment_without_its_data_is_skipped(page, tmp_path, monkeypatch, content, remedy):
    if content:
        (tmp_path / "oil_DataTrn.txt").write_text(content)
    monkeypatch.setenv("EMSTREAM_SAMPLES", str(tmp_path))
    before = page.read_bytes()
    result = CliRunner().invoke(command.main, ["oil", "--write"])
    assert (result.exit_code, result.stdout, page.read_bytes()) == (0, "", before)
    assert "Skipped oil" in result.stderr and remedy in result.stderr
