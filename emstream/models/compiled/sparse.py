"""Products with a CSR tile, and the sums of its stored values."""

import numpy as np

from emstream.arrays import Array, Matrix, Scratch, is_sparse, padded
from emstream.models.compiled.dense import plain
from emstream.models.compiled.loading import library


def suits(matrix: Matrix) -> bool:
    """Whether it is sparse, has rows, and can be indexed with 32 bits."""
    return is_sparse(matrix) and matrix.shape[0] > 0 and max(matrix.nnz, *matrix.shape) < 2**31


def by_feature(vectors: Array) -> Array:
    """(p, b) from (b, p), with each row aligned and padded with zeros."""
    size, p = vectors.shape
    rows = Scratch().take("aligned", (p, padded(size, library(vectors.dtype).LANES)), vectors.dtype)
    rows[:, :size] = vectors.T
    rows[:, size:] = 0
    return rows


def multiply(matrix: Matrix, shift: Array, weights: Array | None, basis: Array, scratch: Scratch) -> Array:
    """Z' Z basis, with weighted rows Z = matrix - shift. The basis and the result have a row for each feature."""
    kernels = library(shift.dtype)
    csr = _csr_arrays(matrix)
    rows = matrix.shape[0]
    cursors = scratch.take("compiled.work", (rows,), np.int32)
    scores = scratch.take("compiled.projections", (rows, basis.shape[1]), shift.dtype)
    scores[...] = -(shift @ basis)
    kernels.project_sparse(**csr, by_row=scores, by_feature=basis, cursors=cursors)
    if weights is not None:
        scores *= weights.astype(scores.dtype)[:, None]
    image = scratch.take("compiled.combinations", basis.shape, shift.dtype)
    np.multiply(shift[:, None], -scores.sum(axis=0, dtype=np.float64).astype(shift.dtype), out=image)
    kernels.combine_sparse(**csr, by_row=scores, by_feature=image, cursors=cursors)
    return image


def stored_sums(matrix: Matrix, shift: Array, weights: Array | None) -> Array:
    """As SparseCentred._stored_sums."""
    sums = np.zeros((len(shift), 4))
    weights = None if weights is None else plain(weights.astype(np.float64, copy=False))
    library(shift.dtype).measure_sparse(**_csr_arrays(matrix), shift=plain(shift), weights=weights, out=sums)
    return sums.T


def _csr_arrays(matrix: Matrix) -> dict[str, Array]:
    return {
        "values": plain(matrix.data),
        "indices": plain(matrix.indices.astype(np.int32, copy=False)),
        "starts": plain(matrix.indptr.astype(np.int32, copy=False)),
    }
