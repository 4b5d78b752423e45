"""Outputs as the next program meets them: scanpy, pandas, xarray and netCDF4."""

import anndata
import netCDF4
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
import xarray as xr
from scipy.sparse import csr_matrix

from emstream import PCA, MixturePPCA, open_array
from emstream.errors import InputError
from emstream.options import ReadOptions, WriteOptions
from emstream.outputs.rows import parquet_table
from emstream.workflows import apply
from emstream.workflows.shared.context import Context

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")

RNG = np.random.default_rng(0)
LIKE_INPUT = Context(write=WriteOptions(like_input=True))


def model_of(estimator, folder):
    estimator.save(folder / "model.h5")
    return Context().load(folder / "model.h5")


def cells():
    obs = pd.DataFrame(
        {"batch": pd.Categorical(["b", "a", None] * 10, ["b", "a"]), "depth": np.arange(30), "ok": [True, False] * 15},
        [f"cell{i}" for i in range(30)],
    )
    obs["age"], obs["sick"] = pd.array([3, None] * 15, "Int64"), pd.array([True, None, False] * 10, "boolean")
    var = pd.DataFrame({"gene_ids": [f"E{i}" for i in range(6)], "keep": [True] * 5 + [False]}, list("uvwxyz"))
    return anndata.AnnData(csr_matrix(np.random.default_rng(1).poisson(2, (30, 6)).astype(np.float64)), obs, var)


@pytest.mark.parametrize("in_file", [False, True])
def test_an_h5ad_output_holds_what_scanpy_would_add(tmp_path, in_file):
    data = given = cells()
    if in_file:
        data.write_h5ad(given := tmp_path / "cells.h5ad")
    pca = PCA(3, feature_mask="keep").fit(given)
    for _ in range(2):  # the second run replaces the first's output
        pca.transform(given, out=tmp_path / "out.h5ad")
    found = anndata.read_h5ad(tmp_path / "out.h5ad")
    assert found.X is None
    pd.testing.assert_frame_equal(found.obs, data.obs)
    pd.testing.assert_frame_equal(found.var, data.var)
    centred = data.X.toarray() - data.X.toarray().mean(axis=0)
    variances = np.linalg.eigvalsh(np.cov(centred[:, :5].T))[::-1]
    np.testing.assert_allclose(found.obsm["X_pca"], centred @ found.varm["PCs"], atol=1e-10)
    np.testing.assert_allclose(found.obsm["X_pca"].var(axis=0, ddof=1), variances[:3])
    np.testing.assert_allclose(found.uns["pca"]["variance"], variances[:3])
    np.testing.assert_allclose(found.uns["pca"]["variance_ratio"], variances[:3] / variances.sum())
    assert found.uns["pca"]["params"]["zero_center"]
    np.testing.assert_allclose(pca.inverse_transform(tmp_path / "out.h5ad"), pca.reconstruct(given))
    data.write_h5ad(tmp_path / "out.h5ad")
    with pytest.raises(InputError, match="not an emstream output"):
        pca.transform(given, out=tmp_path / "out.h5ad")


def test_every_array_has_a_place_in_h5ad_and_parquet(tmp_path):
    data = cells()
    model = model_of(MixturePPCA(n_clusters=2, n_components=1, random_state=0).fit(data.X.toarray()), tmp_path)
    expected = apply.predict(model, data, Context(), reject=0.9)
    for name in ("out.h5ad", "out.parquet"):
        apply.predict(model, data, Context(), tmp_path / name, reject=0.9)
    found, table = anndata.read_h5ad(tmp_path / "out.h5ad"), pd.read_parquet(tmp_path / "out.parquet")
    for name in ("label", "rejected"):
        np.testing.assert_array_equal(found.obs[name].to_numpy(), expected[name], strict=True)
        np.testing.assert_array_equal(table[name].to_numpy(), expected[name], strict=True)
    np.testing.assert_array_equal(found.obsm["probability"], expected["probability"])
    np.testing.assert_array_equal(table[["probability_cluster_0", "probability_cluster_1"]], expected["probability"])
    apply.reconstruct(model, data, Context(), tmp_path / "out.h5ad")
    np.testing.assert_array_equal(
        anndata.read_h5ad(tmp_path / "out.h5ad").X, apply.reconstruct(model, data, Context())["data"]
    )


