import pickle

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from emstream.errors import InputError
from emstream.options import ReadOptions
from emstream.sources.opening import open_source
from emstream.sources.vectors import coslat, open_vector

TABLE = pd.DataFrame({"a": [1.0, 2, 3], "b": [4.0, 5, 6], "kind": list("xyx")})
MAP = np.arange(6).reshape(2, 3)
MAPS = xr.DataArray(np.ones((4, 2, 3)), {"lat": [10, 20]}, ("time", "lat", "lon"))


def values(spec, what="--labels", data=TABLE):
    source = open_source(data)
    vector = open_vector(spec, source, source.shape["feature" in what], what, ReadOptions())
    whole = pickle.loads(pickle.dumps(vector))[0 : len(vector)]
    np.testing.assert_array_equal(vector[1:2], whole[1:2])
    assert whole.dtype.kind in "biufU"
    return whole.tolist()


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.parametrize(
    ("spec", "expected"),
    [
        ([3, 1, 2], [3, 1, 2]),
        (np.array([[3], [1], [2]]), [3, 1, 2]),
        (pd.Series(["u", None, "v"]), ["u", "", "v"]),
        (pd.Series(["u", "u", "v"], dtype="category"), ["u", "u", "v"]),
        (np.array([b"u", b"u", b"v"]), ["u", "u", "v"]),
        (np.eye(4)[[3, 0, 1]], [3, 0, 1]),
        ("kind", ["x", "y", "x"]),
        ("b", [4, 5, 6]),
    ],
)
def test_values_and_companions(spec, expected):
    assert values(spec) == expected


@pytest.mark.parametrize(
    ("text", "name", "expected"),
    [
        ("3\n1\n2\n", "", [3, 1, 2]),
        ("class\n3\n1\n2\n", "", [3, 1, 2]),
        ("w\n1,5\n2\n0,25\n", "", [1.5, 2.0, 0.25]),
        ('w\n1.5\n"1,200.25"\n2\n', "", [1.5, 1200.25, 2.0]),
        ("3 1 2\n", "", [3, 1, 2]),
        ("Iris setosa\nIris\nclass 1\n", "", ["Iris setosa", "Iris", "class 1"]),
        ("class 1\nclass 2\nclass 1\n", "", ["class 1", "class 2", "class 1"]),
        ('species\n"u, v"\nw\nw\n', "", ["u, v", "w", "w"]),
        (",0\n0,u\n1,v\n2,u\n", "", ["u", "v", "u"]),
        ("cell,type\nA,u\nB,v\nC,u\n", "", ["u", "v", "u"]),
        ("0 1\n1 0\n0 1\n", "", [1, 0, 1]),
        ("p,q,r\nA,u,k\nB,v,k\nC,u,k\n", ":q", ["u", "v", "u"]),
        ("p;q\n1;7\n2;8\n3;9\n", ":q", [7, 8, 9]),
    ],
)
def test_text_files(folder, text, name, expected):
    (folder / "v.txt").write_text(text)
    assert list(map(repr, values(f"v.txt{name}"))) == list(map(repr, expected))


def test_stores(folder):
    np.save("words.npy", ["u", "v", "u"])
    np.save("hot.npy", np.eye(2)[[1, 1, 0]])
    np.save("map.npy", np.asfortranarray(MAP))
    with h5py.File("a:b.h5", "w") as file:
        file["group/w"], file["other"] = [0.5, 1, 2], [1, 1, 1]
    TABLE.to_parquet("table.parquet")
    assert values(folder / "words.npy") == ["u", "v", "u"]
    assert values("hot.npy") == [1, 1, 0]
    assert values("map.npy", "--feature-weight", MAPS) == list(range(6))
    assert values("a:b.h5:group/w", "--sample-weight") == [0.5, 1, 2]
    assert values("table.parquet:kind") == ["x", "y", "x"]


def test_feature_values_follow_the_features_order(folder):
    (folder / "mask.csv").write_text("name,keep\nb,TRUE\na,FALSE\n")
    assert values("mask.csv", "--feature-mask") == [0, 1]
    assert values(pd.Series({"b": 2, "a": 1}), "--feature-weight") == [1, 2]
    flipped = xr.DataArray(MAP[::-1].T, {"lat": [20, 10]}, ("lon", "lat"))
    assert values(flipped, "--feature-weight", MAPS) == values(MAP, "--feature-weight", MAPS) == list(range(6))


