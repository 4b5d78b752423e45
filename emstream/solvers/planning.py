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
from emstream.solvers.footprints import item_size
from emstream.solvers.mixture_init.search import added_clusters
from emstream.solvers.online.sketch import online_width
from emstream.solvers.online.start import OnlineStart
from emstream.solvers.pca.gram import GramMatrix, GramStart
from emstream.solvers.pca.passes import (
    basis_width,
    gram_history,
    gram_step_pass,
    gram_width,
    history_length,
    pca_e_step_pass,
)
from emstream.solvers.problem import Problem
from emstream.solvers.samples import on_dense_sample, on_race_sample
from emstream.solvers.start import BatchStart, first_width, steady_width
from emstream.sources.read_costs import IN_MEMORY, REMOTE, UNCOMPRESSED

# Nominal speeds of one core. Only their ratios matter, and they are constants so that a plan never varies.
_DENSE_FLOPS, _SPARSE_FLOPS, _LAPACK_FLOPS = 1e11, 8e9, 1e10
_CENTRING_CELLS = 3e9
_STEP_CELLS = 2.5e7  # of the basis, which a Lanczos step goes over many times
_EXACT_CELLS = 2**23  # up to this size, float64 costs nothing that a user would notice
_ALWAYS_WHOLE = 256  # features up to which the covariance is chosen whatever the costs
_SHARE_GUESS = 26
_BEYOND_RAM = 24 * 2**30  # bytes of a store that is unlikely to stay in the page cache from pass to pass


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


def pose(
    dataset: Dataset, options: FitOptions, budget: Budget, lenient: bool = False, by_rows: bool = False
) -> Problem:
    """The problem, with its solver chosen. `options` holds no arrays. `by_rows` rules out Lanczos over the features."""
    n, p = dataset.shape
    source = dataset.source
    fits_single = np.can_cast(source.dtype, np.float32) or (source.storage.sparse and source.dtype.kind in "iu")
    problem = Problem(
        options,
        (n, p),
        _first_k(options, n, p, lenient),
        options.solver,
        budget.allowance,
        dataset.row_bytes,
        sparse=dataset.sparse,
        single=bool(fits_single) and n * p > _EXACT_CELLS,
        least_width=32 if _reads_are_slow(dataset) else 16,
        in_place=_lies_in_place(dataset),
        lenient=lenient,
    )
    problem = replace(problem, single=problem.single_suffices(1.0))
    if options.solver == "snapshot" and not dataset.by_columns:
        raise InputError(
            f"{named('solver', 'snapshot')} reads columns, but a step of the preparation, such as "
            f"{named('normalize_total')}, needs whole rows. Use {named('solver', 'auto')}."
        )
    if options.solver not in ("auto", "accelerated"):
        return problem
    accelerated = replace(problem, solver="accelerated")
    if not by_rows and _suits_features(problem, dataset):
        over_features = replace(accelerated, by_features=True)
        if _peak(over_features, dataset) <= problem.allowance:
            accelerated = over_features
    return accelerated if options.solver == "accelerated" or problem.mixture else _cheapest(accelerated, dataset)


def _reads_are_slow(dataset: Dataset) -> bool:
    """Then a wider basis pays, since it saves a pass. Compression does not count: the cache undoes it once."""
    cost = dataset.source.storage.read_cost
    beyond_ram = cost > IN_MEMORY and dataset.shape[0] * dataset.row_bytes > _BEYOND_RAM
    return not dataset.sparse and (cost >= REMOTE or beyond_ram)


def _lies_in_place(dataset: Dataset) -> bool:
    storage = dataset.source.storage
    return dataset.as_stored and storage.read_cost <= UNCOMPRESSED and storage.row_chunk == 1 and not storage.sparse


def _suits_features(problem: Problem, dataset: Dataset) -> bool:
    """Whether passes over blocks of features can make this fit, and are the better way through its store."""
    n, p = problem.shape
    source = dataset.source
    possible = dataset.by_columns and dataset.labels is None and problem.options.model.spectral and problem.k > 0
    return possible and source.storage.by_feature and (p >= n or source.genotypes or _rows_need_copy(problem, dataset))


def _rows_need_copy(problem: Problem, dataset: Dataset) -> bool:
    source = dataset.source
    rows = min(source.storage.row_chunk, source.shape[0])
    return source.read_bytes(rows, source.shape[1]) > problem.allowance // 2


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


def _peak(problem: Problem, dataset: Dataset) -> int:
    request = main_pass(problem)
    return request.full_footprint(dataset).peak(1, len(request.blocks(dataset)))


def _cheapest(accelerated: Problem, dataset: Dataset) -> Problem:
    """The problem with the fastest solver that fits the allowance, or else with the smallest."""
    seconds = _costs(accelerated, dataset)
    problems = {solver: replace(accelerated, solver=solver, by_features=False) for solver in seconds}
    problems["accelerated"] = accelerated
    peaks = {solver: _peak(problem, dataset) for solver, problem in problems.items()}
    fitting = [solver for solver in seconds if peaks[solver] <= accelerated.allowance]
    return problems[min(fitting, key=seconds.__getitem__) if fitting else min(peaks, key=peaks.__getitem__)]


