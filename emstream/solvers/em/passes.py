"""The pass of the general E-step, with its tile size and its memory."""

from typing import NamedTuple

from emstream.arrays import Array
from emstream.engine.memory import MIB, Footprint
from emstream.engine.passes import Pass
from emstream.models.e_step import EStep
from emstream.models.posterior import Inference
from emstream.models.residuals import RESIDUAL_CELLS
from emstream.models.scaling import Scaling
from emstream.models.screened_e_step import screened, screening_bytes
from emstream.solvers.em.spare import spare_count
from emstream.solvers.footprints import STRIP_BYTES, for_class, item_size, power_of_two, strip_bytes, tile_rows
from emstream.solvers.problem import Problem

_GAP_TILE_ROWS = 1024
_GAP_TILE_BYTES = 32 * MIB


def mixing_depth(problem: Problem, k: int) -> int:
    """Earlier steps that Anderson mixing keeps."""
    step = 8 * problem.options.clusters * (k + 2) * problem.shape[1]
    return min(max(problem.allowance // 6 // step, 2), 8)


class PosteriorTile(NamedTuple):
    """A tile of the E-step in NumPy."""

    rows: int
    row_bytes: int  # besides a row's cells


def posterior_tile(p: int, clusters: int, k: int, gaps: bool) -> PosteriorTile:
    vectors = 8 + 7 * (k + 1) if gaps else 8  # with gaps, each row has matrices of its own
    row_bytes = 8 * clusters * (k + 1) * vectors
    return PosteriorTile(min(tile_rows(4 * p), tile_rows(row_bytes // 4)), row_bytes)


def _cell_bytes(problem: Problem, copies: int, item: int) -> int:
    """Of a cell's copies and its flag. A sparse tile is made dense first."""
    return copies * item + 1 + (8 if problem.sparse else 0)


def _compiled_row(problem: Problem, k: int, gaps: bool, item: int) -> int:
    """The bytes that each row takes in the compiled E-step."""
    latent = problem.options.clusters * (16 * _pairs(k, gaps) + 40 * (k + 4)) + 2 * STRIP_BYTES
    return problem.shape[1] * _cell_bytes(problem, 1, item) + latent


def _pairs(k: int, gaps: bool) -> int:
    return (k + 1) * (k + 2) // 2 if gaps else 0


def covariance_bytes(problem: Problem, k: int) -> int:
    """Of a Bayesian fit's posterior covariances."""
    return 8 * problem.options.clusters * _pairs(k, gaps=True) * problem.shape[1]


def e_step_tile(problem: Problem, k: int, gaps: bool) -> int:
    """With gaps, each tile returns a matrix for every feature, which only a long tile repays."""
    rows = posterior_tile(problem.shape[1], problem.options.clusters, k, gaps).rows
    room = min(problem.allowance // 16, _GAP_TILE_BYTES)
    affordable = power_of_two(room // _compiled_row(problem, k, gaps, item_size(problem)))
    return max(rows, min(_GAP_TILE_ROWS, affordable)) if gaps else rows


def e_step_footprint(problem: Problem, k: int, gaps: bool, item: int = 8, bayes: bool | None = None) -> Footprint:
    """Unless `bayes` says otherwise, the fit is taken for Bayesian only if that was asked for."""
    n, p = problem.shape
    clusters = problem.options.clusters
    pairs = _pairs(k, gaps)
    parameters = 8 * clusters * (k + 2) * p
    spare = 8 * p * spare_count(k, p, problem.allowance) if clusters == 1 else 0
    result = parameters + spare + item * clusters * pairs * p
    if bayes is None:
        bayes = problem.options.missing == "bayes"
    covariance = covariance_bytes(problem, k) if bayes and gaps else 0

    tile = min(e_step_tile(problem, k, gaps), n)
    piece = posterior_tile(p, clusters, k, gaps)
    in_numpy = min(piece.rows, n) * (p * _cell_bytes(problem, 3 if gaps else 2, item) + piece.row_bytes)
    if tile > piece.rows:
        in_numpy += result  # the sum of the pieces
    compiled = tile * _compiled_row(problem, k, gaps, item)
    residuals = 3 * spare + 2 * item * max(RESIDUAL_CELLS, 16 * p) if spare else 0

    strips = strip_bytes(clusters * (k + 1), p, item)
    if clusters > 1:
        strips += strip_bytes(clusters, p, item) + screening_bytes(clusters, k, p)
    return Footprint(
        shared=(mixing_depth(problem, k) + 5) * parameters + strips + 3 * spare + 3 * covariance,
        worker=max(in_numpy, compiled) + 2 * item * clusters * (pairs + k + 2) * p + residuals,
        result=result,
        step=(8 + mixing_depth(problem, k)) * parameters + 8 * spare + 3 * covariance + 8 * MIB,
    )


def e_step_pass(
    problem: Problem, scaling: Scaling, inference: Inference, probes: Array | None = None, also_certain: bool = False
) -> Pass:
    """The last two arguments are those of `EStep`."""
    clusters, k, _ = inference.gaussians.shape
    gaps = not scaling.complete
    footprint = e_step_footprint(problem, k, gaps, inference.shift.itemsize, inference.gaussians.covariance is not None)
    kernel = screened(EStep(inference, posterior_tile(problem.shape[1], clusters, k, gaps).rows, probes, also_certain))
    return Pass(for_class(problem, kernel, scaling.columns), footprint, e_step_tile(problem, k, gaps))
