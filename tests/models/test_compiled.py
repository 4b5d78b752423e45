"""Each compiled kernel against its NumPy twin, in every build that this processor can run."""

import dataclasses
import os
import pickle
import shutil
import sysconfig
from unittest import mock

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

from emstream.arrays import Scratch
from emstream.engine.dataset import NotFinite, Tile
from emstream.engine.statistics import accumulate
from emstream.errors import InputError, RunError
from emstream.models.compiled.loading import NUMPY, VARIABLE, available, enabled, library
from emstream.models.compiled.masks import Mask
from emstream.models.e_step import EStep
from emstream.models.gaussians import Gaussians
from emstream.models.pca_e_step import PcaEStep
from emstream.models.posterior import Inference

each_build = pytest.mark.parametrize("build", [name for name in available() if name != NUMPY])
examples = settings(max_examples=120, deadline=None, derandomize=True, database=None)

TOLERANCES = {np.dtype(np.float32): 2e-5, np.dtype(np.float64): 1e-11}
STORED_TYPES = ["f4", "f8", "f2", ">f4", ">i2", "?", "u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8", "g"]
seeds = st.integers(0, 2**32 - 1)
reals = st.sampled_from(list(TOLERANCES))
sizes = st.integers(1, 70) | st.sampled_from([127, 128, 129, 256, 300])
gap_shares = st.sampled_from([0, 0.01, 0.2, 0.7, 0.99])


def using(build):
    return mock.patch.dict(os.environ, {VARIABLE: build})


def run(build, kernel, tile):
    """On a scratch whose buffers start out full of NaN."""
    scratch = Scratch()
    with using(build), np.errstate(over="ignore", invalid="ignore", under="ignore"):
        kernel = pickle.loads(pickle.dumps(kernel))
        kernel(tile, scratch)
        for buffer in scratch._buffers.values():
            buffer.fill(255)
        return accumulate(None, kernel(tile, scratch))


def leaves(statistics):
    if not dataclasses.is_dataclass(statistics):
        return [statistics]
    return [leaf for item in dataclasses.fields(statistics) for leaf in leaves(getattr(statistics, item.name))]


def assert_agrees(build, kernel, tile, tolerance):
    for found, expected in zip(leaves(run(build, kernel, tile)), leaves(run(NUMPY, kernel, tile)), strict=True):
        assert (found is None) == (expected is None)
        if expected is not None:
            size = max(np.abs(expected).max(initial=0), len(tile))
            np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance * size, equal_nan=False, strict=True)


def unaligned(values):
    moved = np.empty(values.nbytes + 1, np.uint8)[1:].view(values.dtype).reshape(values.shape)
    moved[...] = values
    moved.flags.writeable = False
    return moved


LAYOUTS = [
    np.ascontiguousarray,
    np.asfortranarray,
    unaligned,
    lambda values: values.astype(values.dtype.newbyteorder("<")),  # as h5py names its types
    lambda values: np.hstack([values, values]).astype(values.dtype)[:, : values.shape[1]],
    lambda values: np.repeat(values, 2, axis=1)[:, ::2],
    lambda values: values[::-1].copy()[::-1],
]


@st.composite
def dense_tiles(draw, types=STORED_TYPES[:2] * 8 + STORED_TYPES):
    rng, shape = np.random.default_rng(draw(seeds)), (draw(sizes), draw(sizes))
    dtype = np.dtype(draw(st.sampled_from(types)))
    values = 2 * rng.normal(size=shape)
    values = (np.abs(values.round()) if dtype.kind in "bu" else values).astype(dtype)
    if dtype.kind == "f" and (share := draw(gap_shares)):
        values[rng.random(shape) < share] = np.nan
        values[rng.random(shape[0]) < 0.1] = np.nan
        values[:, rng.random(shape[1]) < 0.1] = np.nan
    return Tile(draw(st.sampled_from(LAYOUTS))(values), rng.uniform(0.1, 2, shape[0]) if draw(st.booleans()) else None)


@st.composite
def sparse_tiles(draw):
    rng, shape = np.random.default_rng(draw(seeds)), (draw(sizes), draw(sizes | st.just(2500)))
    values = (3 * rng.normal(size=shape)).astype(draw(st.sampled_from(["f4", "f8", "i4"])))
    if values.dtype.kind == "f":
        values[rng.random(shape) < draw(gap_shares)] = np.nan
    values[rng.random(shape) >= draw(st.sampled_from([0, 0.05, 0.5, 1]))] = 0
    values[rng.random(shape[0]) < 0.1] = 0
    matrix = scipy.sparse.csr_array(values)
    if draw(st.booleans()):
        matrix = matrix[:, rng.permutation(shape[1])]  # leaves the indices unsorted
    index = draw(st.sampled_from([np.int32, np.int64]))
    matrix.indices, matrix.indptr = matrix.indices.astype(index), matrix.indptr.astype(index)
    if draw(st.booleans()):
        matrix.data = unaligned(matrix.data)
    matrix.data, matrix.indices = (part.view(part.dtype.newbyteorder("<")) for part in (matrix.data, matrix.indices))
    return Tile(matrix, rng.uniform(0.1, 2, shape[0]) if draw(st.booleans()) else None)


