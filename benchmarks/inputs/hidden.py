"""Real data with some of its known cells hidden, in the patterns in which such data loses them."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import gaussian_filter
from sklearn.datasets import load_breast_cancer, load_digits

from benchmarks.inputs.stores import Array


@dataclass(frozen=True)
class Hidden:
    truth: Array  # NaN where nobody knows it
    shown: Array

    @classmethod
    def of(cls, truth: Array, hide: Array) -> "Hidden":
        """As rows of float64, without the features of which nothing is shown."""
        rows = truth.reshape(len(truth), -1).astype(np.float64)
        shown = np.where(hide.reshape(rows.shape), np.nan, rows)
        seen = np.isfinite(shown).any(axis=0)
        return cls(rows[:, seen], shown[:, seen])

    @property
    def cells(self) -> Array:
        hidden: Array = np.isnan(self.shown) & np.isfinite(self.truth)
        return hidden

    def error(self, filled: Array) -> float:
        """The root mean square over the hidden cells."""
        return float(np.sqrt(np.mean((filled - self.truth)[self.cells] ** 2)))

    def coverage(self, filled: Array, deviation: Array) -> float:
        """The share of the hidden cells that lie in their 95% interval."""
        return float(np.mean((np.abs(filled - self.truth) < 1.96 * deviation)[self.cells]))


@dataclass(frozen=True)
class Case:
    name: str
    load: Callable[[], Hidden]  # raises FileNotFoundError without its file
    k: int  # about as many components as the data supports


def sample_file(name: str) -> Path:
    """A public file that is not ours to distribute, in EMSTREAM_SAMPLES or in more-samples beside it."""
    if folder := os.environ.get("EMSTREAM_SAMPLES"):
        for path in (Path(folder, name), Path(folder).parent / "more-samples" / name):
            if path.is_file():
                return path
    raise FileNotFoundError(f"{name} was not found. Set EMSTREAM_SAMPLES to a folder that holds it.")


def alboran_sea() -> Array:
    """Ten days of sea surface temperature in °C, as (day, latitude, longitude). Clouds and land are NaN."""
    images = xr.load_dataset(sample_file("alboran_sst_clouds.nc"))
    return images.SST.where(images.mask == 1).to_numpy()


def borrowed_clouds(days: Array) -> Array:
    """What to hide: the three clearest days get the clouds of three others."""
    clouds = np.isnan(days)
    by_cloudiness = np.argsort(clouds.reshape(len(days), -1).sum(axis=1))
    hide = np.zeros_like(clouds)
    hide[by_cloudiness[:3]] = clouds[np.random.default_rng(0).permutation(by_cloudiness[3:])[:3]]
    return hide


def _real_clouds() -> Hidden:
    days = alboran_sea()[:, ::2, ::2]
    return Hidden.of(days, borrowed_clouds(days))


def _seasonal_clouds() -> Hidden:
    """Patches of cloud, which favour some longitudes, and each hemisphere in turn."""
    months = xr.load_dataset(sample_file("ostia_monthly.nc")).surface_temperature.to_numpy()[:, :, ::3]
    month, north, east = np.indices(months.shape)
    patches = gaussian_filter(np.random.default_rng(0).standard_normal(months.shape), (0, 3, 5))
    season = 1.2 * np.cos(2 * np.pi * month / 12) * (2 * north / north.max() - 1)
    return Hidden.of(months, patches / patches.std() + season + np.sin(east / 12) > 0.1)


def _shipping_lanes() -> Hidden:
    """A few places are visited in most winters and most in few, and traffic grows with the years."""
    winters = xr.load_dataset(sample_file("sst_ndjfm_anom.nc")).sst.to_numpy()
    rng = np.random.default_rng(0)
    lanes = gaussian_filter(rng.standard_normal(winters.shape[1:]), (1, 4))
    visits = np.linspace(0.1, 0.6, len(winters))[:, None, None] * np.exp(lanes / lanes.std())
    return Hidden.of(winters, rng.poisson(visits) == 0)


def _metabolites() -> Hidden:
    table = pd.read_csv(sample_file("metaboliteDataComplete.csv"), index_col=0).to_numpy()
    return Hidden.of(table, np.random.default_rng(0).random(table.shape) < 0.5)


def _digits_with_bands() -> Hidden:
    images, rng = load_digits().data[:600], np.random.default_rng(0)
    return Hidden.of(images, (np.arange(64) - rng.integers(64, size=(len(images), 1))) % 64 < 24)


def _mixed_units() -> Hidden:
    table = load_breast_cancer().data
    return Hidden.of(table, np.random.default_rng(0).random(table.shape) < 0.2)


CASES = (
    Case("Alboran Sea, other days' clouds", _real_clouds, k=2),
    Case("tropical sea, seasonal clouds", _seasonal_clouds, k=5),
    Case("Pacific winters, shipping lanes", _shipping_lanes, k=4),
    Case("metabolites, at random", _metabolites, k=5),
    Case("digits, bands", _digits_with_bands, k=10),
    Case("tumours in mixed units, at random", _mixed_units, k=5),
)
