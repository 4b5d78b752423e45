"""A fitted model as a density over the features that take part, and what it says of a tile's rows."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from emstream.arrays import Array, Scratch
from emstream.engine.dataset import Tile
from emstream.models.gaussians import Gaussians
from emstream.models.model import Model
from emstream.models.posterior import Inference, Posterior, Scaled

_CANCELLING = 1e4  # terms this much larger than a log density can leave it with a relative error of 1e-9


@dataclass(frozen=True, eq=False)
class Density:
    """z = (y[live] - origin) * gain follows `gaussians`. Products are in the type of the origin."""

    width: int  # of y
    live: Array
    origin: Array
    gain: Array
    gaussians: Gaussians

    @classmethod
    def of(cls, model: Model) -> "Density":
        live = np.flatnonzero(model.gain)
        gain, mean = model.gain[live], model.mean[:, live]
        origin = mean[model.weights.argmax()]  # not their average, which one wild cluster would carry far from all
        gaussians = Gaussians(
            model.weights, (mean - origin) * gain, model.loadings[..., live], model.noise_variance[:, live]
        )
        return cls(model.n_features, live, origin, gain, gaussians)

    @property
    def columns(self) -> Array | None:
        return None if len(self.live) == self.width else self.live

    def well_conditioned(self, model: Model) -> "Density":
        """The same density. When k = p the noise is only a floor, and half the least variance can take its place."""
        if not model.isotropic or model.n_components < len(self.live):
            return self
        turn, sizes, axes = np.linalg.svd(self.gaussians.loadings, full_matrices=False)
        variances = sizes**2 + self.gaussians.noise[:, :1]
        noise = variances.min(axis=1, keepdims=True) / 2
        loadings = turn @ (np.sqrt(variances - noise)[..., None] * axes)
        return replace(self, gaussians=replace(self.gaussians, loadings=loadings, noise=noise + 0 * self.gain))

    @cached_property
    def inference(self) -> Inference:
        return Inference(self.gaussians, self.origin, self.gain)

    def condition(self, tile: Tile, scratch: Scratch) -> tuple[Scaled, Posterior]:
        """For a tile of the live features. The log densities are of y."""
        rows = self.inference.scale(tile, scratch)
        posterior = self.inference.posterior(rows)
        log_joint = posterior.log_joint
        cancelled = posterior.magnitude > _CANCELLING * np.maximum(np.abs(log_joint), 1)
        for cluster in np.flatnonzero(cancelled.any(axis=1)).tolist():
            log_joint[cluster, cancelled[cluster]] = self._direct(rows, posterior, cluster, cancelled[cluster])
        return rows, replace(posterior, log_joint=log_joint + _over_observed(rows.mask, np.log(self.gain)))

    def _direct(self, rows: Scaled, posterior: Posterior, cluster: int, chosen: Array) -> Array:
        """Some rows' log densities from |z - W x|^2 / psi + |x|^2, in which nothing cancels."""
        gaussians, means, covariances = self.gaussians, posterior.means[cluster, chosen], posterior.covariances[cluster]
        noise, mask = gaussians.noise[cluster], None if rows.mask is None else rows.mask[chosen]
        errors = (rows.cells[chosen] - gaussians.mean[cluster] - means @ gaussians.loadings[cluster]) ** 2
        deviance = (errors if mask is None else errors * mask) @ (1 / noise)
        deviance += (means**2).sum(axis=1) + _over_observed(mask, np.log(2 * np.pi * noise))
        deviance -= np.linalg.slogdet(covariances if mask is None else covariances[chosen]).logabsdet
        log_joint: Array = np.log(gaussians.weights[cluster]) - deviance / 2
        return log_joint


def _over_observed(mask: Array | None, values: Array) -> Array:
    total: Array = values.sum() if mask is None else mask @ values
    return total
