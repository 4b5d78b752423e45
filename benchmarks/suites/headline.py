"""The photograph patches against every peer, and what kernels, checkpoints and a previous model change."""

import json
import sys
from importlib.util import find_spec

from benchmarks.commands import MODEL, Command, emstream, execute, peer
from benchmarks.harness import SINE_TOLERANCE, Bench
from benchmarks.inputs.folder import Data
from benchmarks.inputs.recipes import GROWN, GROWTH, HEADLINE
from benchmarks.peers import SGEMM_SIDE
from benchmarks.results import Run

RECIPES = (HEADLINE, GROWN)
_HAS_TORCH = find_spec("torch") is not None
LIBRARIES = ("scikit-learn", "dask", "dask-ml", *(["torch"] if _HAS_TORCH else []))

_BASIS_WIDTH = 16  # k = 10 and six spare columns
_PEERS = ("scikit-learn arpack", "scikit-learn randomized", "IncrementalPCA", "dask-ml PCA", "dask svd_compressed")


def run(bench: Bench) -> None:
    data = bench.data(HEADLINE)
    _against_peers(bench, data)
    _checkpoints(bench, data)
    _refit(bench, data, bench.data(GROWN))


def _against_peers(bench: Bench, data: Data) -> None:
    peers = (*_PEERS, "torch.svd_lowrank") if _HAS_TORCH else _PEERS
    ours, uncompiled, online, arpack, randomized, incremental, *_, sgemm = bench.measure(
        f"{data.shape}, k = 10",
        emstream(data),
        emstream(data, label="emstream, NumPy kernels", compiled=False),
        emstream(data, "--solver", "online", "--max-passes", 1, label="emstream, one pass"),
        *(peer(name, data) for name in (*peers, "sgemm")),
    )
    bench.target("speed-up over arpack", arpack.seconds / ours.seconds_to_converge, "at least", 6)
    bench.target("speed-up over randomized", randomized.seconds / ours.seconds_to_converge, "at least", 4)
    bench.target("passes", ours.passes_to_converge, "at most", 5)
    bench.target("peak MB", ours.megabytes, "at most", 120)
    bench.accuracy_target("default fit", ours)
    bench.target("default fit: subspace sine", ours.sine, "at most", SINE_TOLERANCE)
    bench.target("speed-up from the compiled kernels", uncompiled.seconds / ours.seconds, "at least", 1.3)
    _distance_to_sgemm(bench, data, ours, sgemm)
    _online_targets(bench, online, incremental)


def _distance_to_sgemm(bench: Bench, data: Data, ours: Run, sgemm: Run) -> None:
    flops, rate = 4 * data.rows * data.features * _BASIS_WIDTH, 2 * SGEMM_SIDE**3 / sgemm.pass_seconds
    bench.target("a pass / its flops at the sgemm rate", ours.pass_seconds / (flops / rate), "at most", 1.6)
    bench.note(f"A pass of {_BASIS_WIDTH} columns is {flops / 1e9:.1f} Gflop; sgemm ran at {rate / 1e9:.0f} Gflop/s.")


def _online_targets(bench: Bench, online: Run, incremental: Run) -> None:
    error_ratio = online.eigenvalue_error / incremental.eigenvalue_error
    bench.target("online: speed-up over IncrementalPCA", incremental.seconds / online.seconds, "at least", 20)
    bench.target("online: eigenvalue error / IncrementalPCA's", error_ratio, "below", 1)
    bench.target("online: subspace sine / IncrementalPCA's", online.sine / incremental.sine, "below", 1)


def _checkpoints(bench: Bench, data: Data) -> None:
    """The difference between two runs is smaller than their noise, so the saves themselves are timed."""
    arguments = (sys.executable, "-m", "benchmarks.saving_fit", data.path, 10, MODEL)
    finished = execute(Command("emstream --checkpoint", "emstream", data, arguments), bench.scratch)
    saves = json.loads(finished.stdout)
    bench.target("time in checkpoints, %", 100 * sum(saves) / finished.seconds, "below", 3)
    bench.note(f"{len(saves)} checkpoints took {1e3 * sum(saves):.0f} ms of a process of {finished.seconds:.2f} s.")


def _refit(bench: Bench, data: Data, grown: Data) -> None:
    previous = bench.scratch / "previous.h5"
    bench.set_up(emstream(data, model=previous))
    cold, warm = bench.measure(
        f"{GROWTH:.0%} more rows", emstream(grown), emstream(grown, "--init", previous, label="emstream --init")
    )
    bench.target("passes of a refit / of a cold fit", warm.passes_to_converge / cold.passes, "at most", 1)
