"""Races reach the maximum, spare directions shorten the way, and a share of the variance finds its k."""

import numpy as np
import pytest
from sklearn.datasets import load_digits

from benchmarks.inputs.patches import patches
from tests.references import fitted, planted, with_gaps

ROWS, FEATURES, DEVIATIONS = 300, 30, np.sqrt([60, 30, 15, 8])


def drop_out(rng):
    return np.ones(FEATURES), np.arange(FEATURES) >= 3 + rng.geometric(0.1, (ROWS, 1))


def bands(rng):
    return np.ones(FEATURES), (np.arange(FEATURES) - rng.integers(FEATURES, size=(ROWS, 1))) % FEATURES >= 10


def mixed_units(rng):
    return 10 ** rng.uniform(-1, 2, FEATURES), rng.random((ROWS, FEATURES)) < 0.2


@pytest.mark.parametrize("seed", range(40))
def test_the_race_reaches_the_likelihood_of_a_start_at_the_truth(seed):
    units, gaps = (drop_out, bands, mixed_units)[seed % 3](np.random.default_rng([1, seed]))
    truth = (planted(ROWS, FEATURES, DEVIATIONS, seed=seed) + 3) * units
    data, options = np.where(gaps, np.nan, truth), {"model": "ppca", "missing": "likelihood"}
    raced, guided = fitted(data, 4, **options), fitted(data, 4, init=fitted(truth, 4, model="ppca"), **options)
    assert raced.report.log_likelihood > guided.report.log_likelihood - 0.01


def test_restarts_that_can_do_nothing_are_noticed():
    data = planted(50, 6)
    for rows, idle in ((data, True), (with_gaps(data, 0.1), False)):
        assert any("had no effect" in text for text in fitted(rows, 2, restarts=7).report.notices) == idle


def test_close_eigenvalues_take_few_passes():
    """Filling gaps with the mean hides the weak axes, so most of the start must be exchanged."""
    data = with_gaps(np.vstack(list(patches(2000, (20, 20)))), 0.2)
    report = fitted(data, 20, model="ppca", missing="likelihood", restarts=1).report
    assert report.converged and report.passes <= 12


@pytest.mark.parametrize("most_gaps", [0.2, 0.85])
def test_a_share_of_the_variance_is_just_exceeded(most_gaps):
    digits = load_digits().data[:400]
    ratios = fitted(with_gaps(digits, np.linspace(0, most_gaps, 64)), 0.8).explained_variance_ratio[0]
    assert ratios[:-1].sum() <= 0.8 < ratios.sum()
