"""Labels come out of every output with the type and value that they had in any input."""

import tempfile
from pathlib import Path

import anndata
import cftime
import netCDF4
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from emstream import PCA

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")

N = 4
VALUES = np.random.default_rng(0).normal(size=(N, 2))
OUTPUTS = [".nc", ".zarr", ".parquet", ".csv", ".h5ad"]
EXAMPLES = settings(max_examples=16, deadline=None, derandomize=True, database=None, phases=[Phase.generate])


@pytest.fixture(scope="module")
def pca():
    return PCA(1).fit(VALUES)


def unique(elements):
    return st.lists(elements, min_size=N, max_size=N, unique=True)


def in_any_unit(kind, zero):
    steps = st.sampled_from([86_400 * 10**9, 3600 * 10**9, 10**9, 10**3, 1])
    return st.builds(
        lambda counts, step: (np.array(counts) * step + zero).astype(f"{kind}8[ns]"),
        unique(st.integers(0, 9999)),
        steps,
    )


DATES = in_any_unit("M", 10_957 * 86_400 * 10**9)
DURATIONS = in_any_unit("m", -86_400 * 10**9)
INTEGERS = unique(st.integers(-(2**59), 2**59)).map(np.array)
FLOATS = unique(st.integers(-(10**6), 10**6)).map(lambda counts: np.array(counts) / 7 + 0.01)
NAMES = unique(st.text('abé ,"0', max_size=4).map("n{}x".format)).map(lambda names: np.array(names, object))
LABELS = st.one_of(DATES, DURATIONS, INTEGERS, FLOATS, NAMES)


def as_frame(labels):
    return pd.DataFrame(VALUES[: len(labels)], pd.Index(labels, name="key"), ["a", "b"])


def as_array(labels):
    return xr.DataArray(VALUES[: len(labels)], {"key": labels}, ("key", "x"), "v")


def saved(path, write):
    write(path)
    return path


def in_halves(labels, folder, suffix, write):
    return [saved(folder / f"{start}{suffix}", write(labels[start : start + 2])) for start in (0, 2)]


INPUTS = {
    "pandas": lambda labels, folder: as_frame(labels),
    "xarray": lambda labels, folder: as_array(labels),
    "netcdf": lambda labels, folder: saved(folder / "in.nc", as_array(labels).to_netcdf),
    "zarr": lambda labels, folder: saved(folder / "in.zarr", as_array(labels).to_zarr),
    "parquet": lambda labels, folder: saved(folder / "in.parquet", as_frame(labels).to_parquet),
    "pandas hdf5": lambda labels, folder: saved(folder / "in.h5", lambda path: as_frame(labels).to_hdf(path, key="d")),
    "joined netcdf": lambda labels, folder: in_halves(labels, folder, ".nc", lambda part: as_array(part).to_netcdf),
    "joined parquet": lambda labels, folder: in_halves(labels, folder, ".pq", lambda part: as_frame(part).to_parquet),
}


def read_labels(path, kind):
    """As the format's usual reader gives them. Where it has only text, that must parse."""
    if path.suffix in (".nc", ".zarr"):
        return xr.load_dataset(path, engine="zarr" if path.suffix == ".zarr" else "netcdf4").key.values
    if path.suffix == ".parquet":
        return pd.read_parquet(path).key.to_numpy()
    if path.suffix == ".csv":
        labels = pd.read_csv(path, float_precision="round_trip").key
    else:
        obs = anndata.read_h5ad(path).obs
        labels = obs.key if kind in "if" else obs.index
    return np.asarray({"M": pd.DatetimeIndex, "m": pd.to_timedelta}.get(kind, np.asarray)(labels))


def assert_same(found, labels):
    assert found.dtype.kind.replace("T", "O").replace("U", "O") == labels.dtype.kind
    assert found.astype(labels.dtype).tolist() == labels.tolist()


def assert_survives(pca, labels, source, suffix):
    with tempfile.TemporaryDirectory() as name:
        pca.transform(INPUTS[source](labels, Path(name)), out=Path(name, f"out{suffix}"))
        assert_same(read_labels(Path(name, f"out{suffix}"), labels.dtype.kind), labels)


@given(labels=LABELS, source=st.sampled_from(list(INPUTS)), suffix=st.sampled_from(OUTPUTS))
@settings(EXAMPLES, max_examples=80)
def test_labels_survive_from_any_input_to_any_output(pca, labels, source, suffix):
    assert_survives(pca, labels, source, suffix)


@pytest.mark.slow
@pytest.mark.parametrize("source", INPUTS)
@given(labels=LABELS)
@settings(EXAMPLES, max_examples=30)
def test_labels_survive_between_every_pair(pca, source, labels):
    for suffix in OUTPUTS:
        assert_survives(pca, labels, source, suffix)


