import h5py
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

from emstream.arrays import Scratch
from emstream.errors import InputError
from emstream.sources import sparse
from tests.sources.stores.reading import assert_reads_match, opened, peak_bytes, read, write_sparse

LAYOUTS = [{}, {"chunks": True}, {"compression": "gzip"}]


@settings(max_examples=50)
@given(
    st.sampled_from(["csr", "csc"]),
    st.sampled_from(["u1", ">f4", "i8"]),
    st.sampled_from(["i4", "u8", ">i2"]),
    st.data(),
)
def test_unsorted_and_repeated_entries_read_as_their_sums(tmp_path_factory, kind, dtype, index_type, data):
    random = np.random.default_rng(data.draw(st.integers(0, 99)))
    lines, width = random.integers(1, 12, 2)
    indptr = np.r_[0, random.integers(0, 9, lines).cumsum()]
    indices, values = random.integers(0, width, indptr[-1]), random.integers(0, 256, indptr[-1])
    expected = scipy.sparse.csr_array((values, indices, indptr), (lines, width)).toarray()
    expected = expected if kind == "csr" else expected.T
    arrays = values.astype(dtype), indices.astype(index_type), indptr.astype(index_type)
    layout = data.draw(st.sampled_from(LAYOUTS)) if values.size else {}
    path = write_sparse(tmp_path_factory.mktemp("sparse") / "a.h5", kind, expected.shape, *arrays, **layout)
    transpose = data.draw(st.booleans())
    with pytest.MonkeyPatch.context() as patch:
        for name in ("_SCANNED_LINES", "_SCANNED_VALUES", "_MILESTONES"):
            patch.setattr(sparse, name, 4)
        source = opened(path, transpose=transpose)
        assert_reads_match(source, expected.T if transpose else expected, data.draw)
    matrix = source.read(slice(0, source.shape[0]), slice(0, source.shape[1]), Scratch())
    assert (matrix.format, matrix.indices.dtype, matrix.dtype) == ("csr", np.int32, source.dtype)
    assert matrix.copy().has_canonical_format and source.storage.nonzeros == values.size


@pytest.mark.parametrize(
    ("indices", "indptr", "message"),
    [
        ([0, 3, 1], [0, 2, 3], "outside the matrix"),
        ([0, -1, 1], [0, 2, 3], "outside the matrix"),
        ([0, 2**32, 1], [0, 2, 3], "outside the matrix"),
        ([0, 1, 1], [0, 3, 2], "pointers fall"),
        ([0, 1, 1], [0, 2, 4], "beyond"),
        ([0, 1, 1], [1, 2, 3], "start at zero"),
        ([0, 1, 1], [0, 3], "do not match"),
        ([0.0, 1, 1], [0, 2, 3], "not integers"),
    ],
)
def test_a_corrupt_matrix_never_reaches_scipy(tmp_path, indices, indptr, message):
    path = write_sparse(tmp_path / "a.h5", "csr", (2, 3), [1.0, 2, 3], indices, indptr)
    with pytest.raises(InputError, match=message):
        read(opened(path))


def test_a_missing_part_is_named(tmp_path):
    with h5py.File(write_sparse(tmp_path / "a.h5", "csr", (1, 1), [1], [0], [0, 1]), "r+") as file:
        del file["X/indices"]
    with pytest.raises(InputError, match="X/indices"):
        opened(tmp_path / "a.h5")


@pytest.mark.parametrize("kind", ["csr", "csc"])
@pytest.mark.parametrize("columns", [400, 2000])
def test_read_bytes_bounds_the_fullest_rows(tmp_path, kind, columns):
    dense = np.zeros((3000, 2000), "f4")
    dense[1001:1301], dense[:, 0] = 1, 2
    matrix = scipy.sparse.csr_array(dense).asformat(kind)
    source = opened(
        write_sparse(tmp_path / "a.h5", kind, dense.shape, matrix.data, matrix.indices.astype("i8"), matrix.indptr)
    )
    used = peak_bytes(lambda: source.read(slice(1001, 1301), slice(0, columns), Scratch()))
    assert used <= source.read_bytes(300, columns) <= 6 * used
