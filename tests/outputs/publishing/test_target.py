import errno
import fcntl
import os
import shutil
import stat
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import h5py
import numpy as np
import pytest
import zarr

from emstream.errors import BusyError, InputError, RunError
from emstream.outputs.publishing import publish
from emstream.outputs.publishing.target import claim
from tests.outputs.examples import make_model, save, write_rows

ROWS = np.ones((3, 2))
MARKED = {
    "out.html": b"<meta name=generator content=emstream-report>",
    "out.png": b"\x89PNG tEXtSoftware\0emstream-report",
    "out.svg": b"<svg><dc:title>emstream-report</dc:title></svg>",
    "out.pdf": b"%PDF" + bytes(200_000) + b"/Creator (emstream-report)",
    "out.json": b'{\n  "emstream_record": 1}',
}
NAMES = ["out.h5", "out.zarr", "out.npy", "out.csv", "model", *MARKED]


def write(path, **options):
    if path.name == "model":
        return save(make_model(), path, **options)
    if path.name not in MARKED:
        return write_rows(path, ROWS, **options)
    with claim(path, **options) as target:
        Path(target.temporary).write_bytes(MARKED[path.name])
    return path


def refusal(location, error=InputError, **options):
    with pytest.raises(error) as raised, claim(location, **options):
        pytest.fail("the work started")
    return str(raised.value)


def unsupported(*_):
    raise OSError(errno.ENOTSUP, "not supported")


@pytest.fixture(params=["extended attributes", "none"])
def seals(request, monkeypatch):
    if request.param == "none":
        monkeypatch.setattr(os, "setxattr", unsupported, raising=False)
        monkeypatch.setattr(os, "getxattr", unsupported, raising=False)
    elif sys.platform != "linux":
        pytest.skip("Python reaches extended attributes only on Linux")
    return request.param != "none"


@pytest.mark.parametrize("name", NAMES)
def test_our_own_output_is_replaced_and_nothing_is_left_beside_it(tmp_path, name, seals):
    first = write(tmp_path / name).stat().st_ino
    assert write(tmp_path / name).stat().st_ino != first
    assert len(os.listdir(tmp_path)) == (1 if seals or not name.endswith((".npy", ".csv")) else 2)


@pytest.mark.parametrize("name", NAMES)
def test_anything_else_needs_overwrite(tmp_path, name, seals):
    path = tmp_path / name
    if name == "out.zarr":
        zarr.create_group(path)
    else:
        path.write_text("mine")
    assert "--overwrite" in refusal(path)
    write(write(path, overwrite=True))


@pytest.mark.parametrize("name", NAMES)
def test_an_edited_output_is_no_longer_ours(tmp_path, name, seals):
    path = write(tmp_path / name)
    if name == "out.zarr":
        (path / "notes.txt").write_text("mine")
    elif name in ("out.h5", "model"):
        with h5py.File(path, "r+") as file:
            file["mine"] = 1
    elif seals or name not in MARKED:
        with open(path, "ab") as file:
            file.write(b"\n")
    else:
        path.write_text("mine")
    assert "--overwrite" in refusal(path)


@pytest.mark.skipif(sys.platform != "linux", reason="needs extended attributes")
def test_changed_values_and_saving_by_rename_are_noticed(tmp_path):
    zarr.open_array(write(tmp_path / "out.zarr") / "data", mode="r+")[0, 0] = 5
    (tmp_path / "edited").write_bytes(write(tmp_path / "out.html").read_bytes() + b"mine")
    os.replace(tmp_path / "edited", tmp_path / "out.html")
    assert all("--overwrite" in refusal(tmp_path / name) for name in ("out.zarr", "out.html"))


def test_a_copy_of_an_hdf5_or_zarr_output_is_ours(tmp_path):
    shutil.copyfile(write(tmp_path / "model"), tmp_path / "copy.h5")
    shutil.copytree(write(tmp_path / "out.zarr"), tmp_path / "copy.zarr")
    assert write(tmp_path / "copy.h5").is_file()
    assert write(tmp_path / "copy.zarr").is_dir()


def test_a_file_that_appears_during_the_run_is_kept(tmp_path):
    with pytest.raises(InputError, match="--overwrite"), claim(tmp_path / "out.csv") as target:
        Path(target.temporary).write_text("ours")
        (tmp_path / "out.csv").write_text("mine")
    assert (tmp_path / "out.csv").read_text() == "mine"


def test_folders_and_pipes_are_never_replaced(tmp_path):
    (tmp_path / "photos.zarr").mkdir()
    (tmp_path / "photos.zarr" / "cat.jpg").touch()
    os.mkfifo(tmp_path / "pipe.csv")
    assert "not a Zarr store" in refusal(tmp_path / "photos.zarr", overwrite=True)
    assert "not a Zarr store" in refusal(tmp_path, overwrite=True)
    assert "pipe" in refusal(tmp_path / "pipe.csv", overwrite=True)


