"""A mixture as a coder: a cluster and local coordinates, and back."""

import numpy as np
import pytest

from emstream.errors import InputError
from emstream.workflows import apply
from tests.references import HERE, conditioned, fitted, with_gaps
from tests.solvers.mixtures.planes import imputed, log_joint, planes

DATA = planes([100] * 3).data


@pytest.fixture(scope="module", params=["mppca", "mfa"])
def model(request):
    return fitted(DATA, 2, model=request.param, clusters=3, restarts=1)


def test_scores_are_posterior_means_and_decode_to_the_nearest_point_of_the_plane(model):
    coded, rebuilt = apply.transform(model, DATA, HERE), apply.reconstruct(model, DATA, HERE)["data"]
    np.testing.assert_array_equal(coded["cluster"], log_joint(model, DATA).argmax(axis=1))
    for cluster, (mean, w, noise) in enumerate(zip(model.mean, model.loadings, model.noise_variance, strict=True)):
        rows = coded["cluster"] == cluster
        evidence, precision = (w / noise) @ (DATA[rows] - mean).T, (w / noise) @ w.T
        np.testing.assert_allclose(coded["scores"][rows], np.linalg.solve(precision + np.eye(2), evidence).T, atol=1e-9)
        np.testing.assert_allclose(rebuilt[rows], mean + np.linalg.solve(precision, evidence).T @ w, atol=1e-9)
    errors = apply.score(model, DATA, HERE)["reconstruction_error"]
    np.testing.assert_allclose(errors, ((rebuilt - DATA) ** 2).sum(axis=1))


@pytest.mark.parametrize(("suffix", "whiten", "gaps"), [(".h5", False, 0), (".h5", True, 0.3), (".zarr", False, 0.3)])
def test_written_scores_decode_to_the_reconstruction(model, suffix, whiten, gaps, tmp_path):
    data, path = with_gaps(DATA, gaps), tmp_path / f"scores{suffix}"
    apply.transform(model, data, HERE, path, whiten=whiten)
    np.testing.assert_allclose(
        apply.decode(model, path, HERE)["data"], apply.reconstruct(model, data, HERE)["data"], atol=1e-9
    )


def test_a_row_with_gaps_is_coded_as_its_imputation(model):
    rows = with_gaps(DATA[::20], 0.2)
    scores = [apply.transform(model, each, HERE)["scores"] for each in (rows, imputed(model, rows)[0])]
    np.testing.assert_allclose(*scores, atol=1e-6)


def test_scores_need_their_clusters(model):
    coded = apply.transform(model, DATA, HERE)
    decoded = apply.decode(model, np.column_stack([coded["cluster"], coded["scores"]]), HERE)["data"]
    np.testing.assert_allclose(decoded, apply.reconstruct(model, DATA, HERE)["data"], atol=1e-9)
    with pytest.raises(InputError, match="which cluster"):
        apply.decode(model, coded["scores"], HERE)
    with pytest.raises(InputError, match="cluster 7"):
        apply.decode(model, np.array([[7.0, 0, 0]]), HERE)


@pytest.mark.parametrize("gaps", [0, 0.2])
def test_the_nearest_cluster_reconstructs_best(model, gaps):
    rows = with_gaps(3 * np.random.default_rng(0).standard_normal(DATA.shape) + DATA.mean(axis=0), gaps)
    errors = []
    for mean, w, noise in zip(model.mean, model.loadings, model.noise_variance, strict=True):
        filled = np.array([conditioned(row, mean, w.T @ w + np.diag(noise))[0] for row in rows])
        rebuilt = mean + np.linalg.solve((w / noise) @ w.T, (w / noise) @ (filled - mean).T).T @ w
        errors.append(np.nansum((rebuilt - rows) ** 2, axis=1))
    chosen = apply.transform(model, rows, HERE, nearest=True)["cluster"]
    np.testing.assert_array_equal(chosen, np.argmin(errors, axis=0))
    assert (chosen != apply.transform(model, rows, HERE)["cluster"]).any()
    rebuilt = apply.reconstruct(model, rows, HERE, nearest=True)["data"]
    np.testing.assert_allclose(np.nansum((rebuilt - rows) ** 2, axis=1), np.min(errors, axis=0))
    found = apply.score(model, rows, HERE, nearest=True)["reconstruction_error"]
    np.testing.assert_allclose(found, np.min(errors, axis=0))
