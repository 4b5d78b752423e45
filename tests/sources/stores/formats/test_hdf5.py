import errno
import os
import pickle
import subprocess
import sys
import zlib
from concurrent.futures import ThreadPoolExecutor

import h5py
import hdf5plugin
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from emstream.arrays import Scratch
from emstream.errors import InputError, RunError
from emstream.sources.decoding import files
from emstream.sources.stores.formats.hdf5 import grids
from tests.sources.stores.reading import (
    DTYPES,
    assert_reads_match,
    flattened,
    numbers,
    open_paths,
    opened,
    peak_bytes,
    read,
    sample_axes,
    tilings,
    write_hdf5,
)

hdf5plugin.register(force=True)  # over the builds that importing netCDF4 puts on the plugin path

COMPRESSION = [{}, {"compression": "gzip"}, {"compression": "lzf"}, dict(hdf5plugin.Zstd()), dict(hdf5plugin.Blosc())]


@settings(max_examples=80)
@given(tilings(), DTYPES, st.sampled_from(COMPRESSION), st.tuples(*[st.booleans()] * 4), st.data())
def test_chunks_read_as_h5py_reads_them(tmp_path_factory, tiling, dtype, compression, flags, data):
    (shape, chunks, box), (shuffle, checksum, user_block, growing) = tiling, flags
    path = tmp_path_factory.mktemp("chunks") / "a.h5"
    with h5py.File(
        path, "w", userblock_size=512 * user_block, libver=data.draw(st.sampled_from([None, "latest"]))
    ) as f:
        maxshape = (*shape[:-1], None) if growing else None
        layout = {"chunks": chunks, "shuffle": shuffle, "fletcher32": checksum, "maxshape": maxshape, **compression}
        f.create_dataset("a", shape, dtype, fillvalue=1, **layout)[box] = numbers(shape, dtype)[box]
    axes = data.draw(sample_axes(len(shape)))
    with h5py.File(path) as file, pytest.MonkeyPatch.context() as patch:
        patch.setattr(grids, "SMALL_CHUNK_BYTES", data.draw(st.sampled_from([0, 0, 2**13])))
        assert_reads_match(opened(path, sample_axes=axes), flattened(file["a"][...], axes), data.draw)


@given(st.integers(1, 40), st.integers(1, 5), st.booleans(), st.data())
def test_chunks_of_whole_rows_written_in_any_order(tmp_path_factory, rows, height, complete, data):
    path, array = tmp_path_factory.mktemp("rows") / "a.h5", numbers((rows, 2, 3))
    with h5py.File(path, "w", rdcc_nbytes=0) as file:
        dataset = file.create_dataset("a", array.shape, "f4", chunks=(height, 2, 3), maxshape=(None, 2, 3))
        for start in data.draw(st.permutations(range(0, rows, 9)))[not complete :]:
            dataset[start : start + 9] = array[start : start + 9]
        expected = flattened(dataset[...])
    assert_reads_match(opened(path), expected, data.draw)


@given(st.sampled_from([(7, 5), (3, 4, 5), (3, 9000), (2, 3, 5000), (9,)]), DTYPES, st.booleans(), st.data())
def test_contiguous_cells_read_as_written(tmp_path_factory, shape, dtype, user_block, data):
    path, array = tmp_path_factory.mktemp("contiguous") / "a.h5", numbers(shape, dtype)
    with h5py.File(path, "w", userblock_size=1024 * user_block) as file:
        file["deep/down/a"] = array
    axes = data.draw(sample_axes(len(shape)))
    assert_reads_match(opened(path, sample_axes=axes), flattened(array, axes), data.draw)


def test_samples_along_the_last_axis_are_read_in_long_runs(tmp_path):
    array = numbers((300, 6000))
    source = opened(write_hdf5(tmp_path / "a.h5", array), transpose=True)
    assert source.storage.row_chunk == 1000
    np.testing.assert_array_equal(read(source, slice(1000, 2000)), array.T[1000:2000])
    os.truncate(tmp_path / "a.h5", 10**6)
    with pytest.raises(InputError, match="truncated"):
        read(source, slice(1000, 2000))


@pytest.mark.parametrize("reach", [0, 2**20])
def test_rows_are_asked_for_early_where_the_system_would_not(tmp_path, monkeypatch, reach):
    source, hints = opened(write_hdf5(tmp_path / "a.h5", numbers((300, 16)))), []
    monkeypatch.setattr(files, "_read_ahead", lambda device: reach)
    monkeypatch.setattr(os, "posix_fadvise", lambda *arguments: hints.append(arguments[2:]), raising=False)
    source.prefetch(slice(10, 110))
    assert hints[1:] == ([] if reach else [(6400, os.POSIX_FADV_WILLNEED)])


