"""Choosing k and the number of clusters."""

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from emstream.engine.events import Notice
from emstream.errors import InputError
from emstream.options import FitOptions
from emstream.workflows.holding_out.rows import Split
from emstream.workflows.select import select
from emstream.workflows.shared.context import Context
from tests.references import HERE, fitted, planted, with_gaps
from tests.solvers.mixtures.planes import log_likelihoods, planes


def held_out(rows):
    return Split(None, rows, 0.2, 0, True)[0:rows] > 0


def dense_ppca(rows, k):
    values, vectors = np.linalg.eigh(np.cov(rows.T, bias=True))
    values[: len(values) - k] = values[: len(values) - k].mean() if k < len(values) else 0
    return multivariate_normal(rows.mean(axis=0), vectors * values @ vectors.T)


def test_every_k_comes_from_one_fit_and_equals_the_dense_formula():
    data, held = planted(500, 8, noise=0.5), held_out(500)
    found = select(data, FitOptions(), HERE, range(9))
    assert held.sum() == 100
    for k, candidate in enumerate(found.candidates):
        density, rank = dense_ppca(data[~held], k), min(k, 7)
        assert candidate.parameters == 8 + 8 * rank + 1 - rank * (rank - 1) // 2
        assert candidate.held_out_log_likelihood == pytest.approx(density.logpdf(data[held]).mean(), rel=1e-9)
        deviance = -2 * density.logpdf(data[~held]).sum()
        assert candidate.bic == pytest.approx(deviance + candidate.parameters * np.log(400), rel=1e-9)
    assert found.recommended.k == found.best_bic.k == 3
    assert found.passes <= 3


@pytest.mark.parametrize(
    ("options", "gaps", "clusters"),
    [
        ({"model": "ppca", "standardize": True}, 0, [1]),
        ({"model": "ppca"}, 0.2, [1]),
        ({"model": "fa"}, 0, [1]),
        ({"model": "mppca"}, 0.2, [1, 2]),
        ({"model": "mfa"}, 0, [2]),
    ],
)
def test_candidates_are_fits_to_the_training_rows(options, gaps, clusters):
    data, held = with_gaps(planes([150] * 2, p=8).data, gaps), held_out(300)
    weights = np.random.default_rng(0).uniform(0.5, 2, 300)
    found = select(data, FitOptions(sample_weight=weights, **options), HERE, [1, 2], clusters)
    assert [(each.clusters, each.k) for each in found.candidates] == [(m, k) for m in clusters for k in (1, 2)]
    for candidate in found.candidates:
        model = fitted(data[~held], candidate.k, clusters=candidate.clusters, sample_weight=weights[~held], **options)
        each = log_likelihoods(model, data)
        assert candidate.log_likelihood == pytest.approx(np.average(each, weights=weights * ~held), abs=1e-4)
        assert candidate.held_out_log_likelihood == pytest.approx(np.average(each, weights=weights * held), abs=1e-3)


def test_a_rotation_changes_no_likelihood():
    data = planted(500, 8, noise=0.5)
    plain, rotated = (select(data, FitOptions(rotation=each), HERE, [2, 3]) for each in (None, "varimax"))
    for ours, theirs in zip(rotated.candidates, plain.candidates, strict=True):
        assert ours.held_out_log_likelihood == pytest.approx(theirs.held_out_log_likelihood, rel=1e-9)


@pytest.mark.parametrize(("ks", "hints"), [([1, 2], 1), ([2, 3, 4], 0)])
def test_notices_come_once_and_say_when_the_range_is_too_short(ks, hints):
    events = []
    select(with_gaps(planted(300, 10, (6, 4, 3), noise=0.5), 0.1), FitOptions(), Context(listener=events.append), ks)
    said = [event.text for event in events if isinstance(event, Notice)]
    assert any("are gaps" in text for text in said)  # once for each method that a candidate took
    assert len(set(said)) == len(said)
    assert sum("larger one may do better" in text for text in said) == hints


def test_the_planted_mixture_is_recommended():
    found = select(planes([200] * 3, p=8).data, FitOptions(model="mppca"), HERE, [1, 2, 3], [2, 3, 4])
    assert (found.recommended.k, found.recommended.clusters) == (found.best_bic.k, found.best_bic.clusters) == (2, 3)
    assert found.recommended.parameters == 3 * (8 + 15 + 1) + 2


def test_a_classifier_is_judged_on_each_rows_own_class():
    truth, held = planes([150] * 2, p=8, apart=2), held_out(300)
    found = select(truth.data, FitOptions(labels=truth.labels), HERE, [1, 2, 3])
    for candidate in found.candidates:
        densities = [dense_ppca(truth.data[~held & (truth.labels == label)], candidate.k) for label in (0, 1)]
        each = np.choose(truth.labels, [density.logpdf(truth.data) for density in densities])
        assert candidate.held_out_log_likelihood == pytest.approx(each[held].mean(), rel=1e-8)
    assert found.recommended.k == 2


@pytest.mark.parametrize(
    ("options", "arguments", "message"),
    [
        ({}, {"ks": [1], "holdout": 1.0}, "--holdout"),
        ({}, {"ks": []}, "nothing to choose"),
        ({}, {"ks": [1, 9]}, "Lower -k"),
        ({}, {"ks": [1], "clusters": [1, 2]}, "needs a mixture"),
        ({"solver": "online"}, {"ks": [1]}, "exact fits"),
        ({}, {"ks": [1], "by": "columns"}, "rows or cells"),
        ({"missing": "error"}, {"ks": [1], "by": "cells"}, "makes gaps"),
    ],
)
def test_bad_requests_are_refused(options, arguments, message):
    with pytest.raises(InputError, match=message):
        select(planted(50, 8), FitOptions(**options), HERE, **arguments)
