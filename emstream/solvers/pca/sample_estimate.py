"""What a sample suggests: a shift near the mean, the leading axes, and whether float32 will do."""

from dataclasses import dataclass

import numpy as np

from emstream.arrays import Array, Scratch, is_sparse
from emstream.engine.dataset import Tile
from emstream.engine.records import Record
from emstream.models.linalg import orthonormal_beyond
from emstream.models.moments import Moments, anchors
from emstream.solvers.in_memory import on_rows, summarise
from emstream.solvers.pca.operator import CovarianceOperator, within_single_range
from emstream.solvers.pca.passes import history_length, pca_e_step_pass
from emstream.solvers.pca.ritz import Ritz
from emstream.solvers.problem import Problem

_LANCZOS_STEPS = 4
_THOROUGH_STEPS = 6  # these also settle the spare axes, which may save a pass
_ROWS_FOR_THOROUGH = 32  # to each row of the sample, so that a pass costs far more than the further steps


@dataclass(frozen=True, eq=False)
class SampleEstimate(Record, stored_as="Guess"):
    moments: Moments  # of the sample
    shift: Array  # in the type of the products
    values: Array
    vectors: Array  # orthonormal, over all columns, in units of `problem.gain(moments)`


def estimate_from_sample(problem: Problem, sample: Tile, width: int) -> SampleEstimate:
    """Lanczos steps of `width` vectors, which give up to twice as many axes."""
    n, p = problem.shape
    if not len(sample):
        return SampleEstimate(Moments.empty(p), np.zeros(p), np.empty(0), np.empty((0, p)))
    problem = on_rows(problem, sample)
    scratch = Scratch()
    moments = _moments(problem, sample, scratch)
    scaling = problem.scaling(moments)
    single = problem.single and within_single_range(scaling)
    shift = moments.shift().astype(np.float32 if single else np.float64)
    if not width or not scaling.size:
        return SampleEstimate(moments, shift, np.empty(0), np.empty((0, p)))
    offset = (moments.mean - shift) * moments.count / moments.weight
    covariance = CovarianceOperator(scaling, shift, offset[scaling.live])
    steps = _THOROUGH_STEPS if n >= _ROWS_FOR_THOROUGH * len(sample) else _LANCZOS_STEPS
    ritz = _lanczos(problem, covariance, sample, min(width, scaling.size), steps, scratch)
    tells_precision = problem.has_closed_form(scaling) and len(sample) > problem.k + 1
    if tells_precision and covariance.too_coarse(problem, ritz.values, problem.k):
        shift = shift.astype(np.float64)
    return SampleEstimate(moments, shift, ritz.values[: 2 * width], scaling.widen(ritz.vectors[: 2 * width]))


def _moments(problem: Problem, sample: Tile, scratch: Scratch) -> Moments:
    if is_sparse(sample.values):
        heaviest = 0 if sample.weights is None else int(sample.weights.argmax())
        anchor = anchors(sample.values[heaviest : heaviest + 1].toarray(), None)
    else:
        anchor = anchors(sample.values, sample.weights).astype(np.float32 if problem.single else np.float64)
    request = pca_e_step_pass(problem, anchor, np.empty((0, len(anchor)), anchor.dtype), measure=True)
    moments: Moments = summarise(request, sample, scratch).columns.moments(anchor)
    return moments


def _lanczos(
    problem: Problem, covariance: CovarianceOperator, sample: Tile, width: int, steps: int, scratch: Scratch
) -> Ritz:
    ritz = Ritz.empty(covariance.size)
    directions = problem.rng(0).standard_normal((width, covariance.size))
    for step in range(steps):
        directions = orthonormal_beyond(ritz.remainders(slice(width)) if step else directions, ritz.vectors)
        if not len(directions):
            break
        probes = covariance.probes(directions)
        image = summarise(covariance.request(problem, probes), sample, scratch).sum_xy
        ritz = ritz.extended(*covariance.products(probes, image), history_length(problem, width))
    return ritz
