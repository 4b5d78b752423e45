"""Requests for a sample of the rows, with its size and its memory."""

from collections.abc import Callable
from typing import Any

from emstream.engine.dataset import Tile
from emstream.engine.memory import MIB, Footprint
from emstream.engine.passes import OnSample
from emstream.solvers.em.passes import e_step_footprint
from emstream.solvers.pca.passes import basis_footprint, history_length
from emstream.solvers.problem import Problem

_SAMPLE_BYTES = 32 * MIB


def _sample_rows(problem: Problem, row_bytes: int, most: int) -> int:
    return min(max(min(_SAMPLE_BYTES, problem.allowance // 4) // row_bytes, 16), most, problem.shape[0])


def on_stored_sample(problem: Problem, function: Callable[[Tile], Any], width: int) -> OnSample:
    """A sample in its stored type, and passes of `width` vectors over it."""
    row_bytes = 2 * problem.row_bytes if problem.sparse else problem.row_bytes
    rows = _sample_rows(problem, row_bytes, 2048)
    passes = basis_footprint(problem, width, history_length(problem, width))
    return OnSample(function, passes + Footprint(shared=rows * row_bytes), rows, problem.options.seed, problem.label)


def on_dense_sample(problem: Problem, function: Callable[[Tile], Any]) -> OnSample:
    """A sample with two float64 copies, and whole fits to it."""
    p, k = problem.shape[1], problem.k
    rows = _sample_rows(problem, 6 * p, max(4096, 32 * problem.options.clusters * (k + 1)))
    passes = e_step_footprint(problem, k, gaps=True)
    return OnSample(function, passes + Footprint(shared=25 * rows * p), rows, problem.options.seed, problem.label)
