"""What only a real process shows: imports, memory, terminals, pipes and the shell."""

import os
import re
import subprocess
import sys

import h5py
import numpy as np
import pytest

from emstream.version import VERSION
from tests.processes import COMMAND, call, spawn
from tests.references import planted, with_gaps

MIB = 2**20


def imported(*arguments):
    profile = spawn(*arguments, env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"}).err
    return set(re.findall(r"\| +(\w+)", profile))


def test_imports_are_lazy(data):
    never = {"dask", "distributed", "zarr", "scipy", "matplotlib", "sklearn", "pandas", "pyarrow"}
    assert "click" in (modules := imported("--help"))
    assert not modules & (never | {"numpy", "h5py"})
    assert not imported("fit", "data.h5", "-k", 3, "-o", "model.h5") & never


def test_help_and_version():
    names = re.findall(r"^  (\w+)  ", call("--help").out, re.MULTILINE)
    assert len(names) == 15
    assert all("Examples:" in call(name, "--help").out for name in names)
    assert call("--version").out == f"emstream {VERSION}\n"


def test_shell_completion():
    words = {"_EMSTREAM_COMPLETE": "bash_complete", "COMP_WORDS": "emstream fit --solver s", "COMP_CWORD": "3"}
    assert spawn(env=os.environ | words).out.split() == ["plain,snapshot"]


def test_closed_pipes_are_no_failure(data):
    reader, writer = os.pipe()
    os.close(reader)
    line = [*COMMAND, "fit", "data.h5", "-k", "3", "-o", "piped.h5"]
    assert subprocess.run(line, stdout=writer, stderr=writer).returncode == 0
    assert os.path.exists("piped.h5")
    assert not subprocess.run([*COMMAND, "--help"], stdout=writer, stderr=subprocess.PIPE).stderr
    os.close(writer)


@pytest.mark.skipif(sys.platform != "linux", reason="needs a pseudo-terminal")
@pytest.mark.parametrize("no_colour", ["", "1"])
def test_a_terminal_gets_a_bar(data, no_colour):
    ours, theirs = os.openpty()
    env, screen = os.environ | {"TERM": "xterm", "NO_COLOR": no_colour, "COLUMNS": "100"}, b""
    line = [*COMMAND, "fit", "data.h5", "-k", "3", "--solver", "em", "-o", "m.h5"]
    with subprocess.Popen(line, stdout=subprocess.DEVNULL, stderr=theirs, env=env), open(ours, "rb", 0) as terminal:
        os.close(theirs)
        with pytest.raises(OSError):  # at the end of the output
            while True:
                screen += terminal.read(4096)
    assert all(word in screen for word in (b"pass", b"/s", b"residual", b"left"))
    assert bool(re.search(rb"\x1b\[[0-9;]*3[0-8][0-9;]*m", screen)) != bool(no_colour)


def repeated(path, block, times):
    with h5py.File(path, "w") as file:
        stored = file.create_dataset("data", (times * len(block), block.shape[1]), np.float32)
        for start in range(0, len(stored), len(block)):
            stored[start : start + len(block)] = block
    return path


def peak(*arguments):
    return spawn(*arguments, "--json").json["peak_memory"]


def test_memory_is_planned_and_does_not_grow_with_the_rows(tmp_path):
    block, out = planted(10_000, 1024).astype(np.float32), tmp_path / "m.h5"
    small = peak("fit", repeated(path := tmp_path / "data.h5", block, 1), "-k", 3, "-o", out)
    large = peak("fit", repeated(path, block, 10), "-k", 3, "-o", out)
    assert large <= 1.1 * small
    assert large <= spawn("inspect", path, "-k", 3, "--json").json["plan"]["peak_memory"]
    assert peak("reconstruct", out, path, "-o", tmp_path / "out.npy", "--memory", "128MiB") <= 128 * MIB
    path.unlink(), (tmp_path / "out.npy").unlink()


@pytest.mark.parametrize(("gaps", "solver"), [(0, "auto"), (0, "accelerated"), (0.2, "auto")])
def test_wide_data_keeps_to_the_cap(tmp_path, gaps, solver):
    path = repeated(tmp_path / "wide.h5", with_gaps(planted(100, 110_592, noise=0.01).astype(np.float32), gaps), 1)
    cap = ["--memory", "250MiB"]
    assert peak("fit", path, "-k", 3, "--solver", solver, "-o", tmp_path / "m.h5", *cap) <= 250 * MIB
    assert peak("impute", tmp_path / "m.h5", path, "--std", "-o", tmp_path / "out.h5", *cap) <= 250 * MIB
