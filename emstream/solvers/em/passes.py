"""The pass of the general E-step, with its tile size and its memory."""

from emstream.engine.memory import MIB, Footprint
from emstream.engine.passes import Pass
from emstream.models.e_step import EStep
from emstream.models.posterior import Inference
from emstream.models.scaling import Scaling
from emstream.solvers.footprints import STRIP_BYTES, for_class, item_size, power_of_two, strip_bytes, tile_rows
from emstream.solvers.problem import Problem

_GAP_TILE_ROWS = 1024


def mixing_depth(problem: Problem, k: int) -> int:
    """Earlier steps that Anderson mixing keeps."""
    step = 8 * problem.options.clusters * (k + 2) * problem.shape[1]
    return min(max(problem.allowance // 6 // step, 2), 8)


def posterior_tile(p: int, clusters: int, k: int, gaps: bool) -> tuple[int, int]:
    """Rows in a tile of the E-step, and the bytes that each takes besides its cells."""
    each = 8 * clusters * (k + 1) * (8 + 7 * (k + 1) * gaps)
    return min(tile_rows(4 * p), tile_rows(each // 4)), each


def _compiled_row(problem: Problem, k: int, gaps: bool, item: int) -> int:
    """The bytes that each row takes in the compiled E-step."""
    latent = problem.options.clusters * (16 * _pairs(k, gaps) + 40 * (k + 4)) + 2 * STRIP_BYTES
    return problem.shape[1] * (item + 1 + 8 * problem.sparse) + latent


def _pairs(k: int, gaps: bool) -> int:
    return (k + 1) * (k + 2) // 2 * gaps


def e_step_tile(problem: Problem, k: int, gaps: bool) -> int:
    """With gaps, each tile returns a matrix for every feature, which only a long tile repays."""
    rows, _ = posterior_tile(problem.shape[1], problem.options.clusters, k, gaps)
    affordable = power_of_two(problem.allowance // 16 // _compiled_row(problem, k, gaps, item_size(problem)))
    return max(rows, min(_GAP_TILE_ROWS, affordable)) if gaps else rows


def e_step_footprint(problem: Problem, k: int, gaps: bool, item: int = 8) -> Footprint:
    (n, p), clusters, pairs = problem.shape, problem.options.clusters, _pairs(k, gaps)
    tile, (rows, each) = min(e_step_tile(problem, k, gaps), n), posterior_tile(p, clusters, k, gaps)
    parameters = 8 * clusters * (k + 2) * p
    result = parameters + 8 * clusters * pairs * p
    in_numpy = min(rows, n) * (p * ((2 + gaps) * item + 1 + 8 * problem.sparse) + each) + result * (tile > rows)
    strips = strip_bytes(clusters * (k + 1), p, item) + strip_bytes(clusters * (clusters > 1), p, item)
    return Footprint(
        shared=(mixing_depth(problem, k) + 5) * parameters + strips,
        worker=max(in_numpy, tile * _compiled_row(problem, k, gaps, item)) + 2 * item * clusters * (pairs + k + 2) * p,
        result=result,
        step=8 * parameters + 8 * MIB,
    )


def e_step_pass(problem: Problem, scaling: Scaling, inference: Inference) -> Pass:
    (clusters, k, _), gaps = inference.gaussians.shape, not scaling.complete
    footprint = e_step_footprint(problem, k, gaps, inference.shift.itemsize)
    kernel = EStep(inference, numpy_rows=posterior_tile(problem.shape[1], clusters, k, gaps)[0])
    return Pass(for_class(problem, kernel, scaling.columns), footprint, e_step_tile(problem, k, gaps))
