"""The first passes of a mixture of probabilistic PCAs, against ppca-rs's iterations."""

from dataclasses import replace

from benchmarks.commands import Command, emstream, peer
from benchmarks.harness import Bench
from benchmarks.inputs.folder import Data
from benchmarks.inputs.recipes import EIGHTH
from benchmarks.peers import CLUSTERS

RECIPES = (EIGHTH,)
LIBRARIES = ("ppca-rs",)

_PASSES = 10


def run(bench: Bench) -> None:
    data = bench.data(EIGHTH)
    ours, tenfold, theirs = bench.measure(
        f"{data.shape}, M = {CLUSTERS}, k = 10",
        _fit(data, "emstream"),
        _fit(data.repeated(10), "emstream, ten times the rows"),
        peer("ppca-rs mixture", data),
        repeats=1,
    )
    bench.target("speed-up over ppca-rs", theirs.seconds_per_row / ours.seconds_per_row, "at least", 10)
    bench.target("peak memory, ten times the rows / once", tenfold.megabytes / ours.megabytes, "at most", 1.1)


def _fit(data: Data, label: str) -> Command:
    command = emstream(data, "--model", "mppca", "--clusters", CLUSTERS, "--max-passes", _PASSES, label=label)
    return replace(command, model=None)  # a mixture has no single spectrum to compare
