import dask
import dask.array as da
import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from emstream import PCA, PPCA, DensityClassifier, InputError, MixturePPCA, load, open_array
from tests.references import planted, reference, with_gaps

DATA = planted(60, 12) + 5
GAPPY = with_gaps(DATA, 0.1)


def forbid_computing():
    def refuse(*_, **__):
        raise AssertionError("something was computed")

    return dask.config.set(scheduler=refuse)


def field(values=GAPPY):
    coords = {"time": pd.date_range("2000", periods=60), "lat": [0.0, 30, 60], "lon": [0, 90, 180, 270], "level": 5}
    array = xr.DataArray(values.reshape(60, 3, 4), coords, ("time", "lat", "lon"), "sst", {"units": "K"})
    return array.assign_coords(month=("time", np.arange(60) % 12), area=(("lat", "lon"), np.ones((3, 4))))


@pytest.fixture
def store(tmp_path):
    with h5py.File(tmp_path / "data.h5", "w") as file:
        file["frames"], file["turned"] = DATA.reshape(60, 3, 4), DATA.T
    return tmp_path / "data.h5"


def test_every_kind_of_input_gives_the_reference(store, tmp_path):
    np.save(tmp_path / "part1.npy", DATA[:25]), np.save(tmp_path / "part2.npy", DATA[25:])
    np.savetxt(tmp_path / "data.csv", DATA, delimiter=";")
    values, axes = reference(DATA, 3)
    with h5py.File(store) as file:
        for data in (
            DATA.tolist(),
            str(tmp_path / "part*.npy"),
            [tmp_path / "part1.npy", open_array(tmp_path / "part2.npy")],
            open_array(store, "frames"),
            open_array(store, dataset="turned", transpose=True),
            open_array(tmp_path / "data.csv", delimiter=";"),
            file["frames"],
            zarr.array(DATA),
            da.from_array(DATA, (17, 5)),
            sparse.csc_matrix(DATA),
            field(DATA).to_dataset(),
        ):
            pca = PCA(3).fit(data)
            assert_allclose(pca.explained_variance_, values)
            assert_allclose(pca.transform(data), (DATA - DATA.mean(0)) @ axes.T, atol=1e-9)


def test_an_opened_array_reads_like_a_matrix(store):
    with open_array(store, "frames") as array:
        assert (array.shape, array.feature_shape, array.dtype, len(array)) == ((60, 12), (3, 4), np.float64, 60)
        for index in (3, -1, np.s_[5:9], np.s_[::-7], np.s_[4:4], [7, 2, 3, 7], np.s_[2, 3], np.s_[[1, 5], ...]):
            assert_array_equal(array[index], DATA[index], strict=True)
    assert_array_equal(array, DATA)


def test_paths_are_read_as_the_fits_were(store):
    pca = PCA(3).fit(open_array(store, "turned", transpose=True))
    assert_allclose(pca.reconstruct(store), pca.reconstruct(DATA).T)


def test_out_streams_and_spares_the_input(store, tmp_path):
    frames = open_array(store, "frames")
    pca = PCA(3, whiten=True).fit(frames)
    assert pca.transform(frames, out=tmp_path / "scores.zarr") is None
    assert_array_equal(zarr.open(tmp_path / "scores.zarr")["scores"], pca.transform(frames))
    assert_allclose(pca.set_params(whiten=False).inverse_transform(tmp_path / "scores.zarr"), pca.reconstruct(frames))
    pca.score_samples(DATA, out=tmp_path / "score.npy")
    assert_array_equal(np.load(tmp_path / "score.npy"), pca.score_samples(DATA))
    with pytest.raises(InputError, match="holds one array"):
        pca.reconstruction_error(DATA, out=tmp_path / "error.npy")
    with pytest.raises(InputError, match="input"):
        pca.save(store, overwrite=True)
    pca.save(tmp_path / "model.h5")
    load(tmp_path / "model.h5").save(tmp_path / "model.h5")
    with pytest.raises(InputError, match="input"):
        load(tmp_path / "model.h5").transform(DATA, out=tmp_path / "model.h5")


def test_several_axes_come_back_in_their_places():
    cube = GAPPY.reshape(6, 10, 12).transpose(0, 2, 1)
    ppca = PPCA(3).fit(open_array(cube, sample_axes=(0, 2)))
    assert_allclose(ppca.impute(cube), ppca.impute(GAPPY).reshape(6, 10, 12).transpose(0, 2, 1))
    assert_allclose(ppca.transform(cube), ppca.transform(GAPPY))


def test_masked_cells_are_gaps():
    masked = np.ma.array(np.nan_to_num(GAPPY), mask=np.isnan(GAPPY))
    ppca = PPCA(3).fit(masked)
    assert_allclose(ppca.impute(masked), PPCA(3).fit(GAPPY).impute(GAPPY))
    assert_allclose(ppca.transform(da.from_array(masked, 25)), ppca.transform(GAPPY))


@pytest.mark.parametrize("chunks", [(25, 12), (60, 5), ((30, 0, 30), (12,))])
@pytest.mark.parametrize("method", ["transform", "impute", "score_samples", "predict", "predict_proba"])
def test_dask_arrays_stay_lazy(mixture, chunks, method):
    single = GAPPY.astype(np.float32)
    with forbid_computing():
        lazy = getattr(mixture, method)(da.from_array(single, chunks))
    expected = getattr(mixture, method)(single)
    assert (type(lazy), lazy.shape, lazy.dtype) == (da.Array, expected.shape, expected.dtype)
    assert_allclose(lazy.compute(), expected, rtol=1e-5, atol=1e-12)


