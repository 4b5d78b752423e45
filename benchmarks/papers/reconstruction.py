"""Tipping and Bishop's mixture paper, figure 4: reconstruction error against VQPCA's."""

from collections.abc import Sequence

import numpy as np
from sklearn.datasets import load_digits

from benchmarks.inputs.stores import Array
from benchmarks.papers import data
from benchmarks.papers.findings import Findings, mean_and_deviation, table
from benchmarks.papers.planes import Planes, vqpca
from emstream import MixturePPCA

_ROWS = 500
_MIXTURE_RUNS, _VQPCA_RUNS = 10, 100
_HEADER = ("data", "rows, M, q", "VQPCA's error: training, test", "mixture: training", "mixture: test", "paper")


def bundled() -> Findings:
    rng = np.random.default_rng(0)
    surface = data.hemisphere(_ROWS, rng), data.hemisphere(_ROWS, rng)
    halves = [rng.choice(data.blocks(half), _ROWS, replace=False) for half in np.hsplit(data.photograph(), 2)]
    pixels, digit = load_digits(return_X_y=True)
    ones, twos = (np.array_split(rng.permutation(pixels[digit == wanted]), 2) for wanted in (1, 2))
    lines = [
        ["hemisphere", *_compared(surface, 12, 2), "above 1 in training"],
        ["digit 1", *_compared(ones, 2, 10), "above 1 in training"],
        ["digit 2", *_compared(twos, 2, 10), "about 1 in training"],
        ["image", *_compared(halves, 12, 4), "above 1 in training, far below in test"],
    ]
    return Findings([table(_HEADER, lines)])


def oil() -> Findings:
    halves = np.split(data.outside("oil_DataTrn.txt", (2 * _ROWS, 12)), 2)
    return Findings([table(_HEADER, [["oil", *_compared(halves, 12, 2), "below 1 in both"]])])


def _compared(halves: Sequence[Array], clusters: int, q: int) -> list[str]:
    """The mixture's errors are relative to VQPCA's mean."""
    training, test = halves
    baselines = [vqpca(training, clusters, q, seed) for seed in range(_VQPCA_RUNS)]
    fits = (MixturePPCA(q, clusters, random_state=seed, threads=1).fit(training) for seed in range(_MIXTURE_RUNS))
    theirs, ours = (
        np.array([[planes.error(training), planes.error(test)] for planes in runs])
        for runs in (baselines, map(Planes.of, fits))
    )
    unit = theirs.mean(axis=0)
    return [
        f"{len(training)}, {clusters}, {q}",
        ", ".join(np.format_float_positional(error, 3, fractional=False, trim="-") for error in unit),
        *(mean_and_deviation(ratios, ".2f") for ratios in (ours / unit).T),
    ]
