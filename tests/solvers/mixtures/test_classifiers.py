"""One density for each class."""

import numpy as np
import pytest
from scipy.special import softmax
from scipy.stats import multivariate_normal
from sklearn.datasets import load_digits
from sklearn.naive_bayes import GaussianNB

from emstream.workflows import apply
from tests.references import HERE, fitted, with_gaps
from tests.solvers.mixtures.planes import covariances, log_joint, planes

NAMES = np.array(["oak", "ash", "Ölbaum"])
TRUTH = planes([150, 100, 80], p=8, apart=3)
DATA, LABELS = TRUTH.data + np.random.default_rng(0).standard_normal((330, 8)), NAMES[TRUTH.labels]


@pytest.fixture(scope="module")
def digits():
    data, labels = load_digits(return_X_y=True)
    return data[::2], labels[::2], data[1::2], labels[1::2]


@pytest.mark.parametrize("gaps", [0, 0.2])
@pytest.mark.parametrize("kind", ["ppca", "fa"])
def test_each_class_gets_the_model_of_its_own_rows_in_shared_passes(kind, gaps):
    data, weights = with_gaps(DATA, gaps), np.random.default_rng(1).uniform(0.5, 2, 330)
    model = fitted(data, 2, model=kind, labels=LABELS, sample_weight=weights, tol=1e-6)
    members = [name == LABELS for name in model.classes]
    alone = [fitted(data[rows], 2, model=kind, sample_weight=weights[rows], tol=1e-6) for rows in members]
    assert list(model.classes) == sorted(NAMES)
    np.testing.assert_allclose(model.weights, members @ weights / weights.sum())
    np.testing.assert_allclose(covariances(model), [covariances(each)[0] for each in alone], atol=1e-3)
    assert model.report.passes <= max(each.report.passes for each in alone) + 3
    found, expected = apply.predict(model, data, HERE), softmax(log_joint(model, data), axis=1)
    np.testing.assert_allclose(found["probability"], expected, atol=1e-10)
    np.testing.assert_array_equal(found["label"], model.classes[expected.argmax(axis=1)])


def test_no_factors_is_naive_bayes():
    found = apply.predict(fitted(DATA, 0, model="fa", labels=LABELS), DATA, HERE)
    expected = GaussianNB(var_smoothing=0).fit(DATA, LABELS).predict_proba(DATA)
    np.testing.assert_allclose(found["probability"], expected, atol=1e-8)


@pytest.mark.parametrize("k", [7, 8])
def test_full_rank_is_quadratic_discriminant_analysis(k):
    classes = [DATA[name == LABELS] for name in sorted(NAMES)]
    joint = [
        multivariate_normal.logpdf(DATA, rows.mean(axis=0), np.cov(rows.T, bias=True)) + np.log(len(rows))
        for rows in classes
    ]
    found = apply.predict(fitted(DATA, k, labels=LABELS), DATA, HERE)
    np.testing.assert_allclose(found["probability"], softmax(joint, axis=0).T, atol=1e-8)


def test_unsure_rows_are_rejected():
    model = fitted(DATA, 2, labels=LABELS)
    found, posterior = apply.predict(model, DATA, HERE, reject=0.9), softmax(log_joint(model, DATA), axis=1)
    unsure = posterior.max(axis=1) < 0.9
    assert 0 < unsure.mean() < 0.5
    np.testing.assert_array_equal(found["rejected"], unsure)
    np.testing.assert_array_equal(found["label"], np.where(unsure, "", model.classes[posterior.argmax(axis=1)]))


def test_rows_without_a_label_take_no_part():
    kept = np.arange(330) % 3 > 0
    partly, only = fitted(DATA, 2, labels=np.where(kept, LABELS, "")), fitted(DATA[kept], 2, labels=LABELS[kept])
    np.testing.assert_allclose(covariances(partly), covariances(only), atol=1e-9)
    np.testing.assert_allclose(partly.weights, only.weights)


@pytest.mark.parametrize("rows", [1, 2])
@pytest.mark.parametrize(
    "options", [{"model": "ppca"}, {"model": "fa"}, {"model": "mppca", "clusters": 3}], ids=lambda each: each["model"]
)
def test_a_class_with_fewer_rows_than_k_is_fitted_and_reported(options, rows):
    data, labels = planes([100, 100, 2]).data[: 200 + rows], np.repeat(NAMES, [100, 100, rows])
    model = fitted(data, 3, labels=labels, restarts=1, max_passes=10, **options)
    np.testing.assert_array_equal(apply.predict(model, data, HERE)["label"], labels)
    assert "Ölbaum" in " ".join(model.report.notices)


@pytest.mark.parametrize("each", [150, 2500])
def test_a_mixture_in_each_class_separates_what_one_gaussian_cannot(each):
    corners = np.repeat([[0, 0], [6, 6], [0, 6], [6, 0]], each, axis=0)
    data, labels = corners + np.random.default_rng(0).standard_normal(corners.shape), np.repeat([5, 9], 2 * each)
    model = fitted(data, 0, model="mppca", clusters=2, labels=labels)
    found = apply.predict(model, data, HERE)
    by_class = softmax(log_joint(model, data), axis=1).reshape(-1, 2, 2).sum(axis=2)
    np.testing.assert_allclose(found["probability"], by_class, atol=1e-10)
    assert (found["label"] == labels).mean() > 0.98


@pytest.mark.parametrize(
    ("options", "accuracy"),
    [
        ({"k": 10}, 0.97),
        ({"k": 5, "model": "mppca", "clusters": 2, "restarts": 1}, 0.97),
        ({"k": 4, "model": "fa", "max_passes": 40}, 0.85),
    ],
)
def test_digits_with_their_constant_pixels(digits, options, accuracy):
    train, train_labels, test, test_labels = digits
    model = fitted(train, labels=train_labels, **options)
    assert (apply.predict(model, test, HERE)["label"] == test_labels).mean() > accuracy