@pytest.mark.parametrize(("chunks", "most"), [(None, 1), ((1, 16, 16), 8)])
def test_neighbouring_rows_share_a_system_call(tmp_path, monkeypatch, chunks, most):
    source = opened(write_hdf5(tmp_path / "a.h5", numbers((300, 16, 16)), chunks=chunks))
    calls, preadv = [], os.preadv
    monkeypatch.setattr(os, "preadv", lambda *arguments: calls.append(1) or preadv(*arguments))
    source.prefetch(slice(10, 266))
    read(source, slice(10, 266))
    assert 1 <= len(calls) <= most and source.storage.row_chunk == 1


@pytest.mark.parametrize("layout", [{}, {"compression": "gzip", "shuffle": True, "fletcher32": True}, COMPRESSION[3]])
def test_threads_read_common_chunks_without_h5py(tmp_path, monkeypatch, layout):
    array = numbers((400, 50))
    source = opened(write_hdf5(tmp_path / "a.h5", array, chunks=(20, 50), **layout))
    monkeypatch.delattr(grids.LibraryGrid, "read")
    with ThreadPoolExecutor(4) as pool:
        blocks = list(pool.map(lambda start: read(source, slice(start, start + 20)), range(0, 400, 20)))
    np.testing.assert_array_equal(np.vstack(blocks), array)
    assert source.storage.row_chunk == (20 if layout else 1)


@pytest.mark.parametrize(
    "layout", [{}, {"chunks": (64, 300)}, {"chunks": (128, 70), "compression": "gzip", "shuffle": True}]
)
@pytest.mark.parametrize("transpose", [False, True])
def test_read_bytes_bounds_the_memory_used(tmp_path, layout, transpose):
    source = opened(write_hdf5(tmp_path / "a.h5", numbers((512, 512), ">f8"), **layout), transpose=transpose)
    read(source, slice(0, 1))
    assert (
        peak_bytes(lambda: source.read(slice(0, 256), slice(0, 512), Scratch())) <= source.read_bytes(256, 512) + 2**14
    )


def test_checksum_before_compression_and_skipped_filters(tmp_path):
    array = numbers((6, 5), "f8")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
        properties.set_chunk((3, 5))
        properties.set_fletcher32()
        properties.set_shuffle()
        properties.set_deflate(1)
        dataset = file.create_dataset("a", data=array, dcpl=properties)
        dataset.id.write_direct_chunk((3, 0), array[3:].tobytes(), filter_mask=0b111)
    np.testing.assert_array_equal(read(opened(tmp_path / "a.h5")), array)


