"""One small symmetric matrix for each feature, as (pairs, p): upper triangles, row by row, with the features last."""

import functools
import math

import numpy as np

from emstream.arrays import Array
from emstream.engine.blocks import split
from emstream.models.compiled.loading import enabled, library

_UNPACKED_CELLS = 2**18  # the most that are held as full matrices at once
_WELL_CONDITIONED = 1e6  # up to about here, multiplying by an inverse is as good as solving


@functools.cache
def pair_positions(size: int) -> Array:
    """(size, size): where each entry of a symmetric matrix lies in its packed upper triangle."""
    positions = np.zeros((size, size), np.intp)
    positions[np.triu_indices(size)] = np.arange(size * (size + 1) // 2)
    return np.maximum(positions, positions.T)


def size_of(packed: Array) -> int:
    return math.isqrt(2 * packed.shape[-2])


def spans(size: int, p: int) -> list[slice]:
    """Runs of features that are short enough for their matrices to stay in the cache."""
    return list(split(slice(0, p), max(_UNPACKED_CELLS // max(size, 1) ** 2, 1)))


@functools.cache
def _upper(size: int) -> tuple[Array, ...]:
    return np.triu_indices(size)


def pack(matrices: Array) -> Array:
    """(..., pairs) from (..., size, size)."""
    first, second = _upper(matrices.shape[-1])
    triangles: Array = matrices[..., first, second]
    return triangles


def leading(size: int, count: int) -> Array:
    """The positions of the first `count` rows and columns."""
    return pack(pair_positions(size)[:count, :count])


def multiplicity(size: int) -> Array:
    """(pairs,) how often each entry occurs, so that trace(A B) is the sum of multiplicity * a * b."""
    return pack(2 - np.eye(size))


def diagonals(packed: Array) -> Array:
    """(..., size, p)."""
    return packed[..., pair_positions(size_of(packed)).diagonal(), :]


def summed(packed: Array, weights: Array) -> Array:
    """(..., size, size): the features' matrices, added with weights (..., p)."""
    triangles: Array = (packed @ weights[..., None])[..., 0]
    return triangles[..., pair_positions(size_of(packed))]


def times(packed: Array, vectors: Array) -> Array:
    """(size, p): each feature's matrix times its column of `vectors`."""
    products: Array = np.einsum("ijp,jp->ip", packed[pair_positions(len(vectors))], vectors)
    return products


def transformed(packed: Array, matrix: Array) -> Array:
    """T C T' for each feature's C."""
    size, p = matrix.shape[1], packed.shape[1]
    upper = _upper(len(matrix))
    result = np.empty((len(upper[0]), p))
    for span in spans(size, p):
        halfway = matrix @ packed[:, span][pair_positions(size)].reshape(size, -1)
        result[:, span] = (matrix @ halfway.reshape(len(matrix), size, -1))[upper]
    return result


def turned(covariance: Array, turn: Array) -> Array:
    """The (M, pairs, p) covariance of (loadings, mean), once the loadings have become turn @ loadings."""
    clusters, new, old = turn.shape
    matrices = np.zeros((clusters, new + 1, old + 1))
    matrices[:, :new, :old] = turn
    matrices[:, new, old] = 1
    return np.stack([transformed(*pair) for pair in zip(covariance, matrices, strict=True)])


def _swept(packed: Array) -> tuple[Array, Array] | None:
    """`inverted` in C. None without it, or if rounding has spoilt a pivot: LAPACK then picks others."""
    if not (enabled() and len(packed)):
        return None
    kernels = library(np.float64)
    inverses, log_determinants = np.empty(packed.shape), np.empty(packed.shape[1])
    kernels.invert(
        triangles=np.ascontiguousarray(packed, np.float64),
        inverses=inverses,
        log_determinants=log_determinants,
        work=np.empty((len(packed) + size_of(packed)) * kernels.TOGETHER),
    )
    return (inverses, log_determinants) if np.isfinite(log_determinants).all() else None


def _unpacked(packed: Array) -> Array:
    return packed.T[:, pair_positions(size_of(packed))]


def inverted(packed: Array) -> tuple[Array, Array]:
    """The inverses of positive definite matrices, and their (p,) log-determinants before inversion."""
    if (swept := _swept(packed)) is not None:
        return swept
    matrices = _unpacked(packed)
    return pack(np.linalg.inv(matrices)).T, np.linalg.slogdet(matrices).logabsdet


def solved(packed: Array, vectors: Array) -> Array:
    """(size, p): each feature's inverse times its column of `vectors`."""
    swept = _swept(packed)
    if swept is not None and (diagonals(swept[0]) * diagonals(packed)).max() < _WELL_CONDITIONED:
        return times(swept[0], vectors)
    return np.linalg.solve(_unpacked(packed), vectors.T[..., None])[..., 0].T
