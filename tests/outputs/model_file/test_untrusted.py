import json
import pickle
import shutil

import h5py
import hdf5plugin
import numpy as np
import pytest
import zarr

from emstream.errors import InputError
from emstream.outputs.model_file.files import is_model_file, read_model
from tests.outputs.examples import GRID, NAMED, make_model, save, write_rows

MINIMAL_ATTRS = {"format_version": 1, "model": "pca", "n_samples": 11, "converged": True, "passes": 4}
MINIMAL_ARRAYS = {
    "components": np.eye(4, dtype=np.float32)[:2],
    "explained_variance": np.array([5.5, 3.3]),
    "explained_variance_ratio": np.array([0.5, 0.3]),
    "mean": np.zeros(4),
}


@pytest.fixture
def path(tmp_path):
    return save(make_model("mppca", clusters=2, features=GRID, scale=np.ones(6)), tmp_path / "m.h5")


def refusal(path):
    with pytest.raises(InputError) as raised:
        read_model(path)
    return str(raised.value)


def minimal_zarr(path, zarr_format):
    group = zarr.create_group(path, zarr_format=zarr_format, attributes=MINIMAL_ATTRS)
    for name, values in MINIMAL_ARRAYS.items():
        group.create_array(name, data=values)
    return path


@pytest.mark.parametrize("zarr_format", [None, 2, 3])
def test_a_minimal_file_is_completed(tmp_path, zarr_format):
    if zarr_format:
        minimal_zarr(tmp_path / "m", zarr_format)
    else:
        with h5py.File(tmp_path / "m", "w") as file:
            file.update(MINIMAL_ARRAYS)
            file.attrs.update(MINIMAL_ATTRS | {"model": np.bytes_("pca"), "format_version": [1.0], "options": "{}"})
    model = read_model(tmp_path / "m")
    assert (model.kind, model.features.shape, model.report.total_weight) == ("pca", (4,), 11)
    np.testing.assert_allclose(model.noise_variance, np.ones((1, 4)))
    np.testing.assert_allclose(model.loadings[0], np.eye(4)[:2] * np.sqrt([[4], [2]]))
    np.testing.assert_allclose(model.feature_variance, [5, 3, 1, 1])


@pytest.mark.parametrize(
    ("name", "value", "words"),
    [
        ("format_version", 3, "Upgrade emstream"),
        ("format_version", "one", "not a version number"),
        ("model", "os.system\x1b[2J", "none of pca, ppca"),
        ("n_samples", -1, "n_samples is negative"),
        ("n_samples", 1.5, "not a whole number"),
        ("passes", np.inf, "not finite"),
        ("converged", "yes", "not true or false"),
        ("emstream_model", "{", "not a usable model"),
        ("emstream_model", "[" * 100_000, "not a usable model"),
        ("emstream_model", '{"features": {"axes": [{"size": 7}]}}', "do not match"),
        ("emstream_model", '{"features": {"axes": [3]}}', "malformed"),
        ("emstream_model", '{"normalize_total": -1}', "negative"),
    ],
    ids=lambda value: repr(value)[:20],
)
def test_bad_attributes_are_named(path, name, value, words):
    with h5py.File(path, "r+") as file:
        file.attrs[name] = value
    assert words in refusal(path)
    assert refusal(path).isprintable()


@pytest.mark.parametrize(
    ("name", "value", "words"),
    [
        ("components", None, "no array components"),
        ("weights", None, "no array weights"),
        ("components", np.ones((2, 6)), "components has shape"),
        ("components", np.ones((2, 7, 6)), "components has shape"),
        ("components", np.full((2, 2, 6), np.nan), "not finite"),
        ("components", np.ones((2, 2, 6), complex), "neither real numbers nor text"),
        ("mean", np.ones((2, 5)), "where (2, 6) is needed"),
        ("mean", np.full((2, 6), np.inf), "not finite"),
        ("mean", np.array([[np.nan] * 6, [0] * 6]), "some clusters only"),
        ("weights", ["a", "b"], "holds text"),
        ("weights", np.array([0.5, 0.6]), "sum to 1"),
        ("weights", np.void(pickle.dumps([0.5, 0.5])), "neither real numbers nor text"),
        ("noise_variance", np.array([1, -1]), "negative"),
        ("scale", np.zeros(6), "zeros"),
        ("heywood", np.array([6]), "heywood"),
        ("classes", np.arange(3), "divide evenly"),
        ("lat", np.arange(3.0), "lat has shape"),
        ("mean", h5py.SoftLink("/feature_mean"), "links are not followed"),
        ("mean", h5py.ExternalLink("other.h5", "/mean"), "links are not followed"),
    ],
)
def test_bad_arrays_are_named(path, name, value, words):
    with h5py.File(path, "r+") as file:
        file.pop(name, None)
        if value is not None:
            file[name] = value
    assert words in refusal(path)


