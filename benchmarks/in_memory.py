"""Times one call of an estimator, on an array that is already in memory.

python -m benchmarks.in_memory LIBRARY CALL DATA K MODEL
"""

import json
import sys
import timeit
from importlib import import_module

import h5py
import numpy as np

from benchmarks.inputs.stores import DATASET

CALLS = {"fit": 5, "transform": 15, "transform of one row": 1001}  # and how often each is timed


def main(library: str, call: str, path: str, k: int, model: str) -> None:
    data = h5py.File(path)[DATASET][...].astype(np.float32)
    estimator = import_module(library).PCA(k).fit(data)
    method = estimator.fit if call == "fit" else estimator.transform
    rows = data[:1] if call == "transform of one row" else data
    seconds = timeit.repeat(lambda: method(rows), number=1, repeat=CALLS[call])
    with h5py.File(model, "w") as file:
        file["explained_variance"] = estimator.explained_variance_
        file["components"] = estimator.components_
    print(json.dumps({"pass_seconds": [float(np.median(seconds))]}))


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2], sys.argv[3], int(sys.argv[4]), sys.argv[5])
