"""Tall, small and wide data and a large k, against scikit-learn's fastest solver that is as accurate."""

import math
import sys
from collections.abc import Sequence
from dataclasses import replace

from benchmarks.commands import LIMIT_SECONDS, MODEL, Command, emstream, peer
from benchmarks.harness import Bench, as_accurate
from benchmarks.inputs.folder import Data
from benchmarks.inputs.recipes import BYTES, HEADLINE, TALL, WIDE

RECIPES = (TALL, BYTES, WIDE, HEADLINE)
LIBRARIES = ("scikit-learn",)

# The likeliest winner comes first, because the others are stopped once they have lost.
_FOR_TALL = ("covariance_eigh", "covariance_eigh in float64", "arpack", "randomized")
_FOR_WIDE = ("arpack", "randomized", "full")
_IN_MEMORY = {"fit": 1, "transform": 1, "transform of one row": 2}  # the most of scikit-learn's time


def run(bench: Bench) -> None:
    _race(bench, bench.data(TALL), 10, _FOR_TALL)
    _race(bench, bench.data(BYTES), 50, _FOR_TALL)
    _in_memory(bench, bench.data(BYTES), 50)
    _race(bench, bench.data(WIDE), 10, _FOR_WIDE)
    _race(bench, bench.data(HEADLINE), 100, _FOR_TALL)


def _in_memory(bench: Bench, data: Data, k: int) -> None:
    program = (sys.executable, "-m", "benchmarks.in_memory")
    for call, bound in _IN_MEMORY.items():
        workload, arguments = f"{data.shape} as float32 in memory, k = {k}: {call}", (call, data.path, k, MODEL)
        ours, theirs = bench.measure(
            workload,
            Command("emstream.PCA", "emstream", data, (*program, "emstream", *arguments)),
            Command("scikit-learn PCA", "peer", data, (*program, "sklearn.decomposition", *arguments)),
            repeats=1,  # the process repeats the call itself
        )
        bench.target(f"{workload} / scikit-learn's", ours.pass_seconds / theirs.pass_seconds, "at most", bound)
    bench.note("In memory, the column of seconds per pass holds the median time of one call.")


def _race(bench: Bench, data: Data, k: int, solvers: Sequence[str]) -> None:
    workload = f"{data.shape}, k = {k}"
    (ours,) = bench.measure(workload, emstream(data, k=k))
    accurate_seconds: list[float] = []
    for solver in solvers:
        command = replace(peer(f"scikit-learn {solver}", data, k), limit=min(accurate_seconds, default=LIMIT_SECONDS))
        (theirs,) = bench.measure(workload, command)
        if as_accurate(theirs, ours):
            accurate_seconds.append(theirs.seconds)
    speed_up = min(accurate_seconds, default=math.nan) / ours.seconds_to_converge
    bench.target(f"{workload}: speed-up over scikit-learn", speed_up, "at least", 1)
    bench.accuracy_target(workload, ours)
