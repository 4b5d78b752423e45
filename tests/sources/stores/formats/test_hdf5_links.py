import os
import resource

import h5py
import numpy as np
import pytest

from emstream.errors import InputError, RunError
from tests.sources.stores.reading import numbers, open_paths, opened, read, write_hdf5

ARRAY = numbers((8, 3))


def write_virtual(path, sources, rows=8):
    layout = h5py.VirtualLayout((rows, 3), "f4")
    for number, source in enumerate(sources):
        layout[4 * number : 4 * number + 4] = source
    with h5py.File(path, "w") as file:
        file.create_virtual_dataset("data", layout, fillvalue=-1)
    return path


@pytest.fixture
def virtual(tmp_path):
    write_hdf5(tmp_path / "0.h5", ARRAY[:4], chunks=(2, 3), compression="gzip")
    write_hdf5(tmp_path / "1.h5", ARRAY)
    sources = h5py.VirtualSource("0.h5", "data", (4, 3)), h5py.VirtualSource("1.h5", "data", (8, 3))[4:]
    return write_virtual(tmp_path / "all.h5", sources, rows=9)


def test_a_virtual_dataset_reads_and_watches_its_sources(virtual, tmp_path):
    source = opened(virtual)
    np.testing.assert_array_equal(read(source), [*ARRAY, [-1] * 3])
    assert source.storage.row_chunk == 2 and "3 cells" in source.notices[0]
    assert str(tmp_path / "1.h5") in source.paths
    before = source.fingerprint()
    source.close()
    assert not open_paths(tmp_path)
    write_hdf5(tmp_path / "1.h5", [1], "more")
    assert source.fingerprint() != before


def test_a_source_that_goes_missing_is_named_when_opening_and_when_reading(virtual, tmp_path):
    source = opened(virtual)
    (tmp_path / "1.h5").unlink()
    for attempt in (lambda: opened(virtual), lambda: read(source)):
        with pytest.raises(InputError, match=r"1\.h5, which is missing"):
            attempt()


@pytest.mark.parametrize(
    ("name", "dataset", "rows", "message"),
    [("0.h5", "data", 3, "too short"), ("1.h5", "data", 7, "too short"), ("1.h5", "other", 8, "data is missing")],
)
def test_a_short_or_renamed_source_is_refused(virtual, tmp_path, name, dataset, rows, message):
    (tmp_path / name).unlink()
    write_hdf5(tmp_path / name, ARRAY[:rows], dataset)
    with pytest.raises(InputError, match=message):
        opened(virtual)


def test_a_cycle_of_virtual_datasets_is_refused(tmp_path):
    write_virtual(tmp_path / "a.h5", [h5py.VirtualSource("b.h5", "data", (4, 3))], rows=4)
    write_virtual(tmp_path / "b.h5", [h5py.VirtualSource("a.h5", "data", (4, 3))], rows=4)
    with pytest.raises(InputError, match="cycle"):
        opened(tmp_path / "a.h5")


def test_more_sources_than_may_be_open_are_refused(virtual, monkeypatch):
    monkeypatch.setattr(resource, "getrlimit", lambda _: (65, 65))
    with pytest.raises(RunError, match="ulimit"):
        opened(virtual)


def test_external_raw_files_are_found_beside_the_file_and_checked(tmp_path):
    (tmp_path / "a.raw").write_bytes(b"skip" + ARRAY.tobytes()[:50])
    (tmp_path / "b.raw").write_bytes(ARRAY.tobytes()[50:])
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("a", (8, 3), "f4", external=[("a.raw", 4, 50), ("b.raw", 0, h5py.h5f.UNLIMITED)])
    source = opened(tmp_path / "a.h5")
    np.testing.assert_array_equal(read(source), ARRAY)
    np.testing.assert_array_equal(read(source, slice(5, 7)), ARRAY[5:7])
    before = source.fingerprint()
    os.truncate(tmp_path / "b.raw", 10)
    assert source.fingerprint() != before
    with pytest.raises(InputError, match=r"b\.raw, which is truncated"):
        opened(tmp_path / "a.h5")


@pytest.mark.parametrize("layout", [{}, {"compression": "gzip"}])
def test_an_external_link_is_read_from_its_own_file(tmp_path, layout):
    write_hdf5(tmp_path / "far.h5", ARRAY, **layout)
    with h5py.File(tmp_path / "near.h5", "w") as file:
        file["link"] = h5py.ExternalLink("far.h5", "/data")
    source = opened(tmp_path / "near.h5")
    np.testing.assert_array_equal(read(source), ARRAY)
    source.close()
    assert not open_paths(tmp_path)
    (tmp_path / "far.h5").unlink()
    with pytest.raises(InputError, match=r"far\.h5:/data, which is missing"):
        opened(tmp_path / "near.h5")
