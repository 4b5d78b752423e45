"""The whole single-cell recipe under a memory cap, against scanpy with the matrix in RAM."""

import sys
from functools import partial

from benchmarks.commands import MODEL, Command, emstream
from benchmarks.harness import Bench
from benchmarks.inputs.counts import cell_counts
from benchmarks.inputs.folder import Recipe
from benchmarks.inputs.stores import csr_h5ad
from benchmarks.scanpy_recipe import CLIP, TOP_GENES, K, recipe

COUNTS = Recipe("counts", 200_000, 20_000, partial(cell_counts, genes=20_000), csr_h5ad, ".h5ad", recipe)
RECIPES = (COUNTS,)
LIBRARIES = ("scanpy",)

_STEPS = ("--normalize-total", "median", "--log1p", "--top-variable", TOP_GENES, "--standardize", "--clip", CLIP)


def run(bench: Bench) -> None:
    data = bench.data(COUNTS)
    ours, theirs = bench.measure(
        f"{data.shape} counts, k = {K}",
        emstream(data, *_STEPS, "--scores", "scores.h5ad", "--memory", "1GiB", k=K, label="emstream --memory 1GiB"),
        Command("scanpy", "peer", data, (sys.executable, "-m", "benchmarks.scanpy_recipe", data.path, MODEL)),
    )
    bench.target("speed-up over scanpy", theirs.seconds / ours.seconds_to_converge, "at least", 2)
    bench.target("peak MiB", ours.mebibytes, "at most", 1024)
    bench.target("eigenvalues against scanpy's", ours.eigenvalue_error, "at most", 1e-3)
