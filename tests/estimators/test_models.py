import logging
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.mixture import GaussianMixture

import emstream
from emstream import PCA, PPCA, DensityClassifier, FactorAnalysis, InputError, MixtureFA, MixturePPCA, load
from tests.references import planted, reference, sine, with_gaps

LABELS = np.arange(300) % 3
DATA = planted(300, 8, (4, 2), 0.7) + 9 * np.eye(8)[LABELS]
NAMES = np.array(["ash", "elm", "oak"])[LABELS]


@pytest.mark.parametrize(
    "estimator",
    [
        PCA(2, whiten=True, standardize=True, tol=1e-6, random_state=3),
        PPCA(2, missing_value=-9.0, center=False),
        FactorAnalysis(1, rotation="varimax", n_init=2),
        MixturePPCA(1, 3),
        MixtureFA(1, 3, noise="per-cluster", tol=1e-2),
        DensityClassifier(2, reject=0.6),
    ],
    ids=repr,
)
@pytest.mark.filterwarnings("ignore::emstream.HeywoodWarning")
def test_a_loaded_estimator_is_the_saved_one(estimator, tmp_path):
    estimator.fit(DATA, NAMES).save(tmp_path / "model.h5")
    loaded = load(tmp_path / "model.h5")
    assert (type(loaded), loaded.get_params()) == (type(estimator), estimator.get_params())
    assert emstream.compare(estimator, tmp_path / "model.h5").max_eigenvalue_change == 0
    for each in (estimator, loaded):
        each.partial_fit(DATA[:50] + 0.1, NAMES[:50])
    assert (loaded.n_samples_seen_, loaded.approximate_) == (350, True)
    assert_allclose(loaded.score_samples(DATA), estimator.score_samples(DATA))
    assert "350" in loaded._repr_html_()


@pytest.mark.parametrize("estimator", [PPCA(2, standardize=True), FactorAnalysis(1), PCA(2, feature_weight=[2, 1] * 4)])
def test_the_covariance_is_that_of_the_likelihood(estimator):
    covariance = estimator.fit(DATA).get_covariance()
    assert_allclose(estimator.score_samples(DATA), stats.multivariate_normal(estimator.mean_, covariance).logpdf(DATA))
    assert_allclose(estimator.get_precision() @ covariance, np.eye(8), atol=1e-10)


def test_ppca_has_the_maximum_likelihood_noise():
    ppca, values = PPCA(2).fit(DATA), np.linalg.eigvalsh(np.cov(DATA.T, bias=True))
    assert ppca.noise_variance_ == pytest.approx(values[:-2].mean())
    assert ppca.score(DATA) == pytest.approx(ppca.log_likelihood_) == ppca.check(DATA).log_likelihood


def test_the_score_counts_weights_and_not_empty_rows():
    ppca, weights = PPCA(2).fit(DATA), LABELS + 0.0
    assert ppca.score(DATA, sample_weight=weights) == pytest.approx(ppca.score(DATA.repeat(LABELS, axis=0)))
    assert ppca.bic(np.vstack([DATA, np.full((9, 8), np.nan)])) == pytest.approx(ppca.bic(DATA))


def test_a_feature_that_is_never_observed_has_no_covariance():
    covariance = PCA(2).fit(np.insert(DATA, 2, np.nan, axis=1)).get_covariance()
    assert np.isnan(covariance[2]).all()
    assert_allclose(np.delete(np.delete(covariance, 2, 0), 2, 1), PCA(2).fit(DATA).get_covariance())


def test_a_full_mixture_is_scikit_learns():
    ours = MixturePPCA(7, 3, tol=1e-7).fit(DATA)
    theirs = GaussianMixture(3, tol=1e-12, reg_covar=0, means_init=ours.means_, precisions_init=ours.get_precision())
    theirs.set_params(weights_init=ours.weights_, random_state=0).fit(DATA)
    assert_allclose(ours.get_covariance(), theirs.covariances_, atol=1e-5)
    for method in ("predict", "predict_proba", "score", "bic", "aic"):
        assert_allclose(getattr(ours, method)(DATA), getattr(theirs, method)(DATA), atol=1e-5, err_msg=method)
    assert [part.shape for part in ours.sample(5)] == [(5, 8), (5,)]


