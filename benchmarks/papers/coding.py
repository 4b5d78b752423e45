"""Tipping and Bishop's mixture paper, section 5.3: a photograph at 0.5 bit a pixel."""

import math
from collections.abc import Sequence
from copy import copy

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from benchmarks.inputs.stores import Array
from benchmarks.papers import data
from benchmarks.papers.findings import ORANGE, Findings, mean_and_deviation, sheet, table
from benchmarks.papers.planes import Planes, vqpca
from emstream import PCA, MixturePPCA

_CLUSTERS, _Q = 12, 4
_BLOCK_BITS = data.BLOCK**2 // 2
_RUNS = 5
_TOP, _LEFT, _SIDE = 112, 256, 96  # the detail, in the test half


def run() -> Findings:
    image = data.photograph()
    training, test = map(data.blocks, np.hsplit(image, 2))
    pca = PCA(_Q, threads=1).fit(training)
    mixtures = [MixturePPCA(_Q, _CLUSTERS, random_state=seed, threads=1).fit(training) for seed in range(_RUNS)]
    single = Planes(pca.mean_[None], pca.components_[None])
    nearest = [copy(mixture).set_params(nearest=True) for mixture in mixtures]
    baselines = [vqpca(training, _CLUSTERS, _Q, seed) for seed in range(_RUNS)]
    lines: list[list[object]] = [
        ["PCA", 0.071, _errors([single], 1, training, test)],
        ["mixture, `nearest=True`", 0.057, _errors(nearest, _CLUSTERS, training, test)],
        ["VQPCA", 0.062, _errors(baselines, _CLUSTERS, training, test)],
        ["mixture, most probable cluster", "", _errors(mixtures, _CLUSTERS, training, test)],
    ]
    images = {"original": image} | {
        name: data.tiled(decoded(coder, clusters, training, data.blocks(image)), len(image))
        for name, coder, clusters in (("PCA", single, 1), ("mixture", nearest[0], _CLUSTERS))
    }
    return Findings([table(["normalised test error", "paper", "here"], lines)], _picture(images))


def decoded(coder: Planes | MixturePPCA, clusters: int, training: Array, rows: Array) -> Array:
    """The label takes whole bits, and the coordinates share the rest, each over its range in the cluster's training."""
    seen, codes = coder.transform(training), coder.transform(rows)
    levels = 2 ** ((_BLOCK_BITS - math.ceil(math.log2(clusters))) // (codes.shape[1] - 1))
    for cluster in range(clusters):
        known, chosen = seen[seen[:, 0] == cluster, 1:], codes[:, 0] == cluster
        low, high = known.min(axis=0, initial=0), known.max(axis=0, initial=0)
        codes[chosen, 1:] = _quantised(codes[chosen, 1:], low, high, levels)
    return np.asarray(coder.inverse_transform(codes))


def _quantised(values: Array, low: Array, high: Array, levels: int) -> Array:
    """The middle of the nearest of equal bins."""
    width = (high - low) / levels
    bins = np.floor((values - low) / np.where(width > 0, width, 1)).clip(0, levels - 1)
    return np.asarray(low + (bins + 0.5) * width)


def _errors(coders: Sequence[Planes | MixturePPCA], clusters: int, training: Array, test: Array) -> str:
    errors = (
        np.array([np.mean((decoded(coder, clusters, training, test) - test) ** 2) for coder in coders]) / test.var()
    )
    return mean_and_deviation(errors, ".4f") if len(errors) > 1 else f"{errors[0]:.4f}"


def _picture(images: dict[str, Array]) -> Figure:
    picture, panels = sheet("The photograph and a detail: original, coded by PCA, and coded by the mixture", 2, 3, 6.2)
    for whole, detail, (name, image) in zip(panels[:3], panels[3:], images.items(), strict=True):
        whole.imshow(image, "gray", vmin=0, vmax=255)
        whole.add_patch(Rectangle((_LEFT, _TOP), _SIDE, _SIDE, fill=False, color=ORANGE))
        whole.set_title(name)
        detail.imshow(image[_TOP:, _LEFT:][:_SIDE, :_SIDE], "gray", vmin=0, vmax=255, interpolation="nearest")
    for panel in panels:
        panel.set_axis_off()
    return picture
