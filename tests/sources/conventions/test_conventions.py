import pickle

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

from emstream.errors import InputError
from tests.sources.stores.reading import numbers, opened, read, write_hdf5

COUNTS = numbers((5, 4)) * (numbers((5, 4), seed=1) > 50)
CELLS, GENES = [f"cell{n}" for n in range(5)], list("abcd")


def names(axis):
    return axis.labels[:].tolist()


@pytest.mark.filterwarnings("ignore:.*[Zz]arr")
@pytest.mark.parametrize("writer", ["write_h5ad", "write_zarr"])
@pytest.mark.parametrize("kind", [np.array, scipy.sparse.csr_matrix, scipy.sparse.csc_matrix])
def test_anndata(tmp_path, writer, kind):
    obs = {"type": pd.Categorical(["T", "B", None, "T", "B"]), "depth": pd.array([1, 2, None, 4, 5], "Int64")}
    data = anndata.AnnData(kind(COUNTS), pd.DataFrame(obs, CELLS), pd.DataFrame({"keep": [True, False] * 2}, GENES))
    data.raw = data
    data = data[:, :3].copy()
    data.layers["twice"], data.obsm["map"] = data.X * 2, np.ones((5, 2))
    getattr(data, writer)(tmp_path / "a")
    source = pickle.loads(pickle.dumps(opened(tmp_path / "a")))
    np.testing.assert_array_equal(read(source), COUNTS[:, :3])
    assert source.storage.sparse == (kind is not np.array)
    assert (names(source.layout.axes[0]), source.layout.features.names) == (CELLS, GENES[:3])
    assert source.companion("type")[:].tolist() == ["T", "B", "", "T", "B"]
    assert source.companion("var/keep")[:].tolist() == [True, False, True]
    np.testing.assert_array_equal(source.companion("depth")[1:4], [2, np.nan, 4])
    np.testing.assert_array_equal(read(opened(tmp_path / "a", dataset="twice")), 2 * COUNTS[:, :3])
    assert opened(tmp_path / "a", dataset="raw/X").layout.features.names == GENES
    assert names(opened(tmp_path / "a", dataset="obsm/map").layout.axes[0]) == CELLS


@pytest.mark.parametrize(("group", "genes"), [("matrix", "features/name"), ("GRCh38", "gene_names")])
def test_10x(tmp_path, group, genes):
    matrix = scipy.sparse.csc_array(COUNTS.T)
    arrays = {name: getattr(matrix, name) for name in ("data", "indices", "indptr", "shape")}
    for name, values in (arrays | {"barcodes": np.array(CELLS, "S"), genes: np.array(GENES, "S")}).items():
        write_hdf5(tmp_path / "a.h5", values, f"{group}/{name}")
    source = opened(tmp_path / "a.h5")
    np.testing.assert_array_equal(read(source), COUNTS)
    assert (names(source.layout.axes[0]), source.layout.features.names) == (CELLS, GENES)


def test_loom(tmp_path):
    arrays = {"matrix": COUNTS.T, "layers/more": COUNTS.T + 1, "row_attrs/Gene": GENES, "col_attrs/CellID": CELLS}
    for name, values in arrays.items():
        write_hdf5(tmp_path / "a.loom", values, name)
    source = opened(tmp_path / "a.loom")
    np.testing.assert_array_equal(read(source), COUNTS)
    np.testing.assert_array_equal(read(opened(tmp_path / "a.loom", dataset="more")), COUNTS + 1)
    assert (names(source.layout.samples[0]), source.layout.features.names) == (CELLS, GENES)
    assert source.companion("CellID")[:2].tolist() == CELLS[:2]


def test_matlab_7_3_keeps_its_own_orientation(tmp_path):
    cube = numbers((5, 3, 2))
    with h5py.File(tmp_path / "a.mat", "w", userblock_size=512) as file:
        members = {"cube": (cube, "single"), "#refs#/a": (cube, "single"), "note": (np.ones((2, 9), "u2"), "char")}
        for name, (values, kind) in members.items():
            file.create_dataset(name, data=values.T, compression="gzip").attrs["MATLAB_class"] = np.bytes_(kind)
    source = opened(tmp_path / "a.mat")
    np.testing.assert_array_equal(read(source), cube.reshape(5, 6))
    assert source.companion("cube")[:].tolist() == cube.ravel().tolist()
    with pytest.raises(InputError, match="char"):
        opened(tmp_path / "a.mat", dataset="note")


