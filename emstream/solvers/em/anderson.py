"""Anderson mixing of EM steps (Walker and Ni 2011), written once for gaps, factor analysis and mixtures.

Parameters are packed so that every part is a relative change: W and the mean in natural units, and variances and
weights in logs.
"""

from dataclasses import dataclass

import numpy as np

from emstream.arrays import Array
from emstream.engine.records import Record
from emstream.models.gaussians import Gaussians
from emstream.models.linalg import row_norms
from emstream.solvers.em.spare import Lengthening

_RIDGE = 1e-10
_LEAST_WEIGHT = 1e-200
_LARGEST_LOG_STEP = 2.0


def natural_units(gaussians: Gaussians) -> Array:
    """(M, k + 1, k + 1): divides each principal axis of W by its standard deviation, and the mean by the least.

    W's own rows would not do: a weak axis can hide in a long row, and seem to have converged.
    """
    clusters, k, _ = gaussians.shape
    noise = gaussians.noise.mean(axis=1, keepdims=True)
    signal, mixes = np.linalg.eigh(gaussians.loadings @ gaussians.loadings.swapaxes(1, 2))
    deviations = np.sqrt(np.maximum(signal, 0) + noise)
    units = np.zeros((clusters, k + 1, k + 1))
    units[:, :k, :k] = mixes.swapaxes(1, 2) / deviations[..., None]
    units[:, k, k] = 1 / (deviations if k else np.sqrt(noise))[:, 0]
    return units


def distance(start: Gaussians, end: Gaussians) -> float:
    """The largest relative change in any axis, mean, noise variance or (as a probability) weight."""
    rows = row_norms(natural_units(start) @ (end.coefficients - start.coefficients))
    return float(
        max(rows.max(), np.abs(np.log(end.noise / start.noise)).max(), np.abs(end.weights - start.weights).max())
    )


def _pack(gaussians: Gaussians, units: Array) -> Array:
    noise = np.log(gaussians.noise) / np.sqrt(gaussians.shape[2])
    weights = np.log(np.maximum(gaussians.weights, _LEAST_WEIGHT))
    return np.concatenate([(units @ gaussians.coefficients).ravel(), noise.ravel(), weights])


def _moved(gaussians: Gaussians, change: Array, units: Array) -> Gaussians:
    clusters, k, p = gaussians.shape
    rows, noise, weights = np.split(change, np.cumsum([clusters * (k + 1) * p, clusters * p]))
    coefficients = gaussians.coefficients + np.linalg.inv(units) @ rows.reshape(clusters, k + 1, p)
    noise = gaussians.noise * np.exp(
        np.clip(noise.reshape(clusters, p) * np.sqrt(p), -_LARGEST_LOG_STEP, _LARGEST_LOG_STEP)
    )
    weights = gaussians.weights * np.exp(np.clip(weights, -_LARGEST_LOG_STEP, _LARGEST_LOG_STEP))
    return Gaussians(weights / weights.sum(), coefficients[:, k], coefficients[:, :k], noise, gaussians.covariance)


@dataclass(frozen=True, eq=False)
class Mixer(Record, stored_as="Mixer"):
    """The latest EM step and its target, and float32 differences between earlier ones."""

    units: Array
    step: Array
    target: Array
    step_changes: tuple[Array, ...] = ()
    target_changes: tuple[Array, ...] = ()

    @classmethod
    def after(cls, earlier: "Mixer | None", start: Gaussians, target: Gaussians, depth: int) -> "Mixer":
        units = natural_units(start) if earlier is None else earlier.units
        packed = _pack(target, units)
        step = packed - _pack(start, units)
        if earlier is None:
            return cls(units, step, packed)
        step_changes = (*earlier.step_changes, (step - earlier.step).astype(np.float32))
        target_changes = (*earlier.target_changes, (packed - earlier.target).astype(np.float32))
        return cls(units, step, packed, step_changes[-depth:], target_changes[-depth:])

    def extrapolate(self, target: Gaussians, lengthening: Lengthening | None = None) -> Gaussians:
        """The mixture of recent targets whose steps, once lengthened, most nearly cancel."""
        if not self.step_changes and lengthening is None:
            return target
        step = self.step + self._extra(self.step, target, lengthening)
        changes = [change + self._extra(change, target, lengthening) for change in self.step_changes]
        correction = np.zeros_like(self.step)
        left_over = self.step.copy()
        for share, step_change, target_change in zip(
            _mix(changes, step), self.step_changes, self.target_changes, strict=True
        ):
            correction -= share * target_change
            left_over -= share * step_change
        correction += self._extra(left_over, target, lengthening, limited=True)
        # Near a saddle the steps grow, and mixing would walk back into it: lengthen the plain step instead.
        if (self.step + correction) @ step < 0:
            correction = self.step + self._extra(self.step, target, lengthening, limited=True)
        return _moved(target, correction, self.units)

    def _extra(self, step: Array, like: Gaussians, lengthening: Lengthening | None, limited: bool = False) -> Array:
        """What lengthening adds to a packed step."""
        extra = np.zeros_like(step)
        if lengthening is not None:
            clusters, k, p = like.shape
            size = clusters * (k + 1) * p
            coefficients = np.linalg.inv(self.units) @ step[:size].reshape(clusters, k + 1, p)
            extra[:size] = (self.units @ lengthening(coefficients, limited)).ravel()
        return extra


def _mix(changes: list[Array], step: Array) -> Array:
    """The least-squares combination of the changes that comes nearest to the step."""
    if not changes:
        return np.empty(0)
    gram = np.array([[np.einsum("i,i->", a, b, dtype=np.float64) for b in changes] for a in changes])
    ridge = np.diag(_RIDGE * gram.diagonal() + np.finfo(np.float64).tiny)
    return np.linalg.solve(gram + ridge, [change @ step for change in changes])
