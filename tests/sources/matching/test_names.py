import numpy as np
import pandas as pd
import pytest
import xarray as xr

from emstream.errors import InputError
from emstream.sources.matching import match_columns, without_columns
from emstream.sources.opening import open_source
from tests.sources.matrices import assert_holds, said


def table(*names):
    return open_source(pd.DataFrame(np.arange(3.0 * len(names)).reshape(3, -1), columns=names))


def grid(lat=(1.0, 2.0), lon=(5.0, 6.0)):
    return xr.DataArray(np.ones((3, len(lat), len(lon))), {"lat": list(lat), "lon": list(lon)}, ("time", "lat", "lon"))


def features(data):
    return open_source(data).layout.features


def test_columns_are_picked_by_name():
    matched = match_columns(table("c", "extra", "A", "b"), features(table("a", "b", "c")))
    assert_holds(matched, [[2, 3, 0], [6, 7, 4], [10, 11, 8]])
    assert matched.layout.features.names == ["A", "b", "c"]
    assert "'extra'" in said(matched)


@pytest.mark.parametrize(
    ("data", "model"),
    [
        (table("a", "a"), table("a", "a")),
        (np.ones((2, 2)), table("a", "b")),
        (np.ones((2, 4)), grid()),
        (np.ones((2, 1, 2, 2)), grid()),
        (grid(np.float32([0.1, 0.2])), grid([0.1, 0.2])),
    ],
)
def test_what_does_not_disagree_passes_through(data, model):
    source = open_source(data)
    assert match_columns(source, features(model)) is source


@pytest.mark.parametrize(
    ("data", "model", "message"),
    [
        (table("a", "z"), table("a", "b"), "lacks 1 column.*'b'"),
        (table("a", "b", "a"), table("a", "b"), "more than one is called 'a'"),
        (table("b", "a"), table("a", "a", "b"), "more than one is called 'a'"),
        (np.ones((2, 3)), table("a", "b"), "3 features, but the model has 2.*--transpose"),
        (np.ones((2, 3, 2)), np.ones((2, 2, 3)), "shape 3 .* x 2"),
        (grid(lon=(5.0, 6.5)), grid(), "'lon' has '6.5' instead of '6.0'"),
    ],
)
def test_a_mismatch_is_explained(data, model, message):
    with pytest.raises(InputError, match=message):
        match_columns(open_source(data), features(model))


def test_a_dropped_column_remains_a_companion():
    source = table("a", "w", "b")
    assert without_columns(source, ["other"]) is source
    dropped = without_columns(source, ["w"])
    assert_holds(dropped, [[0, 2], [3, 5], [6, 8]])
    assert dropped.companion("w")[:].tolist() == [1, 4, 7]
    assert dropped.fingerprint() != source.fingerprint()
    assert_holds(match_columns(dropped, features(table("b", "a"))), [[2, 0], [5, 3], [8, 6]])
    with pytest.raises(InputError, match="besides"):
        without_columns(dropped, ["a", "b"])


def test_times_among_the_features_are_compared_as_moments():
    def timed(counts, units):
        return open_source(
            xr.DataArray(np.ones((3, 2)), {"time": ("time", counts, {"units": units})}, ("site", "time"))
        )

    model = timed([0, 1], "days since 2000-01-02").layout.features
    same = timed([24, 48], "hours since 2000-01-01")
    assert match_columns(same, model) is same
    with pytest.raises(InputError, match="in days since 2000-01-02"):
        match_columns(timed([0, 1], "days since 2005-01-02"), model)


def test_columns_of_several_levels_match_in_every_format(tmp_path):
    frame = pd.DataFrame(np.eye(2), columns=pd.MultiIndex.from_tuples([("x", 1), ("x", 2)]))
    frame.to_parquet(tmp_path / "a.parquet")
    frame.to_hdf(tmp_path / "a.h5", key="frame")
    assert features(tmp_path / "a.parquet").names == features(tmp_path / "a.h5").names == features(frame).names
