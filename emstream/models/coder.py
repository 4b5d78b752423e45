"""The linear maps between a complete row, centred on its cluster, and its scores.

A row is first projected on k axes, which gives its coordinates. A k x k matrix then turns those into scores.

PCA's axes are its components, and its scores are the coordinates themselves. Other models' scores are posterior means:
with W' Psi^-1/2 = U S V, the coordinates are V Psi^-1/2 z, and the scores U S / (1 + S^2) times those. Decoding undoes
that shrinkage, which gives the optimal reconstruction of Tipping and Bishop (1999, appendix B).
"""

from dataclasses import dataclass

import numpy as np

from emstream.arrays import Array
from emstream.models.assembly import unbiasing
from emstream.models.density import Density
from emstream.models.model import Model
from emstream.models.moments import divide

_NEGLIGIBLE = 1e-10  # of the strongest factor: what EM leaves of one that has died out


@dataclass(frozen=True, eq=False)
class Scoring:
    """scores = coordinates @ forward, and coordinates = scores @ backward."""

    forward: Array
    backward: Array

    @classmethod
    def of(cls, before: Array, turn: Array, after: Array | float = 1.0) -> "Scoring":
        """Coordinates are scaled by `before`, turned by an orthogonal matrix, and scaled by `after`."""
        after = np.broadcast_to(after, before.shape)
        forward = before[:, None] * turn.T * after
        backward = divide(divide(turn, before), after[:, None])
        return cls(forward, backward)


@dataclass(frozen=True, eq=False)
class Coder:
    """Of one cluster. Whitened scores have unit variance, with divisor n - 1, or are zero where there is none."""

    encoder: Array  # (k, live features): from z to coordinates
    decoder: Array
    plain: Scoring | None  # None when the scores are the coordinates
    whitened: Scoring

    @classmethod
    def of(cls, model: Model, density: Density, cluster: int) -> "Coder":
        if model.kind.probabilistic:
            gaussians = density.gaussians
            return cls._of_posterior(gaussians.loadings[cluster], gaussians.noise[cluster], model.report.total_weight)
        axes = model.components[cluster][:, density.live]
        units = divide(1.0, np.sqrt(model.explained_variance[cluster]))
        if model.rotation_matrix is None or model.rotated_variance is None:
            return cls(axes, axes, None, Scoring.of(units, np.eye(len(units))))
        turn, deviations = model.rotation_matrix[cluster], np.sqrt(model.rotated_variance[cluster])
        return cls(axes, axes, Scoring.of(units, turn, deviations), Scoring.of(units, turn))

    @classmethod
    def _of_posterior(cls, loadings: Array, noise: Array, weight: float) -> "Coder":
        root = np.sqrt(noise)
        turn, signal, axes = np.linalg.svd(loadings / root, full_matrices=False)
        axes[signal <= _NEGLIGIBLE * signal.max(initial=0.0)] = 0
        present = axes.any(axis=1)
        variances = 1 + signal**2
        plain = Scoring.of(present * signal / variances, turn)
        whitened = Scoring.of(present / np.sqrt(variances * unbiasing(weight)), turn)
        return cls(axes / root, axes * root, plain, whitened)

    def scores(self, coordinates: Array, whiten: bool = False) -> Array:
        scoring = self.whitened if whiten else self.plain
        return coordinates if scoring is None else coordinates @ scoring.forward

    def coordinates(self, scores: Array, whiten: bool = False) -> Array:
        scoring = self.whitened if whiten else self.plain
        return scores if scoring is None else scores @ scoring.backward
