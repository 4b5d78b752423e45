"""Public files written by other software, each against its own library's reader."""

import anndata
import h5py
import hdf5plugin  # noqa: F401
import netCDF4
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
import zarr

from emstream.errors import InputError
from emstream.options import ReadOptions
from emstream.sources.stores.opening import is_store, list_arrays
from tests.sources.stores.reading import flattened, opened, read

assert_equal = np.testing.assert_array_equal


def dense(matrix):
    return matrix.toarray() if scipy.sparse.issparse(matrix) else matrix


def test_every_store_is_recognised_and_listed(samples):
    for path in samples.iterdir():
        assert is_store(str(path), ReadOptions()) == (path.suffix not in (".csv", ".txt", ".dat", ".md"))
        assert not is_store(str(path), ReadOptions()) or list_arrays(str(path), ReadOptions())


@pytest.mark.parametrize(
    ("name", "variable"),
    [("sst_ndjfm_anom.nc", "sst"), ("ostia_monthly.nc", "surface_temperature"), ("goes_cloud_top_height.nc", "HT")],
)
def test_netcdf(samples, name, variable):
    source = opened(samples / name)
    with netCDF4.Dataset(samples / name) as file:
        assert_equal(read(source), flattened(file[variable][:].filled(np.nan)))
        assert tuple(axis.name for axis in source.layout.axes) == file[variable].dimensions
        for axis in source.layout.axes:
            assert_equal(axis.labels[:], file[axis.name][:])


@pytest.mark.filterwarnings("ignore")  # anndata's, about old layouts
@pytest.mark.parametrize(
    ("name", "column"), [("anndataR_example.h5ad", "leiden"), ("pbmc68k_legacy.h5ad", "bulk_labels")]
)
def test_anndata(samples, name, column):
    data, source = anndata.read_h5ad(samples / name), opened(samples / name)
    assert_equal(read(source), dense(data.X))
    assert source.layout.axes[0].labels[:].tolist() == list(data.obs_names)
    assert source.layout.features.names == list(data.var_names)
    assert source.companion(column)[:].tolist() == list(data.obs[column].astype(str))
    layers = {f"layers/{key}": layer for key, layer in data.layers.items() if key}  # anndata 0.14 lists X as None
    others = layers or {"raw.X": data.raw.X}
    for dataset, matrix in others.items():
        assert_equal(read(opened(samples / name, dataset=dataset)), dense(matrix))


def test_zipped_anndata(samples):
    path = samples / "pbmc68k_reduced.zarr.zip"
    source, legacy = opened(path), opened(samples / "pbmc68k_legacy.h5ad")
    with zarr.storage.ZipStore(path, mode="r") as store:
        assert_equal(read(source), zarr.open_array(store, path="X", mode="r")[...])
    assert_equal(source.companion("bulk_labels")[:], legacy.companion("bulk_labels")[:])
    assert read(opened(path, dataset="layers/counts")).sum() == 486651


def test_10x(samples):
    path = samples / "10x_v3_filtered_feature_bc_matrix.h5"
    with h5py.File(path) as file:
        data, indices, indptr, shape = (file["matrix"][name][...] for name in ("data", "indices", "indptr", "shape"))
    assert_equal(read(opened(path)), scipy.sparse.csc_array((data, indices, indptr), tuple(shape)).toarray().T)


@pytest.mark.parametrize(
    ("name", "dataset", "path", "samples_axis"),
    [
        ("loompy_test.loom", None, "matrix", 1),
        ("matlab73_hrv.mat", "tvPSD", "Res/HRV/TimeVar/tvPSD", 1),
        ("matlab73_hrv.mat", "RP", "Res/HRV/NonLinear/RPA/RP", 1),
        ("stxm_image_stack.hdf5", None, "entry1/counter0/data", 0),
        ("eiger_bitshuffle.h5", None, "entry/data/data", 0),
        ("bigendian_extendible.h5", None, "ExtendibleArray", 0),
    ],
)
def test_hdf5(samples, name, dataset, path, samples_axis):
    with h5py.File(samples / name) as file:
        assert_equal(read(opened(samples / name, dataset=dataset)), flattened(file[path][...], (samples_axis,)))


def test_matlab(samples):
    path = samples / "matlab73_sparse.mat"
    assert read(opened(path, dataset="sparse_random")).tolist() == [[0, 6, 0], [8, 0, 1], [0, 0, 9]]
    assert_equal(read(opened(path, dataset="sparse_eye")), np.eye(20))
    assert_equal(read(opened(path, dataset="sparse_zeros")), np.zeros((20, 20)))
    for dataset, message in (("sparse_empty", "no rows"), ("sparse_complex", "complex")):
        with pytest.raises(InputError, match=message):
            opened(path, dataset=dataset)
    path = samples / "oil_3Class.mat"
    assert_equal(read(opened(path, dataset="DataTrn")), scipy.io.loadmat(path)["DataTrn"])


def test_pandas(samples):
    frame, source = pd.read_hdf(samples / "pandas_deeplabcut.h5"), opened(samples / "pandas_deeplabcut.h5")
    assert_equal(read(source), frame.to_numpy())
    assert source.layout.features.names == [", ".join(column) for column in frame.columns]


@pytest.mark.parametrize(("name", "path"), [("zarrs_v3_sharded.zarr", "group/array"), ("v2_blosc_forder.zarr", "")])
def test_zarr(samples, name, path):
    expected = zarr.open_array(samples / name / path, mode="r")[...]
    assert_equal(read(opened(samples / name)), expected)
    assert_equal(read(opened(samples / name / path)), expected)


def test_nczarr_holds_only_gaps(samples):
    path = samples / "nczarr_v2_nested.zarr.zip"
    assert_equal(read(opened(path)), np.full((8, 10), np.nan))
    assert read(opened(path, dataset="lat")).sum() == 36


def test_absent_virtual_sources_are_named(samples):
    with pytest.raises(InputError, match=r"Therm_6_2_000001\.h5"):
        opened(samples / "vds_missing_sources.nxs")
