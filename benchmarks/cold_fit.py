"""A default fit whose file leaves the page cache before each pass. The command has no hook between passes.

python -m benchmarks.cold_fit DATA K MODEL
"""

import json
import sys
import time
from pathlib import Path

import psutil

from benchmarks import page_cache
from emstream.engine.events import Event, PassFinished
from emstream.options import FitOptions
from emstream.workflows.fit import fit
from emstream.workflows.shared.context import Context


def main(path: Path, k: int, out: str) -> None:
    pass_seconds: list[float] = []
    dropping = 0.0  # emstream counts its listener's time toward the next pass

    def drop_after_pass(event: Event) -> None:
        nonlocal dropping
        if isinstance(event, PassFinished):
            pass_seconds.append(event.seconds - dropping)
            started = time.perf_counter()
            page_cache.drop(path)
            dropping = time.perf_counter() - started

    page_cache.drop(path)
    fit(path, FitOptions(k=k), Context(listener=drop_after_pass), out)
    disk_reads = psutil.Process().io_counters().read_bytes / path.stat().st_size
    was_cold = disk_reads > 0.95 * len(pass_seconds)  # not so on a RAM disk, or for a file that emstream keeps whole
    print(json.dumps({"passes": disk_reads, "pass_seconds": pass_seconds if was_cold else []}))


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]), sys.argv[3])
