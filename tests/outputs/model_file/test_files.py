import dataclasses
import json
import subprocess
import sys
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr

from emstream.engine.preparation import Preparation
from emstream.outputs.model_file.files import is_model_file, read_model
from emstream.preparation.sequence import steps_from
from emstream.sources.layout import Axis, Coordinate, Features
from tests.outputs.examples import GRID, NAMED, assert_same, make_model, save

ENGINES = [("m.h5", "netcdf4"), ("m.h5", "h5netcdf"), ("m.zarr", "zarr")]
AWKWARD = Features(
    (
        Axis("mean", 2, np.array(["2020-01", "NaT"], "M8[M]")),
        Axis("a/b", 3, np.array(["x", "y", "z"], object), {"_FillValue": 0, "flags": [1, 2]}),
        Axis("mean", 1),
    ),
    (Coordinate("component", ("a/b",), np.array([True, False, True])),),
)
CASES = {
    "pca": (make_model("pca", residuals=np.array([1e-6, np.nan]), spare=np.ones((3, 6)), center=False), ()),
    "isotropic": (make_model("ppca", k=0, features=GRID, residuals=np.empty(0), spare=np.empty((0, 6))), ()),
    "fa": (make_model("fa", features=GRID, rotation="varimax", scale=np.full(6, 2.0)), (6,)),
    "mppca": (make_model("mppca", clusters=3, features=NAMED, feature_weight=np.arange(6.0)), (3,)),
    "one cluster": (make_model("mppca", k=0), (1,)),
    "mfa": (make_model("mfa", clusters=3, features=AWKWARD), (6,)),
    "mfa per cluster": (make_model("mfa", clusters=3, noise="per-cluster"), (3, 6)),
    "ppca classifier": (make_model("ppca", clusters=2, classes=np.array(["cat", "horse"])), (2,)),
    "mfa classifier": (make_model("mfa", clusters=4, classes=np.array([3, 7], np.uint8)), (4, 6)),
    "preprocessed": (
        make_model(
            preparation=Preparation(
                steps_from({"missing_value": -np.inf, "normalize_total": 1e4, "log1p": True}), np.arange(6) != 1
            )
        ),
        (),
    ),
    "no feature axis": (make_model(k=1, features=Features(())), ()),
}


@pytest.mark.parametrize("name", ["m.h5", "m.zarr"])
@pytest.mark.parametrize("case", CASES)
def test_a_model_round_trips_exactly_and_opens_in_xarray(tmp_path, name, case):
    model, noise_shape = CASES[case]
    assert_same(read_model(save(model, tmp_path / name)), model)
    for engine in (engine for file, engine in ENGINES if file == name):
        with xr.open_dataset(tmp_path / name, engine=engine) as stored:
            stored.load()
            assert stored.components.dims == ("cluster",) * model.is_mixture + ("component", "feature")
            assert stored.noise_variance.shape == noise_shape
            assert ("weights" in stored, "scale" in stored) == (model.is_mixture, model.scale is not None)


@pytest.mark.parametrize("name", ["m.h5", "m.zarr"])
def test_unknown_figures_and_odd_provenance_round_trip(tmp_path, name):
    provenance = {"model": "x", "source": "caf\udce9\0", "a/b": None, "on": True, "n": 2**70, "text": "[1]", "x": 0.1}
    model = make_model(provenance=provenance)
    report = dataclasses.replace(model.report, residual=np.nan, log_likelihood=np.nan, history=np.empty((0, 3)))
    model = dataclasses.replace(model, report=report)
    assert_same(read_model(save(model, tmp_path / name)), model)
    with xr.open_dataset(tmp_path / name) as stored:
        assert "log_likelihood" not in stored.attrs
        assert stored.attrs["model"] == "ppca"


def test_plain_readers_see_the_documented_arrays_and_attributes(tmp_path):
    model = make_model("pca", residuals=np.zeros(2))
    with h5py.File(save(model, tmp_path / "model")) as file:
        assert {file[name].dtype for name in ("components", "mean", "noise_variance")} == {np.dtype(np.float64)}
        np.testing.assert_array_equal(file["components"], model.components[0])
        assert file["noise_variance"][()] == model.noise_variance[0, 0]
        expected = {"format_version": 1, "model": "pca", "n_samples": 100, "converged": True, "passes": 3.5}
        assert {name: file.attrs[name] for name in expected} == expected
        assert (file.attrs["source"], json.loads(file.attrs["options"])["k"]) == ("frames.h5", 2)
    assert is_model_file(tmp_path / "model")


@pytest.mark.parametrize(("name", "engine"), ENGINES)
def test_components_come_back_as_maps(tmp_path, name, engine):
    model = make_model("mfa", clusters=2, features=GRID)
    with xr.open_dataset(save(model, tmp_path / name), engine=engine) as stored:
        maps = stored.component_maps
        assert maps.dims == ("cluster", "component", "lat", "lon")
        assert (maps.lat.attrs["units"], maps.area.dims) == ("degrees_north", ("lat", "lon"))
        assert maps.sel(lat=-10, lon=120).isnull().all()
        np.testing.assert_array_equal(maps.sel(lat=0, lon=240), model.components[..., 5])
        np.testing.assert_array_equal(stored.mean_map, model.mean.reshape(2, 2, 3))
        assert stored.noise_variance_map.dims == ("lat", "lon")


@pytest.mark.parametrize(("name", "engine"), ENGINES)
def test_one_axis_keeps_its_names_or_coordinates(tmp_path, name, engine):
    with xr.open_dataset(save(make_model(features=NAMED), tmp_path / name), engine=engine) as stored:
        assert list(stored.components.feature.values) == NAMED.names
        assert "component_maps" not in stored
    spectrum = Features((Axis("wavelength", 6, np.arange(400.0, 406)),))
    with xr.open_dataset(save(make_model(features=spectrum), tmp_path / name), engine=engine) as stored:
        assert stored.mean_map.sel(wavelength=402) == stored["mean"][2]


def test_another_process_writes_the_same_bytes_and_imports_little(tmp_path):
    script = """
import sys
from emstream.outputs.model_file.files import read_model
from tests.outputs.examples import GRID, make_model, save
model = read_model(save(make_model("fa", features=GRID), sys.argv[1] + "/theirs.h5"))
assert not {"zarr", "scipy", "pyarrow", "dask", "filelock", "fsspec", "pandas"} & set(sys.modules)
save(model, sys.argv[1] + "/theirs.zarr")
"""
    subprocess.run([sys.executable, "-c", script, tmp_path], check=True, cwd=Path(__file__).parents[3])
    ours = [save(make_model("fa", features=GRID), tmp_path / name) for name in ("ours.h5", "ours.zarr")]
    assert ours[0].read_bytes() == (tmp_path / "theirs.h5").read_bytes()
    for file in (file for file in ours[1].rglob("*") if file.is_file()):
        assert file.read_bytes() == (tmp_path / "theirs.zarr" / file.relative_to(ours[1])).read_bytes()


def test_a_wide_model_is_not_copied(tmp_path):
    model = make_model(k=24, features=Features((Axis("y", 300), Axis("x", 400))))
    tracemalloc.start()
    try:
        save(model, tmp_path / "m.h5")
        writing = tracemalloc.get_traced_memory()[1]
        read_model(tmp_path / "m.h5")
        reading = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert writing < 0.3 * model.components.nbytes
    assert reading < 2.5 * model.components.nbytes
