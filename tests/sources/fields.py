"""Seeded fields on a globe."""

import numpy as np
import xarray as xr

LAT, LON = np.arange(-75.0, 76, 30), np.arange(0.0, 360, 45)


def field(name="sst", months=48, lat=LAT, lon=LON, units="K", seed=0, calendar="standard"):
    rng = np.random.default_rng(seed)
    time = xr.date_range("1990-01-01", periods=months, freq="MS", calendar=calendar, use_cftime=calendar != "standard")
    scores = np.random.default_rng(99).normal(size=(months, 3)) * [6, 3, 1.5]
    values = np.tensordot(scores, rng.normal(size=(3, len(lat), len(lon))), 1)
    values += 0.2 * rng.normal(size=values.shape)
    coordinates = {
        "time": time,
        "lat": ("lat", lat, {"units": "degrees_north"}),
        "lon": ("lon", lon, {"units": "degrees_east"}),
    }
    return xr.DataArray(values, coordinates, ("time", "lat", "lon"), name, {"units": units})


def flat(array):
    return array.values.reshape(len(array), -1)


def eigenvalues(matrix, k=3):
    return np.linalg.eigvalsh(np.cov(matrix, rowvar=False))[::-1][:k]


def from_greenwich(array):
    """With longitudes from -180."""
    return array.assign_coords(lon=array.lon.copy(data=(array.lon + 180) % 360 - 180)).sortby("lon")