def test_a_mixtures_code_is_its_cluster_and_coordinates():
    mixture = MixturePPCA(2, 3)
    labels, code = mixture.fit_predict(DATA), mixture.transform(DATA)
    assert_array_equal(code[:, 0], labels)
    assert_allclose(mixture.inverse_transform(code), mixture.reconstruct(DATA))
    assert_allclose(mixture.reconstruction_error(DATA), ((mixture.reconstruct(DATA) - DATA) ** 2).sum(axis=1))


def test_the_classifier_rejects_doubtful_rows():
    classifier = DensityClassifier(2, reject=0.999).fit(DATA, NAMES)
    rows = np.vstack([DATA[:3], np.full(8, np.nan)])
    assert list(classifier.predict(rows)) == ["ash", "elm", "oak", ""]
    assert_allclose(classifier.predict_proba(rows)[3], classifier.class_prior_)
    with pytest.raises(InputError, match="same kind"):
        classifier.score(DATA, LABELS)


@pytest.mark.parametrize("model", ["ppca", "fa"])
@pytest.mark.filterwarnings("ignore::emstream.HeywoodWarning")
def test_the_classifier_learns_classes_that_come_late(model):
    classifier, order = DensityClassifier(2, model=model), np.argsort(LABELS, kind="stable")
    for rows in np.split(order, 6):
        classifier.partial_fit(DATA[rows], NAMES[rows], classes=["oak", "ash", "elm"])
    whole = DensityClassifier(2, model=model).fit(DATA, NAMES)
    assert classifier.n_samples_seen_ == 300
    assert_allclose(classifier.class_prior_, 1 / 3)
    assert_allclose(classifier.means_, whole.means_, atol=0.05)
    assert classifier.score_samples(DATA).mean() == pytest.approx(whole.score_samples(DATA).mean(), abs=0.1)


def test_single_rows_add_up_to_the_batch_fit_whoever_looks():
    data, watched, unwatched = planted(330, 40) + 4, PCA(3), PCA(3)
    for count, row in enumerate(data, 1):
        watched.partial_fit(row[None]), unwatched.partial_fit(row[None])
        if count % 97 == 2:
            assert_allclose(watched.mean_, data[:count].mean(axis=0))
            watched = pickle.loads(pickle.dumps(watched))
    values, axes = reference(data, 3)
    assert_array_equal(watched.components_, unwatched.components_)
    assert_allclose(watched.explained_variance_, values, rtol=1e-4)
    assert sine(watched.components_, axes) < 1e-3


def test_a_bad_batch_is_refused_at_once_and_leaves_no_trace():
    pca = PCA(2).partial_fit(DATA)
    with pytest.raises(InputError, match="infinite"):
        pca.partial_fit(np.full((1, 8), np.inf))
    with pytest.raises(InputError, match="weight"):
        pca.partial_fit(DATA[:1], sample_weight=[-1])
    assert pca.partial_fit(DATA[:1]).n_samples_seen_ == 301
    with pytest.raises(InputError, match="n_components has changed"):
        pca.set_params(n_components=3).partial_fit(DATA)


def test_an_iterator_is_fitted_online():
    pca = PCA(2).fit(iter(np.split(DATA, 10)))
    assert_allclose(pca.explained_variance_, reference(DATA, 2)[0])
    assert_allclose(pca.transform(iter(np.split(DATA, 3))), pca.transform(DATA))
    with pytest.raises(InputError, match="only once"):
        pca.fit_transform(iter([DATA]))