def test_nexus_follows_the_default_signal(tmp_path):
    with h5py.File(tmp_path / "a.nxs", "w") as file:
        file["entry/plot/counts"], file["entry/plot/energy"], file["entry/dark"] = COUNTS, np.arange(5), COUNTS + 1
        file.attrs["default"] = "entry"
        file["entry/plot"].attrs.update({"NX_class": "NXdata", "signal": "counts", "axes": ["energy", "."]})
    source = opened(tmp_path / "a.nxs", sample_axes=["energy"])
    np.testing.assert_array_equal(read(source), COUNTS)
    assert names(source.layout.axes[0]) == list(range(5))


@pytest.mark.parametrize(
    "how", [{"format": "fixed"}, {"format": "table"}, {"format": "table", "data_columns": ["n", "word", "when"]}]
)
def test_pandas_frames_keep_their_column_order(tmp_path, how):
    columns = {"z": COUNTS[:, 0], "n": np.arange(5), "word": list("vwxyz"), "é": COUNTS[:, 1], "yes": COUNTS[:, 2] > 0}
    frame = pd.DataFrame(columns | {"when": pd.date_range("2000", periods=5)}, CELLS)
    frame.to_hdf(tmp_path / "a.h5", key="frame", complevel=1, **how)
    source, numeric = pickle.loads(pickle.dumps(opened(tmp_path / "a.h5"))), ["z", "n", "é", "yes"]
    np.testing.assert_array_equal(read(source), frame[numeric].astype(float))
    np.testing.assert_array_equal(read(source, slice(1, 3), slice(1, 3)), frame[numeric].iloc[1:3, 1:3])
    assert (names(source.layout.axes[0]), source.layout.features.names) == (CELLS, numeric)
    assert "word" in source.notices[0] and "when" in source.notices[0]
    assert source.companion("n")[1:3].tolist() == [1, 2]


@pytest.mark.parametrize("format", ["fixed", "table"])
@pytest.mark.parametrize("columns", [None, pd.MultiIndex.from_product([["b", "a"], ["x", "y"]])])
def test_pandas_columns_that_are_not_plain_names(tmp_path, format, columns):
    pd.DataFrame(COUNTS, columns=columns).to_hdf(tmp_path / "a.h5", key="frame", format=format)
    source = opened(tmp_path / "a.h5")
    np.testing.assert_array_equal(read(source), COUNTS)
    assert source.layout.features.names == (list("0123") if columns is None else ["b, x", "b, y", "a, x", "a, y"])


def test_a_pandas_row_index_of_several_levels_is_not_data(tmp_path):
    index = pd.MultiIndex.from_arrays([range(5), range(5, 10)], names=["run", "trial"])
    for format in ("fixed", "table"):
        pd.DataFrame(COUNTS, index, GENES).to_hdf(tmp_path / "a.h5", key=format, format=format)
        np.testing.assert_array_equal(read(opened(tmp_path / "a.h5", dataset=format)), COUNTS)


def test_pandas_attributes_are_never_unpickled(tmp_path):
    pd.DataFrame(COUNTS).to_hdf(tmp_path / "a.h5", key="frame", format="table")
    with h5py.File(tmp_path / "a.h5", "r+") as file:
        file["frame"].attrs["non_index_axes"] = np.bytes_(pickle.dumps([(1, range(4))], protocol=0))
    with pytest.raises(InputError, match="pickled"):
        opened(tmp_path / "a.h5")


@pytest.mark.parametrize("format", ["fixed", "table"])
def test_a_pandas_index_of_times_or_levels_keeps_its_meaning(tmp_path, format):
    days = pd.date_range("2020", periods=5, unit="s")
    for index, expected in [
        (days, days.values.tolist()),
        (pd.to_timedelta(range(5), "us").as_unit("ns"), list(range(0, 5000, 1000))),
        (pd.MultiIndex.from_arrays([list("xxxyy"), range(5)]), ["x, 0", "x, 1", "x, 2", "y, 3", "y, 4"]),
        *([(days.date, days.date.tolist())] if format == "fixed" else []),
    ]:
        pd.DataFrame(COUNTS, index, GENES).to_hdf(tmp_path / "a.h5", key="frame", format=format, mode="w")
        source = opened(tmp_path / "a.h5")
        assert names(source.layout.axes[0]) == expected
        source.close()
