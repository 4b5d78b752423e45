import pickle

import anndata
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import xarray as xr

from emstream.arrays import Scratch
from emstream.errors import InputError
from emstream.options import ReadOptions
from emstream.sources.opening import open_source
from tests.sources.matrices import assert_holds, cells, said, sample_labels

NAN = np.nan
CUBE = np.arange(120.0).reshape(6, 4, 5)
MATRIX = CUBE.reshape(6, 20)


def test_an_array_is_read_without_a_copy():
    source = open_source(CUBE)
    assert np.shares_memory(source.read(slice(1, 3), slice(0, 20), Scratch()), CUBE)
    assert open_source(source) is source


@pytest.mark.parametrize(
    "data", [MATRIX.tolist(), list(MATRIX), MATRIX.astype(object), MATRIX.astype(">i2"), np.asfortranarray(CUBE)]
)
def test_array_likes(data):
    assert_holds(open_source(data), MATRIX)


def test_a_memory_map_names_its_file(tmp_path):
    np.save(tmp_path / "a.npy", MATRIX)
    source = open_source(np.load(tmp_path / "a.npy", mmap_mode="r"))
    assert_holds(source, MATRIX)
    assert source.paths == (str(tmp_path / "a.npy"),)


@pytest.mark.parametrize("wrap", [np.ma.array, list, lambda masked: da.from_array(masked, 4, asarray=False)])
def test_masked_cells_are_gaps(wrap):
    masked = np.ma.array(MATRIX.astype(np.int32), mask=MATRIX % 7 == 0)
    source = open_source(wrap(masked))
    assert_holds(source, np.where(masked.mask, NAN, MATRIX))
    assert source.fingerprint() != open_source(wrap(np.ma.array(masked.data, mask=~masked.mask))).fingerprint()


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (MATRIX * 1j, "Complex"),
        (sp.csr_array(MATRIX * 1j), "Complex"),
        (pd.DataFrame(MATRIX * 1j), "Complex"),
        (MATRIX.astype(str), "text"),
        (np.array([[1, "a"]], object), "'a'"),
        (np.empty((0, 3)), "0 sample"),
        (np.empty((3, 0)), "0 feature"),
        ([[1, 2], [3]], "equal length"),
        (None, "NoneType"),
        (anndata.AnnData(shape=(2, 2), layers={"counts": np.eye(2)}), "no X.*layers/counts"),
        (pd.DataFrame({"a": ["x"]}), "no numeric columns"),
        (pd.DataFrame({"a": [1, 2, "oops"], "b": 1}), "row 2, column 'a': 'oops'"),
        (da.ones((4, 2))[da.ones(4) > 0], "compute_chunk_sizes"),
    ],
)
def test_what_is_not_a_real_matrix_is_refused(data, message):
    with pytest.raises(InputError, match=message):
        open_source(data)


def test_a_cell_that_is_neither_number_nor_text_is_a_type_error():
    with pytest.raises(TypeError, match="argument must be"):
        open_source(np.array([[1, {}]], object))


def test_a_frame_keeps_its_names_and_sets_text_aside():
    columns = {"n": pd.array([1, None, 3], "Int64"), "kind": list("xyz"), "boxed": [1, pd.NA, 2.5], "flag": True}
    frame = pd.DataFrame(columns, pd.Index(list("abc"), name="site"))
    source = open_source(frame)
    assert_holds(source, [[1, 1, 1], [NAN, NAN, 1], [3, 2.5, 1]])
    assert (source.layout.features.names, sample_labels(source)) == (["n", "boxed", "flag"], ["a", "b", "c"])
    assert "'kind'" in said(source)
    assert [source.companion(name)[1:].tolist() for name in ("kind", "site")] == [["y", "z"], ["b", "c"]]
    assert frame["boxed"].dtype == object
    assert source.fingerprint() != open_source(frame.assign(flag=False)).fingerprint()


@pytest.mark.parametrize("dtype", [np.int8, np.float32, bool])
def test_a_plain_frame_has_no_labels_and_is_left_alone(dtype):
    frame = pd.DataFrame(MATRIX.astype(dtype))
    source = open_source(frame)
    assert_holds(source, MATRIX.astype(dtype))
    assert [axis.labels for axis in source.layout.axes] == [None, None]
    assert source.dtype == (np.float32 if dtype is np.float32 else np.float64)


