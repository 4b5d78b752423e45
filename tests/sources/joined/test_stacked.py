import os
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import fsspec
import h5py
import numpy as np
import pandas as pd
import psutil
import pytest
import scipy.sparse as sp
import xarray as xr

from emstream.errors import InputError
from emstream.options import ReadOptions
from emstream.sources.opening import expand, open_source
from emstream.sources.times import dates
from tests.sources.matrices import assert_holds, cells, said, sample_labels

CUBE = np.arange(120.0).reshape(10, 4, 3)
MATRIX = CUBE.reshape(10, 12)


@pytest.fixture
def numbered(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for number in (1, 2, 10):
        (tmp_path / f"part{number}.csv").write_text(f"k,x,y,kind\nr{number},{number},0.5,c{number}\n")
    return ["part1.csv", "part2.csv", "part10.csv"]


def test_globs_and_shell_order_become_natural_order(numbered):
    assert expand(["part*.csv"]) == expand(sorted(numbered)) == numbered
    assert expand(numbered[::-1]) == numbered[::-1]
    assert expand(["part2.csv", "part1*"]) == ["part2.csv", "part1.csv", "part10.csv"]
    assert "natural order" in said(open_source(sorted(numbered)))


def test_a_glob_in_an_object_store():
    system = fsspec.filesystem("memory")
    system.pipe({f"/globbed/p{number}.csv": b"%d,0.5\n" % number for number in (10, 9)})
    try:
        assert_holds(open_source("memory://globbed/p*.csv"), [[9, 0.5], [10, 0.5]])
        with pytest.raises(InputError, match="No object matches"):
            expand(["memory://globbed/q*.csv"])
    finally:
        system.rm("/globbed", recursive=True)


def test_a_path_that_exists_is_no_glob(numbered, tmp_path):
    (tmp_path / "part[12].csv").write_text("7,8\n")
    assert_holds(open_source("part[12].csv"), [[7, 8]])


@pytest.mark.parametrize(
    ("location", "message"),
    [("prat2.csv", r"Did you mean part2\.csv"), ("part2*.tsv", r"No file matches.*part2\.csv"), (".", "folder")],
)
def test_a_wrong_path_gets_a_suggestion(numbered, location, message):
    with pytest.raises(InputError, match=message):
        open_source(location)


def test_a_pipe_is_refused_rather_than_half_read(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(InputError, match="pipe"):
        open_source(tmp_path / "pipe")


def test_labels_and_companions_join(numbered):
    source = pickle.loads(pickle.dumps(open_source("part*.csv")))
    assert_holds(source, [[1, 0.5], [2, 0.5], [10, 0.5]])
    assert sample_labels(source) == ["r1", "r2", "r10"]
    assert source.companion("kind")[1:].tolist() == ["c2", "c10"]
    assert source.companion("y")[0:0].tolist() == []
    assert source.companion("absent") is None
    assert said(source).count("as the header") == 1
    assert source.paths == tuple(map(os.path.abspath, numbered))


def test_a_repeated_file_gets_a_notice(numbered):
    assert "more than once" in said(open_source(["part1.csv", "./part1.csv"]))


@pytest.mark.parametrize(("text", "problem"), [("k,x\nr,1\n", "1 feature instead of 2"), ("k,x,z\nr,1,2\n", "'z'")])
def test_the_file_that_disagrees_is_named(numbered, tmp_path, text, problem):
    (tmp_path / "part3.csv").write_text(text)
    with pytest.raises(InputError, match=rf"part3\.csv cannot be joined to part1\.csv.*{problem}"):
        open_source("part*.csv")


def test_many_files_need_few_handles(tmp_path):
    for number in range(150):
        with h5py.File(tmp_path / f"{number}.h5", "w") as file:
            file["data"], file["weight"] = np.full((2, 3), number), [number, number]
    before = psutil.Process().num_fds()
    source = open_source(tmp_path / "*.h5", ReadOptions(dataset="data"))
    with ThreadPoolExecutor(4) as pool:
        blocks = list(pool.map(lambda start: cells(source, slice(start, start + 7)), range(0, 300, 7)))
    assert np.vstack(blocks)[:, 0].tolist() == source.companion("weight")[:].tolist() == [i // 2 for i in range(300)]
    assert psutil.Process().num_fds() - before <= 40
    source.close()
    assert psutil.Process().num_fds() <= before


def test_an_hdf5_file_imports_no_other_reader(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["data"] = MATRIX
    script = "import sys; from emstream.sources.opening import *; open_source('a.h5').layout; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True, capture_output=True, text=True)
    assert not {"pyarrow", "pandas", "scipy", "zarr", "dask", "fsspec", "natsort"} & set(loaded.stdout.split())


def test_types_promote_and_the_shape_is_kept():
    source = open_source([CUBE[:3].astype(np.uint8), CUBE[3:4].astype(np.int16), CUBE[4:].astype(np.float32)])
    assert_holds(source, MATRIX)
    assert (source.dtype, source.layout.shape) == (np.float32, (10, 4, 3))


def test_other_sample_axes():
    along_last = open_source([CUBE[..., :1], CUBE[..., 1:]], ReadOptions(transpose=True))
    assert_holds(along_last, CUBE.reshape(40, 3).T)
    assert along_last.layout.shape == (10, 4, 3)
    both = ReadOptions(sample_axes=[0, 1])
    assert open_source([CUBE[:3], CUBE[3:]], both).layout.shape == (10, 4, 3)
    assert open_source([CUBE[:, :1], CUBE[:, 1:]], both).layout.shape == (40, 3)


def test_sparse_parts_stay_sparse_unless_one_is_dense():
    top, bottom = sp.csr_array(MATRIX[:4].astype(np.int32)), sp.csc_array(MATRIX[4:])
    for parts, nonzeros in (([top, bottom], 119), ([top, MATRIX[4:]], None)):
        source = open_source(parts)
        assert_holds(source, MATRIX)
        np.testing.assert_array_equal(cells(source, slice(1, 3)), MATRIX[1:3])
        assert source.storage.nonzeros == nonzeros
        assert source.read_bytes(10, 12) >= MATRIX.nbytes


def month(since, lat=(0.1, 0.2), units="K"):
    time = ("time", [0, 1], {"units": since})
    return xr.DataArray(np.ones((2, 2)), {"time": time, "lat": np.asarray(lat)}, attrs={"units": units})


def test_times_in_different_units_are_joined_exactly():
    january = month("days since 2001-01-01")
    february = month("hours since 2001-2-1 00:00:00", np.float32([0.1, 0.2]))
    times = [date.isoformat() for date in dates(open_source([january, february]).layout.samples[0])]
    assert times == ["2001-01-01T00:00:00", "2001-01-02T00:00:00", "2001-02-01T00:00:00", "2001-02-01T01:00:00"]
    unclear = open_source([january, month("months since 2001-02-01")])
    assert (sample_labels(unclear), "Dropped the sample labels" in said(unclear)) == (None, True)


@pytest.mark.parametrize(("change", "message"), [({"lat": (0.1, 0.3)}, "0.3"), ({"units": "degC"}, "degC")])
def test_other_coordinates_or_units_are_refused(change, message):
    with pytest.raises(InputError, match=message):
        open_source([month("days"), month("days", **change)])


def test_a_companion_of_the_features_is_not_repeated():
    part = month("days").assign_coords(area=("lat", [3, 4]))
    assert open_source([part, part]).companion("area")[:].tolist() == [3, 4]
    frame = pd.DataFrame({"x": [1, 2], "w": [3, 4]})
    assert open_source([frame, frame]).companion("w")[:].tolist() == [3, 4, 3, 4]


def test_maps_without_a_time_axis_draw_a_notice():
    day = xr.DataArray(CUBE[0], {"lat": ("lat", [1, 2, 3, 4], {"units": "degrees_north"})}, ("lat", "lon"))
    assert "each file is one sample" in said(open_source([day, day + 1]))
    assert "each file is one sample" not in said(open_source([day[:2], day[2:]]))
