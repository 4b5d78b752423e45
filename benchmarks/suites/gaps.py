"""Probabilistic PCA of the patches with cells missing, against ppca-rs."""

from benchmarks.commands import Command, emstream, peer
from benchmarks.harness import Bench
from benchmarks.inputs.folder import Data
from benchmarks.inputs.recipes import EIGHTH_GAPS_20, GAPS_20, GAPS_70, HOLES
from benchmarks.results import Run

RECIPES = (GAPS_20, GAPS_70, HOLES, EIGHTH_GAPS_20)
LIBRARIES = ("ppca-rs",)

_MOST_PASSES = 40
_WORKLOADS = (  # with k, the most passes and the least speed-up
    ("20% missing", GAPS_20, 10, 10, 50),
    ("70% missing", GAPS_70, 10, 20, 20),
    ("holes", HOLES, 10, 15, 50),
    ("20% missing", EIGHTH_GAPS_20, 50, 15, 50),
)


def run(bench: Bench) -> None:
    for gaps, recipe, k, passes, least in _WORKLOADS:
        ours, theirs = _measure(bench, gaps, bench.data(recipe), k)
        speed_up = theirs.seconds_per_row / ours.seconds_per_row
        bench.target(f"{gaps}, k = {k}: speed-up over ppca-rs", speed_up, "at least", least)
        bench.target(f"{gaps}, k = {k}: passes", ours.passes_to_converge, "at most", passes)
        bench.target(f"{gaps}, k = {k}: peak MB", ours.megabytes, "below", 300)


def _measure(bench: Bench, gaps: str, data: Data, k: int) -> list[Run]:
    return bench.measure(f"{gaps}, {data.shape}, k = {k}", _fit(data, k), peer("ppca-rs", data, k), repeats=1)


def _fit(data: Data, k: int) -> Command:
    return emstream(data, "--model", "ppca", "--max-passes", _MOST_PASSES, k=k)
