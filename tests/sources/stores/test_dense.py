import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from emstream.arrays import Scratch
from emstream.errors import InputError
from emstream.options import ReadOptions
from emstream.sources.dense import DenseSource, arrange, unnamed_axes
from emstream.sources.grid import ArrayGrid
from emstream.sources.layout import Axis
from tests.sources.stores.reading import DTYPES, assert_reads_match, flattened, numbers, sample_axes, tilings


def dense(array, chunks=None, **options):
    layout = arrange(unnamed_axes(array.shape), ReadOptions(**options))
    return DenseSource(ArrayGrid(array, chunks), layout, name="array", format="NumPy")


@settings(max_examples=100)
@given(st.lists(st.integers(1, 5), min_size=1, max_size=4), DTYPES | st.just("g"), st.data())
def test_any_axes_flatten_as_numpy_does(shape, dtype, data):
    array, axes = numbers(shape, dtype), data.draw(sample_axes(len(shape)))
    assert_reads_match(dense(array, sample_axes=axes), flattened(array, axes), data.draw)


@given(tilings(), st.data())
def test_blocks_of_row_chunk_rows_share_no_chunk(tiling, data):
    shape, chunks, _ = tiling
    axes = data.draw(sample_axes(len(shape)))
    owners = np.ravel_multi_index([index // size for index, size in zip(np.indices(shape), chunks, strict=True)], shape)
    step, rows = dense(owners, chunks, sample_axes=axes).storage.row_chunk, flattened(owners, axes)
    assert sum(len(np.unique(rows[at : at + step])) for at in range(0, len(rows), step)) == len(np.unique(owners))


def test_rows_in_memory_are_not_copied():
    array = numbers((10, 2, 3))
    assert np.shares_memory(dense(array).read(slice(2, 5), slice(0, 6), Scratch()), array)


@pytest.mark.parametrize(
    ("options", "expected"),
    [({}, (0,)), ({"transpose": True}, (2,)), ({"sample_axes": ["x", 0]}, (0, 2)), ({"sample_axes": ["-2"]}, (1,))],
)
def test_sample_axes_by_index_or_name(options, expected):
    assert arrange([Axis(name, 2) for name in "tyx"], ReadOptions(**options)).sample_axes == expected


@pytest.mark.parametrize(
    ("array", "options", "message"),
    [
        (np.ones((2, 2)), {"sample_axes": [2]}, "axes are 0, 1"),
        (np.ones((2, 2)), {"sample_axes": ["time"]}, "'time'"),
        (np.ones((2, 2)), {"sample_axes": [0, -2]}, "only once"),
        (np.ones((2, 2)), {"sample_axes": [0], "transpose": True}, "only one"),
        (np.ones((2, 2), complex), {}, "complex"),
        (np.full((2, 2), "a"), {}, "text"),
        (np.ones((0, 2)), {}, "no rows"),
        (np.ones((2, 0)), {}, "no columns"),
        (np.ones(()), {}, "single value"),
    ],
)
def test_bad_input_is_named(array, options, message):
    with pytest.raises(InputError, match=message):
        dense(array, **options)
