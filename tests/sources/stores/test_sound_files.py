"""A sound file is never called corrupt, and what a read does not need cannot stop it."""

import gzip
import json
import struct
import zlib

import anndata
import h5py
import netCDF4
import numcodecs
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
import xarray as xr
import zarr

from emstream.errors import InputError
from emstream.sources.opening import open_source
from tests.sources.stores.reading import numbers, opened, read, write_hdf5

MATRIX = numbers((9, 4), "f8")


def assert_reads(location, **options):
    source = opened(location, **options)
    np.testing.assert_array_equal(read(source), MATRIX)
    assert source.layout.n_features == 4
    source.metadata()
    source.close()


def opaque():
    kind = h5py.h5t.create(h5py.h5t.OPAQUE, 16)
    kind.set_tag(b"uuid")
    return kind


def odd_attribute(member, name=b"id", kind=None):
    h5py.h5a.create(member.id, name, kind or opaque(), h5py.h5s.create(h5py.h5s.SCALAR))


def odd_dataset(file, kind):
    h5py.h5d.create(file.id, b"odd", kind, h5py.h5s.create_simple((3,)))


def odd_scale(file):
    odd_dataset(file, h5py.h5t.UNIX_D32LE)
    h5py.h5ds.attach_scale(file["data"].id, file["odd"].id, 1)


@pytest.mark.parametrize(
    "add",
    [
        odd_attribute,
        lambda file: odd_attribute(file["data"]),
        lambda file: odd_attribute(file["data"], b"units"),
        lambda file: odd_attribute(file["data"], b"when", h5py.h5t.UNIX_D32LE),
        lambda file: odd_attribute(file["data"], b"caf\xe9"),
        lambda file: file["data"].attrs.create("units", np.bytes_(b"\xb0C")),
        lambda file: file["data"].attrs.create("nothing", h5py.Empty("f4")),
        lambda file: file["data"].attrs.create("link", file.ref),
        lambda file: file["data"].attrs.create("coordinates", "absent ../other"),
        lambda file: file.attrs.create("emstream_array", 3),
        lambda file: odd_dataset(file, opaque()),
        lambda file: odd_dataset(file, h5py.h5t.UNIX_D32LE),
        lambda file: file.create_dataset("odd", data=h5py.Empty("f4")),
        lambda file: file.create_dataset(b"caf\xe9", data=[1, 2]),
        lambda file: file.create_group(b"caf\xe9").create_dataset("inner", data=[1, 2]),
        lambda file: file.update(odd=np.dtype("f4")),
        lambda file: file.update(odd=h5py.SoftLink("/nowhere")),
        lambda file: file.update(odd=h5py.SoftLink("/odd")),
        lambda file: file.update(odd=h5py.ExternalLink("absent.h5", "/x")),
        lambda file: file.update(obs=[1], var=[2]),
        odd_scale,
    ],
)
def test_an_odd_member_or_attribute_of_an_hdf5_file(tmp_path, add):
    with h5py.File(write_hdf5(tmp_path / "a.h5", MATRIX), "a") as file:
        add(file)
    assert_reads(tmp_path / "a.h5")


def test_an_unreadable_attribute_that_is_needed_is_refused(tmp_path):
    with h5py.File(write_hdf5(tmp_path / "a.h5", MATRIX), "a") as file:
        odd_attribute(file["data"], b"scale_factor")
    with pytest.raises(InputError, match="scale_factor"):
        opened(tmp_path / "a.h5")


@pytest.mark.parametrize("layout", [{}, {"chunks": (4,), "compression": "gzip"}])
@pytest.mark.parametrize("inner", [(4,), (2, 2)])
def test_hdf5_cells_that_are_arrays(tmp_path, inner, layout):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("x", (9,), np.dtype(("f8", inner)), **layout)[...] = MATRIX.reshape(9, *inner)
    assert_reads(tmp_path / "a.h5")


@pytest.mark.parametrize("name", ["x", "t"])
def test_a_netcdf4_variable_named_as_a_dimension(tmp_path, name):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("t", 9)
        file.createDimension("x", 4)
        file.createVariable(name, "f8", ("t", "x"))[:] = MATRIX
    for dataset in (None, name):
        assert_reads(tmp_path / "a.nc", dataset=dataset)
    assert [axis.name for axis in opened(tmp_path / "a.nc").layout.axes] == ["t", "x"]


