import json
import pickle
import shutil

import numcodecs
import numpy as np
import pytest
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from zarr.codecs import BloscCodec, BytesCodec, Crc32cCodec, GzipCodec, TransposeCodec, ZstdCodec

from emstream.errors import InputError
from emstream.options import ReadOptions
from emstream.sources.stores.folders import LocalFolder
from emstream.sources.stores.formats.zarr import census, grids
from emstream.sources.stores.opening import list_arrays
from tests.processes import call
from tests.sources.stores.reading import (
    DTYPES,
    assert_reads_match,
    flattened,
    numbers,
    open_paths,
    opened,
    read,
    sample_axes,
    tilings,
)

V2_CODECS = [None, numcodecs.Zstd(), numcodecs.Zlib(), numcodecs.GZip(), numcodecs.Blosc(), numcodecs.LZ4()]
V3_CODECS = [[], [ZstdCodec(checksum=True)], [GzipCodec(), Crc32cCodec()], [BloscCodec()], [Crc32cCodec()]]
ARRAY = numbers((8, 6))


def check_against_zarr(path, tiling, dtype, data, fast=True, **layout):
    shape, chunks, box = tiling
    array = zarr.create_array(path, shape=shape, chunks=chunks, dtype=dtype, fill_value=1, **layout)
    array[box] = numbers(shape, dtype)[box]
    axes = data.draw(sample_axes(len(shape)))
    with pytest.MonkeyPatch.context() as patch:
        if fast:
            patch.delattr(grids.LibraryGrid, "read")
        assert_reads_match(opened(path, sample_axes=axes), flattened(array[...], axes), data.draw)


@settings(max_examples=50)
@given(tilings(), DTYPES, st.sampled_from(V2_CODECS), st.sampled_from("CF"), st.sampled_from("./"), st.data())
def test_version_2_reads_as_zarr_reads_it(tmp_path_factory, tiling, dtype, codec, order, separator, data):
    filters = data.draw(st.sampled_from([None, [numcodecs.Shuffle(np.dtype(dtype).itemsize)]]))
    keys = {"name": "v2", "separator": separator}
    layout = {"compressors": codec, "filters": filters, "order": order, "chunk_key_encoding": keys}
    check_against_zarr(tmp_path_factory.mktemp("v2"), tiling, dtype, data, zarr_format=2, **layout)


@settings(max_examples=50)
@given(tilings(), DTYPES, st.sampled_from(V3_CODECS), st.sampled_from([None, "start", "end"]), st.data())
def test_version_3_reads_as_zarr_reads_it(tmp_path_factory, tiling, dtype, codecs, index, data):
    shards = index and {"shape": tuple(2 * size for size in tiling[1]), "index_location": index}
    keys = {"name": data.draw(st.sampled_from(["default", "v2"])), "separator": data.draw(st.sampled_from("./"))}
    serializer = BytesCodec(endian=data.draw(st.sampled_from(["little", "big"])))
    layout = {"compressors": codecs, "shards": shards, "chunk_key_encoding": keys, "serializer": serializer}
    check_against_zarr(tmp_path_factory.mktemp("v3"), tiling, dtype, data, **layout)


@pytest.mark.parametrize(
    "layout",
    [
        {"filters": [TransposeCodec(order=(1, 0))]},
        {"filters": [TransposeCodec(order=(1, 0))], "shards": (6, 4)},
        {"compressors": [GzipCodec(), ZstdCodec()]},
        {"zarr_format": 2, "filters": [numcodecs.Delta("f4")]},
        {"zarr_format": 2, "compressors": numcodecs.BZ2()},
    ],
)
def test_other_codecs_are_left_to_zarr(tmp_path, layout):
    zarr.create_array(tmp_path, data=ARRAY, chunks=(3, 4), **layout)
    np.testing.assert_array_equal(read(opened(tmp_path)), ARRAY)


@pytest.mark.parametrize("version", [2, 3])
def test_zeros_are_data_and_absent_chunks_are_counted(tmp_path, version):
    counts = np.array([[0, 1], [2, 0], [0, 0], [0, 0]])
    zarr.create_array(tmp_path, data=counts, chunks=(2, 2), fill_value=0, zarr_format=version)
    source = opened(tmp_path)
    np.testing.assert_array_equal(read(source), counts)
    assert "1 of the 2 chunks" in source.notices[0]


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: data[: len(data) // 2],
        lambda data: b"",
        lambda data: numcodecs.Zstd().encode(bytes(95)),
        lambda data: numcodecs.Zstd().encode(bytes(10**7)),
    ],
    ids=["cut", "empty", "short", "long"],
)
@pytest.mark.parametrize("layout", [*({"compressors": codecs} for codecs in V3_CODECS), {"shards": (4, 6)}])
def test_a_corrupt_chunk_is_an_error(tmp_path, layout, damage):
    zarr.create_array(tmp_path, data=ARRAY, chunks=(4, 6), **layout)
    chunk = tmp_path / "c/1/0"
    chunk.write_bytes(damage(chunk.read_bytes()))
    with pytest.raises(InputError, match="corrupt"):
        read(opened(tmp_path))


def test_a_chunk_that_ends_in_the_mark_for_short_output_is_whole(tmp_path):
    array = np.array([[0xA5] * 4, [0x5A] * 4], "u1")
    zarr.create_array(tmp_path, data=array, chunks=(1, 4))
    np.testing.assert_array_equal(read(opened(tmp_path)), array)


