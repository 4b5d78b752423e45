"""The E-step of a mixture's early steps, which only have to point the way: in float32, where that suffices."""

from collections.abc import Iterator
from functools import reduce

import numpy as np

from emstream.arrays import Scratch
from emstream.engine.blocks import split_evenly
from emstream.engine.dataset import Tile
from emstream.engine.lending import in_parallel
from emstream.engine.memory import Footprint
from emstream.engine.passes import Pass
from emstream.engine.statistics import accumulate
from emstream.models.e_step import EStep
from emstream.models.gaussians import Gaussians
from emstream.models.posterior import Inference
from emstream.models.scaling import Scaling
from emstream.models.screened_e_step import screened, within_single_range
from emstream.models.sufficient_statistics import SufficientStatistics
from emstream.solvers.em.passes import e_step_tile, posterior_tile
from emstream.solvers.in_memory import summarise
from emstream.solvers.problem import Problem

_MOST_OVER_NOISE = 2e3  # a square over the noise that is left of it; the noise is then right to about 1e-3
_MOST_IN_A_ROW = 5e5  # those summed over the features; a log density is then right to about 0.1
_LARGEST_SQUARE = 1e30
_MOST_OFFSET = 1e-3  # of the noise's deviation, from rounding the origin


def rough_inference(problem: Problem, scaling: Scaling, gaussians: Gaussians) -> Inference:
    """For parameters about the scaling's origin."""
    real = np.float32 if _single_suffices(problem, scaling, gaussians) else np.float64
    return Inference(gaussians, scaling.origin.astype(real), scaling.gain)


def rough_e_step(
    problem: Problem, scaling: Scaling, gaussians: Gaussians, rows: Tile, scratch: Scratch
) -> SufficientStatistics | None:
    """Of rows in memory that hold the live features, on any threads that are lent. None if there are no rows."""
    clusters, k, _ = gaussians.shape
    numpy_rows = posterior_tile(problem.shape[1], clusters, k, gaps=not scaling.complete).rows
    kernel = screened(EStep(rough_inference(problem, scaling, gaussians), numpy_rows))

    def of_tile(tile: Tile, scratch: Scratch) -> SufficientStatistics:
        sums: SufficientStatistics = summarise(Pass(kernel, Footprint(), len(tile)), tile, scratch)
        return sums

    parts = in_parallel(of_tile, tiles_of(problem, scaling, gaussians, rows), scratch)
    first = next(parts, None)
    return reduce(accumulate, parts, first)


def tiles_of(problem: Problem, scaling: Scaling, gaussians: Gaussians, rows: Tile) -> Iterator[Tile]:
    most = e_step_tile(problem, gaussians.shape[1], gaps=not scaling.complete)
    return (rows[span] for span in split_evenly(len(rows), most))


def _single_suffices(problem: Problem, scaling: Scaling, gaussians: Gaussians) -> bool:
    if not (problem.single and within_single_range(gaussians, scaling.origin, scaling.gain)):
        return False
    over_noise = (gaussians.mean**2 + gaussians.variance) / gaussians.noise
    steepest = over_noise.mean(axis=1).max() if problem.isotropic else over_noise.max()
    offset = (scaling.origin - scaling.origin.astype(np.float32)) * scaling.gain
    largest_square = scaling.variance.max() * scaling.moments.weight  # of a wild cell that no cluster has met yet
    return bool(
        steepest <= _MOST_OVER_NOISE
        and over_noise.sum(axis=1).max() <= _MOST_IN_A_ROW
        and largest_square <= _LARGEST_SQUARE * min(gaussians.noise.min(), 1.0)
        and (offset**2 / gaussians.noise).max() <= _MOST_OFFSET**2
    )
