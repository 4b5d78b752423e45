"""Synthetic single-cell counts."""

import numpy as np

from benchmarks.inputs.stores import Blocks

_TILE = 256
_TYPES = 60


def cell_counts(rows: int, genes: int) -> Blocks:
    """About 5% of the counts are not zero. Genes differ in level, cells in depth, and 60 types by their markers."""
    rng = np.random.default_rng(0)
    shares = 0.95 ** np.arange(_TYPES)
    is_marker = rng.random((_TYPES, genes)) < 0.002
    rates = np.exp(rng.normal(-4.0, 1.5, genes)) + is_marker * rng.uniform(0.5, 4, genes)
    odds = np.round(65535 * -np.expm1(-rates)).astype(np.uint16)
    for start in range(0, rows, _TILE):
        types = rng.choice(_TYPES, min(_TILE, rows - start), p=shares / shares.sum())
        draws = np.frombuffer(rng.bytes(2 * len(types) * genes), np.uint16).reshape(-1, genes)
        cells, expressed = np.nonzero(draws < odds[types])
        depth = rng.lognormal(0, 0.4, len(types))
        block = np.zeros((len(types), genes), np.float32)
        block[cells, expressed] = 1 + rng.poisson(rates[types[cells], expressed] * depth[cells])
        yield block
