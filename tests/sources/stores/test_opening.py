import dataclasses
import gzip
import json
import os
import pickle
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import zarr
from hypothesis import given
from hypothesis import strategies as st

from emstream.errors import InputError
from emstream.options import ReadOptions
from emstream.sources.stores import store
from emstream.sources.stores.opening import is_store, list_arrays, open_store_vector
from emstream.sources.vectors import open_vector
from tests.sources.stores.reading import (
    DTYPES,
    assert_reads_match,
    flattened,
    numbers,
    open_paths,
    opened,
    read,
    sample_axes,
    write_hdf5,
)

ARRAY = numbers((6, 4))
WRITERS = {
    "npy": lambda file: np.save(file, ARRAY),
    "npz": lambda file: np.savez(file, a=ARRAY, labels=np.arange(6)),
    "compressed npz": lambda file: np.savez_compressed(file, a=np.asfortranarray(ARRAY)),
    "sparse npz": lambda file: scipy.sparse.save_npz(file, scipy.sparse.csc_array(ARRAY)),
    "matlab 4": lambda file: scipy.io.savemat(file, {"a": ARRAY}, format="4"),
    "matlab 5": lambda file: scipy.io.savemat(file, {"s": {"a": ARRAY, "note": "text"}}, do_compression=True),
    "sparse matlab": lambda file: scipy.io.savemat(file, {"a": scipy.sparse.csc_array(ARRAY.astype(float))}),
}


@pytest.mark.parametrize("kind", WRITERS)
def test_files_are_known_by_content_and_truncation_is_named(tmp_path, kind):
    path = tmp_path / "misnamed.csv"
    with path.open("wb") as file:
        WRITERS[kind](file)
    assert is_store(str(path), ReadOptions())
    source = pickle.loads(pickle.dumps(opened(path)))
    np.testing.assert_array_equal(read(source), ARRAY)
    np.testing.assert_array_equal(read(transposed := opened(path, transpose=True)), ARRAY.T)
    source.close()
    transposed.close()
    assert not open_paths(tmp_path)
    os.truncate(path, path.stat().st_size - 30)
    with pytest.raises(InputError, match="truncated"):
        read(opened(path))


@given(st.sampled_from([(7, 5), (3, 4, 5), (5000, 3), (9,)]), DTYPES | st.just("g"), st.sampled_from("CF"), st.data())
def test_npy_in_either_order(tmp_path_factory, shape, dtype, order, data):
    path, array = tmp_path_factory.mktemp("npy") / "a.npy", numbers(shape, dtype).copy(order)
    np.save(path, array)
    axes = data.draw(sample_axes(len(shape)))
    source = opened(path, sample_axes=axes)
    assert_reads_match(source, flattened(array, axes), data.draw)


@pytest.mark.parametrize(
    "content", [b"", b"1,2\n3,4\n" * 99, b"PAR1" + bytes(99), b"CDF,b\n", "1\t2".encode("utf-16") * 9]
)
def test_tables_are_not_stores(tmp_path, content):
    (tmp_path / "a.h5").write_bytes(content)
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.writestr("a.csv", content)
    assert not any(is_store(str(tmp_path / name), ReadOptions()) for name in ("a.h5", "a.npz", ""))
    with pytest.raises(InputError, match="is not an HDF5"):
        list_arrays(str(tmp_path / "a.h5"), ReadOptions())


def test_no_such_path_creates_nothing(tmp_path):
    with pytest.raises(InputError, match="no file or folder"):
        is_store(str(tmp_path / "typo.zarr"), ReadOptions())
    assert not os.listdir(tmp_path)


@pytest.mark.parametrize(
    ("dataset", "message"),
    [
        (None, r"several arrays.*g/a \(6 x 4\), h/a \(6 x 4\), h/b \(4 x 6\)\.$"),
        ("c", r"no dataset 'c'.*g/a"),
        ("a", "no dataset 'a'"),
        ("g/a/deeper", "no dataset"),
        ("h", "is a group.*h/a"),
        ("names", "text"),
    ],
)
def test_a_wrong_dataset_lists_the_choices(tmp_path, dataset, message):
    for name, data in {"g/a": ARRAY, "h/a": ARRAY, "h/b": ARRAY.T, "y": ARRAY[0], "names": [[b"a"] * 2] * 2}.items():
        path = write_hdf5(tmp_path / "a.h5", data, name)
    with pytest.raises(InputError, match=message):
        opened(path, dataset=dataset)
    assert not open_paths(tmp_path)
    assert [opened(path, dataset=name).shape for name in ("b", "/g/a", "y")] == [(4, 6), (6, 4), (4, 1)]


@pytest.mark.parametrize(
    ("data", "message"),
    [(ARRAY * 1j, "complex"), (np.array([[b"a"]]), "text"), (ARRAY[:0], "no rows"), (1.0, "single value")],
)
def test_the_only_array_is_refused_for_what_it_holds(tmp_path, data, message):
    np.save(tmp_path / "a.npy", data)
    for path in (write_hdf5(tmp_path / "a.h5", data), tmp_path / "a.npy"):
        with pytest.raises(InputError, match=message):
            opened(path)


def test_objects_are_not_unpickled(tmp_path):
    np.save(tmp_path / "a.npy", np.array([{}, {}]))
    with pytest.raises(InputError, match="pickled"):
        open_store_vector(str(tmp_path / "a.npy"), None, ReadOptions())