def test_lazy_results_of_two_models_stay_apart():
    lazy = da.from_array(DATA, (25, 12)).map_blocks(sparse.csr_array)
    models = PCA(2).fit(DATA), PCA(2).fit(DATA[:30])
    assert_allclose(dask.compute(*(pca.transform(lazy) for pca in models)), [pca.transform(DATA) for pca in models])


@pytest.fixture(scope="module")
def mixture():
    return MixturePPCA(1, 2).fit(DATA)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("order", [("time", "lat", "lon"), ("lon", "time", "lat")])
def test_xarray_in_gives_xarray_out(lazy, order):
    ppca, array = PPCA(3).fit(field()), field().transpose(*order)
    with forbid_computing():
        given = array.copy(data=da.from_array(array.values, 3 if lazy else -1)) if lazy else array
        scores, (filled, std) = ppca.transform(given), ppca.impute(given, return_std=True)
        back, likelihood = ppca.inverse_transform(scores.T), ppca.score_samples(given)
    assert all((result.chunks is not None) == lazy for result in (scores, filled, std, back, likelihood))
    assert (scores.dims, set(scores.coords)) == (("time", "component"), {"time", "month", "level"})
    assert_allclose(scores, ppca.transform(GAPPY))
    assert_allclose(likelihood.sel(time="2000-01-02"), ppca.score_samples(GAPPY)[1])
    xr.testing.assert_identical(filled.where(std == 0).compute(), array)
    xr.testing.assert_allclose(back.compute(), field(ppca.reconstruct(GAPPY)))


def test_xarray_may_have_several_sample_dimensions():
    ppca, members = PPCA(3).fit(field()), xr.concat([field(), field(DATA)], "member")
    for array in (members, members.chunk(time=25)):
        scores = ppca.transform(array)
        assert scores.dims == ("member", "time", "component")
        assert_allclose(scores[1], ppca.transform(DATA))


def test_a_stacked_index_is_kept():
    stacked = field().stack(place=("lat", "lon"))
    filled = PPCA(3).fit(stacked).impute(stacked)
    xr.testing.assert_identical(filled.where(stacked.notnull()), stacked)


def test_xarray_features_are_matched_by_name():
    array = xr.DataArray(GAPPY, {"gene": list("abcdefghijkl")}, ("cell", "gene"))
    ppca, turned = PPCA(3).fit(array), array[:, ::-1]
    for given in (turned, turned.chunk(cell=25, gene=5)):
        assert_allclose(ppca.transform(given), ppca.transform(GAPPY))
        xr.testing.assert_allclose(ppca.impute(given).compute(), ppca.impute(array)[:, ::-1])


def test_pandas_in_gives_pandas_out():
    frame = pd.DataFrame(GAPPY, pd.date_range("2000", periods=60, tz="UTC", name="day"), list("abcdefghijkl"))
    ppca = PPCA(3).fit(frame)
    mixed = frame.iloc[:, ::-1].assign(note="text", extra=1)
    scores = ppca.transform(mixed)
    pd.testing.assert_frame_equal(scores, pd.DataFrame(ppca.transform(GAPPY), frame.index, ["ppca0", "ppca1", "ppca2"]))
    pd.testing.assert_frame_equal(ppca.inverse_transform(scores), ppca.reconstruct(frame))
    filled = pd.DataFrame(ppca.impute(GAPPY), frame.index, frame.columns)
    pd.testing.assert_frame_equal(ppca.impute(mixed), mixed.fillna(filled))
    pd.testing.assert_index_equal(ppca.score_samples(frame).index, frame.index)
    pd.testing.assert_frame_equal(ppca.impute(open_array(frame.T, transpose=True)), filled.T)


def test_unnamed_columns_beside_text_keep_their_places():
    frame = pd.DataFrame(GAPPY)
    frame.insert(0, "id", "text")
    ppca = PPCA(3).fit(frame)
    assert any("'id'" in notice for notice in ppca.notices_)
    assert_allclose(ppca.impute(frame).drop(columns="id"), ppca.impute(GAPPY))


def test_labels_and_weights_may_be_columns():
    frame = pd.DataFrame(DATA).add_prefix("x").assign(kind=np.where(DATA[:, 0] > 5, "high", "low"), w=2.0)
    classifier = DensityClassifier(3).fit(frame, "kind", sample_weight="w")
    assert classifier.n_features_in_ == 12
    assert classifier.score(frame, "kind") == (classifier.predict(frame) == frame.kind).mean() > 0.8


@pytest.mark.parametrize("vector", [DATA[0], pd.Series(DATA[0]), da.from_array(DATA[0]), sparse.coo_array(DATA[0])])
def test_a_vector_is_refused(vector):
    with pytest.raises(InputError, match="Reshape your data"):
        PCA(1).fit(vector)


def test_named_scores_are_decoded_in_any_order(tmp_path):
    frame = pd.DataFrame(DATA)
    pca, expected = PCA(11).fit(frame), PCA(11).fit(DATA).reconstruct(DATA)
    assert_allclose(pca.inverse_transform(pca.transform(frame).iloc[:, ::-1].assign(extra=1.0)), expected)
    pca.transform(DATA, out=(path := tmp_path / "scores.csv"))
    pd.read_csv(path).iloc[:, ::-1].to_csv(path, index=False)
    assert_allclose(pca.inverse_transform(path), expected)
