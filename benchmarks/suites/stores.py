"""Compressed stores and a cold disk, each against one plain read."""

import sys
from dataclasses import replace

from benchmarks.commands import MODEL, Command, emstream, peer
from benchmarks.harness import Bench
from benchmarks.inputs.folder import Data
from benchmarks.inputs.recipes import GZIP, HEADLINE, ZSTD

RECIPES = (GZIP, ZSTD, HEADLINE)
LIBRARIES = ("zarr", "deflate")


def run(bench: Bench) -> None:
    _compressed(bench, "gzip HDF5", bench.data(GZIP), "h5py read", reads_allowed=0.6)
    _compressed(bench, "zstd Zarr", bench.data(ZSTD), "zarr read", reads_allowed=2)
    _cold(bench, bench.data(HEADLINE))


def _compressed(bench: Bench, store: str, data: Data, reader: str, reads_allowed: float) -> None:
    ours, read = bench.measure(f"{store}, {data.shape}", emstream(data), peer(reader, data))
    bench.target(f"{store}: whole fit / {reader}", ours.seconds_to_converge / read.seconds, "at most", reads_allowed)
    bench.target(f"{store}: peak MB", ours.megabytes, "below", 300)
    bench.accuracy_target(store, ours)


def _cold(bench: Bench, data: Data) -> None:
    arguments = (sys.executable, "-m", "benchmarks.cold_fit", data.path, 10, MODEL)
    cold_fit = Command("emstream", "emstream", data, arguments, warm=False)
    ours, read = bench.measure(
        "page cache dropped before each pass", cold_fit, replace(peer("sequential read", data), warm=False)
    )
    bench.target("cold disk: a pass / sequential read", ours.pass_seconds / read.pass_seconds, "at most", 1.2)