def test_a_folder_of_embeddings_to_parquet_and_back(tmp_path, monkeypatch):
    monkeypatch.setattr(parquet_table, "_GROUP_ROWS", 1)
    vectors = RNG.normal(size=(24, 5)).astype(np.float32)
    frame = pd.DataFrame({"views": 7, "id": np.arange(24) * 3, "emb": list(vectors), "part": np.arange(24) // 2})
    frame.to_parquet(tmp_path / "table", partition_cols=["part"])
    (tmp_path / "table" / "_SUCCESS").touch()
    model = model_of(PCA(5).fit(tmp_path / "table", sample_weight="part"), tmp_path)
    np.testing.assert_allclose(model.mean[0], np.average(vectors, 0, frame.part), atol=1e-6)
    single = Context(write=WriteOptions(dtype="float32"))
    apply.transform(model, tmp_path / "table", single, tmp_path / "scores.parquet", whiten=True)
    scores = pd.read_parquet(tmp_path / "scores.parquet")
    assert scores.dtypes.to_dict() == {"id": np.int64, **{f"component_{i}": np.float32 for i in range(5)}}
    apply.decode(model, tmp_path / "scores.parquet", Context(), tmp_path / "back.parquet")
    back = pq.read_table(tmp_path / "back.parquet").to_pydict()
    assert back["id"] == list(frame.id)
    np.testing.assert_allclose(back["data"], vectors, atol=1e-5)


@pytest.mark.parametrize("suffix", [".nc", ".zarr", ".npy"])
@pytest.mark.parametrize(("stored", "asked"), [("float64", "float32"), ("float32", "float64")])
def test_the_type_of_the_numbers_can_be_chosen(tmp_path, suffix, stored, asked):
    rows, path = RNG.normal(size=(9, 3)).astype(stored), tmp_path / f"out{suffix}"
    apply.reconstruct(model_of(PCA(3).fit(rows), tmp_path), rows, Context(write=WriteOptions(dtype=asked)), path)
    found = np.load(path) if suffix == ".npy" else xr.load_dataset(path).data.values
    assert found.dtype == asked
    np.testing.assert_allclose(found, rows, atol=1e-5)


@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
def test_scores_of_a_spectrum_image_open_as_maps(tmp_path, suffix):
    cube = xr.DataArray(RNG.normal(size=(4, 5, 6)), {"y": ("y", np.arange(4) * 0.5, {"units": "nm"})}, ("y", "x", "eV"))
    spectra = open_array(cube, sample_axes=["y", "x"])
    pca = PCA(2).fit(spectra)
    pca.transform(spectra, out=tmp_path / f"out{suffix}")
    found = xr.load_dataset(tmp_path / f"out{suffix}")
    assert (found.scores_map.dims, found.y_map.units) == (("y_map", "x", "component"), "nm")
    np.testing.assert_array_equal(found.scores_map, pca.transform(spectra))
    np.testing.assert_array_equal(found.scores, found.scores_map.values.reshape(20, 2))


def climate():
    months = pd.date_range("2000", periods=9, freq="MS")
    attrs = {
        "units": "K",
        "standard_name": "sea_surface_temperature",
        "cell_methods": "time: mean",
        "grid_mapping": "crs",
    }
    rng = np.random.default_rng(2)
    dataset = xr.Dataset(
        {
            "sst": (("time", "lat", "lon"), 280 + rng.normal(size=(8, 2, 3)), attrs),
            "time_bnds": (("time", "nv"), np.c_[months[:-1], months[1:]]),
            "lat_bnds": (("lat", "nv"), [[-10.0, 0], [0, 10]]),
            "crs": ((), 0, {"grid_mapping_name": "latitude_longitude"}),
        },
        {
            "time": ("time", months[:-1], {"bounds": "time_bnds"}),
            "lat": ("lat", [-5.0, 5], {"units": "degrees_north", "bounds": "lat_bnds"}),
            "lon": [0.0, 10, 20],
            "depth": 2.0,
        },
        {"Conventions": "CF-1.8", "title": "A sea"},
    )
    dataset.sst[3, 1, 1] = np.nan
    return dataset


def in_files(dataset, folder, spans):
    paths = [folder / f"in{span.start}.nc" for span in spans]
    for path, span in zip(paths, spans, strict=True):
        part = dataset.isel(time=span)
        part.to_netcdf(path, encoding={"time": {"units": f"days since {part.time.values[0]}"}})
    return paths


@pytest.mark.filterwarnings("ignore::emstream.ConvergenceWarning")
@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
@pytest.mark.parametrize("spans", [None, [slice(0, 8)], [slice(0, 4), slice(4, 8)]])
def test_an_output_like_the_input_can_stand_in_for_it(tmp_path, spans, suffix):
    dataset, path = climate(), tmp_path / f"out{suffix}"
    given = dataset if spans is None else in_files(dataset, tmp_path, spans)
    apply.impute(model_of(PCA(1).fit(dataset), tmp_path), given, LIKE_INPUT, path, std=True)
    found = xr.load_dataset(path)
    assert found.sst.notnull().all()
    assert (found.sst_std.standard_name, found.title) == ("sea_surface_temperature standard_error", "A sea")
    found.sst[3, 1, 1] = np.nan
    xr.testing.assert_identical(found.drop_vars("sst_std").drop_attrs(deep=False), dataset.drop_attrs(deep=False))
    if suffix == ".nc":
        with netCDF4.Dataset(path) as file:
            assert netCDF4.num2date(file["time_bnds"][7, 1], file["time"].units).month == 9


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2000", periods=6, name="day"),
        pd.MultiIndex.from_product([["p", "q"], [3, 1, 2]], names=["u", "v"]),
    ],
)
@pytest.mark.parametrize("suffix", [".parquet", ".csv", None])
def test_a_table_like_the_input_keeps_its_other_columns_and_their_order(tmp_path, suffix, index):
    frame = pd.DataFrame(
        {"a": RNG.normal(size=6), "kind": list("xyzxyz"), "b": RNG.normal(size=6), "note": "=1"}, index
    )
    given, path = frame, tmp_path / f"out{suffix or '.parquet'}"
    if suffix == ".parquet":
        frame.to_parquet(given := tmp_path / "in.parquet")
    elif suffix == ".csv":
        frame.reset_index(drop=True).to_csv(given := tmp_path / "in.csv", index=False)
    PCA(2).fit(given).reconstruct(given, out=path, like_input=True)
    if suffix == ".csv":
        pd.testing.assert_frame_equal(pd.read_csv(path), pd.read_csv(given).assign(note="'=1"))
    else:
        pd.testing.assert_frame_equal(pd.read_parquet(path), frame, check_freq=False, check_index_type=False)
    np.testing.assert_allclose(open_array(path)[:], frame[["a", "b"]])


