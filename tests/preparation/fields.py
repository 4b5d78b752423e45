"""A small climate field, and the steps of preparation in plain NumPy."""

import numpy as np
import xarray as xr


def field(n=96, calendar="standard", freq="MS", start="1990-01-01", gaps=0.0, seed=0):
    """Three patterns, with a seasonal cycle, a trend and a corner of land."""
    rng, patterns = np.random.default_rng(seed), np.random.default_rng(99).normal(size=(5, 5, 6))
    time = xr.date_range(start, periods=n, freq=freq, calendar=calendar, use_cftime=calendar != "standard")
    series = np.column_stack(
        [rng.normal(size=(n, 3)) * [2, 1, 0.5], 5 * np.cos(np.asarray(time.month)), np.arange(n) / 40]
    )
    cells = 288 + np.einsum("tk,kyx->tyx", series, patterns) + 0.05 * rng.normal(size=(n, 5, 6))
    cells[rng.random(cells.shape) < gaps] = np.nan
    cells[:, 0, :2] = np.nan
    coords = {"time": time, "lat": ("lat", np.linspace(-60, 60, 5), {"units": "degrees_north"}), "lon": np.arange(6.0)}
    return xr.DataArray(cells, coords, ("time", "lat", "lon"), "sst", {"units": "K"})


def rows_of(data):
    return np.asarray(data, float).reshape(len(data), -1)


def days_of(data):
    index = data.indexes["time"]
    return np.array([(each - index[0]).total_seconds() / 86400 for each in index])


def indicators(groups):
    return (np.asarray(groups)[:, None] == np.unique(groups)).astype(float)


def residuals(rows, design, weights=None):
    """Each column less its own least-squares fit, over the rows that observe it."""
    left = np.full(rows.shape, np.nan)
    root = np.ones(len(rows)) if weights is None else np.sqrt(weights)
    for column, values in enumerate(rows.T):
        if (seen := np.isfinite(values)).any():
            fitted = np.linalg.lstsq(design[seen] * root[seen, None], values[seen] * root[seen], rcond=1e-12)[0]
            left[:, column] = values - design @ fitted
    return left


def eigenvalues(rows, k=3):
    rows = rows[:, np.isfinite(rows).all(axis=0)]
    return np.linalg.svd(rows - rows.mean(axis=0), compute_uv=False)[:k] ** 2 / (len(rows) - 1)
