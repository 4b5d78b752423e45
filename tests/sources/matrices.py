"""A source's content as plain arrays."""

import numpy as np

from emstream.arrays import Scratch, is_sparse


def cells(source, rows=slice(None), columns=slice(None)):
    rows, columns = (slice(*span.indices(size)[:2]) for span, size in zip((rows, columns), source.shape, strict=True))
    block = source.read(rows, columns, Scratch())
    assert block.dtype == source.dtype
    assert is_sparse(block) == source.storage.sparse
    return block.toarray() if is_sparse(block) else np.array(block)


def assert_holds(source, expected):
    """Whole, and in a piece that touches no edge it can avoid."""
    expected = np.asarray(expected)
    assert source.shape == expected.shape
    np.testing.assert_array_equal(cells(source), expected)
    rows, columns = (slice(size // 3, size - size // 4) for size in expected.shape)
    np.testing.assert_array_equal(cells(source, rows, columns), expected[rows, columns])


def sample_labels(source):
    labels = source.layout.samples[0].labels
    return None if labels is None else labels[:].tolist()


def said(source):
    return " ".join(source.notices)
