"""Public files written by other software, fitted and compared with an exact SVD of what their own libraries read."""

import anndata
import h5py
import netCDF4
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
import xarray as xr
import zarr

from emstream.errors import InputError
from emstream.options import FitOptions, ReadOptions
from emstream.workflows.apply import impute, reconstruct, transform
from emstream.workflows.fit import fit
from emstream.workflows.shared.context import Context

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::anndata.OldFormatWarning")


def by_h5py(member, transpose=False):
    def read(path):
        with h5py.File(path) as file:
            return file[member][...].T if transpose else file[member][...]

    return read


def by_netcdf4(variable):
    def read(path):
        with netCDF4.Dataset(path) as file:
            return file[variable][:].filled(np.nan)

    return read


def by_zarr_in_zip(path):
    with zarr.storage.ZipStore(path, mode="r") as store:
        return zarr.open_array(store, path="X", mode="r")[...]


def by_10x_layout(path):
    data, indices, indptr, shape = (by_h5py(f"matrix/{name}")(path) for name in ("data", "indices", "indptr", "shape"))
    return scipy.sparse.csc_array((data, indices, indptr), tuple(shape)).T


COMPLETE = [
    ("virus3.dat", None, np.loadtxt),
    ("oil_DataTrn.txt", None, np.loadtxt),
    ("oil_3Class.mat", "DataTrn", lambda path: scipy.io.loadmat(path)["DataTrn"]),
    ("metaboliteDataComplete.csv", None, lambda path: pd.read_csv(path, index_col=0)),
    ("sst_ndjfm_anom.nc", None, by_netcdf4("sst")),
    ("ostia_monthly.nc", None, by_netcdf4("surface_temperature")),
    ("pbmc68k_legacy.h5ad", None, lambda path: anndata.read_h5ad(path).X),
    ("pbmc68k_legacy.h5ad", "raw.X", lambda path: anndata.read_h5ad(path).raw.X),
    ("pbmc68k_reduced.zarr.zip", None, by_zarr_in_zip),
    ("anndataR_example.h5ad", None, lambda path: anndata.read_h5ad(path).X),
    ("anndataR_example.h5ad", "csc_counts", lambda path: anndata.read_h5ad(path).layers["csc_counts"]),
    ("10x_v3_filtered_feature_bc_matrix.h5", None, by_10x_layout),
    ("loompy_test.loom", None, by_h5py("matrix", transpose=True)),
    ("matlab73_hrv.mat", "tvPSD", by_h5py("Res/HRV/TimeVar/tvPSD", transpose=True)),
    ("matlab73_sparse.mat", "sparse_random", lambda path: [[0, 6, 0], [8, 0, 1], [0, 0, 9]]),
    ("pandas_deeplabcut.h5", None, pd.read_hdf),
    ("stxm_image_stack.hdf5", None, by_h5py("entry1/counter0/data")),
    ("bigendian_extendible.h5", None, by_h5py("ExtendibleArray")),
    ("zarrs_v3_sharded.zarr", None, lambda path: zarr.open_array(path / "group/array", mode="r")[...]),
    ("v2_blosc_forder.zarr", None, lambda path: zarr.open_array(path, mode="r")[...]),
]
WITH_GAPS = [
    ("metaboliteData.csv", lambda path: pd.read_csv(path, index_col=0)),
    ("goes_cloud_top_height.nc", by_netcdf4("HT")),
]
REFUSED = [
    ("eiger_bitshuffle.h5", "1 sample|one sample"),
    ("vds_missing_sources.nxs", r"Therm_6_2_000001\.h5"),
    ("nczarr_v2_nested.zarr.zip", "Every cell.*gap"),
]


def as_matrix(values):
    values = np.asarray(values.toarray() if scipy.sparse.issparse(values) else values, np.float64)
    return values.reshape(len(values), -1)


def test_no_sample_is_left_out(samples):
    assert {path.name for path in samples.iterdir()} - {row[0] for row in COMPLETE + WITH_GAPS + REFUSED} == {
        "SOURCES.md"
    }


