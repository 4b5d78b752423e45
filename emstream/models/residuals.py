"""What the E-step of one cluster leaves unexplained, as some spare directions see it. See solvers/em/spare.py."""

import numpy as np

from emstream.arrays import Array, Scratch
from emstream.engine.blocks import split
from emstream.engine.dataset import Tile
from emstream.models.centring import centre_densely
from emstream.models.compiled.dense import DenseRows, Strips
from emstream.models.compiled.loading import enabled
from emstream.models.moments import divide
from emstream.models.posterior import Inference

RESIDUAL_CELLS = 2**19  # residuals are made and used so many at a time
_FEWEST_PATTERNS, _MOST_PATTERNS = 2, 8  # rows of a tile, whose gaps stand for all of its rows'
_PATTERN_WORK = 2**24  # multiplications for all of them


def residual_products(inference: Inference, probes: Array, tile: Tile, weighted: Array, scratch: Scratch) -> Array:
    """(s, p): probes R' R, with weighted rows, for the residuals R of z. `weighted` is each row's w E[u]."""
    dtype, gain = inference.shift.dtype, inference.gain
    weights = weighted[-1].astype(dtype)
    latent = divide(weighted.T, weighted[-1][:, None]).astype(dtype)
    latent[:, -1] = 1
    decoder = inference.gaussians.coefficients[0] / gain
    decoder[-1] += inference.shift
    decoder, probes = decoder.astype(dtype), (probes * gain).astype(dtype)
    strips = Strips.of(probes) if enabled() else None
    origin = np.zeros(len(gain), dtype)
    products = np.zeros(probes.shape, dtype)
    for rows in split(slice(0, len(tile)), max(RESIDUAL_CELLS // len(gain), 16)):
        values = tile[rows].dense().values
        cells = np.matmul(latent[rows], decoder, out=scratch.take("residuals", values.shape, dtype))
        residuals = Tile(np.subtract(values, cells, out=cells), weights[rows])  # gaps stay NaN
        if strips is None:
            centred = centre_densely(residuals, origin, scratch)
            products += centred.combine(centred.times(probes))
        else:
            compiled = DenseRows.of(residuals, origin, None, scratch)
            products += compiled.combine(compiled.project(strips).of_cells * weights[rows, None])
    scaled: Array = products * gain
    return scaled


def hidden_overlap(inference: Inference, probes: Array, tile: Tile, weights: Array) -> Array:
    """(s, s): the weighted sum of B' P^-1 B, with B = W' probes' over a row's cells. It is zero without gaps."""
    loadings, noise = inference.gaussians.loadings[0], inference.gaussians.noise[0]
    k = len(loadings)
    patterns = min(max(_PATTERN_WORK // (loadings.size * (k + len(probes))), _FEWEST_PATTERNS), _MOST_PATTERNS)
    chosen = np.arange(0, len(tile), max(len(tile) // patterns, 1))
    partners = np.vstack([loadings / noise, probes]).astype(inference.shift.dtype)
    loadings = loadings.astype(inference.shift.dtype)
    overlap = np.zeros((len(probes), len(probes)))
    for row, weight in zip(tile[chosen].dense().values, weights[chosen], strict=True):
        sums = (loadings * (~np.isnan(row)).astype(loadings.dtype)) @ partners.T
        overlap += weight * sums[:, k:].T @ np.linalg.solve(sums[:, :k] + np.eye(k), sums[:, k:])
    return overlap * float(weights.sum() / (weights[chosen].sum() or 1.0))