def multiplier(p, width, real, measure=True):
    rng = np.random.default_rng(width)
    basis = (rng.normal(size=(width, p)) / np.sqrt(p)).astype(real)
    return PcaEStep(rng.normal(size=p).astype(real), basis, measure)


def expecter(p, clusters, k, real, scaled=True, least_squares=False):
    rng = np.random.default_rng(k)
    loadings = rng.normal(size=(clusters, k, p)) / np.sqrt(p)
    mean, noise = rng.normal(size=(clusters, p)) / np.sqrt(p), 4 + rng.random((clusters, p)) / np.sqrt(p)
    gaussians = Gaussians(rng.dirichlet(np.ones(clusters)), mean, loadings, noise)
    gain = rng.uniform(0.5, 2, p) if scaled else np.ones(p)
    return EStep(Inference(gaussians, rng.normal(size=p).astype(real), gain, least_squares))


def kernels_for(p, real):
    return multiplier(p, 5, real), multiplier(p, 0, real), expecter(p, 1, 3, real), expecter(p, 2, 3, real)


def test_the_kernels_are_built_wherever_there_is_a_compiler():
    compiler = (os.environ.get("CC") or sysconfig.get_config_var("CC") or "none").split()[0]
    if not shutil.which(compiler):
        pytest.skip("no C compiler")
    assert available()[:-1], "reinstall the package, and read the compiler's messages with -v"


@each_build
@examples
@given(tile=dense_tiles(), width=st.integers(0, 40) | st.just(128), real=reals, measure=st.booleans())
def test_dense_products(build, tile, width, real, measure):
    assert_agrees(build, multiplier(tile.values.shape[1], width, real, measure), tile, TOLERANCES[real])


@each_build
@examples
@given(tile=sparse_tiles(), width=st.integers(0, 70) | st.just(140), real=reals, measure=st.booleans())
def test_sparse_products(build, tile, width, real, measure):
    assert_agrees(build, multiplier(tile.values.shape[1], width, real, measure), tile, TOLERANCES[real])


@each_build
@examples
@given(tile=dense_tiles(), clusters=st.integers(1, 3), k=st.integers(0, 12), real=reals, scaled=st.booleans())
def test_expectations(build, tile, clusters, k, real, scaled):
    real = real if clusters == 1 else np.dtype(np.float64)  # as in a fit
    assert_agrees(build, expecter(tile.values.shape[1], clusters, k, real, scaled), tile, TOLERANCES[real])


@each_build
@pytest.mark.parametrize("share", [0, 0.3])
@pytest.mark.parametrize(
    ("shape", "kernel"),
    [
        ((40, 90), expecter(90, 1, 4, np.float64, least_squares=True)),
        ((20, 90), expecter(90, 1, 50, np.float64)),
        ((1100, 9), expecter(9, 2, 2, np.float64)),
        ((9, 2100), expecter(2100, 1, 7, np.float32)),
        ((40, 9), expecter(9, 3, 2, np.float32)),
    ],
    ids=["least squares", "large k", "tall", "wide", "float32 mixture"],
)
def test_expectations_at_the_edges(build, shape, kernel, share):
    rng = np.random.default_rng(0)
    values = np.where(rng.random(shape) < share, np.nan, rng.normal(size=shape))
    assert_agrees(build, kernel, Tile(values), TOLERANCES[kernel.inference.shift.dtype])


def test_numpy_takes_a_long_tile_in_parts():
    rng = np.random.default_rng(0)
    tile = Tile(np.where(rng.random((50, 9)) < 0.2, np.nan, rng.normal(size=(50, 9))), rng.random(50))
    whole = expecter(9, 2, 3, np.float64)
    parts = run(NUMPY, dataclasses.replace(whole, numpy_rows=20), tile)
    for found, expected in zip(leaves(parts), leaves(run(NUMPY, whole, tile)), strict=True):
        assert found is expected is None or np.allclose(found, expected, rtol=1e-12, atol=1e-12)


@each_build
@settings(examples, max_examples=25)
@given(tile=dense_tiles(), real=reals)
def test_the_layout_in_memory_changes_no_bit(build, tile, real):
    copy = Tile(tile.values.copy(), tile.weights)
    for kernel in kernels_for(tile.values.shape[1], real):
        np.testing.assert_equal(leaves(run(build, kernel, tile)), leaves(run(build, kernel, copy)))


