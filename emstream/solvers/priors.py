"""Moving a model between its frame and the data's own units, in which it outlives any one frame."""

from dataclasses import replace

import numpy as np

from emstream.models.gaussians import Gaussians
from emstream.models.moments import Frame
from emstream.models.solution import Solution
from emstream.solvers.problem import Prior


def prior_of(solution: Solution) -> Prior:
    frame, raw = solution.frame, solution.gaussians.rescaled(1 / solution.frame.gain, solution.frame.origin)
    gaussians = Gaussians(raw.weights, frame.widen(raw.mean), frame.widen(raw.loadings), frame.widen(raw.noise))
    factor = np.sqrt(solution.variances[0])[:, None] * solution.axes[0]
    factor = factor if solution.spare is None else np.vstack([factor, solution.spare])
    axes = np.vstack([solution.axes[0], factor[len(solution.axes[0]) :]])
    return Prior(frame.moments, gaussians, frame.widen(factor / frame.gain), frame.widen(axes * frame.gain))


def in_frame(prior: Prior, frame: Frame) -> Gaussians:
    """A feature that the prior never saw starts as independent noise."""
    gaussians = prior.gaussians.columns(frame.live).rescaled(frame.gain, -frame.origin * frame.gain)
    unseen = gaussians.noise <= 0
    noise = np.where(
        unseen, np.where(frame.variance > 0, frame.variance, gaussians.noise.mean() or 1.0), gaussians.noise
    )
    return replace(gaussians, mean=np.where(unseen, 0.0, gaussians.mean), noise=noise)
