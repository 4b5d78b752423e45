"""Each plot draws the right numbers on the axes that it is given."""

import matplotlib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib import pyplot

from emstream import PCA, DensityClassifier, FactorAnalysis, InputError, plots
from tests.plots.names import HOSTILE
from tests.references import fitted, planted, reference, with_gaps

DATA = planted(200, 12, noise=1.0)
WITH_DATA = {"scores", "gaps_by_sample", "unusual_samples", "unusual_sample", "filled_sample"}
PLOTS = sorted(set(plots.__all__) - {"report", "portrait", "score_series", "score_map"})


@pytest.fixture(scope="module")
def pca():
    return PCA(3).fit(DATA)


def heights(ax):
    return [bar.get_height() for bar in ax.patches]


def names(axis):
    return [label.get_text() for label in axis.get_ticklabels()]


@pytest.mark.parametrize("name", PLOTS)
def test_a_plot_takes_and_returns_axes_and_touches_nothing_else(name, pca, ax):
    settings = matplotlib.rcParams.copy()
    assert getattr(plots, name)(pca, *[DATA] * (name in WITH_DATA), ax=ax) is ax
    assert ax.get_title("left")
    assert (ax.figure.axes, pyplot.get_fignums(), matplotlib.rcParams) == ([ax], [], settings)


def test_without_axes_a_plot_makes_them_and_a_file_will_do(pca, tmp_path):
    pca.save(tmp_path / "model.h5")
    ax = plots.scree(tmp_path / "model.h5")
    assert pyplot.get_fignums() == [ax.figure.number]
    pyplot.close(ax.figure)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), reference(DATA, 3)[0])


def test_north_error_bars_use_each_class_own_count(ax):
    parts = [DATA[:150], DATA[150:]]
    plots.scree(DensityClassifier(2).fit(DATA, np.arange(200) >= 150), ax=ax)
    for part, container in zip(parts, ax.containers, strict=True):
        values, ends = reference(part, 2)[0], np.array(container.lines[2][0].get_segments())[..., 1]
        np.testing.assert_allclose(ends, np.outer(values, 1 + np.array([-1, 1]) * np.sqrt(2 / len(part))))


def test_cumulative_variance(pca, ax):
    shares = reference(DATA, 3)[0] / DATA.var(axis=0, ddof=1).sum()
    np.testing.assert_allclose(plots.cumulative_variance(pca, ax=ax).lines[0].get_ydata(), shares.cumsum())
    np.testing.assert_allclose(heights(ax), shares)


def test_convergence_ends_below_the_tolerance(ax):
    model = fitted(DATA, 2, solver="em", tol=1e-6)
    residuals, tolerance = (line.get_ydata() for line in plots.convergence(model, ax=ax).lines)
    assert residuals[-1] == model.report.residual < tolerance[0] == 1e-6 < residuals[0]


def test_what_is_said_of_each_feature(pca, ax):
    axes, centred = reference(DATA, 3)[1], DATA - DATA.mean(axis=0)
    left = (centred - centred @ axes.T @ axes).var(axis=0) / DATA.var(axis=0)
    expected = {"mean": DATA.mean(0), "standard_deviation": DATA.std(0, ddof=1), "unexplained": left}
    for name, values in (expected | {"component": axes[0]}).items():
        ax.clear()
        np.testing.assert_allclose(heights(getattr(plots, name)(pca, ax=ax)), values, atol=1e-9, err_msg=name)


def test_a_factor_model_shows_its_uniquenesses(ax):
    factors = FactorAnalysis(2).fit(DATA)
    expected = factors.noise_variance_ / factors.get_covariance().diagonal()
    np.testing.assert_allclose(heights(plots.unexplained(factors, ax=ax)), expected, atol=1e-9)


@pytest.mark.parametrize("shape", [(3, 4), (2, 2, 3)], ids=["grey", "colour"])
def test_a_component_of_images_is_an_image(shape, ax):
    axis = reference(DATA, 2)[1][1].reshape(shape)
    shown = plots.component(fitted(DATA.reshape(-1, *shape), 2), 1, ax=ax).images[0].get_array()
    np.testing.assert_allclose(shown, axis if len(shape) == 2 else (1 + axis / np.abs(axis).max()) / 2, atol=1e-9)


def test_a_large_image_is_averaged_around_its_mask(ax):
    images = planted(4, 2400).reshape(4, 2, 1200)
    images[:, :, :4] = np.nan
    expected = np.ma.masked_invalid(images.mean(axis=0)).reshape(2, 400, 3).mean(axis=-1)
    shown = plots.mean(fitted(images, 1), ax=ax).images[0].get_array()
    np.testing.assert_allclose(shown.filled(np.nan), expected.filled(np.nan), atol=1e-12)


def test_a_map_has_north_up_and_its_mask(ax):
    values = DATA.reshape(-1, 4, 3).copy()
    values[:, 1, 2] = np.nan
    maps = xr.DataArray(values, {"lon": [350, 0, 10, 20], "lat": [10, 0, -10]}, ("time", "lon", "lat"))
    mesh = plots.mean(PCA(2).fit(maps), ax=ax).collections[0]
    np.testing.assert_allclose(mesh.get_array().filled(np.nan), values.mean(axis=0).T)
    np.testing.assert_array_equal(mesh.get_coordinates()[:, 0, 1], [15, 5, -5, -15])
    assert (ax.get_xlim(), ax.get_ylim(), ax.get_xlabel()) == ((345, 385), (-15, 15), "lon")


