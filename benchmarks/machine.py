"""Readies the machine for timing, and names its hardware and library versions."""

import os
import platform
import re
import subprocess
import sys
import sysconfig
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path

import numpy as np
import psutil

from benchmarks.commands import THREADS
from emstream.models.compiled import loading as kernels


def keep_to_two_cores() -> None:
    """Every process started from now on inherits the limit, and sizes its thread pools by it."""
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:THREADS])


def compile_bytecode() -> None:
    """As pip does when it installs, and uv does not. Without it, importing scikit-learn takes several times as long."""
    checkout = Path(__file__).parents[1]
    folders = [sysconfig.get_path("purelib"), *(str(checkout / name) for name in ("emstream", "cli", "benchmarks"))]
    subprocess.run([sys.executable, "-m", "compileall", "-qq", *folders], capture_output=True, check=False)


def setting(libraries: Sequence[str]) -> str:
    named = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    cores, memory = len(os.sched_getaffinity(0)), psutil.virtual_memory().total / 2**30
    blas = np.show_config("dicts")["Build Dependencies"]["blas"]
    versions = ", ".join(f"{name} {version(name)}" for name in ("emstream", "numpy", "scipy", "h5py", *libraries))
    return (
        f"{named[1] if named else platform.machine()}, {cores} cores, {memory:.0f} GiB; {kernels.chosen()} kernels. "
        f"Python {platform.python_version()}, {blas['name']} {blas['version']}, {versions}."
    )
