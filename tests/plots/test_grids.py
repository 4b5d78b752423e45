"""Plots of data that has times, grids, units or several variables."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib import dates

from emstream import PCA, InputError, MixturePPCA, open_array, plots
from emstream.plots.outline import sections
from tests.references import planted, reference, with_gaps

MONTHS = pd.date_range("2000-01-01", periods=60, freq="MS")


def field(name="sst", units="K", seed=0):
    coords = {"time": MONTHS, "lat": [0.0, 30, 60, 90], "lon": np.arange(5) * 20.0}
    cells = planted(60, 20, noise=1.0, seed=seed).reshape(60, 4, 5) + 50
    return xr.DataArray(cells, coords, ("time", "lat", "lon"), name, {"units": units})


def series(data, times):
    return xr.DataArray(data, {"time": times}, ("time", "feature"))


def standard_scores(data, k):
    values, axes = reference(data, k)[:2]
    return (data - data.mean(axis=0)) @ axes.T / np.sqrt(values)


def mesh(ax):
    return ax.collections[0].get_array().filled(np.nan)


def titles(model, seen, ax):
    found = {}
    for section in sections(model.model_, seen):
        for panel in section.panels:
            ax.clear()
            found.setdefault(section.title, []).append(panel.draw(ax=ax).get_title("left"))
    return found


@pytest.mark.parametrize("rotation", [None, "varimax"])
def test_a_regression_map_is_in_the_datas_units_up_to_the_pole(rotation, ax):
    data = field()
    pca = PCA(3, feature_weight="coslat", rotation=rotation).fit(data)
    score = pca.transform(data).values[:, 1]
    slopes = np.polyfit(score / score.std(ddof=1), data.values.reshape(60, -1), 1)[0]
    np.testing.assert_allclose(mesh(plots.regression_map(pca, 1, ax=ax)), slopes.reshape(4, 5), atol=1e-8)
    assert ax.child_axes[0].get_ylabel() == "K"


def test_logarithms_have_no_units_but_a_filled_sample_has(ax):
    data = field()
    pca = PCA(3, log=True).fit(data)
    assert not plots.regression_map(pca, ax=ax).child_axes[0].get_ylabel()
    ax.clear()
    assert plots.filled_sample(pca, data.where(data > 49), ax=ax).child_axes[0].get_ylabel() == "K"


def test_a_rotated_component_and_its_share(ax):
    data = planted(200, 12, noise=1.0)
    pca = PCA(3, rotation="varimax").fit(data)
    score = pca.transform(data)[:, 1]
    pattern = (data - data.mean(axis=0)).T @ score / score.std(ddof=1) / 199
    drawn = [bar.get_height() for bar in plots.component(pca, 1, ax=ax).patches]
    np.testing.assert_allclose(drawn, pattern / np.linalg.norm(pattern), atol=1e-9)
    assert ax.get_title("left") == f"Rotated component 2 · {pattern @ pattern / data.var(axis=0, ddof=1).sum():.1%}"


def test_each_variable_is_drawn_on_its_own_grid(ax):
    both = [field(), field("wind", "m/s", 1)[:, :2, :3].rename(lat="y", lon="x")]
    pca = PCA(1).fit(both)
    np.testing.assert_allclose(mesh(plots.mean(pca, variable="wind", ax=ax)), both[1].mean("time"))
    assert (ax.get_title("left"), ax.get_xlabel(), ax.child_axes[0].get_ylabel()) == ("Mean · wind", "x", "m/s")
    found = titles(pca, plots.portrait(pca, both), ax)
    assert [title.rpartition(" ")[2] for title in found["Components"]] == ["sst", "wind"]
    assert len(found["Scores against time"]) == 1
    with pytest.raises(InputError, match=r"no variable 'rain'\. The model has 'sst'"):
        plots.component(pca, variable="rain")


def test_scores_are_drawn_in_the_order_of_time_and_broken_where_it_jumps(ax):
    data, order = planted(60, 6), np.random.default_rng(0).permutation(60)
    times = MONTHS.where(np.arange(60) < 30, MONTHS + pd.DateOffset(years=5))
    x, y = plots.score_series(PCA(2).fit(data), series(data[order], times[order]), 1, ax=ax).lines[0].get_data()
    np.testing.assert_allclose(y, np.insert(standard_scores(data, 2)[:, 1], 30, np.nan), atol=1e-9)
    np.testing.assert_array_equal(dates.date2num(np.delete(x, 30)), dates.date2num(times))


def test_another_calendar_is_drawn_in_its_own_years(ax):
    data = series(planted(24, 4), xr.date_range("0100", periods=24, freq="MS", calendar="360_day"))
    years = plots.score_series(PCA(1).fit(data), data, ax=ax).lines[0].get_xdata()
    np.testing.assert_allclose(years, 100 + np.arange(24) / 12)


@pytest.mark.parametrize("threads", [1, 3])
def test_many_times_are_pooled_and_keep_their_extremes(threads):
    data = planted(100_001, 4)
    pca = PCA(2).fit(data)
    data[5] = np.nan
    found = plots.portrait(pca, series(data, np.arange(100_001.0)), threads=threads).series
    scores = pd.DataFrame(pca.transform(data)).drop(5).groupby(lambda row: min(row // 50, 1999))
    np.testing.assert_allclose(found.times, 50 * np.arange(2000))
    for pooled, expected in ((found.means, scores.mean()), (found.lowest, scores.min()), (found.highest, scores.max())):
        np.testing.assert_allclose(pooled, expected.T, atol=1e-9)


def test_an_ensemble_is_pooled_at_each_time():
    data = xr.DataArray(planted(180, 4).reshape(3, 60, 4), {"time": MONTHS}, ("member", "time", "feature"))
    opened = open_array(data, sample_axes=["member", "time"])
    seen = plots.portrait(pca := PCA(2).fit(opened), opened)
    scores = pca.transform(data.values.reshape(180, 4)).reshape(3, 60, 2)
    np.testing.assert_allclose(seen.series.means, scores.mean(axis=0).T, atol=1e-9)
    assert seen.maps is None


@pytest.mark.parametrize(("shape", "side"), [((6, 8), 1), ((300, 400), 2)])
def test_the_scores_of_a_spectrum_image_are_maps(shape, side, ax):
    rows = planted(np.prod(shape), 4)
    pca, image = PCA(2).fit(rows), open_array(rows.reshape(*shape, 4), sample_axes=[0, 1])
    expected = pca.transform(rows)[:, 1].reshape(shape[0] // side, side, -1, side).mean(axis=(1, 3))
    np.testing.assert_allclose(plots.score_map(pca, image, 1, ax=ax).images[0].get_array(), expected, atol=1e-9)


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda pca, data: plots.score_series(pca, data), "no times"),
        (lambda pca, data: plots.score_map(pca, data), "no grid"),
        (lambda pca, data: plots.score_series(pca, series(data, MONTHS), 2), "no score 2"),
        (lambda pca, data: plots.regression_map(MixturePPCA(1, 2, n_init=1).fit(data)), "no regression maps"),
    ],
)
def test_what_cannot_be_drawn_is_explained(mistake, words):
    data = planted(60, 4)
    with pytest.raises(InputError, match=words):
        mistake(PCA(2).fit(data), data)


def test_a_sample_before_and_after_filling_is_what_impute_gives(ax):
    data = field()
    pca, cloudy = PCA(3, anomalies="month", detrend=True, log=True).fit(data), data.copy()
    cloudy[7, 0, 0] = cloudy[20, 1:3, :3] = cloudy[30, :3] = cloudy[40] = np.nan
    seen = plots.portrait(pca, cloudy)
    after = mesh(plots.filled_sample(pca, seen, ax=ax))
    np.testing.assert_allclose(after, pca.impute(cloudy)[20])
    assert ax.get_title("left") == "After filling · 2001-09-01"
    ax.clear()
    before = mesh(plots.filled_sample(pca, seen, before=True, ax=ax))
    np.testing.assert_array_equal(np.where(before < after.min(), np.nan, before), cloudy[20])
    assert ax.collections[0].get_clim() == (after.min(), after.max())


def test_how_often_each_feature_is_seen(ax):
    data = with_gaps(planted(40, 30), 0.3)
    counts = plots.times_seen(PCA(3).fit(planted(40, 30)), data, ax=ax).patches[0].get_data().values
    np.testing.assert_array_equal(counts, np.bincount((~np.isnan(data)).sum(axis=0), minlength=41))
