import csv
import math
import pickle
import shutil
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from hypothesis import given
from hypothesis import strategies as st

from emstream.errors import InputError, RunError
from emstream.outputs.containers import labels
from emstream.outputs.publishing.target import claim
from emstream.outputs.rows.columns import RowLabels
from emstream.outputs.rows.csv_table import CsvTable
from emstream.outputs.rows.placement import Placement
from emstream.outputs.rows.writers import Field, open_rows, output_format, read_output_attrs
from emstream.sources.layout import Axis, Features, Layout
from tests.outputs.examples import GRID, NAMED, make_model, save, write_rows

ENGINES = [("out.nc", "netcdf4"), ("out.h5", "h5netcdf"), ("out.zarr", "zarr")]
SCORES = Field("scores", np.float32, Features((Axis("component", 2),)))
DAYS = np.arange("2020-02-27", "2020-03-03", dtype="M8[D]")


def load(path):
    if path.suffix == ".npy":
        return np.load(path)
    if path.suffix == ".zarr":
        return zarr.open_array(path / "data", mode="r")[...]
    with h5py.File(path) as file:
        return file["data"][...]


def as_rows(array, sample_axes):
    moved = np.moveaxis(array, sample_axes, range(len(sample_axes)))
    return moved.reshape(math.prod(moved.shape[: len(sample_axes)]), -1)


def read_csv(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.reader(file))


@pytest.mark.parametrize("suffix", [".h5", ".zarr", ".npy"])
@pytest.mark.parametrize("sample_axes", [(0,), (1,), (2,), (0, 1), (0, 2), (1, 2), (0, 1, 2)])
def test_an_array_like_the_input_keeps_its_shape_and_order(tmp_path, suffix, sample_axes):
    array = np.arange(90.0).reshape(3, 6, 5)
    layout = Layout(tuple(map(Axis, "xyz", array.shape)), sample_axes)
    block_rows = layout.n_samples // 3 + 1
    path = write_rows(tmp_path / f"out{suffix}", as_rows(array, sample_axes), layout=layout, block_rows=block_rows)
    np.testing.assert_array_equal(load(path), array, strict=True)


@pytest.mark.parametrize(("name", "engine"), ENGINES)
def test_labels_coordinates_and_attributes_reach_xarray(tmp_path, name, engine):
    attrs = {"units": "K", "_FillValue": 0, "scale_factor": 2, "flags": np.array([1, 2]), "odd/key": {"a": None}}
    layout = Layout((Axis("time", 5, DAYS), *GRID.axes), (0,), GRID.coordinates, attrs)
    fields = [Field("data", np.int16, like_input=True), Field("std", float, like_input=True), Field("label", object)]
    data, classes = np.arange(30).reshape(5, 6), np.array(["cat", "né", "", "dog", "cat"])
    values = {"data": data, "std": data * 0.0, "label": classes}
    write_rows(tmp_path / name, values, fields, layout, attrs={"whiten": True, "k": 2})
    with xr.open_dataset(tmp_path / name, engine=engine) as stored:
        assert set(stored.data_vars) == {"data", "std", "label"}
        assert stored.data.dims == stored["std"].dims == ("time", "lat", "lon")
        np.testing.assert_array_equal(stored.data, data.reshape(5, 2, 3).astype(np.int16), strict=True)
        assert (stored["std"] == 0).all()
        assert stored.label.sel(time="2020-02-28") == "né"
        assert (stored.data.attrs["units"], stored.lat.attrs["units"]) == ("K", "degrees_north")
        assert stored.data.area.sel(lat=0, lon=240) == 5
    assert read_output_attrs(tmp_path / name) == {"whiten": True, "k": 2, "emstream_output": "data"}


@pytest.mark.parametrize(("name", "engine"), ENGINES)
def test_several_sample_axes_become_coordinates_of_flat_fields(tmp_path, name, engine, monkeypatch):
    monkeypatch.setattr(labels, "LABEL_ROWS", 4)
    members = np.array(["a", "b", "c"])
    layout = Layout((Axis("time", 5, DAYS), Axis("x", 7), Axis("member", 3, members)), (0, 2))
    scores = np.arange(30, dtype=np.float32).reshape(15, 2)
    values = {"scores": scores, "good": scores[:, 0] > 9}
    write_rows(tmp_path / name, values, [SCORES, Field("good", bool)], layout)
    with xr.open_dataset(tmp_path / name, engine=engine) as stored:
        assert (stored.scores.dims, stored.good.dtype) == (("sample", "component"), bool)
        np.testing.assert_array_equal(stored.scores, scores)
        np.testing.assert_array_equal(stored.scores.time, np.repeat(DAYS, 3))
        assert list(stored.good.member.values) == list(members) * 5