def test_link_cycles_end_and_broken_members_are_listed(tmp_path):
    path = write_hdf5(tmp_path / "a.h5", ARRAY, "g/a", compression="gzip", chunks=(3, 4))
    with h5py.File(path, "r+") as file:
        file["g/up"], file["same"] = file["/"], file["g/a"]
        file["loop"], file["far"] = h5py.SoftLink("/loop"), h5py.ExternalLink("absent.h5", "/a")
    listing = {found.name: found for found in list_arrays(str(path), ReadOptions())}
    assert set(listing) == {"g/a", "same", "loop", "far"}
    assert "absent.h5" in listing["far"].problem and listing["loop"].problem
    assert json.loads(json.dumps(dataclasses.asdict(listing["g/a"]))) == {
        "name": "g/a", "shape": [6, 4], "dtype": "float32", "chunks": [3, 4], "compression": "gzip",
        "convention": "plain", "problem": None,
    }  # fmt: skip
    assert opened(path).shape == (6, 4)


def test_a_search_has_limits_that_a_named_dataset_escapes(tmp_path, monkeypatch):
    deep = "g/" * 70 + "a"
    path = write_hdf5(tmp_path / "a.h5", ARRAY, deep)
    with pytest.raises(InputError, match="nested over 64"):
        opened(path)
    monkeypatch.setattr(store, "MAX_MEMBERS", 5)
    with pytest.raises(InputError, match="over 5 members"):
        opened(path)
    assert opened(path, dataset=deep).shape == (6, 4)


def test_an_earlier_output_opens_at_its_main_array(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.attrs["emstream_output"], file["data"], file["std"] = "data", ARRAY, ARRAY + 1
        file["gene"] = np.array(list("abcd"), dtype=h5py.string_dtype())
        file["gene"].make_scale("gene")
        file["data"].dims[1].attach_scale(file["gene"])
    group = zarr.open_group(tmp_path / "a.zarr", attributes={"emstream_output": "data"})
    group.create_array("data", data=ARRAY, dimension_names=["sample", "gene"])
    group.create_array("std", data=ARRAY + 1)
    group.create_array("gene", shape=(4,), dtype=str)[:] = list("abcd")
    for name in ("a.h5", "a.zarr", "a.zarr/data"):
        source = opened(tmp_path / name)
        np.testing.assert_array_equal(read(source), ARRAY)
        assert (source.layout.axes[1].name, source.layout.features.names) == ("gene", list("abcd"))


@pytest.mark.parametrize("values", [ARRAY.astype(">f8"), ARRAY > 50, np.array(["é", "bb", "c"])], ids=str)
def test_vectors_are_flat_lazy_and_picklable(tmp_path, values):
    np.save(tmp_path / "a.npy", values)
    write_hdf5(tmp_path / "a.h5", values.astype(h5py.string_dtype()) if values.dtype.kind == "U" else values, "g/v")
    write_hdf5(tmp_path / "a.h5", ARRAY)
    for name, member in (("a.npy", None), ("a.h5", "v"), ("a.h5", "/g/v")):
        vector = pickle.loads(pickle.dumps(open_store_vector(str(tmp_path / name), member, ReadOptions())))
        assert len(vector) == values.size and vector[:].dtype.kind == values.dtype.kind
        for part in (slice(None), slice(1, 7), slice(2, 2), slice(None, None, -2)):
            assert vector[part].tolist() == values.ravel()[part].tolist()
    source = opened(tmp_path / "a.h5", dataset="data")
    assert source.companion("g/v")[:].tolist() == values.ravel().tolist() and source.companion("absent") is None


@pytest.mark.parametrize("kind", ["coo", "bsr", "dia"])
def test_other_sparse_forms_are_not_taken_for_their_values(tmp_path, kind):
    scipy.sparse.save_npz(tmp_path / "a.npz", scipy.sparse.csr_array(ARRAY).asformat(kind))
    with pytest.raises(InputError, match="tocsr"):
        opened(tmp_path / "a.npz")


@pytest.mark.parametrize("opener", [open, gzip.open])
def test_matrix_market_is_not_taken_for_a_table(tmp_path, opener):
    with opener(tmp_path / "a", "wb") as file:
        scipy.io.mmwrite(file, scipy.sparse.coo_array(ARRAY))
    with pytest.raises(InputError, match="Matrix Market"):
        opened(tmp_path / "a")


@pytest.mark.parametrize("kind", ["npy", "compressed npz", "sparse npz"])
def test_any_damaged_byte_gives_numbers_or_a_sentence(tmp_path, kind):
    with (path := tmp_path / "a").open("wb") as file:
        WRITERS[kind](file)
    whole, refused = path.read_bytes(), 0
    for place in range(8, len(whole), len(whole) // 40):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 0xF1]) + whole[place + 1 :])
        try:
            read(opened(path))
        except InputError:
            refused += 1
    assert refused > 10


def test_a_stored_map_of_weights_must_have_the_features_shape(tmp_path):
    source = opened(write_hdf5(tmp_path / "a.h5", numbers((5, 6, 4))))
    with pytest.raises(InputError, match="Transpose"):
        open_vector(write_hdf5(tmp_path / "w.h5", ARRAY.T), source, 24, "--feature-weight", ReadOptions())
