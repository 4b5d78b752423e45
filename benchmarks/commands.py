"""What can be measured: a process that prints one JSON object and may leave a model file."""

import os
import subprocess
import sys
import sysconfig
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from benchmarks.inputs.folder import Data
from benchmarks.peers import YARDSTICKS
from benchmarks.results import Role
from emstream.models.compiled import loading as kernels

THREADS = 2
MODEL = "model.h5"  # in the process's own working folder
LIMIT_SECONDS = 900.0
PROGRAM = Path(sysconfig.get_path("scripts"), "emstream")

_HERE = Path(__file__).parent
_NUMPY_KERNELS = {kernels.VARIABLE: kernels.NUMPY}
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "RAYON_NUM_THREADS")


@dataclass(frozen=True)
class Command:
    """The JSON object may hold `passes`, `pass_seconds`, `solver` and `n_samples` (the rows it used)."""

    label: str
    role: Role
    data: Data
    arguments: tuple[object, ...]  # the first is the program's path
    environment: Mapping[str, str] = field(default_factory=dict)
    model: str | Path | None = MODEL  # where it leaves eigenpairs to hold against the data's reference
    limit: float = LIMIT_SECONDS
    warm: bool = True  # whether the data is read into the page cache first


@dataclass(frozen=True)
class Finished:
    seconds: float
    peak_memory: int
    status: int
    stdout: str
    stderr: str


def emstream(
    data: Data, *options: object, k: int = 10, label: str = "emstream", model: str | Path = MODEL, compiled: bool = True
) -> Command:
    arguments = (PROGRAM, "fit", *data.paths, "-k", k, "-o", model, "--json", *options)
    return Command(label, "emstream", data, arguments, {} if compiled else _NUMPY_KERNELS, model)


def peer(name: str, data: Data, k: int = 10) -> Command:
    """One of the programs in `benchmarks.peers`."""
    role: Role = "yardstick" if name in YARDSTICKS else "peer"
    return Command(name, role, data, (sys.executable, "-m", "benchmarks.peers", name, data.path, k, MODEL))


def execute(command: Command, folder: Path) -> Finished:
    report = folder / "usage"
    launcher = (sys.executable, "-I", "-S", _HERE / "launcher.py", report, command.limit)
    environment = {
        **os.environ,
        **dict.fromkeys(_THREAD_VARIABLES, str(THREADS)),
        "PYTHONPATH": str(_HERE.parent),
        **command.environment,
    }
    words = [str(word) for word in (*launcher, *command.arguments)]
    launched = subprocess.run(words, cwd=folder, env=environment, capture_output=True, text=True, check=False)
    if launched.returncode:
        return Finished(0.0, 0, 1, launched.stdout, launched.stderr)
    seconds, peak_memory, status = report.read_text().split()
    return Finished(float(seconds), int(peak_memory), int(status), launched.stdout, launched.stderr)