@each_build
@settings(examples, max_examples=40)
@given(tile=dense_tiles(["f2", "f4", "f8"]), real=reals, seed=seeds, sign=st.sampled_from([-1, 1]))
def test_an_infinite_cell_is_refused_wherever_it_is(build, tile, real, seed, sign):
    values = tile.values.copy()
    values.flat[seed % values.size] = sign * np.inf
    for kernel in (*kernels_for(values.shape[1], real), multiplier(values.shape[1], 3, real, measure=False)):
        with pytest.raises(NotFinite):
            run(build, kernel, Tile(values, tile.weights))


@each_build
def test_products_that_overflow_float32_are_made_in_float64(build):
    values = (1e30 * np.random.default_rng(0).normal(size=(20, 9))).astype(np.float32)
    for matrix in (values, scipy.sparse.csr_array(values)):
        assert_agrees(build, multiplier(9, 3, np.float32), Tile(matrix), 1e-11)


@each_build
def test_every_float16_is_read_exactly(build):
    values = np.arange(2**16, dtype=np.uint16).view(np.float16)
    values = values[~np.isinf(values)][None]
    zeros = np.zeros(values.size, np.float32)
    columns = run(build, PcaEStep(zeros, zeros[None][:0], measure=True), Tile(values)).columns
    np.testing.assert_array_equal(columns.sums, np.where(np.isnan(values), 0, values)[0])
    np.testing.assert_array_equal(columns.gaps, np.isnan(values[0]))


@each_build
def test_a_singular_posterior_is_explained(build):
    gaussians = Gaussians.single(np.ones((2, 4)), 2.0**-100)
    with pytest.raises(RunError, match="singular"):
        run(build, EStep(Inference(gaussians, np.zeros(4), np.ones(4))), Tile(np.array([[1, np.nan, np.nan, np.nan]])))


@each_build
@settings(examples, max_examples=40)
@given(shape=st.tuples(sizes, sizes | st.just(2200), sizes | st.just(1100)), real=reals, share=gap_shares, seed=seeds)
def test_products_with_a_mask_are_exact_for_whole_numbers(build, shape, real, share, seed):
    rng, (size, rows, columns) = np.random.default_rng(seed), shape
    ones, left = rng.random((rows, columns)) >= share, rng.integers(-99, 99, (size, rows)).astype(real)
    bits = np.pad(ones.T, ((0, -columns % 32), (0, 0))).reshape(-1, 32, rows)
    words = (bits << np.arange(32)[:, None]).sum(axis=1).astype(np.uint32, order="C")
    with using(build):
        product = Mask(columns, words).transposed(Scratch()).premultiplied(left, Scratch(), "product")
    np.testing.assert_array_equal(product, left @ ones)


@each_build
def test_a_used_kernel_pickles_as_small_as_a_new_one(build):
    for kernel in kernels_for(50, np.float32):
        size = len(pickle.dumps(kernel))
        with using(build):
            kernel(Tile(np.where(np.eye(50), np.nan, 1.0)), Scratch())
        assert len(pickle.dumps(kernel)) == size


@each_build
@pytest.mark.parametrize(("part", "value"), [("indices", 9), ("indices", -1), ("indptr", 999), ("indptr", -1)])
@pytest.mark.parametrize("width", [0, 3])
def test_a_corrupt_sparse_tile_is_refused(build, part, value, width):
    matrix = scipy.sparse.csr_array(np.ones((4, 9)))
    getattr(matrix, part)[2] = value
    with pytest.raises(ValueError, match="do not fit"):
        run(build, multiplier(9, width, np.float64), Tile(matrix))


@each_build
def test_arrays_that_do_not_fit_are_refused(build):
    with using(build):
        kernels = library(np.float32)
    left, words, out = np.ones((2, 40), "f4"), np.ones((2, 6), "u4"), np.ones((2, 6), "f4")
    work = np.ones(kernels.MASK_WORK, "f4")
    kernels.multiply_mask(left, words, out, work)
    for arrays in [
        (left, words, out),
        (left.astype("f8"), words, out, work),
        (left[:1], words, out, work),
        (left, words[:1], out, work),
        (left, words, np.asfortranarray(out), work),
        (unaligned(left), words, out, work),
        (left, words, out, work[1:]),
    ]:
        with pytest.raises(ValueError, match="do not fit"):
            kernels.multiply_mask(*arrays)


def test_the_environment_chooses_the_kernels():
    with using(NUMPY):
        assert not enabled()
    with using("fastest"), pytest.raises(InputError, match=f"{VARIABLE} is 'fastest'.*numpy"):
        enabled()
