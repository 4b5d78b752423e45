"""Mixtures of probabilistic PCAs: a pass against ppca-rs's iteration, and a whole fit against an older release."""

import os
from dataclasses import replace
from pathlib import Path

from benchmarks.commands import Command, emstream, peer
from benchmarks.harness import Bench
from benchmarks.inputs.fashion import FASHION, IMAGES
from benchmarks.inputs.folder import Data
from benchmarks.inputs.recipes import EIGHTH
from benchmarks.peers import CLUSTERS
from emstream import load

RECIPES = (EIGHTH,)
LIBRARIES = ("ppca-rs",)

_RELEASE = "EMSTREAM_RELEASE"  # names a checkout of an older release, with its kernels built in place
_MIXTURE = ("--model", "mppca", "--clusters", CLUSTERS)
_PASSES = 6


def run(bench: Bench) -> None:
    _first_passes(bench, bench.data(EIGHTH))
    if IMAGES.exists():
        _to_convergence(bench, bench.data(FASHION))
    else:
        bench.note("Fashion-MNIST was left out. Debian's package dataset-fashion-mnist has it.")


def _first_passes(bench: Bench, data: Data) -> None:
    ours, tenfold, theirs = bench.measure(
        f"{data.shape}, M = {CLUSTERS}, k = 10",
        _fit(data, "emstream", "--max-passes", _PASSES),
        _fit(data.repeated(10), "emstream, ten times the rows", "--max-passes", _PASSES),
        peer("ppca-rs mixture", data),
        repeats=1,
    )
    bench.target("speed-up over ppca-rs", theirs.seconds_per_row / ours.seconds_per_row, "at least", 10)
    bench.target("peak memory, ten times the rows / once", tenfold.megabytes / ours.megabytes, "at most", 1.1)


def _to_convergence(bench: Bench, data: Data) -> None:
    workload = f"Fashion-MNIST, {data.shape}, M = {CLUSTERS}, k = 10"
    new, old = bench.scratch / "new.h5", bench.scratch / "old.h5"
    (ours,) = bench.measure(workload, _fit(data, "emstream", output=new), repeats=1)
    if not (release := os.environ.get(_RELEASE)):
        bench.note(f"No older release was run beside it. {_RELEASE} names a checkout of one.")
        return
    checkout = Path(release).resolve(strict=True)
    environment = {"PYTHONPATH": os.pathsep.join(map(str, (checkout, checkout / "cli")))}
    older = replace(_fit(data, "the older release", output=old), environment=environment)
    (theirs,) = bench.measure(workload, older, repeats=1)
    speed_up = theirs.seconds / ours.seconds_to_converge
    gain = load(new).model_.report.log_likelihood - load(old).model_.report.log_likelihood
    bench.target("Fashion-MNIST: speed-up over the older release", speed_up, "at least", 4)
    bench.target("Fashion-MNIST: a row's log-likelihood, less the older release's", gain, "at least", -0.01)


def _fit(data: Data, label: str, *options: object, output: Path = Path("mixture.h5")) -> Command:
    command = emstream(data, *_MIXTURE, *options, label=label, model=output)
    return replace(command, model=None)  # a mixture has no single spectrum to compare
