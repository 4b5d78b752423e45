"""Small dense linear algebra. Vectors are rows."""

import itertools

import numpy as np

from emstream.arrays import Array

_INDEPENDENT = 1e-10  # eigenvalue of a Gram matrix of unit rows below which a direction is only rounding
_SAFE_NORM = 1e100


def falling_eigenpairs(symmetric: Array) -> tuple[Array, Array]:
    values, vectors = np.linalg.eigh((symmetric + symmetric.T) / 2)
    return values[::-1], np.ascontiguousarray(vectors.T[::-1])


def row_norms(vectors: Array) -> Array:
    """Rows whose squares underflow or overflow are scaled first."""
    with np.errstate(over="ignore", under="ignore"):
        norms: Array = np.sqrt(np.einsum("...j,...j->...", vectors, vectors))
        if ((norms > 1 / _SAFE_NORM) & (norms < _SAFE_NORM)).all():
            return norms
        exponents = np.frexp(np.abs(vectors).max(axis=-1, initial=0.0))[1]
        scaled = np.ldexp(vectors, -exponents[..., None])
        rescaled: Array = np.ldexp(np.sqrt(np.einsum("...j,...j->...", scaled, scaled)), exponents)
    return rescaled


def orthonormaliser(vectors: Array, independent: float = _INDEPENDENT) -> Array:
    """T such that the rows of T @ vectors are orthonormal. Dependent directions are dropped."""
    gram = vectors @ vectors.T
    inverse_norms = 1 / np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), np.inf))
    values, mixes = falling_eigenpairs(gram * inverse_norms * inverse_norms[:, None])
    keep = values > independent
    transform: Array = mixes[keep] / np.sqrt(values[keep])[:, None] * inverse_norms
    return transform


def orthonormal_beyond(vectors: Array, basis: Array) -> Array:
    """Orthonormal rows for the part of `vectors` outside an orthonormal basis. The second round removes rounding."""
    for _ in range(2):
        before = row_norms(vectors)
        vectors = vectors - (vectors @ basis.T) @ basis
        after = row_norms(vectors)
        kept = after > _INDEPENDENT * before
        vectors = vectors[kept]
        vectors /= after[kept, None]
        vectors = orthonormaliser(vectors) @ vectors
    return vectors


def orthonormal_in_order(vectors: Array, count: int | None = None) -> Array:
    """Gram-Schmidt's result, by Householder's QR, which also completes a dependent or short list."""
    padding = np.zeros((max((count or 0) - len(vectors), 0), vectors.shape[1]))
    basis, triangle = np.linalg.qr(np.vstack([vectors, padding]).T)
    return np.ascontiguousarray(basis.T * np.where(triangle.diagonal() < 0, -1.0, 1.0)[:, None])


def principal_axes(factor: Array) -> tuple[Array, Array]:
    """Eigenvalues and orthonormal eigenvectors of factor' factor."""
    _, singular, axes = np.linalg.svd(factor, full_matrices=False)
    return singular**2, axes


def leading_factor(factor: Array, gain: Array, count: int) -> Array:
    """At most `count` mixtures of the rows that keep the most of factor' factor, judged in the units of `gain`."""
    scaled = factor * gain
    mixed: Array = falling_eigenpairs(scaled @ scaled.T)[1][:count] @ factor
    return mixed


def signs(vectors: Array) -> Array:
    """+1 or -1 for each row, so that its largest-magnitude entry becomes positive."""
    if not vectors.size:
        return np.ones(vectors.shape[:-1])
    largest = np.take_along_axis(vectors, np.abs(vectors).argmax(axis=-1)[..., None], axis=-1)[..., 0]
    return np.where(largest < 0, -1.0, 1.0)


def rotation_onto(source: Array, target: Array) -> Array:
    """The orthogonal R that brings R @ source closest to target (Procrustes). Leading axes are batched."""
    left, _, right = np.linalg.svd(target @ source.swapaxes(-1, -2))
    rotation: Array = left @ right
    return rotation


def symmetric_root(matrices: Array) -> Array:
    values, vectors = np.linalg.eigh(matrices)
    root: Array = (vectors * np.sqrt(np.maximum(values, 0))[..., None, :]) @ vectors.swapaxes(-1, -2)
    return root


def varimax(loadings: Array, tolerance: float = 1e-10, sweeps: int = 500) -> Array:
    """Kaiser's (1958) rotation of (k, p) loadings, without row normalisation; the largest factor comes first.

    Each pair of factors is turned to its own optimum. The usual fixed-point iteration oscillates on simple structure.
    """
    unit = np.abs(loadings).max(initial=0.0) or 1.0
    rotated = loadings / unit
    for _ in range(sweeps):
        largest = 0.0
        for first, second in itertools.combinations(range(len(rotated)), 2):
            pair = rotated[first] + 1j * rotated[second]
            squares = pair**2 - np.mean(pair**2)
            angle = float(np.angle(squares @ squares)) / 4
            pair *= np.exp(-1j * angle)
            rotated[first], rotated[second] = pair.real, pair.imag
            largest = max(largest, abs(angle))
        if largest <= tolerance:
            break
    result: Array = unit * rotated[np.argsort(-row_norms(rotated), kind="stable")]
    return result


def principal_angles(first: Array, second: Array) -> Array:
    """In radians, ascending, between the spans of two sets of orthonormal rows. Small ones come from their sines."""
    if len(first) < len(second):
        first, second = second, first
    overlap = second @ first.T
    cosines = np.linalg.svd(overlap, compute_uv=False)
    sines = np.linalg.svd(second - overlap @ first, compute_uv=False)[::-1]
    angles: Array = np.arctan2(sines, cosines)
    return angles
