"""The passes over complete data, with their tile sizes and their memory."""

from emstream.arrays import Array, padded
from emstream.engine.memory import MIB, Footprint
from emstream.engine.passes import Kernel, Pass
from emstream.models.pca_e_step import PcaEStep
from emstream.solvers.footprints import for_class, item_size, strip_bytes, tile_rows
from emstream.solvers.problem import Problem

_SPARSE_TILE_BYTES = 16 * MIB  # each tile returns a dense p x b product, which must stay cheap beside it
_LANES = 16  # float32 values in the widest vector register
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
    return tile_rows(4 * problem.shape[1], least=32 if problem.allowance > 2048 * problem.shape[1] else 16)


def basis_footprint(problem: Problem, width: int, history: int, item: int | None = None) -> Footprint:
    n, p = problem.shape
    item = item or item_size(problem)
    rows = min(_product_tile(problem), n)
    vector = 8 * p
    cells = rows * (5 * problem.row_bytes if problem.sparse else (item + 1) * p)
    column_sums = (16 if problem.sparse else 4) * vector
    return Footprint(
        shared=(2 * min(history, p) + width + 8) * vector + strip_bytes(width, p, item),
        worker=cells + item * (3 * width * p // 2 + (2 * width + _LANES) * rows) + column_sums,
        result=(width + 4) * vector,
        step=(3 * min(history, p) + 4 * width) * vector + 40 * min(history + width, p) ** 2,
    )


def _scatter_tile(problem: Problem) -> int:
    return tile_rows(4 * problem.shape[1], least=1024, most=16384)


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


def snapshot_pass(problem: Problem, kernel: Kernel) -> Pass:
    n, p = problem.shape
    columns = tile_rows(2 * n, least=256, most=8192)
    footprint = Footprint(
        shared=8 * n * problem.k + 8 * p * (2 * problem.k + 24),
        worker=26 * n * min(columns, p) + 8 * n**2,
        result=8 * n * (n + 2),
        step=max(40 * n**2, 40 * p * (problem.k + 6)),
    )
    return Pass(kernel, footprint, columns, by_columns=True)