@pytest.mark.parametrize(("name", "engine"), ENGINES)
def test_awkward_axis_names_are_made_safe(tmp_path, name, engine):
    twice = Axis("a/b", 2, np.array([1, 2]))
    layout = Layout((Axis("data", 3, np.array([b"x", b"y", b"z"])), twice, twice, Axis("", 1), Axis("..", 1)))
    write_rows(tmp_path / name, np.ones((3, 4)), layout=layout)
    with xr.open_dataset(tmp_path / name, engine=engine) as stored:
        assert stored.data.dims == ("data_2", "a_b", "a_b_2", "axis", "axis_2")
        assert list(stored.data_2.values) == ["x", "y", "z"]


@pytest.mark.parametrize("suffix", [".h5", ".zarr", ".npy", ".csv"])
def test_scores_of_no_components_can_be_written(tmp_path, suffix):
    field = Field("data", float, Features((Axis("component", 0),)))
    path = write_rows(tmp_path / f"out{suffix}", {"data": np.empty((5, 0))}, [field], Layout.plain(5, 3))
    assert len(read_csv(path)) == 6 if suffix == ".csv" else load(path).shape == (5, 0)


@given(st.lists(st.integers(1, 12), min_size=1, max_size=3), st.integers(1, 64))
def test_blocks_that_line_up_share_no_chunk(shape, block_rows):
    placement = Placement(tuple(shape), tuple(range(len(shape))))
    rows = np.arange(math.prod(shape))
    chunks = np.transpose(np.unravel_index(rows, shape)) // placement.chunks(block_rows, 8)
    shared = len(np.unique(np.c_[chunks, rows // block_rows], axis=0)) > len(np.unique(chunks, axis=0))
    assert not (shared and placement.lines_up(block_rows))
    assert placement.lines_up(block_rows) or len(shape) > 1


@given(st.integers(1, 5), st.integers(1, 4), st.integers(0, 60), st.integers(0, 60))
def test_flattened_labels_equal_a_repeated_array(size, repeats, start, length):
    expected = np.tile(np.repeat(np.arange(size), repeats), 3)
    rows = slice(start % len(expected), start % len(expected) + length)
    np.testing.assert_array_equal(RowLabels(np.arange(size), (3, size, repeats), (1,))[rows], expected[rows])


@pytest.mark.parametrize(("shape", "sample_axes"), [((30, 3), (0,)), ((3, 30), (1,)), ((3, 2, 12), (0, 2))])
def test_pickled_writers_write_blocks_at_once_in_any_order_and_twice(tmp_path, shape, sample_axes):
    array = np.random.default_rng(0).normal(size=shape)
    layout, rows = Layout(tuple(map(Axis, "xyz", shape)), sample_axes), as_rows(array, sample_axes)
    fields = [Field("data", float, like_input=True)]
    with claim(tmp_path / "out.zarr") as target, open_rows(target, fields, layout, 8, {}) as writer:
        assert writer.parallel
        pickled, starts = pickle.dumps(writer), [*range(0, len(rows), 8)][::-1] * 2
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(lambda start: pickle.loads(pickled).write(start, {"data": rows[start : start + 8]}), starts))
    np.testing.assert_array_equal(load(tmp_path / "out.zarr"), array)


def test_blocks_that_cannot_line_up_are_not_parallel():
    assert not Placement((100, 101, 3), (0, 1)).lines_up(256)


@pytest.mark.parametrize("suffix", [".h5", ".zarr", ".npy", ".csv"])
def test_an_output_that_lacks_rows_is_not_published(tmp_path, suffix):
    with (
        pytest.raises(RunError, match=r"4 of 6 rows|1 of the 2 chunks"),
        claim(tmp_path / f"out{suffix}") as target,
        open_rows(target, [SCORES], Layout.plain(6, 3), 4, {}) as writer,
    ):
        writer.write(0, {"scores": np.zeros((4, 2))})
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("suffix", [".h5", ".zarr", ".npy"])
def test_memory_does_not_grow_with_the_rows(tmp_path, suffix):
    class Counting:
        def __len__(self):
            return n

        def __getitem__(self, rows):
            return np.arange(*rows.indices(n))

    n, block = 1 << 21, np.ones((1 << 16, 2), np.float32)
    layout = Layout((Axis("frame", n, Counting()), Axis("x", 3)))
    write_rows(tmp_path / f"warm{suffix}", block[:2])
    tracemalloc.start()
    try:
        with claim(tmp_path / f"out{suffix}") as target, open_rows(target, [SCORES], layout, len(block), {}) as writer:
            for start in range(0, n, len(block)):
                writer.write(start, {"scores": block})
        assert tracemalloc.get_traced_memory()[1] < 4 << 20
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_csv_numbers_round_trip_in_their_shortest_form(tmp_path, dtype):
    rng = np.random.default_rng(0)
    values = (rng.normal(size=(50, 2)) * 10.0 ** rng.integers(-30, 30, (50, 2))).astype(dtype)
    values[0] = 0.1, -2
    path = write_rows(
        tmp_path / "out.csv", {"scores": values}, [Field("scores", dtype, SCORES.features)], Layout.plain(50, 9)
    )
    assert path.read_text().startswith("component_0,component_1\n0.1,-2\n")
    np.testing.assert_array_equal(np.loadtxt(path, dtype, delimiter=",", skiprows=1), values)


def test_csv_labels_are_quoted_and_never_become_formulas(tmp_path):
    names = ["=SUM(A1)", "+1", "-x", "@y", "\tz", "\rw", 'say "hi", twice', "two\nlines", "x;=1", "plain"]
    layout = Layout((Axis("=cell", 10, np.array(names)), *NAMED.axes))
    table = read_csv(write_rows(tmp_path / "out.csv", np.full((10, 6), -1.5), layout=layout))
    assert table[0] == ["'=cell", "a", "b/c", "", "né", "'=1+1", "a"]
    assert [row[0] for row in table[1:]] == [f"'{name}" for name in names[:6]] + names[6:]
    assert {cell for row in table[1:] for cell in row[1:]} == {"-1.5"}
    assert (tmp_path / "out.csv").read_text().splitlines()[-1].startswith("plain,")


def test_csv_gaps_are_empty_cells_and_keep_their_rows(tmp_path):
    column = np.array([1, np.nan, 3, np.nan, 5])
    path = write_rows(tmp_path / "out.csv", {"score": column}, [Field("score", float)], Layout.plain(5, 2))
    np.testing.assert_array_equal(pd.read_csv(path)["score"], column)
    layout = Layout((Axis("time", 5, DAYS), Axis("depth", 2, np.array([-5, 0]))))
    table = read_csv(write_rows(path, np.c_[column, column], layout=layout))
    assert table[:3] == [["time", "depth_-5", "depth_0"], ["2020-02-27", "1", "1"], ["2020-02-28", "", ""]]


def test_flat_formats_hold_the_first_field_even_when_it_is_text(tmp_path):
    classes = np.array(["cat", "=dog", "cat"])
    values, layout = {"label": classes, "scores": np.ones((3, 2))}, Layout.plain(3, 2)
    fields = [Field("label", classes.dtype), SCORES]
    np.testing.assert_array_equal(np.load(write_rows(tmp_path / "out.npy", values, fields, layout)), classes)
    assert write_rows(tmp_path / "out.csv", values, fields, layout).read_text() == "label\ncat\n'=dog\ncat\n"
    with pytest.raises(InputError, match=r"Write \.csv or \.h5"):
        write_rows(tmp_path / "out.npy", values, [Field("label", object)], layout)


def test_the_suffix_picks_the_format():
    names = ["a.h5", "a.HDF5", "a.nc", "s3://bucket/a.zarr/", "a.npy", "a.b.csv"]
    assert list(map(output_format, names)) == ["hdf5", "hdf5", "hdf5", "zarr", "npy", "csv"]
    with pytest.raises(InputError, match=r"End it in \.h5") as refusal:
        output_format("s3://me:hunter2@bucket/a.txt")
    assert "hunter2" not in str(refusal.value)


def test_only_per_sample_outputs_have_output_attributes(tmp_path):
    write_rows(tmp_path / "out.npy", np.ones((2, 2)))
    save(make_model(), tmp_path / "model.h5")
    shutil.copytree(write_rows(tmp_path / "out.zarr", np.ones((2, 2))) / "data", tmp_path / "array.zarr")
    for name in ("out.npy", "model.h5", "array.zarr", "absent.zarr", "."):
        assert read_output_attrs(tmp_path / name) == {}
    assert not (tmp_path / "absent.zarr").exists()


@pytest.mark.parametrize(
    ("units", "counts", "expected"),
    [
        ("days since 2000-02-28", [1.25, np.nan], ["2000-02-29T06:00:00", ""]),
        ("milliseconds since 1970-01-01 00:00:00+00:00", [1500, -(2**63)], ["1970-01-01T00:00:01.500", ""]),
        ("months since 2000-01-01", [1, 2], ["1", "2"]),
    ],
)
def test_csv_shows_times_as_dates(tmp_path, units, counts, expected):
    layout = Layout((Axis("time", 2, np.array(counts), {"units": units}), Axis("feature", 2)))
    with open(tmp_path / "out.csv", "wb") as file:
        CsvTable(file, Field("data", float, like_input=True), layout).write(0, np.eye(2))
    assert [row[0] for row in read_csv(tmp_path / "out.csv")[1:]] == expected
