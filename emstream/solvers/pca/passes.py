"""The passes over complete data, with their tile sizes and their memory."""

from dataclasses import replace

from emstream.arrays import Array, divide_up, padded
from emstream.engine.memory import MIB, Footprint
from emstream.engine.passes import Kernel, Pass
from emstream.models.feature_sums import moments_pass_for
from emstream.models.pca_e_step import PcaEStep
from emstream.models.snapshot import AxesStep
from emstream.solvers.footprints import for_class, item_size, strip_bytes, tile_rows
from emstream.solvers.problem import Problem

_SPARSE_TILE_BYTES = 16 * MIB  # each tile returns a dense p x b product, which must stay cheap beside it
_TALL_TILE = 4096
_ROOM_FOR_TALL_TILES = 512 * MIB
_SHARES = 4  # into which the tiles of a covariance pass divide evenly
_LANES = 16  # float32 values in the widest vector register
_FEATURES_PER_VECTOR = 1000  # beyond this, a long history on the samples' side costs less than the passes it saves
_COPIES_OF_BASIS = 12  # that the accelerated solver holds at its peak, with the shortest history


def basis_width(problem: Problem, k: int) -> int:
    """k and some spare vectors, which make the gap to the first eigenvalue left out wider.

    Filling the last vector register costs memory, but no time.
    """
    p = problem.shape[1]
    least = k + max(6, k // 4)
    filled = max(padded(least, _LANES), problem.least_width)
    return min(filled if _COPIES_OF_BASIS * 8 * filled * p <= problem.allowance else least, p)


def history_length(problem: Problem, width: int) -> int:
    """Ritz vectors that the accelerated solver keeps from pass to pass."""
    for length in (3 * width, 2 * width):
        if basis_footprint(problem, width, length).peak(1, 1) <= problem.allowance // 2:
            return length
    return width


def _product_tile(problem: Problem) -> int:
    if problem.sparse:
        return max(min(_SPARSE_TILE_BYTES, problem.allowance // 16) // problem.row_bytes, 1)
    if problem.in_place and problem.allowance >= _ROOM_FOR_TALL_TILES:  # fewer products are merged
        return tile_rows(problem.shape[1], least=32)
    return tile_rows(4 * problem.shape[1], least=32 if problem.allowance > 2048 * problem.shape[1] else 16)


def basis_footprint(problem: Problem, width: int, history: int, item: int | None = None) -> Footprint:
    n, p = problem.shape
    item = item or item_size(problem)
    rows = min(_product_tile(problem), n)
    vector = 8 * p
    cells = rows * (5 * problem.row_bytes if problem.sparse else (item + 1) * p)
    column_sums = (16 if problem.sparse else 4) * vector
    return _lanczos_footprint(p, width, history) + Footprint(
        shared=strip_bytes(width, p, item),
        worker=cells + item * (3 * width * p // 2 + (2 * width + _LANES) * rows) + column_sums,
    )


def _scatter_tile(problem: Problem) -> int:
    """Each tile returns a p x p matrix, which must stay cheap beside its product. Equal tiles end together."""
    n, p = problem.shape
    roomy = 8 * _TALL_TILE * p <= problem.allowance // 16
    rows = tile_rows(4 * p, least=_TALL_TILE if roomy else _TALL_TILE // 4, most=16384)
    return rows if n < _SHARES * rows else divide_up(n, padded(divide_up(n, rows), _SHARES))


def scatter_footprint(problem: Problem, item: int | None = None) -> Footprint:
    n, p = problem.shape
    item = item or item_size(problem)
    made_dense = 8 if problem.sparse else 0
    cells = min(_scatter_tile(problem), n) * p * (item + 1 + made_dense)
    return Footprint(shared=64 * p, worker=cells + (item + 1) * p**2, result=8 * p * (p + 4), step=48 * p**2)


def pca_e_step_pass(
    problem: Problem, shift: Array, probes: Array | None, history: int = 0, measure: bool = False
) -> Pass:
    kernel = for_class(problem, PcaEStep(shift, probes, measure))
    if probes is None:
        return Pass(kernel, scatter_footprint(problem, shift.itemsize), _scatter_tile(problem))
    return Pass(kernel, basis_footprint(problem, len(probes), history, shift.itemsize), _product_tile(problem))


def feature_moments_pass(problem: Problem) -> Pass:
    n, p = problem.shape
    return moments_pass_for(n, p, n * problem.row_bytes // p if problem.sparse else None)


def snapshot_pass(problem: Problem, kernel: Kernel) -> Pass:
    n, p = problem.shape
    features = tile_rows(2 * n, least=256, most=8192)
    footprint = Footprint(
        shared=8 * n * problem.k + 8 * p * (2 * problem.k + 24),
        worker=26 * n * min(features, p) + 8 * n**2,
        result=8 * n * (n + 2),
        step=max(40 * n**2, 40 * p * (problem.k + 6)),
    )
    return Pass(kernel, footprint, features, by_columns=True)


def gram_width(problem: Problem, k: int) -> int:
    """As `basis_width`, on the samples' side."""
    return basis_width(replace(problem, shape=problem.shape[::-1]), k)


def gram_history(problem: Problem, width: int) -> int:
    """Vectors on the samples' side are short beside a pass over many features, so more of them are worth keeping."""
    longest = 6 if problem.shape[1] > _FEATURES_PER_VECTOR * width else 3
    for length in range(longest * width, width, -width):
        if _gram_footprint(problem, width, length, item_size(problem)).peak(1, 1) <= problem.allowance // 2:
            return length
    return width


def gram_step_pass(problem: Problem, kernel: Kernel, width: int, history: int, item: int) -> Pass:
    return Pass(kernel, _gram_footprint(problem, width, history, item), _feature_tile(problem), by_columns=True)


def axes_pass(problem: Problem, kernel: AxesStep) -> Pass:
    width = len(kernel.coefficients)
    footprint = _gram_footprint(problem, width, 0, kernel.coefficients.itemsize)
    return Pass(kernel, footprint, _feature_tile(problem), by_columns=True)


def _feature_tile(problem: Problem) -> int:
    n, p = problem.shape
    if problem.sparse:
        return max(min(_SPARSE_TILE_BYTES, problem.allowance // 16) * p // (n * problem.row_bytes), 1)
    return tile_rows(2 * n, least=32 if problem.allowance > 2048 * n else 16)


def _gram_footprint(problem: Problem, width: int, history: int, item: int) -> Footprint:
    """With room for the axes, which come last."""
    n, p = problem.shape
    features = min(_feature_tile(problem), p)
    cells = 5 * features * n * problem.row_bytes // p if problem.sparse else (item + 10) * features * n
    vectors = _lanczos_footprint(n, width, history)
    return Footprint(
        shared=vectors.shared + (2 * 8 + item) * width * n + 8 * p * (width + 16),
        worker=cells + item * width * (2 * n + 6 * features) + 8 * width * n,
        result=vectors.result,
        step=max(vectors.step, 40 * p * width),
    )


def _lanczos_footprint(size: int, width: int, history: int) -> Footprint:
    """Of the solver's own vectors, which have this size."""
    vector, kept = 8 * size, min(history, size)
    return Footprint(
        shared=(2 * kept + width + 8) * vector,
        result=(width + 4) * vector,
        step=(3 * kept + 4 * width) * vector + 40 * min(history + width, size) ** 2,
    )