@pytest.fixture
def field():
    coordinates = {
        "time": pd.date_range("2001", periods=6),
        "y": ("y", [1.0, 2, 3, 4], {"units": "km"}),
        "lat": (("x", "y"), CUBE[0].T),
        "weight": ("time", np.arange(6)),
    }
    return xr.DataArray(CUBE, coordinates, ("time", "y", "x"), "sst", {"units": "K"})


@pytest.mark.parametrize("chunked", [False, True])
def test_a_data_array_keeps_dimensions_and_coordinates(field, chunked):
    source = open_source(field.chunk(time=4, x=2) if chunked else field)
    assert_holds(source, MATRIX)
    layout = source.layout
    assert [axis.name for axis in layout.axes] == ["time", "y", "x"]
    np.testing.assert_array_equal(layout.axes[0].labels[:], field.time.values)
    assert (layout.attrs, layout.axes[1].attrs) == ({"units": "K"}, {"units": "km"})
    assert [(each.name, each.axes) for each in layout.coordinates] == [("lat", ("x", "y"))]
    assert source.companion("lat")[3:12].tolist() == list(range(3, 12))
    assert hasattr(source, "dask_array") == chunked
    assert_holds(open_source(field, ReadOptions(sample_axes=["y", "x"])), MATRIX.T)


def test_a_variable_on_disk_stays_there(field, tmp_path):
    field.to_netcdf(tmp_path / "field.nc", engine="h5netcdf")
    with xr.open_dataset(tmp_path / "field.nc", engine="h5netcdf") as dataset:
        source = open_source(dataset)
        assert_holds(source, MATRIX)
        assert not dataset["sst"].variable._in_memory
        assert source.paths == (str(tmp_path / "field.nc"),)


def test_undecoded_fill_values_are_gaps(field):
    source = open_source(field.assign_attrs(_FillValue=7.0, scale_factor=2.0))
    assert_holds(source, np.where(MATRIX == 7, NAN, 2 * MATRIX))


def test_a_datasets_variables_lie_side_by_side_unless_one_is_chosen(field):
    dataset = xr.Dataset({"sst": field, "salt": -field, "area": field[0].drop_vars(["time", "weight"])})
    assert_holds(open_source(dataset), np.c_[MATRIX, -MATRIX])
    assert_holds(open_source(dataset, ReadOptions(dataset="salt")), -MATRIX)
    assert len(open_source(dataset[["sst", "area"]]).companion("area")) == 20


def test_a_dask_read_computes_only_its_own_chunks():
    computed = []

    def note(block):
        computed.append(block.shape)
        return block

    array = da.from_array(CUBE, (2, 3, 5))
    source = open_source(array.map_blocks(note, meta=CUBE[:0, :0, :0]))
    np.testing.assert_array_equal(cells(source, slice(2, 4)), MATRIX[2:4])
    assert (len(computed), source.storage.row_chunk) == (2, 2)
    assert_holds(pickle.loads(pickle.dumps(open_source(array))), MATRIX)


def test_a_persisted_dask_array_is_read_here_and_on_a_worker():
    from distributed import Client

    local = {"processes": False, "n_workers": 1, "threads_per_worker": 1, "dashboard_address": None}
    with Client(host="127.0.0.1", protocol="tcp", set_as_default=False, **local) as client:
        source = open_source(client.persist(da.from_array(MATRIX, 4) + 0))
        assert_holds(source, MATRIX)
        np.testing.assert_array_equal(client.submit(cells, source).result(20), MATRIX)


@pytest.mark.parametrize("kind", [sp.csr_array, sp.csc_matrix, sp.coo_array, sp.lil_matrix, sp.dok_array])
def test_sparse_stays_sparse(kind):
    dense = np.where(MATRIX % 3 == 1, MATRIX, 0)
    source = open_source(kind(dense))
    assert_holds(source, dense)
    assert source.storage.nonzeros == 40
    assert_holds(open_source(kind(dense), ReadOptions(transpose=True)), dense.T)


def test_repeated_sparse_entries_are_summed_in_a_copy():
    matrix = sp.csr_array(([1.0, 2, 3], [1, 0, 1], [0, 3, 3]), (2, 2))
    source = open_source(matrix)
    assert_holds(source, [[2, 4], [0, 0]])
    assert (source.storage.nonzeros, matrix.indices.tolist(), matrix.data.tolist()) == (2, [1, 0, 1], [1, 2, 3])