def test_stored_feature_values_follow_their_own_labels(folder):
    area = xr.DataArray(MAP[:, :2], {"lat": [0.1, 0.2], "lon": [5, 6]}, name="area")
    maps = area.expand_dims(time=3).rename("maps")
    area[::-1].T.assign_coords(lat=np.float32([0.2, 0.1])).to_netcdf("turned.nc")
    area.assign_coords(lon=[-175, -174]).to_netcdf("shifted.nc")
    xr.merge([maps, area.T]).to_netcdf("both.nc")
    assert (
        values("turned.nc", "--feature-weight", maps) == values("area", "--feature-weight", "both.nc") == [0, 1, 3, 4]
    )
    with pytest.raises(InputError, match="not on the data's grid"):
        values("shifted.nc", "--feature-weight", maps)
    (folder / "row.csv").write_text("b,a\n2,1\n")
    (folder / "numbered.csv").write_text(",w\n0,1\n1,2\n")
    pd.DataFrame({"w": [2, 1]}, ["b", "a"]).to_hdf("frame.h5", key="frame")
    for spec in ("row.csv", "numbered.csv", "frame.h5", "frame.h5:w"):
        assert values(spec, "--feature-weight") == [1, 2]
    (folder / "typo.csv").write_text("name,w\nb,2\nz,1\n")
    with pytest.raises(InputError, match="lack 'a'"):
        values("typo.csv", "--feature-weight")


def test_samples_listed_in_another_order_are_refused(folder):
    data = TABLE.set_axis(list("pqr"))
    data.to_csv("same.csv")
    data.set_axis(list("qpz")).to_csv("unrelated.csv")
    data.iloc[[0, 2, 1]].to_csv("shuffled.csv")
    assert values("same.csv:kind", data=data) == values("unrelated.csv:kind", data=data) == list("xyx")
    with pytest.raises(InputError, match="another order: row 2 is 'r' instead of 'q'"):
        values("shuffled.csv:kind", data=data)


@pytest.mark.parametrize(
    ("spec", "what", "data", "message"),
    [
        ([1, 2], "--sample-weight", TABLE, "--sample-weight has 2 values, but the data have 3 samples"),
        (2.0, "--sample-weight", TABLE, "must be an array"),
        ("kind", "--sample-weight", TABLE, "value 1 is 'x'"),
        (np.ones((3, 2)), "--labels", TABLE, "row 1 is not one-hot"),
        (MAP.T, "--feature-weight", MAPS, r"shape \(3, 2\)"),
        (pd.Series({"b": 2, "c": 1}), "--feature-weight", TABLE, "lack 'a'"),
        ("fuor.txt", "--labels", TABLE, r"neither.*Did you mean four\.txt"),
        ("four.txt", "--labels", TABLE, "has 4 values"),
        ("table.csv", "--labels", TABLE, "FILE:NAME"),
        ("swapped.csv", "--labels", TABLE, "FILE:NAME"),
        ("two.npz", "--labels", TABLE, "several arrays.*:NAME"),
        ("table.csv:c", "--labels", TABLE, "no column called 'c'"),
    ],
)
def test_bad_values_are_explained(folder, spec, what, data, message):
    (folder / "four.txt").write_text("u\nv\nu\nv\n")
    (folder / "swapped.csv").write_text("kind,site\nu,A\nv,B\nu,C\n")
    np.savez("two.npz", a=[1, 2, 3], b=[1, 2, 3])
    TABLE.to_csv("table.csv")
    with pytest.raises(InputError, match=message):
        values(spec, what, data)


def weights(coordinates):
    return coslat(open_source(xr.DataArray(np.ones((1, 2, 3)), coordinates, ("t", "y", "x"))).layout.features)


def test_coslat_along_an_axis_is_exactly_zero_at_the_poles():
    found = weights({"x": ("x", np.float32([-90, 60, 90.001]), {"units": "degrees_north"})})
    np.testing.assert_allclose(found, [0, 0.5, 0] * 2, atol=0)


@pytest.mark.parametrize(("name", "attrs"), [("nav_lat", {}), ("phi", {"standard_name": "latitude"})])
def test_coslat_on_a_curvilinear_grid(name, attrs):
    found = weights({name: (("x", "y"), 10.0 * MAP.T, attrs)})
    np.testing.assert_allclose(found, np.cos(np.radians(10.0 * MAP.ravel())))


def test_coslat_needs_a_latitude():
    with pytest.raises(InputError, match=r"latitude.*y, x"):
        weights({"x": [1, 2, 3]})
