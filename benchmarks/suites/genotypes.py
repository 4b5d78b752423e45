"""A cohort's .bed file against plink2's approximate PCA."""

import shutil
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.commands import THREADS, Command, emstream
from benchmarks.harness import Bench
from benchmarks.inputs import cohort
from benchmarks.inputs.folder import Data, Recipe
from benchmarks.inputs.spectra import Spectrum

_K = 10
_VARIANTS = 100_000

COHORT = Recipe(
    "cohort",
    8000,
    _VARIANTS,
    partial(cohort.calls, variants=_VARIANTS),
    write=cohort.plink_files,
    suffix="",
    spectrum=partial(cohort.spectrum, k=_K),
)
RECIPES = (COHORT,)
LIBRARIES = ("bed-reader",)


def run(bench: Bench) -> None:
    folder = bench.data(COHORT)
    data = replace(folder, paths=(folder.path / cohort.BED,))
    workload = f"{data.shape} with 1% missing calls, k = {_K}"
    (ours,) = bench.measure(workload, emstream(data, k=_K))
    bench.accuracy_target("emstream", ours)
    if (program := shutil.which("plink2")) is None:
        bench.note("plink2 is not installed.")
        return
    (theirs,) = bench.measure(workload, _plink2(program, data, bench.scratch / "plink2"))
    bench.target("speed-up over plink2", theirs.seconds / ours.seconds_to_converge, "at least", 10)
    bench.target("peak memory / plink2's", ours.megabytes / theirs.megabytes, "below", 1)

    bench.set_up(emstream(data, k=_K, model=bench.scratch / "model.h5"))
    as_plink2 = Spectrum.load(bench.scratch / "model.h5").values * (data.rows - 1) / data.features
    difference = np.abs(as_plink2 / np.loadtxt(bench.scratch / "plink2.eigenval") - 1).max()
    bench.target("eigenvalues: relative difference from plink2's", float(difference), "at most", 1e-3)


def _plink2(program: str, data: Data, out: Path) -> Command:
    """Its log goes to the standard error, since a command prints one JSON object."""
    plink2 = (program, "--bfile", data.path.with_suffix(""), "--pca", _K, "approx", "--threads", THREADS, "--out", out)
    arguments = ("/bin/sh", "-c", '"$@" >&2 && echo {}', "sh", *plink2)
    return Command("plink2 --pca approx", "peer", data, arguments, model=None)
