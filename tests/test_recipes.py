"""Every command of docs/recipes.md runs on files made here, and two classic patterns come out of real files."""

import warnings

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import sparse

from tests.preparation.fields import days_of, eigenvalues, field, indicators, residuals, rows_of
from tests.processes import call
from tests.test_docs import ROOT, run_examples


def climate_files():
    sst = field(120, start="1980-01-01").assign_coords(lat=("lat", np.linspace(-30, 30, 5), {"units": "degrees_north"}))
    sst = sst.assign_coords(lon=("lon", np.arange(6) * 60.0, {"units": "degrees_east"}))
    for year, part in sst.groupby("time.year"):
        part.to_netcdf(f"sst_{year}.nc")
    xr.Dataset({"u": field(), "v": 40 * field(seed=1)}).to_netcdf("winds.nc")
    field(gaps=0.2).to_netcdf("cloudy.nc")
    return sst


def cell_files(rng):
    import anndata

    counts = rng.poisson(rng.gamma(0.5, 1, 2500) * rng.gamma(2, 0.5, (160, 2500))).astype(np.float32)
    genes, cells = pd.DataFrame(index=[f"G{i}" for i in range(2500)]), pd.DataFrame(index=[f"C{i}" for i in range(160)])
    whole = anndata.AnnData(sparse.csr_matrix(counts), cells, genes)
    whole[:120].copy().write_h5ad("cells.h5ad")
    whole[120:, ::-1].copy().write_h5ad("more-cells.h5ad")


def other_files(rng):
    import tifffile
    from bed_reader import to_bed

    calls = rng.binomial(2, rng.uniform(0.01, 0.5, 300), (70, 300)).astype(np.float32)
    calls[rng.random(calls.shape) < 0.02] = np.nan
    to_bed("cohort.bed", calls[:50])
    to_bed("other-cohort.bed", calls[50:])
    for part in range(2):
        tifffile.imwrite(f"film_{part}.tif", rng.integers(0, 255, (9, 8, 6), np.uint8))
    with h5py.File("spectra.hspy", "w") as file:
        file.attrs["file_format"] = "HyperSpy"
        signal = file.create_group("Experiments/map")
        signal["data"] = rng.poisson(5, (6, 7, 30))
        for place, (name, size) in enumerate({"y": 6, "x": 7, "energy": 30}.items()):
            axis = {"name": name, "size": size, "navigate": name != "energy", "scale": 1.0, "offset": 0.0}
            signal.create_group(f"axis-{place}").attrs.update(axis | {"index_in_array": place})
    vectors = pd.DataFrame({"text": ["a"] * 80, "shard": np.arange(80) % 2, "vector": list(rng.normal(size=(80, 32)))})
    vectors.to_parquet("embeddings", partition_cols=["shard"])


def test_the_recipes(tmp_path, monkeypatch):
    import anndata

    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    with warnings.catch_warnings(action="ignore"):
        sst = climate_files()
        cell_files(rng)
        other_files(rng)
    run_examples(ROOT / "docs/recipes.md")

    region = sst.sel(lat=slice(-20, 20), lon=slice(120, 280), time=slice("1983", "2020"))
    design = np.column_stack([indicators(region.time.dt.month), days_of(region)])
    wanted = residuals(rows_of(region * np.sqrt(np.cos(np.radians(region.lat)))), design)
    np.testing.assert_allclose(xr.load_dataset("enso.nc").explained_variance, eigenvalues(wanted, 5))
    scores = xr.load_dataset("pcs.nc").scores
    np.testing.assert_array_equal(scores.time, region.time)
    np.testing.assert_allclose(scores.var("time", ddof=1), eigenvalues(wanted, 5))
    winds = xr.load_dataset("winds-eofs.nc")
    assert winds.regression_maps_v.dims[1:] == ("lat", "lon")
    assert float(winds.explained_variance[0] / winds.explained_variance_ratio[0]) == pytest.approx(2)
    assert xr.load_dataset("filled.nc").sst[:, 1:].notnull().all()
    assert anndata.read_h5ad("more-pca.h5ad").obsm["X_pca"].shape == (40, 50)
    assert len(pd.read_csv("projected.csv")) == 20
    assert xr.load_dataset("abundances.nc").scores_map.size == 6 * 7 * 3
    assert len(pd.read_parquet("reduced.parquet")) == 80


def test_enso_from_real_temperatures(samples, tmp_path):
    path, model, scores = samples / "ostia_monthly.nc", tmp_path / "enso.nc", tmp_path / "pcs.nc"
    steps = ("--sel", "longitude=120:280", "--anomalies", "month", "--detrend", "--feature-weight", "coslat")
    call("fit", path, "-k", 3, *steps, "-o", model, "--scores", scores)
    nino = xr.load_dataset(path).surface_temperature.sel(longitude=slice(190, 240)).mean(["latitude", "longitude"])
    index = residuals(rows_of(nino), np.column_stack([indicators(nino.time.dt.month), days_of(nino)]))[:, 0]
    assert abs(np.corrcoef(index, xr.load_dataset(scores).scores[:, 0])[0, 1]) > 0.95


def test_the_nao_from_real_heights(samples, tmp_path):
    if not (path := samples.parent / "more-samples/hgt_djf.nc").exists():
        pytest.skip("there are no further samples")
    call("fit", path, "-k", 2, "--feature-weight", "coslat", "-o", model := tmp_path / "nao.nc")
    pattern = xr.load_dataset(model).correlation_maps[0].squeeze()
    greenland, azores = (pattern.sel(latitude=lat, longitude=lon).item() for lat, lon in ((65, -45), (40, -25)))
    assert min(abs(greenland), abs(azores)) > 0.6
    assert greenland * azores < 0
    assert pattern.notnull().all()  # the pole too