def test_an_input_is_never_replaced(tmp_path):
    data, store = write(tmp_path / "out.h5"), write(tmp_path / "out.zarr")
    (tmp_path / "soft.h5").symlink_to(data)
    (tmp_path / "hard.h5").hardlink_to(data)
    (tmp_path / "alias").symlink_to(store)
    for output, source, relation in [
        (data, data, "is"),
        (tmp_path / "soft.h5", data, "is"),
        (data, f"file://{tmp_path}/soft.h5", "is"),
        (tmp_path / "hard.h5", data, "is"),
        (store / "scores.zarr", store, "lies inside"),
        (tmp_path / "alias" / "data" / "model.h5", store, "lies inside"),
        (store, tmp_path / "alias" / "data", "holds"),
    ]:
        inputs = ["s3://bucket/other.zarr", str(tmp_path / "absent"), str(source)]
        assert f"{relation} the input" in refusal(output, inputs=inputs, overwrite=True)
    assert write(tmp_path / "out.npy", inputs=[str(data), str(store)]).exists()


def test_a_link_stays_a_link(tmp_path):
    (tmp_path / "latest.npy").symlink_to(tmp_path / "monday.npy")
    write(write(tmp_path / "latest.npy"))
    assert (tmp_path / "latest.npy").is_symlink()
    np.testing.assert_array_equal(np.load(tmp_path / "monday.npy"), ROWS)


def test_what_cannot_be_written_is_refused_before_the_work(tmp_path):
    (tmp_path / "file").touch()
    assert "there is no folder" in refusal(tmp_path / "absent" / "out.h5")
    assert "there is no folder" in refusal(tmp_path / "file" / "out.h5")
    assert "name too long" in refusal(tmp_path / f"{'x' * 300}.h5")
    assert "no name" in refusal("")
    assert "needs 1.0 PiB" in refusal(tmp_path / "out.h5", RunError, needed_bytes=1 << 50)
    assert os.listdir(tmp_path) == ["file"]
    assert write(tmp_path / f"{'x' * 250}.npy").exists()


def test_an_unwritable_folder_is_refused_before_the_work():
    user = os.geteuid()
    with tempfile.TemporaryDirectory() as folder:
        os.chmod(folder, 0o555)
        os.seteuid(user or 65534)  # root writes anywhere
        try:
            assert "permission denied" in refusal(f"{folder}/out.h5")
        finally:
            os.seteuid(user)


def test_a_failed_or_empty_run_keeps_the_old_output(tmp_path):
    path = write(tmp_path / "out.csv")
    before = path.read_bytes()
    with pytest.raises(KeyboardInterrupt), claim(path) as target:
        Path(target.temporary).write_text("half")
        raise KeyboardInterrupt
    with pytest.raises(RunError, match=r"no space left on device\. Free some space"), claim(path) as target:
        Path(target.temporary).write_text("half")
        raise OSError(errno.ENOSPC, "errno = 28, buf = 0x55d0")
    with claim(path):
        pass
    assert (os.listdir(tmp_path), path.read_bytes()) == (["out.csv"], before)


@pytest.mark.parametrize("has_locks", [True, False])
def test_a_second_claim_is_busy_at_once_even_in_another_thread(tmp_path, has_locks, monkeypatch):
    if not has_locks:
        monkeypatch.setattr(fcntl, "flock", unsupported)
    with claim(tmp_path / "out.csv") as target, ThreadPoolExecutor(1) as pool:
        Path(target.temporary).write_text("first")
        assert "Another run" in refusal(tmp_path / "." / "out.csv", BusyError)
        assert "Another run" in pool.submit(refusal, tmp_path / "out.csv", BusyError).result()
        write(tmp_path / "out.npy")
    assert (tmp_path / "out.csv").read_text() == "first"
    assert sorted(os.listdir(tmp_path)) == ["out.csv", "out.npy"]


def test_racing_claims_never_overlap(tmp_path):
    holders, overlaps = set(), []

    def race(racer):
        for _ in range(100):
            try:
                with claim(tmp_path / "out.csv"):
                    holders.add(racer)
                    os.listdir(tmp_path)  # lets the other threads run
                    overlaps.append(len(holders))
                    holders.remove(racer)
            except BusyError:
                pass

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(race, range(4)))
    assert set(overlaps) == {1}


def test_a_store_is_replaced_where_paths_cannot_be_exchanged(tmp_path, monkeypatch):
    monkeypatch.setattr(publish, "_exchange", lambda *_: False)
    write_rows(write(tmp_path / "out.zarr"), 2 * ROWS)
    assert zarr.open_array(tmp_path / "out.zarr" / "data", mode="r")[0, 0] == 2
    assert os.listdir(tmp_path) == ["out.zarr"]


@pytest.mark.parametrize("name", ["out.h5", "out.zarr", "out.csv"])
def test_permissions_follow_the_umask(tmp_path, name):
    before = os.umask(0o027)
    try:
        path = write(tmp_path / name)
    finally:
        os.umask(before)
    for member in (path, *path.rglob("*")):
        assert stat.S_IMODE(member.stat().st_mode) == (0o750 if member.is_dir() else 0o640)
