"""Each kind of pass, with its tile size and its memory. Plans are made from the same counts that passes run under.

Neither depends on whether the kernels are compiled, so a checkpoint or a worker may have them or not.
"""

from collections.abc import Callable
from typing import Any

from emstream.arrays import Array, padded
from emstream.engine.dataset import Tile
from emstream.engine.memory import MIB, Footprint
from emstream.engine.passes import Kernel, Pass, Restricted, Study
from emstream.models.expectation import Expect
from emstream.models.gaussians import Inference
from emstream.models.moments import Frame
from emstream.models.products import Multiply
from emstream.solvers.problem import Problem

_TILE_BYTES = 4 * MIB
_SPARSE_TILE_BYTES = 16 * MIB  # each tile returns a dense p x b product, which must stay cheap beside it
_SAMPLE_BYTES = 32 * MIB
_LANES = 16  # float32 values in the widest vector register
_STRIP_BYTES = 128  # two such registers
_GAP_TILE_ROWS = 1024
_COPIES_OF_BASIS = 12  # that the accelerated solver holds at its peak, with the shortest history


def tile_rows(row_bytes: int, least: int = 16, most: int = 2048) -> int:
    """A power of two, so that tiles tend to divide chunks."""
    return min(max(_power_of_two(_TILE_BYTES // row_bytes), least), most)


def _power_of_two(most: int) -> int:
    return 1 << (max(most, 1).bit_length() - 1)


def _strip_bytes(vectors: int, p: int, item: int) -> int:
    """Of the padded copy that the compiled kernels make of some vectors."""
    return padded(vectors * item, _STRIP_BYTES) * p


def basis_width(problem: Problem, k: int) -> int:
    """k and some spare vectors, which make the gap to the first eigenvalue left out wider.

    Filling the last vector register costs memory, but no time.
    """
    least, p = k + max(6, k // 4), problem.shape[1]
    filled = max(padded(least, _LANES), problem.least_width)
    return min(filled if _COPIES_OF_BASIS * 8 * filled * p <= problem.allowance else least, p)


def history_length(problem: Problem, width: int) -> int:
    """Ritz vectors that the accelerated solver keeps from pass to pass."""
    for length in (3 * width, 2 * width):
        if basis_footprint(problem, width, length).peak(1, 1) <= problem.allowance // 2:
            return length
    return width


def mixing_depth(problem: Problem, k: int) -> int:
    """Earlier steps that Anderson mixing keeps."""
    step = 8 * problem.options.clusters * (k + 2) * problem.shape[1]
    return min(max(problem.allowance // 6 // step, 2), 8)


def _item(problem: Problem) -> int:
    return 4 if problem.single else 8


def _product_tile(problem: Problem) -> int:
    if problem.sparse:
        return max(min(_SPARSE_TILE_BYTES, problem.allowance // 16) // problem.row_bytes, 1)
    return tile_rows(4 * problem.shape[1], least=32 if problem.allowance > 2048 * problem.shape[1] else 16)


def basis_footprint(problem: Problem, width: int, history: int, item: int | None = None) -> Footprint:
    (n, p), item = problem.shape, item or _item(problem)
    rows, vector = min(_product_tile(problem), n), 8 * p
    cells = rows * (5 * problem.row_bytes if problem.sparse else (item + 1) * p)
    return Footprint(
        shared=(2 * min(history, p) + width + 8) * vector + _strip_bytes(width, p, item),
        worker=cells + item * (3 * width * p // 2 + (2 * width + _LANES) * rows) + (4 + 12 * problem.sparse) * vector,
        result=(width + 4) * vector,
        step=(3 * min(history, p) + 4 * width) * vector + 40 * min(history + width, p) ** 2,
    )


def _scatter_tile(problem: Problem) -> int:
    return tile_rows(4 * problem.shape[1], least=1024, most=16384)


def scatter_footprint(problem: Problem, item: int | None = None) -> Footprint:
    (n, p), item = problem.shape, item or _item(problem)
    cells = min(_scatter_tile(problem), n) * p * (item + 1 + 8 * problem.sparse)
    return Footprint(shared=64 * p, worker=cells + (item + 1) * p**2, result=8 * p * (p + 4), step=48 * p**2)


def products_pass(
    problem: Problem, shift: Array, probes: Array | None, history: int = 0, measure: bool = False
) -> Pass:
    kernel = for_class(problem, Multiply(shift, probes, measure))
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


def posterior_tile(p: int, clusters: int, k: int, gaps: bool) -> tuple[int, int]:
    """Rows in a tile of the E-step, and the bytes that each takes besides its cells."""
    each = 8 * clusters * (k + 1) * (8 + 7 * (k + 1) * gaps)
    return min(tile_rows(4 * p), tile_rows(each // 4)), each


def _compiled_row(problem: Problem, k: int, gaps: bool, item: int) -> int:
    """The bytes that each row takes in the compiled E-step."""
    latent = problem.options.clusters * (16 * _pairs(k, gaps) + 40 * (k + 4)) + 2 * _STRIP_BYTES
    return problem.shape[1] * (item + 1 + 8 * problem.sparse) + latent


def _pairs(k: int, gaps: bool) -> int:
    return (k + 1) * (k + 2) // 2 * gaps


def expectation_tile(problem: Problem, k: int, gaps: bool) -> int:
    """With gaps, each tile returns a matrix for every feature, which only a long tile repays."""
    rows, _ = posterior_tile(problem.shape[1], problem.options.clusters, k, gaps)
    affordable = _power_of_two(problem.allowance // 16 // _compiled_row(problem, k, gaps, _item(problem)))
    return max(rows, min(_GAP_TILE_ROWS, affordable)) if gaps else rows


def expectation_footprint(problem: Problem, k: int, gaps: bool, item: int = 8) -> Footprint:
    (n, p), clusters, pairs = problem.shape, problem.options.clusters, _pairs(k, gaps)
    tile, (rows, each) = min(expectation_tile(problem, k, gaps), n), posterior_tile(p, clusters, k, gaps)
    parameters = 8 * clusters * (k + 2) * p
    result = parameters + 8 * clusters * pairs * p
    in_numpy = min(rows, n) * (p * ((2 + gaps) * item + 1 + 8 * problem.sparse) + each) + result * (tile > rows)
    strips = _strip_bytes(clusters * (k + 1), p, item) + _strip_bytes(clusters * (clusters > 1), p, item)
    return Footprint(
        shared=(mixing_depth(problem, k) + 5) * parameters + strips,
        worker=max(in_numpy, tile * _compiled_row(problem, k, gaps, item)) + 2 * item * clusters * (pairs + k + 2) * p,
        result=result,
        step=8 * parameters + 8 * MIB,
    )


def expectation_pass(problem: Problem, frame: Frame, inference: Inference) -> Pass:
    (clusters, k, _), gaps = inference.gaussians.shape, not frame.complete
    footprint = expectation_footprint(problem, k, gaps, inference.shift.itemsize)
    kernel = Expect(inference, numpy_rows=posterior_tile(problem.shape[1], clusters, k, gaps)[0])
    return Pass(for_class(problem, kernel, frame.columns), footprint, expectation_tile(problem, k, gaps))


def _sample_rows(problem: Problem, row_bytes: int, most: int) -> int:
    return min(max(min(_SAMPLE_BYTES, problem.allowance // 4) // row_bytes, 16), most, problem.shape[0])


def survey_study(problem: Problem, function: Callable[[Tile], Any], width: int) -> Study:
    """A sample in its stored type, and passes of `width` vectors over it."""
    row_bytes = 2 * problem.row_bytes if problem.sparse else problem.row_bytes
    rows = _sample_rows(problem, row_bytes, 2048)
    passes = basis_footprint(problem, width, history_length(problem, width))
    return Study(function, passes + Footprint(shared=rows * row_bytes), rows, problem.options.seed, problem.label)


def dense_sample_study(problem: Problem, function: Callable[[Tile], Any]) -> Study:
    """A sample with two float64 copies, and whole fits to it."""
    p, k = problem.shape[1], problem.k
    rows = _sample_rows(problem, 6 * p, max(4096, 32 * problem.options.clusters * (k + 1)))
    passes = expectation_footprint(problem, k, gaps=True)
    return Study(function, passes + Footprint(shared=25 * rows * p), rows, problem.options.seed, problem.label)


def for_class(problem: Problem, kernel: Kernel, columns: Array | None = None) -> Kernel:
    return kernel if problem.label is None and columns is None else Restricted(kernel, problem.label, columns)