@pytest.mark.parametrize(
    ("name", "options", "words"),
    [
        ("components", {"shape": (2, 10**6, 10**9), "chunks": (1, 1, 9)}, "does not fit in memory"),
        ("history", {"shape": (10**15, 3), "chunks": (9, 3)}, "does not fit in memory"),
        ("history", {"shape": (10**6, 3), "chunks": (1, 1)}, "more than 100,000 chunks"),
        ("scale", {"shape": (6,)}, "never written"),
        ("scale", {"shape": (6,), "external": [("other.bin", 0, 48)]}, "other files"),
        ("scale", {"data": np.ones(6), **hdf5plugin.Zstd()}, "plugin"),
    ],
)
def test_declarations_are_refused_before_reading(path, name, options, words):
    with h5py.File(path, "r+") as file:
        del file[name]
        file.create_dataset(name, dtype=float, **options)
    assert words in refusal(path)


def test_virtual_data_is_not_read(path):
    layout = h5py.VirtualLayout((6,), float)
    layout[:] = h5py.VirtualSource(".", "feature_count", (6,))
    with h5py.File(path, "r+") as file:
        del file["scale"]
        file.create_virtual_dataset("scale", layout)
    assert "other files" in refusal(path)


def test_a_zarr_codec_that_runs_code_is_refused(tmp_path):
    metadata = minimal_zarr(tmp_path / "m.zarr", 2) / "mean" / ".zarray"
    metadata.write_text(json.dumps(json.loads(metadata.read_text()) | {"compressor": {"id": "pickle"}}))
    assert "codec pickle" in refusal(tmp_path / "m.zarr")


@pytest.mark.parametrize("codec", ["zstd", "blosc", "gzip", "zlib"])
def test_a_zarr_chunk_may_not_unpack_to_more_than_it_declares(tmp_path, codec):
    store = minimal_zarr(tmp_path / "m.zarr", 2)
    options = {"zarr_format": 2, "compressors": {"id": codec}, "overwrite": True}
    zarr.create_array(store / "mean", data=np.ones(4), **options)
    assert read_model(store).mean.sum() == 4
    zarr.create_array(tmp_path / "big", data=np.ones(1 << 17), chunks=(1 << 17,), **options)
    shutil.copyfile(tmp_path / "big" / "0", store / "mean" / "0")
    assert "unpacks to more" in refusal(store)


def test_a_damaged_zarr_model_is_refused(tmp_path):
    store = save(make_model(features=NAMED), tmp_path / "m.zarr")
    chunk = store / "mean" / "c" / "0"
    chunk.rename(tmp_path / "outside")
    assert "part of mean is missing" in refusal(store)
    chunk.write_bytes((tmp_path / "outside").read_bytes()[:20])
    assert "not a usable model" in refusal(store)
    chunk.unlink()
    chunk.symlink_to(tmp_path / "outside")
    assert "links are not followed" in refusal(store)


def test_a_truncated_file_is_refused_wherever_it_ends(path):
    whole = path.read_bytes()
    for length in np.linspace(100, len(whole) - 1, 20).astype(int):
        path.write_bytes(whole[:length])
        assert "truncated" in refusal(path)


def test_other_things_are_not_models(tmp_path):
    (tmp_path / "text.h5").write_text("a,b\n1,2\n")
    (tmp_path / "empty.h5").touch()
    for name in ("scores.h5", "scores.zarr"):
        write_rows(tmp_path / name, np.ones((2, 2)), attrs=MINIMAL_ATTRS)
    for name in ("text.h5", "empty.h5", "scores.h5", "scores.zarr", "scores.zarr/data", "."):
        assert "is not an emstream model" in refusal(tmp_path / name)
        assert not is_model_file(tmp_path / name)
    assert "does not exist" in refusal(tmp_path / "absent.zarr")
    assert not is_model_file(tmp_path / "absent.zarr")
