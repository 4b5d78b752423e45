import copy
import pickle
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import decomposition, exceptions
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.datasets import load_iris
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks, estimator_html_repr

import emstream
from emstream import PCA, PPCA, DensityClassifier, FactorAnalysis, MixtureFA, MixturePPCA
from tests.references import planted, with_gaps

TRANSFORMERS = (PCA, PPCA, FactorAnalysis, MixturePPCA, MixtureFA)
REPEATS_FOR_EACH_FORMAT = ("check_estimator_sparse_array", "check_estimator_sparse_matrix")


def common_checks():
    for kind in (*TRANSFORMERS, DensityClassifier):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*does not inherit from")
            checks = list(estimator_checks.estimator_checks_generator(kind()))
        for estimator, check in checks:
            name = check.func.__name__ if hasattr(check.func, "__name__") else check.func.func.__name__
            slow = name in REPEATS_FOR_EACH_FORMAT and kind in (FactorAnalysis, MixturePPCA, MixtureFA)
            yield pytest.param(estimator, check, id=f"{kind.__name__}-{name}", marks=[pytest.mark.slow] * slow)


@pytest.mark.filterwarnings("ignore::emstream.HeywoodWarning", "ignore::emstream.ConvergenceWarning")
@pytest.mark.parametrize(("estimator", "check"), list(common_checks()))
def test_common_check(estimator, check):
    check(estimator)


@pytest.mark.filterwarnings("ignore::emstream.HeywoodWarning")
@pytest.mark.parametrize("estimator", [PCA(1), MixturePPCA(1, 1)], ids=repr)
@pytest.mark.parametrize(
    "check",
    [
        "check_set_output_transform",
        "check_set_output_transform_pandas",
        "check_global_output_transform_pandas",
        "check_transformer_get_feature_names_out",
        "check_transformer_get_feature_names_out_pandas",
        "check_get_feature_names_out_error",
    ],
)
def test_output_check(estimator, check):
    getattr(estimator_checks, check)(type(estimator).__name__, estimator)


@pytest.mark.parametrize(("shape", "k"), [((200, 12), 3), ((20, 50), 4), ((200, 12), 0.9), ((60, 5), None)])
def test_pca_replaces_scikit_learns(shape, k):
    data, new = planted(*shape) + 7, planted(9, shape[1]) + 7
    theirs = decomposition.PCA(k).fit(data)
    ours = PCA(**theirs.get_params()).fit(data)
    for name in (name for name in vars(theirs) if name.endswith("_") and not name.startswith("_")):
        assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=1e-8, atol=1e-9, err_msg=name)
    for method in ("transform", "score", "score_samples"):
        assert_allclose(getattr(ours, method)(new), getattr(theirs, method)(new), rtol=1e-7, err_msg=method)
    assert_allclose(ours.get_covariance(), theirs.get_covariance(), rtol=1e-7)
    assert_allclose(ours.get_precision(), theirs.get_precision(), rtol=1e-6)
    assert_array_equal(ours.get_feature_names_out(), theirs.get_feature_names_out())
    ours.set_params(whiten=True), theirs.set_params(whiten=True)
    scores = theirs.transform(new)
    assert_allclose(ours.transform(new), scores, rtol=1e-6)
    assert_allclose(ours.inverse_transform(scores), theirs.inverse_transform(scores))


@pytest.mark.parametrize("shape", [(200, 12), (120, 30), (400, 8)])
def test_the_number_of_components_by_minkas_rule(shape):
    data = planted(*shape, deviations=(10, 5, 2, 0.9, 0.5), noise=1.0)
    assert PCA("mle").fit(data).n_components_ == decomposition.PCA("mle").fit(data).n_components_


def test_all_components_of_wide_data_are_orthonormal():
    pca = PCA().fit(planted(6, 20))
    assert_allclose(pca.components_ @ pca.components_.T, np.eye(6), atol=1e-12)
    assert pca.noise_variance_ == 0
    assert any("rank 5" in notice for notice in pca.notices_)


def test_pca_replaces_incremental_pca():
    data = planted(900, 20) + 3
    theirs = decomposition.IncrementalPCA(3, batch_size=100)
    ours = PCA(**theirs.get_params())
    for batch in np.split(data, 9):
        ours.partial_fit(batch), theirs.partial_fit(batch)
    for name in ("components_", "explained_variance_", "singular_values_", "mean_", "var_", "n_samples_seen_"):
        assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=1e-4, atol=1e-4, err_msg=name)


def test_factor_analysis_agrees_with_scikit_learns():
    rng = np.random.default_rng(0)
    data = planted(400, 9, (4, 2), 0) + rng.standard_normal((400, 9)) * rng.uniform(0.5, 1, 9)
    theirs = decomposition.FactorAnalysis(2, tol=1e-11, svd_method="lapack", rotation="varimax").fit(data)
    ours = FactorAnalysis(2, rotation="varimax").fit(data)
    turn = np.linalg.lstsq(theirs.components_.T, ours.components_.T)[0]
    assert_allclose(np.sort(np.abs(turn), axis=1), [[0, 1], [0, 1]], atol=1e-2)
    assert_allclose(ours.transform(data), theirs.transform(data) @ turn, atol=1e-3)
    assert_allclose(ours.noise_variance_, theirs.noise_variance_, rtol=1e-3)
    assert_allclose(ours.get_precision(), theirs.get_precision(), atol=1e-3)
    assert_allclose(ours.loglike_[-1], theirs.loglike_[-1], rtol=1e-8)


