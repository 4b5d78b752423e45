"""Mini-batches. One is every m-th block, so it spans the whole store even when the rows are sorted."""

from dataclasses import replace

from emstream.engine.memory import MIB
from emstream.engine.passes import Pass
from emstream.solvers.problem import Problem

_MOST_BATCHES = 16
_LEAST_BYTES = 32 * MIB


def batch_count(problem: Problem) -> int:
    return min(max(problem.shape[0] * problem.row_bytes // _LEAST_BYTES, 1), _MOST_BATCHES)


def on_batch(problem: Problem, request: Pass, done: int) -> Pass:
    """The request for the batch that comes after so many, in a seeded order."""
    count = batch_count(problem)
    order = problem.rng(2).permutation(count)
    return replace(request, batch=(int(order[done]), count))
