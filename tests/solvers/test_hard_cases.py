"""Inputs on which PCA tools are known to go wrong."""

import time

import h5py
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from emstream.engine.events import Advanced
from emstream.engine.passes import SummariseBlock
from emstream.errors import InputError
from emstream.options import Resources
from emstream.workflows import apply
from emstream.workflows.shared.context import Context
from tests.references import HERE, assert_matches_reference, fitted, planted, reference, with_gaps, within

SOLVERS = ["accelerated", "em", "covariance", "snapshot"]


@pytest.mark.parametrize("solver", ["accelerated", "em", "covariance"])
@pytest.mark.parametrize("offset", [0, 300, 10_000])
def test_offset(solver, offset):
    data = (np.random.default_rng(0).standard_normal((20_000, 4)) * [3, 2, 1, 0.5] + offset).astype(np.float32)
    assert_matches_reference(fitted(data, 4, solver=solver), data)


def test_long_sums():
    n = 2**25
    data = np.ones((n, 2), np.float32)
    data[::2, 1], data[1::2, 1] = 0, 2
    model = fitted(data, 2)
    assert model.mean.tolist() == [[1, 1]]
    np.testing.assert_allclose(model.explained_variance[0], [n / (n - 1), 0], rtol=1e-12)


@pytest.mark.slow
def test_over_two_billion_cells(tmp_path):
    n, path, rows = 2_200_000, tmp_path / "huge.h5", np.round(planted(2000, 1000) * 20).astype(np.int8)
    with h5py.File(path, "w") as file:
        data = file.create_dataset("data", (n, 1000), np.int8, chunks=(1000, 1000))
        data[:1000], data[-1000:] = rows[:1000], rows[1000:]
    mean = rows.sum(axis=0) / n
    values = np.linalg.eigvalsh((rows.T.astype(float) @ rows - n * np.outer(mean, mean)) / (n - 1))
    np.testing.assert_allclose(fitted(path, 3).explained_variance[0], values[:-4:-1], rtol=1e-5)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("model", ["pca", "ppca"])
def test_rank_below_k(solver, model):
    data = planted(500, 8, noise=0)
    model = fitted(data, 8, solver=solver, model=model)
    scores = apply.transform(model, data, HERE, whiten=True)["scores"]
    np.testing.assert_allclose(scores[:, :3].var(axis=0, ddof=1), 1, rtol=1e-6)
    assert not scores[:, 3:].any()
    np.testing.assert_allclose(model.components[0] @ model.components[0].T, np.eye(8), atol=1e-10)
    assert model.report.converged
    assert any("rank 3" in notice for notice in model.report.notices)


def test_rank_below_k_in_float32():
    """Rounding to float32 leaves variances of 1e-15, which whitening must not blow up."""
    data = planted(500, 8, noise=0).astype(np.float32)
    model = fitted(data, 8)
    assert not apply.transform(model, data, HERE, whiten=True)["scores"][:, 3:].any()


@pytest.mark.parametrize("solver", SOLVERS)
def test_flat_spectrum(solver):
    data = np.random.default_rng(0).standard_normal((800, 600))
    model = fitted(data, 5, solver=solver, max_passes=60)
    assert model.report.converged == (solver != "em") == (model.report.residual <= 1e-4)
    if model.report.converged:
        np.testing.assert_allclose(model.explained_variance[0], reference(data, 5)[0], rtol=1e-5)


@pytest.mark.parametrize("share", [0, 0.2])
@pytest.mark.parametrize("standardize", [False, True])
def test_ratios(share, standardize):
    model = fitted(with_gaps(planted(30, 6, noise=1), share), 6, standardize=standardize, missing="likelihood")
    assert 1 - 1e-9 < model.explained_variance_ratio.sum() <= 1 + 1e-15


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("seed", [1, 2])
def test_signs_and_short_blocks(solver, seed, tmp_path):
    data = planted(257, 10)
    with h5py.File(path := tmp_path / "data.h5", "w") as file:
        file.create_dataset("data", data=np.random.default_rng(seed).permutation(data), chunks=(64, 10))
    model = fitted(path, 3, solver=solver, seed=seed)
    np.testing.assert_allclose(model.components[0], reference(data, 3)[1], atol=1e-4)
    assert model.report.n_samples == 257