def test_a_type_of_odd_precision_is_left_to_the_library(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        twelve_bits = h5py.h5t.STD_I16LE.copy()
        twelve_bits.set_precision(12)
        twelve_bits.set_offset(2)
        h5py.h5d.create(file.id, b"a", twelve_bits, h5py.h5s.create_simple((2, 2)))
        file["a"][...] = [[-5, 1], [2, 3]]
    assert read(opened(tmp_path / "a.h5")).tolist() == [[-5, 1], [2, 3]]


@pytest.mark.parametrize("layout", [{"chunks": (2, 3)}, {"chunks": (2, 3), "compression": "lzf"}])
def test_unwritten_chunks_are_counted_and_never_stale(tmp_path, layout):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("a", (6, 3), "f4", fillvalue=7, fill_time="never", **layout)[:2] = 1
    source, scratch = opened(tmp_path / "a.h5"), Scratch()
    read(source, slice(0, 2), scratch=scratch)
    assert (read(source, slice(2, 4), scratch=scratch) == 7).all()
    assert "2 of the 3 chunks" in source.notices[0]


def test_a_dataset_that_was_never_written_is_not_read_from_the_user_block(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w", userblock_size=512) as file:
        file.create_dataset("a", (4, 3), "f4", fillvalue=2)
    source = opened(tmp_path / "a.h5")
    assert (read(source) == 2).all() and "never written" in source.notices[0]


@pytest.mark.parametrize(
    ("layout", "stored"),
    [
        ({"compression": "gzip"}, b"not deflate at all"),
        ({"compression": "gzip"}, zlib.compress(bytes(47))),
        ({"compression": "gzip"}, zlib.compress(bytes(10**6))),
        ({"fletcher32": True}, bytes(range(52))),
        (COMPRESSION[3], b"not zstd at all"),
        (COMPRESSION[4], bytes(range(20))),
        ({"compression": "lzf"}, b"\xff" * 9),
    ],
    ids=["garbage", "short", "long", "checksum", "zstd", "blosc", "lzf"],
)
def test_a_corrupt_chunk_is_an_error(tmp_path, layout, stored):
    path = write_hdf5(tmp_path / "a.h5", numbers((8, 3)), chunks=(4, 3), **layout)
    with h5py.File(path, "r+") as file:
        file["data"].id.write_direct_chunk((4, 0), stored)
    with pytest.raises(InputError, match="corrupt"):
        read(opened(path))


def test_a_corrupt_chunk_index_is_an_error(tmp_path):
    path = write_hdf5(tmp_path / "a.h5", numbers((8, 3)), chunks=(4, 3), compression="gzip")
    path.write_bytes(path.read_bytes().replace(b"TREE\x01", b"EERT\x01"))
    with pytest.raises(InputError, match="corrupt"):
        read(opened(path))


def test_truncation_before_and_after_opening(tmp_path):
    path = write_hdf5(tmp_path / "a.h5", numbers((100, 100)))
    read(source := opened(path))
    os.truncate(path, 20000)
    for attempt in (lambda: read(source), lambda: opened(path)):
        with pytest.raises(InputError, match="truncated"):
            attempt()


def test_a_chunk_beyond_the_limit_is_refused(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("a", (30000, 30000), "f4", chunks=(30000, 30000), compression="gzip")
    with pytest.raises(InputError, match=r"decodes to 3\.4 GiB"):
        opened(tmp_path / "a.h5")


def test_another_process_reads_a_pickled_source_with_few_imports(tmp_path):
    array = numbers((2000, 40))
    source = opened(write_hdf5(tmp_path / "a.h5", array, "a/b/c", compression="gzip"))
    read(source)
    script = (
        "import pickle, sys; from emstream.arrays import Scratch\n"
        "from emstream.sources.opening import open_source\n"
        "source = pickle.load(sys.stdin.buffer); open_source(source.paths[0]).layout\n"
        "print(source.read(slice(0, 2000), slice(0, 40), Scratch()).sum(dtype=int), source.fingerprint())\n"
        "assert not set('dask zarr scipy pandas pyarrow fsspec hdf5plugin numcodecs'.split()) & set(sys.modules)"
    )
    run = subprocess.run([sys.executable, "-c", script], input=pickle.dumps(source), capture_output=True, check=True)
    assert run.stdout.decode().split() == [str(array.sum(dtype=int)), source.fingerprint()]
    assert len(pickle.dumps(source)) < 4000


def test_close_leaves_nothing_open_and_reading_resumes(tmp_path):
    path = write_hdf5(tmp_path / "a.h5", numbers((20, 4)), compression="gzip")
    source = opened(path)
    before, fingerprint = read(source), source.fingerprint()
    assert source.layout.shape == (20, 4) and open_paths(tmp_path)
    source.close()
    assert not open_paths(tmp_path)
    np.testing.assert_array_equal(read(source), before)
    source.close()
    write_hdf5(path, [1], "more")
    assert source.fingerprint() != fingerprint


def test_a_file_written_anew_is_not_read_at_its_old_offsets(tmp_path):
    source = opened(path := write_hdf5(tmp_path / "a.h5", numbers((4, 4))))
    path.unlink()
    write_hdf5(write_hdf5(path, np.arange(99), "first"), numbers((4, 4)))
    with pytest.raises(RunError, match="changed since it was opened"):
        read(source)


def test_a_file_that_this_process_is_still_writing(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("a", data=numbers((6, 4)), compression="gzip")
        np.testing.assert_array_equal(read(opened(tmp_path / "a.h5")), numbers((6, 4)))


def test_a_file_that_is_being_written_is_refused_at_once(tmp_path):
    path = write_hdf5(tmp_path / "a.h5", numbers((4, 4)))
    script = "import sys, h5py; file = h5py.File(sys.argv[1], 'r+', locking=True); print(flush=True); sys.stdin.read()"
    with subprocess.Popen(
        [sys.executable, "-c", script, path], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as writer:
        writer.stdout.readline()
        with pytest.raises(RunError, match="another process has it open for writing"):
            opened(path)


def test_a_file_system_without_locks(tmp_path, monkeypatch):
    path, initialise = write_hdf5(tmp_path / "a.h5", numbers((4, 4)), compression="gzip"), h5py.File.__init__

    def without_locks(file, name, *arguments, locking=None, **options):
        if isinstance(name, str) and locking is not False:
            raise OSError(errno.ENOLCK, "Unable to open file (unable to lock file, errno = 37)")
        initialise(file, name, *arguments, locking=locking, **options)

    monkeypatch.setattr(h5py.File, "__init__", without_locks)
    np.testing.assert_array_equal(read(opened(path)), numbers((4, 4)))


@pytest.mark.parametrize("how", [{}, {"locking": False}, {"driver": "core", "backing_store": False}])
def test_an_open_dataset_is_decoded_and_stays_open(tmp_path, how):
    with h5py.File(tmp_path / "a.h5", "w", **how) as file:
        dataset = file.create_dataset("g/a", data=numbers((6, 4), "i2"), compression="gzip")
        dataset.attrs["scale_factor"] = 0.5
        source = opened(dataset)
        np.testing.assert_array_equal(read(source), dataset[...] / 2)
        assert source.fingerprint() == source.fingerprint()
        source.close()
        assert dataset[0].shape == (4,)
        if "driver" not in how:
            np.testing.assert_array_equal(read(pickle.loads(pickle.dumps(source))), numbers((6, 4)) / 2)
    with pytest.raises(InputError, match="closed"):
        opened(dataset)