def test_update_folds_in_a_store(tmp_path):
    np.save(tmp_path / "new.npy", DATA[100:])
    pca = PCA(2).fit(DATA[:100]).update(tmp_path / "new.npy")
    assert_allclose(pca.explained_variance_, reference(DATA, 2)[0])
    assert pca.check(DATA).residual < 1e-8


def test_a_heywood_case_is_a_warning():
    correlations = np.array([[1, 0.85, 0.8], [0.85, 1, 0.5], [0.8, 0.5, 1]])
    data = np.random.default_rng(0).multivariate_normal(np.zeros(3), correlations, 500)
    with pytest.warns(emstream.HeywoodWarning, match="column 0"):
        FactorAnalysis(1).fit(data)


def test_notices_are_logged(caplog):
    with caplog.at_level(logging.INFO, "emstream"):
        ppca = PPCA(2).fit(with_gaps(DATA, 0.1))
    assert caplog.messages == list(ppca.notices_)
    assert "gaps" in caplog.text


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        (PCA(9), "^n_components is 9"),
        (PCA(max_iter=3, max_passes=4), "only one"),
        (PCA(random_state="seven"), "^random_state is"),
        (PCA(init=np.ones(3)), "^init is"),
        (MixturePPCA(n_clusters=0), "^n_clusters is 0"),
        (PPCA(missing="least-squares"), "^missing='least-squares' has no"),
        (PCA(memory="lots"), "not a size"),
    ],
)
def test_errors_name_the_parameter(estimator, message):
    with pytest.raises(InputError, match=message):
        estimator.fit(DATA)


def test_select_finds_the_planted_sizes():
    assert emstream.select(planted(300, 10), range(1, 6)).best_bic.k == 3
    assert emstream.select(DATA, 2, [1, 3], tol=1e-2).recommended.clusters == 3


def test_inspect_describes_models_and_data(tmp_path):
    np.save(tmp_path / "data.npy", DATA.T)
    found = emstream.inspect(tmp_path / "data.npy", transpose=True, n_components=2)
    assert (found["n_samples"], found["plan"]["k"]) == (300, 2)
    assert emstream.inspect(DATA)["plan"]["solver"] == "covariance"
    assert emstream.inspect(PCA(2).fit(DATA))["n_components"] == 2


@pytest.mark.slow
def test_demo_finds_what_it_planted(tmp_path):
    found = emstream.demo(tmp_path)
    assert_allclose(load(found.model_path).explained_variance_, found.planted_variance, rtol=1e-5)


def test_select_by_default_stops_at_the_features():
    assert [each.k for each in emstream.select(DATA[:, :3]).candidates] == [1, 2, 3]
    with pytest.raises(InputError, match="whole numbers"):
        emstream.select(DATA, [0.5])


@pytest.mark.parametrize("name", ["standardize", "center", "log1p", "missing_value"])
def test_text_is_no_truth_and_no_number(name):
    with pytest.raises(InputError, match=f"{name} is 'no', but must be"):
        PCA(2, **{name: "no"}).partial_fit(DATA, check_input=False)


def test_an_update_larger_than_its_sample_finds_a_new_axis():
    rng = np.random.default_rng(0)
    rows = rng.standard_normal((60000, 6))
    rows[:20000, :3] += 3 * rng.standard_normal((20000, 1))
    rows[20000:, 3:] += 3 * rng.standard_normal((40000, 1))
    rows[0, 0] = np.nan
    updated = PPCA(1).fit(rows[:2000], sample_weight=np.full(2000, 10)).update(rows[20000:])
    assert_allclose(updated.explained_variance_, reference(rows[1:], 1)[0], rtol=0.05)


def test_an_update_counts_each_row_of_a_class_once():
    rows, labels = np.vstack([DATA, DATA + 4]), np.tile(LABELS, 2)
    updated = DensityClassifier(1).fit(with_gaps(DATA, 0.001), LABELS).update(DATA + 4, LABELS)
    assert_allclose(updated.means_, [rows[labels == label].mean(axis=0) for label in range(3)], atol=0.02)