@pytest.mark.parametrize(
    ("key", "content"),
    [
        ("odd/.zarray", "{"),
        ("odd/.zarray", json.dumps({"zarr_format": 2, "shape": [3], "dtype": "new"})),
        ("x/.zarray", json.dumps({"zarr_format": 2, "shape": [4], "dtype": "new"})),
        (".zattrs", "{"),
        (".zattrs", "[]"),
        (".zattrs", '{"multiscales": 3, "ome": [], "emstream_array": "absent"}'),
        (".zmetadata", "{"),
        ("v/.DS_Store", ""),
    ],
)
def test_an_odd_member_or_attribute_of_a_zarr_store(tmp_path, key, content):
    xr.Dataset({"v": (("t", "x"), MATRIX)}).to_zarr(tmp_path, zarr_format=2, mode="w")
    (tmp_path / key).parent.mkdir(exist_ok=True)
    (tmp_path / key).write_text(content)
    assert_reads(tmp_path)
    assert_reads(tmp_path / "v")


def halves(compress):
    return lambda data: compress(data[:100]) + compress(data[100:])


@pytest.mark.parametrize(
    ("codec", "encode"),
    [
        (numcodecs.GZip(), halves(gzip.compress)),
        (numcodecs.GZip(), lambda data: gzip.compress(data) + bytes(8)),
        (numcodecs.Zlib(), lambda data: zlib.compress(data) + bytes(8)),
        (numcodecs.Zlib(), lambda data: zlib.compress(data, 0, 9)),
        (numcodecs.Zstd(), halves(numcodecs.Zstd().encode)),
    ],
)
def test_a_chunk_in_a_rare_form_of_its_codec(tmp_path, codec, encode):
    array = zarr.create_array(tmp_path, data=MATRIX, chunks=MATRIX.shape, compressors=codec, zarr_format=2)
    (tmp_path / "0.0").write_bytes(encode(MATRIX.tobytes()))
    np.testing.assert_array_equal(array[:], MATRIX)
    assert_reads(tmp_path)


def test_a_pickled_member_of_an_npz_file(tmp_path):
    np.savez(tmp_path / "a.npz", data=MATRIX, settings=np.array([{"a": 1}]), title="text")
    assert_reads(tmp_path / "a.npz")


def element(kind, data):
    return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("first", [False, True])
def test_a_matlab_file_that_also_holds_an_object(tmp_path, first, compressed):
    path = tmp_path / "a.mat"
    scipy.io.savemat(path, {"X": MATRIX, "title": "text", "cells": np.array([1, "a"], object)})
    texts = b"".join(element(1, text) for text in (b"name", b"MCOS", b"string"))
    string = element(14, element(6, struct.pack("<II", 17, 0)) + texts + element(14, b""))
    if compressed:
        string = struct.pack("<II", 15, len(packed := zlib.compress(string))) + packed
    content = path.read_bytes()
    place = 128 if first else len(content)
    path.write_bytes(content[:place] + string + content[place:])
    assert_reads(path)


def test_a_matlab_variable_beyond_the_memory_cap_is_not_loaded(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"X": np.zeros((1000, 1000))}, do_compression=True)
    with pytest.raises(InputError, match=r"loaded whole.*-v7\.3"):
        open_source(tmp_path / "a.mat", memory=2**23)


@pytest.mark.parametrize("names", [np.array(list("abcd")), np.arange(4), np.arange(4) / 2])
def test_a_pandas_table_whose_names_are_numpy_scalars(tmp_path, names):
    pd.DataFrame(MATRIX, columns=pd.Index(list(names), object if names.dtype.kind == "U" else None)).to_hdf(
        tmp_path / "a.h5", key="d", format="table"
    )
    assert_reads(tmp_path / "a.h5")


WRITERS = {
    "npy": lambda path, rows: np.save(path, rows),
    "h5": write_hdf5,
    "zarr": lambda path, rows: zarr.create_array(path, data=rows, chunks=(4, 4)),
    "nc": lambda path, rows: xr.Dataset({"v": (("t", "x"), rows)}, {"t": rows[:, 0]}).to_netcdf(path),
    "cdf": lambda path, rows: xr.Dataset({"v": (("t", "x"), rows)}).to_netcdf(path, format="NETCDF3_CLASSIC"),
    "h5ad": lambda path, rows: anndata.AnnData(scipy.sparse.csr_matrix(rows)).write_h5ad(path),
    "npz": lambda path, rows: scipy.sparse.save_npz(path, scipy.sparse.csc_array(rows)),
    "mat": lambda path, rows: scipy.io.savemat(path, {"X": rows, "rate": 5.0}),
    "hdf": lambda path, rows: pd.DataFrame(rows).to_hdf(path, key="d"),
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_a_part_without_rows_adds_nothing(tmp_path, suffix):
    for number, rows in enumerate((MATRIX[:0], MATRIX[:5], MATRIX[:0], MATRIX[5:])):
        WRITERS[suffix](tmp_path / f"part{number}.{suffix}", rows)
    assert_reads(tmp_path / "part*")
