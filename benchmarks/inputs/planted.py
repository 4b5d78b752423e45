"""Synthetic data with planted structure."""

import numpy as np

from benchmarks.inputs.spectra import Spectrum
from benchmarks.inputs.stores import Array, Blocks

_TILE = 256
_VARIANCES = 100 / np.arange(1, 11)
_NOISE = 0.3  # its largest eigenvalue is about 2 at 4,096 features


def low_rank(rows: int, features: int) -> Blocks:
    """Tiles U diag(a) V + N whose covariance is known exactly, made as fast as a disk takes them.

    All tiles share U, V and N. U and N are centred, and N is orthogonal to both U and V, so V holds the eigenvectors
    and the eigenvalues are sums of a squared. Each tile has its own a, so a fit that skips tiles is wrong.
    """
    scores, axes, noise = (part.astype(np.float32) for part in _tile_parts(features))
    for amplitudes in _amplitudes(rows).astype(np.float32):
        yield (scores * amplitudes) @ axes + noise
    yield np.zeros((rows % _TILE, features), np.float32)  # rows at the mean


def low_rank_spectrum(rows: int, features: int) -> Spectrum:
    values = np.square(_amplitudes(rows)).sum(axis=0) / (rows - 1)
    order = np.argsort(-values)
    return Spectrum(values[order], _tile_parts(features)[1][order])


def _amplitudes(rows: int) -> Array:
    return np.sqrt(_TILE * _VARIANCES * np.random.default_rng(0).uniform(0.5, 1.5, (rows // _TILE, len(_VARIANCES))))


def _tile_parts(features: int) -> tuple[Array, Array, Array]:
    rng, k = np.random.default_rng(1), len(_VARIANCES)
    ones_and_scores = np.linalg.qr(np.column_stack([np.ones(_TILE), rng.standard_normal((_TILE, k))])).Q
    axes = np.linalg.qr(rng.standard_normal((features, k))).Q.T
    noise = _NOISE * rng.standard_normal((_TILE, features))
    noise -= ones_and_scores @ (ones_and_scores.T @ noise)
    noise -= (noise @ axes.T) @ axes
    return ones_and_scores[:, 1:], axes, noise


def cell_types(rows: int, genes: int) -> Blocks:
    """Log counts, 5% of them nonzero, of 60 types of cell. Each type is 5% rarer than the last and has its markers."""
    rng = np.random.default_rng(0)
    shares = 0.95 ** np.arange(60)
    is_marker = rng.random((len(shares), genes)) < 0.024
    odds_in_256 = np.where(is_marker, 128, 10).astype(np.uint8)
    for start in range(0, rows, _TILE):
        types = rng.choice(len(shares), min(_TILE, rows - start), p=shares / shares.sum())
        draws = np.frombuffer(rng.bytes(len(types) * genes), np.uint8)
        expressed = np.flatnonzero(draws < odds_in_256[types].ravel())
        block = np.zeros((len(types), genes), np.float32)
        block.flat[expressed] = np.log1p(1 + draws[expressed] % 5, dtype=np.float32)
        yield block
