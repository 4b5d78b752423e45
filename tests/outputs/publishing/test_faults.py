"""Real processes that are killed, run out of disk or meet each other."""

import errno
import fcntl
import multiprocessing
import os
import resource
import signal
import subprocess
import sys
import time
from pathlib import Path

import h5py
import numpy as np
import pytest
import zarr

from emstream.errors import BusyError
from emstream.outputs.model_file.files import read_model
from emstream.outputs.publishing import publish
from emstream.outputs.publishing.target import claim
from emstream.sources.layout import Axis, Features
from tests.outputs.examples import make_model, save, write_rows

NAMES = ["rows.h5", "rows.zarr", "rows.npy", "rows.csv", "model.h5", "model.zarr"]
SHAPE = (64, 40)


def write(path, version):
    """An output every cell of which tells its version."""
    if path.stem == "rows":
        return write_rows(path, np.full(SHAPE, float(version)), block_rows=16)
    components = np.full((1, 4, 500), float(version))
    return save(make_model(k=4, features=Features((Axis("x", 500),)), components=components), path)


def version_of(path):
    if path.stem == "model":
        values = read_model(path).components
    else:
        values = {
            ".h5": lambda: h5py.File(path)["data"][...],
            ".zarr": lambda: zarr.open_group(path, mode="r")["data"][...],
            ".npy": lambda: np.load(path),
            ".csv": lambda: np.loadtxt(path, delimiter=",", skiprows=1),
        }[path.suffix]()
        assert values.shape == SHAPE
    (version,) = np.unique(values)
    return int(version)


def rewrite_forever(path, pipe):
    """Says which version comes next, and how long the last took."""
    for version in range(1, 10**6):
        started = time.perf_counter()
        write(path, version)
        pipe.send((version, time.perf_counter() - started))


def hold(path, pipe, has_locks):
    def no_locks(*_):
        raise OSError(errno.ENOLCK, "no locks")

    if not has_locks:
        fcntl.flock = no_locks
    with claim(path) as target:
        Path(target.temporary).write_text("half")
        pipe.send("held")
        time.sleep(60)


def die_after_renames(path, pipe, renames):
    def rename(*paths, real=os.rename):
        real(*paths)
        done.append(paths)
        if len(done) == renames:
            os.kill(os.getpid(), signal.SIGKILL)

    done = []
    os.rename, publish._exchange = rename, lambda *_: False
    write(path, 2)


@pytest.fixture(scope="module")
def start():
    """Starts a function in a new process, forked from a clean one that has imported the libraries."""
    context, started = multiprocessing.get_context("forkserver"), []
    context.set_forkserver_preload([__name__, "emstream.outputs.rows.csv_table"])

    def start(function, path, *arguments):
        ours, theirs = context.Pipe()
        started.append(context.Process(target=function, args=(path, theirs, *arguments)))
        started[-1].start()
        theirs.close()
        return started[-1], ours

    yield start
    for process in started:
        kill(process)


def kill(process):
    process.kill()
    process.join()


@pytest.mark.parametrize("name", NAMES)
def test_after_sigkill_the_output_is_whole_and_the_next_run_tidies_up(tmp_path, start, name):
    path, moments = tmp_path / name, 4 if name.endswith(".zarr") else 10
    for moment in (np.arange(moments) + np.random.default_rng(0).random(moments)) / moments:
        process, pipe = start(rewrite_forever, path)
        pipe.recv()
        version, seconds = pipe.recv()
        time.sleep(moment * seconds)
        kill(process)
        assert version_of(path) >= version
    assert version_of(write(path, 0)) == 0
    assert os.listdir(tmp_path) == [name]


@pytest.mark.parametrize(("renames", "version"), [(1, 1), (2, 2), (3, 2)])
def test_a_replacement_without_exchange_is_recovered_from_any_step(tmp_path, start, renames, version):
    path = write(tmp_path / "rows.zarr", 1)
    process, _ = start(die_after_renames, path, renames)
    process.join()
    assert process.exitcode == -signal.SIGKILL
    with claim(path):
        assert version_of(path) == version
    assert os.listdir(tmp_path) == ["rows.zarr"]


@pytest.mark.parametrize("has_locks", [True, False])
def test_another_process_is_busy_until_the_holder_dies(tmp_path, start, has_locks, monkeypatch):
    process, pipe = start(hold, tmp_path / "rows.npy", has_locks)
    assert pipe.recv() == "held"
    if not has_locks:
        monkeypatch.setattr("emstream.outputs.publishing.lock._kernel_lock", lambda *_: None)
    with pytest.raises(BusyError) as busy:
        write(tmp_path / "rows.npy", 1)
    assert busy.value.exit_status == 75
    kill(process)
    write(tmp_path / "rows.npy", 1)
    assert os.listdir(tmp_path) == ["rows.npy"]


def fill_the_disk(folder):
    """Runs as a whole program, so that noise and a crash at exit would show."""
    for limit in (100, 1500, 4000):
        resource.setrlimit(resource.RLIMIT_FSIZE, (limit, resource.getrlimit(resource.RLIMIT_FSIZE)[1]))
        for name in NAMES:
            try:
                write(folder / name, 2.5)
            except Exception as error:
                print(type(error).__name__, error)


def test_a_full_disk_is_one_sentence_and_keeps_the_old_output(tmp_path):
    for name in NAMES:
        write(tmp_path / name, 1)
    script = f"import sys; from {__name__} import *; fill_the_disk(Path(sys.argv[1]))"
    root = Path(__file__).parents[3]
    run = subprocess.run([sys.executable, "-B", "-c", script, tmp_path], capture_output=True, text=True, cwd=root)
    assert (run.returncode, run.stderr) == (0, "")
    remedy = "Raise the limit on file size (ulimit -f), or write to another disk."
    expected = [f"RunError {tmp_path / name} was not written: file too large. {remedy}" for name in NAMES]
    assert run.stdout.splitlines() == expected * 3
    assert {name: version_of(tmp_path / name) for name in os.listdir(tmp_path)} == dict.fromkeys(NAMES, 1)
