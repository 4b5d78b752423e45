"""A default fit with a checkpoint, which prints the seconds that each save took.

python -m benchmarks.saving_fit DATA K MODEL
"""

import json
import sys
import time
from unittest import mock

from emstream import PCA
from emstream.engine.checkpoint import Checkpoint
from emstream.engine.records import Record


def main(path: str, k: int, out: str) -> None:
    seconds, save = [], Checkpoint.save

    def timed_save(checkpoint: Checkpoint, state: Record, durably: bool) -> None:
        started = time.perf_counter()
        save(checkpoint, state, durably)
        seconds.append(time.perf_counter() - started)

    with mock.patch.object(Checkpoint, "save", timed_save):
        PCA(k, checkpoint="state").fit(path).save(out)
    print(json.dumps(seconds))


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]), sys.argv[3])
