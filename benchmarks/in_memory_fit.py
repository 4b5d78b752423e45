"""Times the estimator's `fit` alone, on an array that is already in memory.

python -m benchmarks.in_memory_fit LIBRARY DATA K MODEL
"""

import json
import sys
import time
from importlib import import_module

import h5py
import numpy as np

from benchmarks.inputs.stores import DATASET

_REPEATS = 5


def main(library: str, path: str, k: int, model: str) -> None:
    data = h5py.File(path)[DATASET][...].astype(np.float32)
    estimator = import_module(library).PCA(k)
    seconds = []
    for _ in range(_REPEATS):
        started = time.perf_counter()
        estimator.fit(data)
        seconds.append(time.perf_counter() - started)
    with h5py.File(model, "w") as file:
        file["explained_variance"] = estimator.explained_variance_
        file["components"] = estimator.components_
    print(json.dumps({"pass_seconds": [float(np.median(seconds))]}))


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2], int(sys.argv[3]), sys.argv[4])