def test_several_variables_like_the_input_keep_each_ones_attributes(tmp_path):
    dataset = climate()
    dataset["sst"] = dataset.sst.fillna(280)
    dataset.time.encoding["units"] = "days since 2000-01-01"
    dataset["wind"] = (dataset.sst.isel(lon=0, drop=True) ** 2).drop_attrs(deep=False).assign_attrs(comment="Calm")
    dataset.to_netcdf(tmp_path / "in.nc", encoding={"wind": {"dtype": "i4", "scale_factor": 0.5, "_FillValue": -1}})
    both = open_array(tmp_path / "in.nc", dataset=["sst", "wind"])
    PCA(1).fit(both).impute(both, out=tmp_path / "out.nc", like_input=True)
    found, expected = (xr.load_dataset(tmp_path / name).drop_attrs(deep=False) for name in ("out.nc", "in.nc"))
    xr.testing.assert_identical(found, expected)
    with pytest.raises(InputError, match=r"sst.*wind"):
        open_array(tmp_path / "out.nc")


def test_logarithms_do_not_carry_the_inputs_units(tmp_path):
    sst = climate().sst.fillna(280)
    pca = PCA(1, log1p=True).fit(sst)
    apply.reconstruct(model_of(pca, tmp_path), sst, Context(), tmp_path / "out.nc")
    for found in (xr.load_dataset(tmp_path / "out.nc").data, pca.reconstruct(sst)):
        assert found.max() < 6
        assert not {"units", "standard_name"} & set(found.attrs)


def two_variables():
    time = {"time": pd.date_range("2000", periods=6)}
    return xr.Dataset(
        {
            "sst": xr.DataArray(RNG.normal(size=(6, 2, 3)), {**time, "lat": [5.0, 0]}, ("time", "lat", "lon")),
            "wind": xr.DataArray(
                RNG.normal(size=(6, 2)), {**time, "lat": [5.0, 0]}, ("time", "lat"), attrs={"units": "m/s"}
            ),
        }
    )


@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
def test_each_variable_is_written_on_its_own_grid(tmp_path, suffix):
    dataset, both = two_variables(), ReadOptions(dataset=("sst", "wind"))
    dataset.to_netcdf(tmp_path / "in.nc")
    model = model_of(PCA(5).fit(open_array(tmp_path / "in.nc", dataset=["sst", "wind"])), tmp_path)
    for like_input, prefix in ((False, "data_"), (True, "")):
        context = Context(both, write=WriteOptions(like_input=like_input))
        apply.reconstruct(model, tmp_path / "in.nc", context, tmp_path / f"out{suffix}")
        found = xr.load_dataset(tmp_path / f"out{suffix}")
        for name in dataset:
            xr.testing.assert_allclose(found[prefix + name], dataset[name])
        assert found[f"{prefix}wind"].units == "m/s"


def test_several_variables_come_back_as_they_were_given():
    dataset = two_variables()
    both = open_array(dataset, dataset=["sst", "wind"])
    pca = PCA(5).fit(both)
    xr.testing.assert_allclose(pca.reconstruct(both), dataset)
    arrays = open_array([dataset.sst, dataset.wind], join="features")
    for found, given in zip(pca.reconstruct(arrays), dataset.values(), strict=True):
        xr.testing.assert_allclose(found, given)
    assert pca.transform(arrays).time.equals(dataset.time)


def test_a_selection_of_an_xarray_object_keeps_its_own_coordinates():
    sst = climate().sst.fillna(280).assign_coords(season=("time", list("wwsssuuu")))
    part = open_array(sst, sel={"lon": slice(5, 20)}, isel={"time": slice(2, 7)})
    xr.testing.assert_allclose(PCA(4).fit(part).reconstruct(part), sst[2:7, :, 1:])


def test_rotated_scores_come_with_their_own_variance(tmp_path):
    PCA(3, rotation="varimax").fit_transform(np.random.default_rng(0).normal(size=(30, 6)), out=tmp_path / "s.h5ad")
    found = anndata.read_h5ad(tmp_path / "s.h5ad")
    np.testing.assert_allclose(found.uns["pca"]["variance"], found.obsm["X_pca"].var(axis=0, ddof=1))