def test_a_lost_store_or_a_dangling_chunk_is_not_fill_values(tmp_path):
    zarr.create_array(tmp_path / "a", data=ARRAY, chunks=(4, 6))
    source = opened(tmp_path / "a")
    (tmp_path / "a/c/1/0").unlink()
    (tmp_path / "a/c/1/0").symlink_to(tmp_path / "nowhere")
    with pytest.raises(InputError, match="Cannot open"):
        read(source)
    shutil.rmtree(tmp_path / "a")
    with pytest.raises(InputError, match="does not exist"):
        read(source)


def test_the_fingerprint_follows_the_chunks_of_this_array_only(tmp_path):
    group = zarr.open_group(tmp_path)
    array = group.create_array("a", data=ARRAY, chunks=(4, 6))
    source = opened(tmp_path)
    before = source.fingerprint()
    group.create_array("b", data=ARRAY)
    assert pickle.loads(pickle.dumps(source)).fingerprint() == before
    array[5] = 0.123
    assert source.fingerprint() != before


def test_a_zip_with_the_store_in_a_folder(tmp_path):
    zarr.open_group(tmp_path / "in/store").create_array("g/a", data=ARRAY, chunks=(2, 3), shards=(4, 6))
    source = pickle.loads(pickle.dumps(opened(shutil.make_archive(tmp_path / "any", "zip", tmp_path / "in"))))
    np.testing.assert_array_equal(read(source), ARRAY)
    assert (source.storage.row_chunk, source.notices) == (4, ())
    source.close()
    assert not open_paths(tmp_path)


def test_unreadable_members_are_listed_and_pickles_refused(tmp_path):
    group = zarr.open_group(tmp_path, zarr_format=2)
    for name in ("bad", "good", "pickled"):
        group.create_array(name, data=ARRAY)
    (tmp_path / "bad/.zarray").write_text("{")
    metadata = tmp_path / "pickled/.zarray"
    metadata.write_text(json.dumps(json.loads(metadata.read_text()) | {"compressor": {"id": "pickle"}}))
    bad, good, pickled = list_arrays(str(tmp_path), ReadOptions())
    assert "corrupt" in bad.problem and good.problem is None and "pickles" in pickled.problem
    np.testing.assert_array_equal(read(opened(tmp_path)), ARRAY)


@pytest.mark.parametrize("kind", ["local", "memory", "wrapped", "zip"])
def test_an_open_array_follows_the_same_conventions(tmp_path, kind):
    store = {
        "local": lambda: zarr.storage.LocalStore(tmp_path),
        "memory": zarr.storage.MemoryStore,
        "wrapped": lambda: zarr.storage.WrapperStore(zarr.storage.LocalStore(tmp_path)),
        "zip": lambda: zarr.storage.ZipStore(tmp_path / "a.zip", mode="w"),
    }[kind]()
    zarr.create_array(store, name="g/a", data=ARRAY, attributes={"add_offset": 1}, dimension_names=["t", "x"])
    zarr.create_array(store, name="g/x", data=np.arange(6))
    if kind == "zip":
        store.close()
        store = zarr.storage.ZipStore(tmp_path / "a.zip", mode="r")
    source = opened(zarr.open_array(store, path="g/a", mode="r"))
    np.testing.assert_array_equal(read(source), ARRAY + 1)
    assert source.layout.axes[1].labels[:].tolist() == list(range(6))
    assert source.fingerprint() == pickle.loads(pickle.dumps(source)).fingerprint()
    store.close()


@pytest.mark.parametrize("held", [False, True])
@pytest.mark.parametrize("shards", [(40, 4), (20, 4), (30, 4)])
def test_unwritten_chunks_inside_shards_are_counted(tmp_path, shards, held):
    array = zarr.create_array({} if held else tmp_path, shape=(40, 4), dtype="f8", chunks=(10, 4), shards=shards)
    array[:10] = 1
    assert "3 of the 4 chunks" in opened(array).notices[0]


@pytest.mark.parametrize("count", [2, 10, 11, 101, 2345])
@pytest.mark.parametrize("most", [0, 1, 12, 500])
def test_the_parts_of_a_listing_hold_each_chunk_once(count, most):
    numbers = [str(number) for number in range(count)]
    parts = [
        [digits] if is_whole else [number for number in numbers if number.startswith(digits)]
        for digits, is_whole in census._by_first_digits(count, most)
    ]
    assert sorted(number for part in parts for number in part) == sorted(numbers)
    assert max(map(len, parts)) <= max(1, most)


def test_a_job_lists_a_large_array_twice(tmp_path, monkeypatch):
    monkeypatch.setattr(census, "_PART_OBJECTS", 5)
    zarr.create_array(tmp_path / "a.zarr", data=numbers((40, 4)), chunks=(2, 4))
    (tmp_path / "job.toml").write_text('data = "a.zarr"\nk = 2\n[outputs]\nmodel = "m.h5"\nscores = "s.h5"\n')
    listings = []
    files = LocalFolder._files
    monkeypatch.setattr(LocalFolder, "_files", lambda self, key: listings.append(self.name) or files(self, key))
    call("run", tmp_path / "job.toml")
    assert listings.count(str(tmp_path / "a.zarr")) == 2