def test_a_long_spectrum_is_a_curve_that_keeps_its_peak(ax):
    values = planted(5, 30_000)
    values[:, 12_345] += 99
    spectra = xr.DataArray(values, {"wavelength": np.linspace(400, 700, 30_000)}, ("sample", "wavelength"))
    places, shown = plots.mean(PCA(1).fit(spectra), ax=ax).lines[0].get_data()
    assert len(shown) <= 2000
    assert shown.max() == pytest.approx(values[:, 12_345].mean())
    assert places[shown.argmax()] == pytest.approx(523.45, abs=0.3)


def test_the_largest_loadings_by_name(ax):
    table, axis = pd.DataFrame(DATA).add_prefix("gene "), reference(DATA, 2)[1][1]
    largest = np.argsort(-np.abs(axis))[:4]
    plots.loadings(PCA(2).fit(table), 1, count=4, ax=ax)
    assert names(ax.yaxis) == list(table.columns[largest])
    np.testing.assert_allclose([bar.get_width() for bar in ax.patches], axis[largest])


def test_names_are_drawn_as_they_are(hostile, ax):
    """Mathtext would raise on one of them, and a missing glyph would warn."""
    plots.loadings(hostile / "model.h5", ax=ax).figure.draw_without_rendering()
    shown = set(names(ax.yaxis))
    assert shown >= {name for name in HOSTILE.values() if name.isascii()}
    assert shown & {"遺伝子", r"\u907a\u4f1d\u5b50"}
    assert max(map(len, shown)) <= 26


def test_few_scores_are_points(pca, ax):
    expected = (DATA - DATA.mean(axis=0)) @ reference(DATA, 2)[1].T
    np.testing.assert_allclose(plots.scores(pca, DATA, ax=ax).collections[0].get_offsets(), expected, atol=1e-9)


def test_many_scores_are_a_density_that_owns_up_to_those_outside(pca, ax):
    data = np.tile(DATA, (30, 1)) + np.random.default_rng(0).standard_t(2, (6000, 12))
    places = (data - DATA.mean(axis=0)) @ reference(DATA, 2)[1].T
    mesh = plots.scores(pca, data, ax=ax).collections[0]
    x, y = mesh.get_coordinates()[0, :, 0].data, mesh.get_coordinates()[:, 0, 1].data
    density, inside = np.histogram2d(*places.T, [x, y], density=True)[0], np.histogram2d(*places.T, [x, y])[0].sum()
    np.testing.assert_allclose(mesh.get_array().filled(0), density.T / density.max())
    assert ax.get_title("left") == f"Scores of 6,000 samples · {6000 - inside:.0f} outside"


@pytest.mark.parametrize("copies", [1, 30])
def test_one_component_gives_a_histogram(copies, ax):
    data = np.tile(DATA, (copies, 1))
    values, edges, _ = plots.scores(fitted(DATA, 1), data, ax=ax).patches[0].get_data()
    places = (data - DATA.mean(axis=0)) @ reference(DATA, 1)[1][0]
    counts = np.histogram(places.clip(edges[0], edges[-1]), edges)[0]
    np.testing.assert_allclose(values * np.diff(edges), counts)


@pytest.mark.parametrize(("offset", "words"), [(1e7, "far outside"), (np.nan, "no scores")])
def test_scores_that_cannot_be_drawn_say_why(offset, words, pca, ax):
    assert words in plots.scores(pca, np.tile(DATA, (30, 1)) + offset, ax=ax).texts[0].get_text()


def test_gaps(ax):
    data = with_gaps(DATA, 0.1)
    model, gaps = fitted(data, 3), np.isnan(data)
    np.testing.assert_allclose(plots.gaps_by_sample(model, data, ax=ax).patches[0].get_data().values, gaps.mean(1))
    for given, expected in ((None, gaps), (data[:50], gaps[:50])):
        ax.clear()
        np.testing.assert_allclose(heights(plots.gaps_by_feature(model, given, ax=ax)), expected.mean(axis=0))


def test_an_unusual_sample_goes_by_its_label(pca, ax):
    days = xr.DataArray(DATA.copy(), {"time": pd.date_range("2001-01-01", periods=200)}, ("time", "feature"))
    days[31] += 50
    assert names(plots.unusual_samples(pca, days, ax=ax).yaxis)[0] == "#1 2001-02-01"
    ax.clear()
    np.testing.assert_allclose(heights(plots.unusual_sample(pca, days, ax=ax)), days[31])


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda pca: plots.component(pca, 3), "no component 3. Choose from 0 to 2"),
        (lambda pca: plots.mean(pca, cluster=1), "no cluster 1"),
        (lambda pca: plots.loadings(pca, count=0), "at least 1"),
        (lambda pca: plots.scree(PCA(2)), "has been fitted"),
        (lambda pca: plots.scores(pca, DATA[:, :5]), "5 features"),
        (lambda pca: plots.portrait(pca, DATA, memroy="1GiB"), "no option 'memroy'"),
    ],
)
def test_a_mistake_is_explained_and_leaves_no_figure(mistake, words, pca):
    with pytest.raises(InputError, match=words):
        mistake(pca)
    assert not pyplot.get_fignums()
