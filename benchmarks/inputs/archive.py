"""Simulated daily sea surface temperatures in one NetCDF file a year, and their EOFs by the dense formula."""

import datetime
from pathlib import Path

import h5py
import numpy as np
from scipy.sparse.linalg import LinearOperator, eigsh

from benchmarks.inputs.spectra import Spectrum
from benchmarks.inputs.stores import Array, Blocks

LATITUDES, LONGITUDES = np.arange(-89.5, 90), np.arange(0.5, 360)
FIRST_DAY = datetime.date(1983, 1, 1)
CHUNKS = (31, 36, 90)  # 20 of them cover the globe

_MODES = 40
_LAND_SHARE = 0.3
_MEMORY = 0.98  # of each mode, from one day to the next
_NOISE = 0.3  # kelvin


def years(days: int) -> Blocks:
    """A seasonal cycle, a trend, smooth modes whose variances fall as 1 / j, and noise, rounded to 0.01 K."""
    rng = np.random.default_rng(16)
    land = (height := _smooth_map(rng)) > np.quantile(height, 1 - _LAND_SHARE)
    latitude = np.deg2rad(LATITUDES)[:, None] + np.zeros(len(LONGITUDES))
    mean = np.where(land, np.nan, 273 + 28 * np.cos(latitude) ** 2)
    maps = [mean, 4 * np.sin(latitude), 0.02 + 0.01 * _smooth_map(rng)]
    maps += [0.5 * _smooth_map(rng) / np.sqrt(mode + 1) for mode in range(_MODES)]
    flat = np.array(maps, np.float32).reshape(len(maps), -1)
    dates = np.datetime64(FIRST_DAY) + np.arange(days)
    in_years = np.arange(days) / 365.25
    series = np.column_stack([np.ones(days), np.sin(2 * np.pi * in_years), in_years, _red_noise(days, rng)])
    for year in np.unique(dates.astype("M8[Y]")):
        block = series[dates.astype("M8[Y]") == year].astype(np.float32) @ flat
        block += _NOISE * rng.standard_normal(block.shape, np.float32)
        yield block.round(2).reshape(len(block), *land.shape)


def yearly_files(folder: Path, days: int, blocks: Blocks) -> None:
    """sst_1983.nc and so on, with shuffle and zlib."""
    import xarray as xr

    folder.mkdir()
    for year, block in enumerate(blocks, FIRST_DAY.year):
        coordinates = {
            "time": xr.date_range(str(year), periods=len(block)),
            "lat": ("lat", LATITUDES, {"units": "degrees_north"}),
            "lon": ("lon", LONGITUDES, {"units": "degrees_east"}),
        }
        field = xr.Dataset({"sst": (("time", "lat", "lon"), block, {"units": "K"})}, coordinates)
        chunks = tuple(map(min, CHUNKS, block.shape))
        storage = {"zlib": True, "complevel": 1, "shuffle": True, "chunksizes": chunks}
        field.to_netcdf(
            folder / f"sst_{year}.nc", encoding={"sst": storage, "time": {"units": "days since 1970-01-01"}}
        )


def spectrum(folder: Path, k: int) -> Spectrum:
    """Of the residuals from monthly means and a trend, times the root of the cosine of latitude. Land is zero."""
    cells = np.vstack([_sst(path) for path in sorted(folder.glob("*.nc"))])
    days = np.arange(len(cells))
    months = (np.datetime64(FIRST_DAY) + days).astype("M8[M]").astype(int) % 12
    design = np.linalg.qr(np.column_stack([months[:, None] == np.unique(months), days]))[0]
    sea = ~np.isnan(cells[0])
    cells = cells[:, sea].astype(np.float64)
    cells *= np.sqrt(np.cos(np.deg2rad(LATITUDES))).repeat(len(LONGITUDES))[sea]

    def covariance_times(vector: Array) -> Array:
        scores = cells @ vector
        return np.asarray((scores - design @ (design.T @ scores)) @ cells / (len(cells) - 1))

    p = cells.shape[1]
    values, vectors = eigsh(LinearOperator((p, p), covariance_times, dtype=np.float64), k, tol=1e-9, v0=np.ones(p))
    axes = np.zeros((k, len(sea)))
    axes[:, sea] = vectors.T[::-1]
    return Spectrum(values[::-1], axes)


def _sst(path: Path) -> Array:
    with h5py.File(path) as file:
        return np.asarray(file["sst"]).reshape(len(file["sst"]), -1)


def _smooth_map(rng: np.random.Generator) -> Array:
    """Long waves of random phase, with a variance of 1."""
    waves = rng.standard_normal((8, 12)) + 1j * rng.standard_normal((8, 12))
    field = np.fft.irfft2(waves, (len(LATITUDES), len(LONGITUDES)))
    return np.asarray(field / field.std())


def _red_noise(days: int, rng: np.random.Generator) -> Array:
    series = rng.standard_normal((days, _MODES))
    for day in range(1, days):
        series[day] = _MEMORY * series[day - 1] + np.sqrt(1 - _MEMORY**2) * series[day]
    return series
