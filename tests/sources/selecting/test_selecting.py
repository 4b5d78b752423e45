"""Selections against xarray's and NumPy's."""

import h5py
import numpy as np
import pytest
import scipy.sparse as sp
import xarray as xr
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st

from emstream import PCA, open_array
from emstream.options import ReadOptions
from emstream.sources.opening import open_source
from tests.processes import call
from tests.sources.fields import eigenvalues, field, flat, from_greenwich
from tests.sources.matrices import assert_holds

SST = field()


def selected(data, **options):
    return open_source(data, ReadOptions(**options))


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    folder = tmp_path_factory.mktemp("archive")
    for year, part in SST.groupby("time.year"):
        part.to_netcdf(folder / f"sst_{year}.nc", encoding={"sst": {"zlib": True, "chunksizes": (5, 2, 3)}})
    return str(folder / "sst_*.nc")


@pytest.mark.parametrize(
    ("sel", "expected"),
    [
        ({"lat": "-15:45"}, SST.sel(lat=slice(-15, 45))),
        ({"lat": slice(45, -15)}, SST.sel(lat=slice(-15, 45))),
        ({"lat": ":0", "lon": "90:"}, SST.sel(lat=slice(None, 0), lon=slice(90, None))),
        ({"lat": 15}, SST.sel(lat=15)),
        ({"lat": "45,-15"}, SST.sel(lat=[45, -15])),
        ({"lon": "300:50"}, SST.sel(lon=[315, 0, 45])),
        ({"lon": "-60:50"}, SST.sel(lon=[315, 0, 45])),
        ({"time": "1991:1992"}, SST.sel(time=slice("1991", "1992"))),
        ({"time": "1990-11:1991-02"}, SST.sel(time=slice("1990-11", "1991-02"))),
        ({"time": "1992"}, SST.sel(time="1992")),
        ({"time.month": "12,1,2"}, SST[SST.time.dt.season == "DJF"]),
        ({"time.month": "12:2", "time": "1991:"}, SST[(SST.time.dt.season == "DJF") & (SST.time.dt.year > 1990)]),
        ({"time.season": "JJA"}, SST[SST.time.dt.season == "JJA"]),
    ],
    ids=lambda value: str(value) if isinstance(value, dict) else "",
)
def test_by_coordinate_in_files_and_in_memory(archive, sel, expected):
    assert_holds(selected(archive, sel=sel), flat(expected))
    assert_holds(selected(SST, sel=sel), flat(expected))


def test_an_axis_may_run_either_way_and_longitudes_start_anywhere():
    turned = from_greenwich(SST)[:, ::-1]
    source = selected(turned, sel={"lat": "-15:45", "lon": "120:280"})
    assert_holds(source, flat(SST.sel(lat=[45, 15, -15], lon=[135, 180, 225, 270])))


@pytest.mark.parametrize("calendar", ["noleap", "360_day", "julian"])
def test_periods_in_any_calendar(tmp_path, calendar):
    data = field(calendar=calendar)
    data.to_netcdf(tmp_path / "a.nc")
    assert_holds(selected(tmp_path / "a.nc", sel={"time": "1991-02:1992"}), flat(data[13:36]))


def test_a_bound_finds_a_float32_coordinate():
    data = field(lat=np.float32([0.1, 0.2, 0.3, 0.4]))
    assert_holds(selected(data, sel={"lat": "0.2:0.3"}), flat(data[:, 1:3]))


@pytest.fixture(scope="module")
def bare(tmp_path_factory):
    folder = tmp_path_factory.mktemp("bare")
    with h5py.File(folder / "a.h5", "w") as file:
        file.create_dataset("x", data=SST.values, chunks=(7, 4, 3))
    zarr.create_array(folder / "a.zarr", data=SST.values, chunks=(7, 4, 3))
    np.save(folder / "a.npy", SST.values)
    return sorted(folder.iterdir())


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.tuples(*(st.slices(size).filter(lambda span, size=size: range(size)[span]) for size in SST.shape)))
def test_by_position_as_numpy_does(bare, spans):
    expected = SST.values[spans]
    for path in bare:
        assert_holds(selected(path, isel=dict(enumerate(spans))), expected.reshape(len(expected), -1))


def test_sparse_data_stays_sparse():
    matrix = sp.random(30, 20, 0.3, "csr", random_state=0)
    source = selected(matrix, isel={0: "5::2", 1: "-8:"})
    assert source.storage.sparse
    assert_holds(source, matrix.toarray()[5::2, -8:])


def test_chunks_outside_the_selection_are_never_read(tmp_path):
    zarr.create_array(tmp_path / "a.zarr", data=SST.values, chunks=(12, 3, 4))
    for chunk in (tmp_path / "a.zarr/c").glob("*/*/*"):
        if chunk.parts[-3:] not in (("1", "0", "1"), ("2", "0", "1")):
            chunk.write_bytes(b"damaged")
    found = PCA(3).fit(open_array(tmp_path / "a.zarr", isel={0: "12:36", 1: ":3", 2: "4:"}))
    np.testing.assert_allclose(found.explained_variance_, eigenvalues(flat(SST[12:36, :3, 4:])), rtol=1e-6)


def test_a_curvilinear_region_sets_the_cells_outside_it_aside():
    lat = SST.lat.values[:, None] + 0.1 * SST.lon.values
    data = xr.DataArray(SST.values, {"lat": (("y", "x"), lat, {"units": "degrees_north"})}, ("time", "y", "x"))
    found = PCA(3).fit(open_array(data, sel={"lat": slice(-20, 40)}))
    inside = (lat >= -20) & (lat <= 40)
    np.testing.assert_allclose(found.explained_variance_, eigenvalues(SST.values[:, inside]), rtol=1e-6)


@pytest.mark.parametrize(
    ("option", "spec", "message"),
    [
        ("--sel", "lat=80:85", "-75"),
        ("--sel", "time=2001:2002", "runs from 1990-01-01 to 1993-12-01"),
        ("--sel", "lat=16", "finds no 16"),
        ("--sel", "depth=0", "names no axis"),
        ("--sel", "time=soon", "a date is needed"),
        ("--sel", "time.month=13", "runs from 1 to 12"),
        ("--isel", "lat=6", "0 to 5"),
        ("--isel", "time=100:", "0 to 47"),
    ],
)
def test_a_bad_selection_is_explained(archive, tmp_path, option, spec, message):
    assert message in call("fit", archive, "-k", 1, option, spec, "-o", tmp_path / "m.h5", status=2).err


def test_a_model_repeats_its_region_but_not_its_period(archive, tmp_path):
    model, out = tmp_path / "m.nc", tmp_path / "scores.nc"
    call("fit", archive, "-k", 2, "--sel", "lat=-15:45", "--sel", "time=1991:1992", "-o", model)
    call("transform", model, archive, "-o", out)
    fitted, scores = xr.load_dataset(model), xr.load_dataset(out).scores
    region = flat(SST.sel(lat=slice(-15, 45)))
    np.testing.assert_allclose(scores, (region - region[12:36].mean(0)) @ fitted.components.values.T, atol=1e-9)
    np.testing.assert_array_equal(scores.time, SST.time)
