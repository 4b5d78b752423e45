"""From a daily, compressed archive to its EOFs, against xarray with xeofs."""

import sys
from dataclasses import replace
from functools import partial
from pathlib import Path

from benchmarks.commands import MODEL, Command, emstream
from benchmarks.harness import Bench
from benchmarks.inputs import archive
from benchmarks.inputs.folder import Data, Recipe
from benchmarks.xeofs_recipe import K

_DAYS = 8766  # 1983 to 2006
_CELLS = len(archive.LATITUDES) * len(archive.LONGITUDES)

ARCHIVE = Recipe("archive", _DAYS, _CELLS, archive.years, archive.yearly_files, "", partial(archive.spectrum, k=K))
RECIPES = (ARCHIVE,)
LIBRARIES = ("xarray", "xeofs")

_STEPS = ("--sel", "time=1983:2020", "--anomalies", "month", "--detrend", "--feature-weight", "coslat")
_TWO_CHUNKS = ("--sel", "lat=-18:18", "--sel", "lon=90:270")
_ONE_PASS = ("--sel", "lat=-5:5", "--sel", "lon=190:240", "--solver", "covariance")


def run(bench: Bench) -> None:
    """Time and memory for the globe, then what a region reads and what the preparation adds."""
    folder = bench.data(ARCHIVE)
    data = replace(folder, paths=tuple(sorted(folder.path.glob("*.nc"))))
    stored = sum(path.stat().st_size for path in data.paths)
    sizes = f"{4 * data.rows * data.features / 2**30:.2g} GiB in {stored / 2**30:.2g} GiB of files"
    ours, theirs = bench.measure(
        f"{data.shape}, {sizes}, k = {K}",
        emstream(data, *_STEPS, "--scores", "pcs.nc", k=K),
        Command("xarray, xeofs", "peer", data, (sys.executable, "-m", "benchmarks.xeofs_recipe", MODEL, *data.paths)),
        repeats=1,
    )
    bench.target("speed-up over xarray with xeofs", theirs.seconds / ours.seconds_to_converge, "at least", 3)
    bench.target("peak MB", ours.megabytes, "below", 400)
    bench.accuracy_target("emstream", ours)

    uncached, before = _of_region(data, "--cache off", *_TWO_CHUNKS, "--cache", "off"), _bytes_read()
    (region,) = bench.measure("a tenth of the chunks", uncached, repeats=1)
    share = (_bytes_read() - before) / region.passes / stored
    bench.target("a tenth of the chunks: bytes read in a pass / the archive's", share, "at most", 0.15)

    plain, prepared = bench.measure(
        "a region that takes one pass",
        _of_region(data, "as stored", *_ONE_PASS),
        _of_region(data, "--anomalies month --detrend", *_ONE_PASS, *_STEPS),
        repeats=1,
    )
    bench.target("passes that anomalies and detrending add", round(prepared.passes - plain.passes, 3), "at most", 1)


def _of_region(data: Data, label: str, *options: str) -> Command:
    return replace(emstream(data, *options, k=K, label=f"emstream, {label}"), model=None, warm=False)


def _bytes_read() -> int:
    """By this process and the children that it has waited for, their imports included."""
    counts = dict(line.split(": ") for line in Path("/proc/self/io").read_text().splitlines())
    return int(counts["rchar"])