@pytest.mark.parametrize("options", [{}, {"model": "fa"}, {"solver": "online"}, {"gaps": 0.2}])
def test_the_same_bytes_on_any_threads(options, tmp_path, monkeypatch):
    options = {"solver": "accelerated", **options}
    data = with_gaps(planted(30_000, 300, noise=1).astype(np.float32), options.pop("gaps", 0))
    first = fitted(data, 3, within(threads=1), **options)
    summarise = SummariseBlock.__call__

    def delayed(self, block, scratch):
        time.sleep(0.03 * (block.start == 0))
        return summarise(self, block, scratch)

    monkeypatch.setattr(SummariseBlock, "__call__", delayed)
    np.random.seed(5)  # noqa: NPY002
    for name, model in {"one.h5": first, "three.h5": fitted(data, 3, within(threads=3), **options)}.items():
        HERE.save(model, tmp_path / name)
    assert (tmp_path / "one.h5").read_bytes() == (tmp_path / "three.h5").read_bytes()


@pytest.mark.parametrize("chunks", [(90, 64), (7, 700), (13, 51)])
def test_chunk_shapes(chunks, tmp_path):
    data = planted(90, 700)
    with h5py.File(path := tmp_path / "data.h5", "w") as file:
        file.create_dataset("data", data=data, chunks=chunks)
    assert_matches_reference(fitted(path, 3), data)


def test_chunks_too_tall_for_the_memory_are_copied_once(tmp_path):
    data, said = planted(9000, 400), []
    with h5py.File(path := tmp_path / "data.h5", "w") as file:
        file.create_dataset("data", data=data, chunks=(9000, 8), compression="lzf")
    with Context(listener=said.append).running() as (context, executor):
        executor.budget = type(executor.budget)(200 * 2**20, 0, given=True)
        model = fitted(path, 3, context)
    np.testing.assert_allclose(model.explained_variance[0], np.linalg.eigvalsh(np.cov(data.T))[:-4:-1], rtol=1e-5)
    assert any("Copying it once" in getattr(event, "text", "") for event in said)


@pytest.mark.parametrize("dtype", [np.float16, np.uint8, np.int16, np.int64, bool])
def test_narrow_types(dtype):
    data = (planted(40_000, 256) * 8 + 60).clip(0, 255)
    data = data > 60 if dtype is bool else data.astype(dtype)
    values = np.linalg.eigvalsh(np.cov(data.T, dtype=np.float64))[:-4:-1]
    np.testing.assert_allclose(fitted(data, 3).explained_variance[0], values, rtol=1e-5)


@pytest.mark.parametrize("size", [1e-30, 1e30])
@pytest.mark.parametrize("share", [0, 0.1])
def test_extreme_units(size, share):
    data = with_gaps(planted(30_000, 300).astype(np.float32), share)
    expected = fitted(data, 3, solver="accelerated").explained_variance * size**2
    found = fitted(data * np.float32(size), 3, solver="accelerated").explained_variance
    np.testing.assert_allclose(found, expected, rtol=2e-4 if share else 1e-5)


@pytest.mark.parametrize("solver", [*SOLVERS, "online"])
@pytest.mark.parametrize("model", ["pca", "ppca"])
def test_constant_data(solver, model):
    model = fitted(np.full((20, 4), 0.1), 2, solver=solver, model=model, standardize=True)
    assert not model.explained_variance.any()
    assert not apply.transform(model, np.full((3, 4), 0.1), HERE, whiten=True)["scores"].any()


@pytest.mark.parametrize("solver", [*SOLVERS, "online"])
@pytest.mark.parametrize("share", [0, 0.1])
def test_an_infinite_cell_is_named(solver, share):
    data = with_gaps(planted(300, 20), share)
    data[271, 13] = -np.inf
    with pytest.raises(InputError, match="row 271, column 13"):
        fitted(data, 3, solver=solver)


def test_an_infinite_cell_outside_the_sample_is_named():
    data = planted(30_000, 300).astype(np.float32)
    model = fitted(data, 3)
    data[29_998, 13] = np.inf
    for use in (lambda: fitted(data, 3, solver="accelerated"), lambda: apply.transform(model, data, HERE)):
        with pytest.raises(InputError, match="row 29998, column 13"):
            use()


def test_blas_is_single_threaded_inside_and_restored_after():
    def blas_threads():
        return {pool["num_threads"] for pool in threadpool_info() if "numpy" in pool["filepath"]}

    seen = set()
    context = Context(
        resources=Resources(threads=2), listener=lambda e: isinstance(e, Advanced) and seen.update(blas_threads())
    )
    with threadpool_limits(2):
        before = blas_threads()
        fitted(planted(300, 20), 3, context)
        assert (seen, blas_threads()) == ({1}, before)
