"""Memory and time as the rows grow, and very wide data under a memory cap."""

from benchmarks.commands import emstream
from benchmarks.harness import Bench
from benchmarks.inputs.recipes import HEADLINE, WIDE

RECIPES = (HEADLINE, WIDE)
LIBRARIES = ()

_CAP_MIB = 400


def run(bench: Bench) -> None:
    data, wide = bench.data(HEADLINE), bench.data(WIDE)
    once, tenfold = bench.measure(
        f"{data.shape}, k = 10", emstream(data), emstream(data.repeated(10), label="emstream, ten times the rows")
    )
    bench.target("peak memory, ten times the rows / once", tenfold.megabytes / once.megabytes, "at most", 1.1)
    bench.target("time, ten times the rows / once", tenfold.seconds_to_converge / once.seconds, "at most", 10)
    bench.accuracy_target("ten times the rows", tenfold)

    command = emstream(wide, "--memory", f"{_CAP_MIB}MiB", label=f"emstream --memory {_CAP_MIB}MiB")
    (capped,) = bench.measure(f"{wide.shape}, k = 10", command)
    bench.target("wide data: peak MiB", capped.mebibytes, "at most", _CAP_MIB)
    bench.accuracy_target("wide data", capped)