def _costs(problem: Problem, dataset: Dataset) -> dict[str, float]:
    """Rough seconds on one core for each solver that can do. Serial steps count double, as no second core helps."""
    n, p = problem.shape
    storage, share = dataset.source.storage, problem.options.share
    dense = _DENSE_FLOPS if problem.single else _DENSE_FLOPS / 2
    read = n * problem.row_bytes / 2**30 * storage.read_cost
    width = basis_width(problem, problem.k if share is None else min(n, p) // 8)
    product = 4 * width * ((storage.nonzeros or 0) / _SPARSE_FLOPS if problem.sparse else n * p / dense)
    side = n if problem.by_features else p
    step = 2 * (60 * side * width**2 / (_DENSE_FLOPS / 2) + side * width / _STEP_CELLS + 64 * width**3 / _LAPACK_FLOPS)
    passes = 6 if problem.isotropic else 40
    if problem.by_features:
        passes = 10  # there is no sample to start from
    if share is not None:
        passes *= 2
    seconds = {"accelerated": passes * (read + product + step)}
    if not (problem.by_features and _rows_need_copy(problem, dataset)):
        whole = read + n * p / _CENTRING_CELLS + n * p**2 / dense + 2 * p**3 / _LAPACK_FLOPS
        seconds["covariance"] = 0.0 if p <= _ALWAYS_WHOLE else whole
    narrow_chunks = storage.column_chunk <= max(p // 8, 1) or n * problem.row_bytes < 2**24
    by_columns = narrow_chunks and dataset.by_columns and dataset.labels is None
    if n < p and by_columns and problem.isotropic and not storage.sparse:
        gram = n**2 * p / (_DENSE_FLOPS / 2) + 2 * n**3 / _LAPACK_FLOPS
        seconds["snapshot"] = 2 * (read + 4 * n * p / _CENTRING_CELLS) + gram
    return seconds


def goes_by_rows(problem: Problem) -> bool:
    """Whether the solver's passes take blocks of rows, and not of features."""
    return problem.solver != "snapshot" and not problem.by_features


def first_stage(problem: Problem, classes: int = 0) -> Stage:
    if classes:
        return Pooling(classes)
    if problem.by_features:
        return GramStart()
    starts: dict[str, Stage] = {"snapshot": GramMatrix(), "online": OnlineStart()}
    return starts.get(problem.solver, BatchStart())


def _likelihood_pass(problem: Problem, gaps: bool) -> Pass:
    rows = e_step_tile(problem, problem.k, gaps)
    item = 4 if problem.single and not problem.mixture else 8
    may_be_bayesian = problem.options.missing in ("auto", "bayes")
    return Pass(_never_run, e_step_footprint(problem, problem.k, gaps, item, may_be_bayesian), rows)


def _samples(problem: Problem, gaps: bool) -> list[OnSample]:
    """The samples that a fit studies: its first, and the one on which EM finds its start."""
    first = first_stage(problem).request(problem)
    samples = [first] if isinstance(first, OnSample) else []
    if problem.solver == "online":
        return samples
    if problem.mixture:
        clusters = problem.options.clusters + added_clusters(problem.options.clusters)
        samples.append(
            on_dense_sample(replace(problem, options=replace(problem.options, clusters=clusters)), _never_run)
        )
    elif problem.init is None and (gaps or not (problem.isotropic or problem.solver == "covariance")):
        samples.append(on_race_sample(problem, _never_run))
    return samples


def _never_run(*_: object) -> None:
    """The kernel of a pass that is only measured."""


def main_pass(problem: Problem) -> Pass:
    """A pass of the size that this solver makes on complete data."""
    if problem.solver == "snapshot":
        return GramMatrix().request(problem)
    if problem.by_features:
        width = gram_width(problem, problem.k)
        return gram_step_pass(problem, _never_run, width, gram_history(problem, width), item_size(problem))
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
    request = main_pass(problem)
    with_gaps = request if problem.by_features else _likelihood_pass(problem, gaps=True)  # gaps get a new plan
    if classes > 1:
        request, with_gaps = side_by_side([request] * classes), side_by_side([with_gaps] * classes)
    blocks = request.blocks(dataset)
    footprint = request.full_footprint(dataset)
    threads = budget.threads_for(footprint, threads, len(blocks))
    peak = budget.peak(footprint, threads, len(blocks))
    for sample in _samples(problem, gaps=False):
        budget.threads_for(sample_footprint(sample, dataset), 1, 1)
        peak = max(peak, budget.peak(sample_footprint(sample, dataset), 1, 1))
    start_peaks = [budget.peak(sample_footprint(sample, dataset), 1, 1) for sample in _samples(problem, gaps=True)]
    gap_peaks = [
        budget.peak(with_gaps.full_footprint(dataset), count, len(with_gaps.blocks(dataset))) for count in (1, threads)
    ]
    return Plan(
        solver=problem.solver,
        precision="float32" if problem.single and not problem.mixture and problem.solver != "snapshot" else "float64",
        basis_width=steady_width(problem) if problem.solver in ("accelerated", "em") else 0,
        tile=blocks.tile,
        block=min(blocks.size, blocks.length),
        blocks=len(blocks),
        by_columns=request.by_columns,
        threads=threads,
        peak_memory=peak,
        peak_memory_with_gaps=max(peak, *start_peaks, gap_peaks[0], min(gap_peaks[1], budget.cap)),
        memory_cap=budget.cap,
    )
