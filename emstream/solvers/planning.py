"""The plan, made before any data is read: the solver, its blocks and the peak memory."""

from dataclasses import dataclass, replace

import numpy as np

from emstream.engine.dataset import Dataset
from emstream.engine.driver import Stage, sample_footprint
from emstream.engine.memory import Budget
from emstream.engine.passes import OnSample, Pass, side_by_side
from emstream.errors import InputError
from emstream.options import FitOptions, named
from emstream.solvers.classes import Pooling
from emstream.solvers.em.passes import e_step_footprint, e_step_tile
from emstream.solvers.online.stages import OnlineStart, online_width
from emstream.solvers.pca.direct import GramMatrix
from emstream.solvers.pca.passes import basis_width, history_length, pca_e_step_pass
from emstream.solvers.problem import Problem
from emstream.solvers.start import BatchStart, first_width, steady_width
from emstream.sources.source import FAST_CODEC

# Nominal speeds of one core. Only their ratios matter, and they are constants so that a plan never varies.
_DENSE_FLOPS, _SPARSE_FLOPS, _LAPACK_FLOPS = 1e11, 8e9, 1e10
_CENTRING_CELLS = 3e9
_EXACT_CELLS = 2**23  # up to this size, float64 costs nothing that a user would notice
_ALWAYS_WHOLE = 256  # features up to which the covariance is chosen whatever the costs
_SHARE_GUESS = 26


@dataclass(frozen=True)
class Plan:
    solver: str
    precision: str  # of the products; float32 gives way to float64 if the spectrum proves too steep
    basis_width: int
    tile: int
    block: int
    blocks: int
    by_columns: bool
    threads: int
    peak_memory: int
    peak_memory_with_gaps: int
    memory_cap: int


def pose(dataset: Dataset, options: FitOptions, budget: Budget, lenient: bool = False) -> Problem:
    """The problem, with its solver chosen. `options` holds no arrays."""
    (n, p), source = dataset.shape, dataset.source
    single = np.can_cast(source.dtype, np.float32) or (source.storage.sparse and source.dtype.kind in "iu")
    problem = Problem(
        options,
        (n, p),
        _first_k(options, n, p, lenient),
        options.solver,
        budget.allowance,
        dataset.row_bytes,
        sparse=source.storage.sparse,
        single=bool(single) and n * p > _EXACT_CELLS,
        least_width=32 if source.storage.read_cost > FAST_CODEC and not source.storage.sparse else 16,
        lenient=lenient,
    )
    problem = replace(problem, single=problem.single_suffices(1.0))
    if options.solver == "snapshot" and options.normalize_total is not None:
        raise InputError(
            f"{named('solver', 'snapshot')} reads columns, but {named('normalize_total')} needs whole rows. "
            f"Use {named('solver', 'auto')}."
        )
    return replace(problem, solver=_cheapest_solver(problem, dataset)) if options.solver == "auto" else problem


def _first_k(options: FitOptions, n: int, p: int, lenient: bool) -> int:
    most = p if lenient else min(n, p)
    if n < 2 and not lenient:
        raise InputError(
            "The data has only 1 sample, and a fit needs at least 2 (n_samples=1). "
            f"If the samples lie along other axes, say so with {named('sample_axes')} or {named('transpose')}."
        )
    if options.clusters > n and not lenient:
        raise InputError(f"{named('clusters')} is {options.clusters}, but there are only {n} samples. Lower it.")
    if options.k is None or options.share is not None:
        return most if options.k is None else min(_SHARE_GUESS, most)
    if options.k > most:
        raise InputError(
            f"{named('k')} is {options.k}, but n_samples={n} and n_features={p} allow at most {most}. "
            f"Lower {named('k')}, "
            f"or choose other axes with {named('sample_axes')} or {named('transpose')}."
        )
    return int(options.k)


def _cheapest_solver(problem: Problem, dataset: Dataset) -> str:
    """The fastest that fits the allowance, or else the smallest."""
    if problem.mixture:
        return "accelerated"
    seconds = _costs(problem, dataset)
    peaks = {}
    for solver in seconds:
        request = main_pass(replace(problem, solver=solver))
        peaks[solver] = request.full_footprint(dataset).peak(1, len(request.blocks(dataset)))
    fitting = [solver for solver in seconds if peaks[solver] <= problem.allowance]
    return min(fitting, key=seconds.__getitem__) if fitting else min(peaks, key=peaks.__getitem__)


