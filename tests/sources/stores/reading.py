"""What the tests of stores share."""

import os
import tracemalloc

import h5py
import numpy as np
import psutil
from hypothesis import strategies as st

from emstream.arrays import Scratch, is_sparse
from emstream.options import ReadOptions
from emstream.sources.opening import open_source

DTYPES = st.sampled_from(["<f4", ">f4", "<f8", "<f2", ">i2", "u1", "<i8", "?"])


def opened(location, **options):
    return open_source(location, ReadOptions(**options))


def read(source, rows=None, columns=None, scratch=None):
    """Cells as a dense array of their own."""
    cells = source.read(rows or slice(0, source.shape[0]), columns or slice(0, source.shape[1]), scratch or Scratch())
    return cells.toarray() if is_sparse(cells) else cells.copy()


def flattened(array, sample_axes=(0,)):
    moved = np.moveaxis(array, sample_axes, range(len(sample_axes)))
    return moved.reshape(np.prod([array.shape[axis] for axis in sample_axes]), -1)


def numbers(shape, dtype="f4", seed=0):
    return np.random.default_rng(seed).integers(0, 100, shape).astype(dtype)


def write_hdf5(path, data, name="data", **layout):
    with h5py.File(path, "a") as file:
        file.create_dataset(name, data=data, **layout)
    return path


def spans(size):
    return st.tuples(st.integers(0, size), st.integers(0, size)).map(lambda ends: slice(min(ends), max(ends)))


@st.composite
def tilings(draw):
    """A shape, a chunk shape, and a box to write: the rest stays unwritten."""
    shape = tuple(draw(st.lists(st.integers(1, 9), min_size=1, max_size=3)))
    box = tuple(draw(st.just(slice(0, size)) | spans(size)) for size in shape)
    return shape, tuple(draw(st.integers(1, size)) for size in shape), box


def sample_axes(ndim):
    return st.sets(st.integers(0, ndim - 1), min_size=1).map(lambda axes: tuple(sorted(axes)))


def assert_reads_match(source, expected, draw):
    """The whole matrix, then parts of it into the same buffers."""
    scratch = Scratch()
    assert source.dtype.isnative
    np.testing.assert_array_equal(read(source, scratch=scratch), expected)
    for _ in range(3):
        rows, columns = map(draw, map(spans, source.shape))
        np.testing.assert_array_equal(read(source, rows, columns, scratch), expected[rows, columns])


def peak_bytes(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def open_paths(folder):
    return [file.path for file in psutil.Process().open_files() if file.path.startswith(os.path.realpath(folder))]


def write_sparse(path, kind, shape, data, indices, indptr, **layout):
    with h5py.File(path, "w") as file:
        group = file.create_group("X")
        group.attrs.update({"encoding-type": f"{kind}_matrix", "shape": shape})
        for name, values in (("data", data), ("indices", indices), ("indptr", indptr)):
            group.create_dataset(name, data=values, **layout)
    return path