@given(labels=st.one_of(DATES, INTEGERS, FLOATS, NAMES))
@EXAMPLES
def test_a_text_tables_labels_get_the_type_that_they_spell(pca, labels):
    with tempfile.TemporaryDirectory() as name:
        as_frame(labels).rename_axis("id").to_csv(Path(name, "in.csv"))
        pca.transform(Path(name, "in.csv"), out=Path(name, "out.nc"))
        assert_same(xr.load_dataset(Path(name, "out.nc")).id.values, labels)


@pytest.mark.parametrize("calendar", ["360_day", "noleap", "all_leap", "julian", "standard"])
@pytest.mark.parametrize("source", ["xarray", "joined netcdf"])
def test_dates_keep_their_calendar(pca, tmp_path, source, calendar):
    dates = cftime.num2date([0, 36, 1500, 90_001], "hours since 1500-02-28", calendar)
    data = INPUTS[source](dates, tmp_path)
    for suffix in OUTPUTS:
        path = tmp_path / f"out{suffix}"
        pca.transform(data, out=path)
        if suffix == ".nc":
            with netCDF4.Dataset(path) as file:
                assert list(netCDF4.num2date(file["key"][:], file["key"].units, file["key"].calendar)) == list(dates)
        elif suffix != ".zarr":
            assert list(read_labels(path, "O")) == [date.isoformat() for date in dates]


@pytest.mark.parametrize("layout", ["fixed", "table"])
@pytest.mark.parametrize("frequency", ["Y", "Q", "M", "D", "h"])
def test_periods_in_pandas_hdf5_are_the_times_that_they_start(pca, tmp_path, layout, frequency):
    periods = pd.period_range("1969-11", periods=N, freq=frequency, name="clé")
    pd.DataFrame(VALUES, periods, ["a", "b"]).to_hdf(tmp_path / "in.h5", key="d", format=layout)
    pca.transform(tmp_path / "in.h5", out=tmp_path / "out.nc")
    assert list(xr.load_dataset(tmp_path / "out.nc")["clé"].to_index()) == list(periods.start_time)


@pytest.mark.parametrize("source", ["pandas", "parquet"])
def test_time_zones_periods_and_levels(pca, tmp_path, source):
    def written(index, suffix):
        frame = pd.DataFrame(VALUES, index, ["a", "b"])
        data = frame if source == "pandas" else saved(tmp_path / "in.parquet", frame.to_parquet)
        pca.transform(data, out=tmp_path / f"out{suffix}")
        return {".parquet": pd.read_parquet, ".csv": pd.read_csv, ".nc": xr.load_dataset}[suffix](
            tmp_path / f"out{suffix}"
        )

    zoned = pd.date_range("2021-03-27", periods=N, tz="Europe/Paris", name="key")
    assert pd.DatetimeIndex(written(zoned, ".parquet").key).equals(zoned)
    assert list(pd.to_datetime(written(zoned, ".csv").key)) == list(zoned)
    months = pd.period_range("2020-11", periods=N, freq="M", name="key")
    assert list(written(months, ".nc").key.to_index()) == list(months.start_time)
    levels = pd.MultiIndex.from_product([pd.date_range("2020", periods=2), [-1, 5]], names=["day", "depth"])
    for suffix in (".nc", ".parquet"):
        for name in levels.names:
            assert list(pd.Index(np.asarray(written(levels, suffix)[name]))) == list(levels.get_level_values(name))


def test_polars_labels_its_rows_with_a_first_column_of_dates(pca, tmp_path):
    days = np.arange("2020-02-27", "2020-03-02", dtype="M8[D]")
    pca.transform(pl.DataFrame({"key": days, "a": VALUES[:, 0], "b": VALUES[:, 1]}), out=tmp_path / "out.parquet")
    np.testing.assert_array_equal(pl.read_parquet(tmp_path / "out.parquet")["key"], days, strict=True)


@pytest.mark.parametrize("in_file", [False, True])
def test_other_coordinates_along_the_samples_are_kept(pca, tmp_path, in_file):
    days, stations = pd.date_range("2000", periods=N), list("wxyz")
    array = as_array(np.zeros(N)).assign_coords(centre=("key", days), station=("key", stations), level=500)
    data = saved(tmp_path / "in.nc", array.to_netcdf) if in_file else array
    for suffix, read in {".nc": xr.load_dataset, ".parquet": pd.read_parquet, ".csv": pd.read_csv}.items():
        pca.transform(data, out=tmp_path / f"out{suffix}")
        found = read(tmp_path / f"out{suffix}")
        assert (list(pd.to_datetime(found.centre.values)), list(found.station.values)) == (list(days), stations)
    assert xr.load_dataset(tmp_path / "out.nc").scores.level == 500
