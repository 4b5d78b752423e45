"""What one pass gathers for a report equals dense formulas on the whole array."""

import tracemalloc

import numpy as np
import pytest
from scipy import stats

from emstream import PCA, FactorAnalysis, InputError, MixturePPCA, plots
from tests.references import conditioned, fitted, gaussian_of, log_densities, planted, reference, with_gaps


def surprises(data, mean, covariance):
    seen = ~np.isnan(data)
    distances = [
        (row - mean)[o] @ np.linalg.solve(covariance[np.ix_(o, o)], (row - mean)[o])
        for row, o in zip(data, seen, strict=True)
    ]
    cells = seen.sum(axis=1)
    return (np.cbrt(distances / cells) - (1 - 2 / (9 * cells))) / np.sqrt(2 / (9 * cells))


@pytest.mark.parametrize("threads", [1, 3])
def test_the_density_counts_every_row_of_many_blocks(threads):
    data = planted(200_000, 6) + 7
    model, axes = fitted(data, 2), reference(data, 2)[1]
    places = (data - data.mean(axis=0)) @ axes.T
    data[123_456] = 1e6
    seen = plots.portrait(model, data, threads=threads)
    expected = np.histogram2d(*np.delete(places, 123_456, axis=0).T, list(seen.plane.edges))[0]
    np.testing.assert_array_equal(seen.histogram, expected)
    assert (seen.beyond, seen.points, seen.unusual[0].row) == (1, None, 123_456)


def test_a_pass_keeps_less_than_one_number_for_each_row(tmp_path):
    data, rows = planted(1000, 8).astype(np.float32), 1_200_000  # too many for the engine to hold the file
    model = fitted(data, 2)
    np.save(tmp_path / "data.npy", np.tile(data, (rows // 1000, 1)))
    tracemalloc.start()
    try:
        assert plots.portrait(model, tmp_path / "data.npy", threads=1).histogram.sum() == rows
        assert tracemalloc.get_traced_memory()[1] < 8 * rows
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("options", [{}, {"model": "fa"}, {"standardize": True}], ids=["pca", "fa", "standardized"])
@pytest.mark.parametrize("gaps", [0, 0.2])
def test_the_most_unusual_rows(options, gaps):
    clean = planted(300, 12, noise=1.0) * np.linspace(1, 3, 12)
    model, data = fitted(clean, 3, **options), with_gaps(clean, gaps)
    data[77, 5] = 500
    expected = surprises(data, *gaussian_of(model))
    rows, found = np.argsort(-expected)[:10], plots.portrait(model, data).unusual
    assert [each.row for each in found] == list(rows)
    assert (found[0].row, found[0].worst_feature) == (77, 5)
    np.testing.assert_allclose([each.surprise for each in found], expected[rows], rtol=1e-7)
    np.testing.assert_allclose([each.log_likelihood for each in found], log_densities(data[rows], *gaussian_of(model)))
    np.testing.assert_array_equal([each.values for each in found], data[rows])


def test_surprise_is_standard_normal_whatever_the_gaps():
    clean = planted(400, 30, noise=1.0)
    model, data = fitted(clean, 3), with_gaps(clean, np.linspace(0, 0.6, 400)[:, None])
    found = [each.surprise for rows in np.split(data, 40) for each in plots.portrait(model, rows).unusual]
    assert stats.kstest(found, "norm").pvalue > 0.05


def test_a_row_with_gaps_lies_at_its_expected_scores():
    clean = planted(100, 8, noise=1.0)
    model, data = fitted(clean, 3, model="ppca"), with_gaps(clean, 0.2)
    filled = np.array([conditioned(row, *gaussian_of(model))[0] for row in data])
    points = plots.portrait(model, data).points[:, :2]
    shrinkage = np.sqrt(1 - model.noise_variance[0, 0] / (0.99 * reference(clean, 2)[0]))
    scale = shrinkage / np.sqrt(0.99 * reference(clean, 2)[0])
    np.testing.assert_allclose(points, (filled - clean.mean(axis=0)) @ reference(clean, 2)[1].T * scale, atol=1e-8)


@pytest.mark.parametrize("estimator", [PCA(3), FactorAnalysis(2, rotation="varimax")], ids=["pca", "fa"])
def test_places_are_what_transform_gives(estimator):
    data = planted(100, 8, noise=1.0)
    points = plots.portrait(estimator.fit(data), data).points
    np.testing.assert_allclose(points[:, :2], estimator.transform(data)[:, :2], atol=1e-9)


def test_a_component_without_variance_is_not_an_axis():
    data = np.outer(np.arange(30.0), [1, 2, 3])
    assert plots.portrait(fitted(data, 2), data).plane.rank == 1


def test_a_mixture_measures_each_row_from_its_own_cluster():
    data = np.concatenate([planted(150, 6, noise=1.0), planted(50, 6, noise=1.0, seed=1) + 100])
    mixture = MixturePPCA(2, 2, n_init=1).fit(data)
    seen, clusters = plots.portrait(mixture, data), mixture.predict(data)
    each = np.array([surprises(data, *pair) for pair in zip(mixture.means_, mixture.get_covariance(), strict=True)])
    expected = np.sort(each[clusters, np.arange(200)])[::-1][:10]
    np.testing.assert_allclose([sample.surprise for sample in seen.unusual], expected, rtol=1e-7)
    np.testing.assert_array_equal(seen.points[:, 2], clusters)
    assert sorted(seen.cluster_counts) == [50, 150]
    centres = [seen.points[clusters == cluster, :2].mean(axis=0) for cluster in range(2)]
    np.testing.assert_allclose(seen.plane.centres, centres, atol=1e-6)


def test_gaps_leave_out_dead_features_and_empty_rows_have_no_place():
    data = with_gaps(planted(1000, 8), 0.1)
    data[:, 2] = data[500] = np.nan
    seen, gaps = plots.portrait(fitted(data, 3), data), np.isnan(data)
    np.testing.assert_array_equal(seen.feature_gaps, gaps.sum(axis=0))
    np.testing.assert_array_equal(seen.stretch_gaps, np.delete(gaps, 2, axis=1).reshape(200, -1).sum(axis=1))
    assert len(seen.points) == seen.histogram.sum() == 999


def test_a_portrait_belongs_to_its_model(ax):
    data = planted(50, 6)
    with pytest.raises(InputError, match="another model"):
        plots.scores(fitted(data, 3), plots.portrait(fitted(data, 2), data), ax=ax)
