"""A sparse single-cell matrix under a memory cap, against scikit-learn's arpack with the matrix in RAM."""

from benchmarks.commands import emstream, peer
from benchmarks.harness import SINE_TOLERANCE, Bench
from benchmarks.inputs.recipes import CELLS

RECIPES = (CELLS,)
LIBRARIES = ("scikit-learn",)

_K = 50


def run(bench: Bench) -> None:
    data = bench.data(CELLS)
    ours, arpack = bench.measure(
        f"{data.shape}, 5% nonzero, k = {_K}",
        emstream(data, "--memory", "1GiB", k=_K, label="emstream --memory 1GiB"),
        peer("scikit-learn sparse arpack", data, _K),
    )
    bench.target("speed-up over sparse arpack", arpack.seconds / ours.seconds_to_converge, "at least", 1)
    bench.target("peak MiB", ours.mebibytes, "at most", 1024)
    bench.accuracy_target("emstream", ours)
    bench.target("emstream: subspace sine", ours.sine, "at most", SINE_TOLERANCE)
