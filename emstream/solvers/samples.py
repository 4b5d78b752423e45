"""Requests for a sample of the rows, with its size and its memory."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from emstream.engine.dataset import Tile
from emstream.engine.memory import MIB, Footprint
from emstream.engine.passes import OnSample
from emstream.options import FitOptions
from emstream.solvers.em.passes import covariance_bytes, e_step_footprint
from emstream.solvers.em.starts import USUAL_STARTS
from emstream.solvers.footprints import item_size
from emstream.solvers.pca.passes import basis_footprint, history_length
from emstream.solvers.problem import Problem

_SAMPLE_BYTES = 32 * MIB
_RACE_CELLS = 2**22
_MOST_PAIRWISE = 512
_PAIR_BYTES = 64  # the sums, their counts and an eigendecomposition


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


def pairwise_side(problem: Problem, k: int) -> int:
    """The most features, or else rows, whose pairs a start compares."""
    return max(min(_MOST_PAIRWISE, math.isqrt(problem.allowance // 8 // _PAIR_BYTES)), 2 * (k + 1))


def race_entrants(problem: Problem) -> int:
    """The default number gives way to a lack of memory. Any other is kept."""
    restarts = problem.options.restarts
    if restarts != FitOptions().restarts:
        return restarts
    return min(max(problem.allowance // 4 // _entrant_bytes(problem), 1), restarts)


def _entrant_bytes(problem: Problem) -> int:
    """Of its start and its end."""
    return 2 * 8 * (problem.k + 2) * problem.shape[1]


def race_affords_bayes(problem: Problem) -> bool:
    return problem.options.missing == "bayes" or 12 * covariance_bytes(problem, problem.k) <= problem.allowance


def on_race_sample(problem: Problem, function: Callable[[Tile], Any]) -> OnSample:
    """A sample in its stored type, with its mask, and a few fits of one model to it."""
    p, k = problem.shape[1], problem.k
    row_bytes = (2 if problem.sparse else 1) * problem.row_bytes + 2 * p
    rows = _sample_rows(problem, row_bytes, max(min(2048, _RACE_CELLS // p), 24 * (k + 1), 256))
    if (count := race_entrants(problem)) == 1:  # the sample is only looked at
        looking = Footprint(shared=rows * row_bytes, step=2 * _entrant_bytes(problem) + 8 * rows * p)
        return OnSample(function, looking, rows, problem.options.seed, problem.label)
    bayes = race_affords_bayes(problem)
    passes = e_step_footprint(replace(problem, shape=(rows, p)), k, gaps=True, item=item_size(problem), bayes=bayes)
    pairs = _PAIR_BYTES * min(pairwise_side(problem, k), p) ** 2
    entrants = count * _entrant_bytes(problem) + (covariance_bytes(problem, k) if bayes else 0)
    held = Footprint(shared=(2 if count > USUAL_STARTS else 1) * rows * row_bytes + entrants, step=pairs)
    return OnSample(function, passes + held, rows, problem.options.seed, problem.label)