@pytest.mark.parametrize(("name", "dataset", "reader"), COMPLETE, ids=[row[0] for row in COMPLETE])
def test_a_fit_equals_the_svd(samples, name, dataset, reader):
    values = as_matrix(reader(samples / name))
    model = fit(samples / name, FitOptions(k=2), Context(ReadOptions(dataset=dataset)))
    observed = ~np.isnan(values).all(axis=0)
    _, singular, axes = np.linalg.svd(values[:, observed] - values[:, observed].mean(axis=0), full_matrices=False)
    variances = singular**2 / (len(values) - 1)
    assert model.report.converged and model.report.n_samples == len(values)
    np.testing.assert_allclose(model.mean[0], values.mean(axis=0), 1e-6, 1e-6 * variances[0] ** 0.5)
    np.testing.assert_allclose(model.explained_variance[0], variances[:2], 1e-5, 1e-12 * variances[0])
    rank = np.count_nonzero(variances[:2] > 1e-12 * variances[0])
    found = model.components[0][:rank, observed]
    assert np.linalg.norm(found - found @ axes[:rank].T @ axes[:rank]) < 1e-3


@pytest.mark.parametrize(("name", "reader"), WITH_GAPS, ids=[row[0] for row in WITH_GAPS])
def test_a_fit_with_gaps_sees_the_observed_cells(samples, name, reader):
    values = np.ma.masked_invalid(as_matrix(reader(samples / name)))
    model = fit(samples / name, FitOptions(k=2), Context())
    assert model.report.converged
    np.testing.assert_array_equal(model.feature_count, values.count(axis=0))
    np.testing.assert_allclose(model.feature_mean, values.mean(axis=0).filled(np.nan), 1e-6, 1e-8)


@pytest.mark.parametrize(("name", "reason"), REFUSED)
def test_a_refusal_gives_the_true_reason(samples, name, reason):
    with pytest.raises(InputError, match=reason):
        fit(samples / name, FitOptions(k=1), Context())


@pytest.mark.parametrize(
    ("name", "variable", "suffix"),
    [("sst_ndjfm_anom.nc", "sst", ".h5"), ("ostia_monthly.nc", "surface_temperature", ".zarr")],
)
def test_xarray_opens_maps_with_their_coordinates(samples, tmp_path, name, variable, suffix):
    def load(output):
        how = {"engine": "zarr", "consolidated": False} if suffix == ".zarr" else {}
        return xr.load_dataset(tmp_path / f"{output}{suffix}", **how)

    original = xr.load_dataset(samples / name)[variable]
    model = fit(samples / name, FitOptions(k=2), Context(), tmp_path / f"model{suffix}")
    for workflow in (transform, reconstruct, impute):
        workflow(model, samples / name, Context(), tmp_path / f"{workflow.__name__}{suffix}")
    filled, maps = load("impute")["data"], load("model")["component_maps"]
    np.testing.assert_array_equal(filled, original)
    assert filled.dims == load("reconstruct")["data"].dims == original.dims and maps.dims[1:] == original.dims[1:]
    np.testing.assert_array_equal(load("transform")["scores"]["time"], original["time"])
    for dimension in original.dims:
        np.testing.assert_array_equal(filled[dimension], original[dimension])
    for dimension in original.dims[1:]:
        np.testing.assert_array_equal(maps[dimension], original[dimension])


def test_cell_and_gene_names_reach_the_outputs(samples, tmp_path):
    path = samples / "anndataR_example.h5ad"
    data, model = anndata.read_h5ad(path), fit(path, FitOptions(k=2), Context(), tmp_path / "model.h5")
    for output in ("scores.h5", "scores.csv"):
        transform(model, path, Context(), tmp_path / output)
    assert xr.load_dataset(tmp_path / "model.h5")["components"]["feature"].values.tolist() == list(data.var_names)
    assert xr.load_dataset(tmp_path / "scores.h5")["obs"].values.tolist() == list(data.obs_names)
    assert list(pd.read_csv(tmp_path / "scores.csv", index_col=0).index) == list(data.obs_names)