def test_grid_search_finds_the_planted_rank():
    search = GridSearchCV(PPCA(), {"n_components": [1, 3, 8]}, cv=3).fit(planted(90, 12))
    assert search.best_params_ == {"n_components": 3}


def test_a_pipeline_of_frames_can_be_scored_by_probability():
    frame, labels = load_iris(return_X_y=True, as_frame=True)
    pipeline = make_pipeline(StandardScaler(), PCA(3), DensityClassifier(2)).set_output(transform="pandas")
    assert cross_val_score(pipeline, frame, labels == 2, scoring="roc_auc", cv=3, error_score="raise").min() > 0.9
    assert list(pipeline.fit(frame, labels)[-1].feature_names_in_) == ["pca0", "pca1", "pca2"]
    assert "DensityClassifier" in estimator_html_repr(pipeline)
    columns = make_column_transformer((PCA(1), list(frame.columns[:2])), remainder="passthrough")
    assert columns.set_output(transform="pandas").fit_transform(frame).columns[0] == "pca__pca0"


def test_weights_are_routed_only_when_requested():
    data, labels, weights = planted(60, 6), np.arange(60) % 2, np.arange(60) % 3
    with sklearn.config_context(enable_metadata_routing=True):
        last = LogisticRegression().set_fit_request(sample_weight=False)
        pipeline = clone(make_pipeline(PCA(2).set_fit_request(sample_weight=True), last))
        assert_allclose(pipeline.fit(data, labels, sample_weight=weights)[0].mean_, np.average(data, 0, weights))
        with pytest.raises(exceptions.UnsetMetadataPassedError):
            make_pipeline(PCA(2), last).fit(data, labels, sample_weight=weights)


def test_a_client_survives_cloning_but_not_pickling():
    from distributed import Client

    data = planted(80, 6)
    loopback = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(processes=False, n_workers=1, threads_per_worker=1, **loopback) as client:
        fitted = clone(PCA(2, client=client)).fit(data)
        assert fitted.client is client
        restored = pickle.loads(pickle.dumps(fitted))
    assert restored.client is None
    assert_array_equal(restored.transform(data), PCA(2).fit_transform(data))


def test_a_clone_keeps_its_start():
    start = PCA(2).fit(planted(50, 6))
    assert clone(PCA(2, init=start)).fit(planted(50, 6)).init is start


def test_scikit_learns_classes_catch_ours():
    with pytest.warns(exceptions.ConvergenceWarning, match="Raise max_passes or tol, or lower n_components") as caught:
        fitted = PPCA(3, max_iter=4, tol=1e-12).fit(with_gaps(planted(60, 10), 0.4))
    assert issubclass(caught[0].category, emstream.ConvergenceWarning)
    assert caught[0].filename == __file__
    assert (fitted.converged_, fitted.n_iter_) == (False, 4)
    with pytest.raises(exceptions.NotFittedError) as error:
        PCA().transform(np.ones((2, 2)))
    assert isinstance(pickle.loads(pickle.dumps(error.value)), emstream.NotFittedError)


@pytest.mark.parametrize("generator", [np.random.RandomState(1), np.random.default_rng(1)])
def test_generators_are_drawn_from(generator):
    fitted, twin = PPCA(2).fit(planted(50, 6)), copy.deepcopy(generator)
    first = fitted.sample(3, generator)
    assert_array_equal(first, fitted.sample(3, twin))
    assert not np.array_equal(first, fitted.sample(3, generator))
    assert_array_equal(fitted.sample(3), fitted.sample(3, 0))


def test_repr_shows_what_was_changed_but_no_credentials():
    assert repr(MixtureFA(2, 5, storage_options={"secret": "s3cr3t"})) == (
        "MixtureFA(n_components=2, n_clusters=5, storage_options=...)"
    )


def test_explicit_default_output_is_an_array():
    frame = pd.DataFrame(planted(20, 4))
    assert type(PCA(2).set_output(transform="default").fit_transform(frame)) is np.ndarray


def test_nothing_heavy_is_imported():
    program = """
import sys
import emstream
assert "numpy" not in sys.modules
import numpy as np
data = np.random.default_rng(0).standard_normal((50, 4))
emstream.PCA(2).fit_transform(data), emstream.DensityClassifier().fit(data, data[:, 0] > 0).predict(data)
print(*{"sklearn", "pandas", "xarray", "dask", "zarr", "matplotlib"} & set(sys.modules))
"""
    assert subprocess.run([sys.executable, "-c", program], capture_output=True, check=True).stdout.split() == []


def test_every_export_resolves():
    assert [getattr(emstream, name).__name__ for name in emstream.__all__] == emstream.__all__
    assert set(emstream.__all__) <= set(dir(emstream))