def _costs(problem: Problem, dataset: Dataset) -> dict[str, float]:
    """Rough seconds on one core. Serial steps count double, as a second core would not help them."""
    (n, p), storage, options = problem.shape, dataset.source.storage, problem.options
    dense = _DENSE_FLOPS / (1 if problem.single else 2)
    read = n * problem.row_bytes / 2**30 * storage.read_cost
    width = basis_width(problem, problem.k if options.share is None else min(n, p) // 8)
    product = 4 * width * (n * p / dense if storage.nonzeros is None else storage.nonzeros / _SPARSE_FLOPS)
    step = 2 * (60 * p * width**2 / (_DENSE_FLOPS / 2) + 64 * width**3 / _LAPACK_FLOPS)
    passes = (6 if problem.isotropic else 40) * (1 if options.share is None else 2)
    seconds = {
        "accelerated": passes * (read + product + step),
        "covariance": 0.0
        if p <= _ALWAYS_WHOLE
        else read + n * p / _CENTRING_CELLS + n * p**2 / dense + 2 * p**3 / _LAPACK_FLOPS,
    }
    by_columns = storage.column_chunk <= max(p // 8, 1) or n * problem.row_bytes < 2**24
    whole_rows = options.normalize_total is not None or dataset.labels is not None
    if n < p and by_columns and problem.isotropic and not (storage.sparse or whole_rows):
        gram = n**2 * p / (_DENSE_FLOPS / 2) + 2 * n**3 / _LAPACK_FLOPS
        seconds["snapshot"] = 2 * (read + 4 * n * p / _CENTRING_CELLS) + gram
    return seconds


def first_stage(problem: Problem, classes: int = 0) -> Stage:
    if classes:
        return Pooling(classes)
    starts: dict[str, Stage] = {"snapshot": GramMatrix(), "online": OnlineStart()}
    return starts.get(problem.solver, BatchStart())


def _likelihood_pass(problem: Problem, gaps: bool) -> Pass:
    rows = e_step_tile(problem, problem.k, gaps)
    item = 4 if problem.single and not problem.mixture else 8
    return Pass(_never_run, e_step_footprint(problem, problem.k, gaps, item), rows)


def _never_run(*_: object) -> None:
    """The kernel of a pass that is only measured."""


def main_pass(problem: Problem) -> Pass:
    """A pass of the size that this solver makes on complete data."""
    if problem.solver == "snapshot":
        return GramMatrix().request(problem)
    if problem.mixture or (not problem.isotropic and problem.solver != "covariance"):
        return _likelihood_pass(problem, gaps=False)
    width = online_width(problem) if problem.solver == "online" else steady_width(problem)
    shift = np.broadcast_to(np.zeros(1, np.float32 if problem.single else np.float64), problem.shape[1])
    history = width if problem.solver == "em" else history_length(problem, width)
    widest = width if problem.solver == "online" else first_width(problem)
    probes = None if problem.solver == "covariance" else np.broadcast_to(shift, (widest, len(shift)))
    return pca_e_step_pass(problem, shift, probes, history)


def plan(problem: Problem, dataset: Dataset, budget: Budget, threads: int, classes: int = 0) -> Plan:
    """Refuses a job that cannot fit."""
    request, with_gaps = main_pass(problem), _likelihood_pass(problem, gaps=True)
    if classes > 1:
        request, with_gaps = side_by_side([request] * classes), side_by_side([with_gaps] * classes)
    blocks, footprint = request.blocks(dataset), request.full_footprint(dataset)
    threads = budget.threads_for(footprint, threads, len(blocks))
    peak = budget.peak(footprint, threads, len(blocks))
    if isinstance(on_sample := first_stage(problem).request(problem), OnSample):
        budget.threads_for(sample_footprint(on_sample, dataset), 1, 1)
        peak = max(peak, budget.peak(sample_footprint(on_sample, dataset), 1, 1))
    gap_peaks = [
        budget.peak(with_gaps.full_footprint(dataset), count, len(with_gaps.blocks(dataset))) for count in (1, threads)
    ]
    return Plan(
        solver=problem.solver,
        precision="float32" if problem.single and not problem.mixture and not request.by_columns else "float64",
        basis_width=steady_width(problem) if problem.solver in ("accelerated", "em") else 0,
        tile=blocks.tile,
        block=min(blocks.size, blocks.length),
        blocks=len(blocks),
        by_columns=request.by_columns,
        threads=threads,
        peak_memory=peak,
        peak_memory_with_gaps=max(peak, gap_peaks[0], min(gap_peaks[1], budget.cap)),
        memory_cap=budget.cap,
    )
