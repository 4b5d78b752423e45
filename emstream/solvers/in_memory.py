"""The same stages on rows that are already in memory: a sample, or rows made to match a covariance."""

from dataclasses import replace
from typing import Any

import numpy as np

from emstream.arrays import Scratch
from emstream.engine.blocks import split_evenly
from emstream.engine.dataset import NotFinite, Tile
from emstream.engine.driver import Stage
from emstream.engine.passes import OnSample, Pass
from emstream.engine.statistics import accumulate
from emstream.errors import InputError
from emstream.solvers.problem import Problem


def on_rows(problem: Problem, rows: Tile, **options: Any) -> Problem:
    """The problem of fitting these rows alone, with some options changed."""
    changed = replace(problem.options, **options) if options else problem.options
    return replace(problem, options=changed, shape=(len(rows), problem.shape[1]), label=None, lenient=True)


def summarise(request: Pass, rows: Tile, scratch: Scratch) -> Any:
    total = None
    try:
        with np.errstate(over="ignore", invalid="ignore", under="ignore"):
            for span in split_evenly(len(rows), request.tile):
                total = accumulate(total, request.kernel(rows[span], scratch))
    except NotFinite:
        raise InputError(NotFinite.OVERFLOW) from None
    return total


def advance(state: Any, problem: Problem, rows: Tile, passes: int) -> Any:
    """The result, or the first stage after so many passes that has an estimate."""
    scratch = Scratch()
    while isinstance(state, Stage) and (passes > 0 or state.estimate(problem) is None):
        request = state.request(problem)
        answer = request.function(rows) if isinstance(request, OnSample) else summarise(request, rows, scratch)
        state = state.step(problem, answer)
        passes -= 1
    return state


def solve(state: Any, problem: Problem, rows: Tile, passes: int) -> Any:
    state = advance(state, problem, rows, passes)
    return state.estimate(problem) if isinstance(state, Stage) else state
