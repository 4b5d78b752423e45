"""A 32 GiB array with a planted spectrum, which exists only while the suite runs."""

import shutil
from dataclasses import replace

import numpy as np
import psutil

from benchmarks import page_cache
from benchmarks.commands import emstream
from benchmarks.harness import SINE_TOLERANCE, Bench
from benchmarks.inputs.recipes import HEADLINE, PLANTED

RECIPES = (HEADLINE,)
LIBRARIES = ()

_GIB = 2**30
_SPARE_DISK = 2 * _GIB


def run(bench: Bench) -> None:
    headline = bench.data(HEADLINE)
    (small,) = bench.measure(f"patches, {headline.shape}, k = 10", emstream(headline), repeats=1)
    size = 4 * bench.folder.rows(PLANTED) * PLANTED.features
    try:
        _require_disk(bench, size + _SPARE_DISK)
        data = bench.data(PLANTED)
        page_cache.drop(data.path)
        (large,) = bench.measure(f"planted, {data.shape}, k = 10", replace(emstream(data), warm=False), repeats=1)
    finally:
        bench.folder.discard(PLANTED)
    bench.target("size of the array / of RAM", size / psutil.virtual_memory().total, "at least", 1)
    bench.target("peak memory / the headline's", large.megabytes / small.megabytes, "at most", 1.1)
    bench.target("whole passes", float(np.floor(large.passes_to_converge)), "at most", 4)  # the rest is the sample
    bench.accuracy_target("planted spectrum", large)
    bench.target("planted spectrum: subspace sine", large.sine, "at most", SINE_TOLERANCE)


def _require_disk(bench: Bench, needed: int) -> None:
    if (free := shutil.disk_usage(bench.folder.root).free) < needed:
        raise OSError(
            f"The planted array needs {needed / _GIB:.0f} GiB, but the data folder has {free / _GIB:.0f} GiB free. "
            "Give --data a folder on a larger disk."
        )
