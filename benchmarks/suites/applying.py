"""The commands after a fit, against the fit itself and against copying as many bytes as they write."""

from benchmarks.commands import PROGRAM, Command, emstream
from benchmarks.harness import Bench
from benchmarks.inputs.folder import Data
from benchmarks.inputs.recipes import GAPS_20, HEADLINE

RECIPES = (HEADLINE, GAPS_20)
LIBRARIES = ("matplotlib", "zarr")

_FITTED = "fitted.h5"  # in the suite's scratch folder
_SHARES_OF_FIT = (("transform", "out.h5", 0.5), ("score", "out.h5", 0.6), ("report", "out.html", 2.5))
_FORMATS = {"HDF5": "out.h5", "Zarr": "out.zarr"}


def run(bench: Bench) -> None:
    complete = bench.data(HEADLINE)
    bench.set_up(emstream(complete, model=bench.scratch / _FITTED))
    _against_the_fit(bench, complete)
    _reconstruct(bench, complete)
    _impute(bench, bench.data(GAPS_20))


def _against_the_fit(bench: Bench, data: Data) -> None:
    commands = (_applied(bench, data, f"emstream {name}", name, out) for name, out, _ in _SHARES_OF_FIT)
    fit, *runs = bench.measure(f"{data.shape}, k = 10", emstream(data, label="emstream fit"), *commands)
    for (name, _, bound), measured in zip(_SHARES_OF_FIT, runs, strict=True):
        bench.target(f"{name} / fit", measured.seconds / fit.seconds, "at most", bound)


def _reconstruct(bench: Bench, data: Data) -> None:
    commands = (_applied(bench, data, f"emstream, to {name}", "reconstruct", out) for name, out in _FORMATS.items())
    *runs, copy = bench.measure("reconstruct", *commands, _copies(data, 1))
    for name, measured in zip(_FORMATS, runs, strict=True):
        bench.target(f"reconstruct to {name} / cp and sync", measured.seconds / copy.seconds, "at most", 1.3)


def _impute(bench: Bench, data: Data) -> None:
    workload = "20% missing, k = 10"
    fitting = emstream(data, "--model", "ppca", "--overwrite", label="emstream fit", model=bench.scratch / _FITTED)
    (fit,) = bench.measure(workload, fitting, repeats=1)
    imputing = _applied(bench, data, "emstream impute --std", "impute", "out.h5", "--std")
    impute, copies = bench.measure(workload, imputing, _copies(data, 2))
    passes, writing = impute.seconds / fit.pass_seconds, copies.seconds / fit.pass_seconds
    bench.target("impute --std, with its writing / a pass of the fit", passes, "at most", 4 + writing)


def _applied(bench: Bench, data: Data, label: str, name: str, out: str, *options: str) -> Command:
    arguments = (PROGRAM, name, bench.scratch / _FITTED, data.path, "-o", out, "--json", *options)
    return Command(label, "emstream", data, arguments, model=None)


def _copies(data: Data, count: int) -> Command:
    """Of the input, each as large as one array of the output."""
    script = 'for copy in $(seq "$2"); do cp --reflink=never "$1" "$copy"; done && sync -- * && echo {}'
    return Command("cp and sync", "yardstick", data, ("/bin/sh", "-c", script, "sh", data.path, count), model=None)
