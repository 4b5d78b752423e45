"""The linear maps between a complete row, centred on its cluster, and its scores.

PCA's scores are projections. Other models' are posterior means: with W' Psi^-1/2 = U S V, they are
U S / (1 + S^2) V Psi^-1/2 z. Decoding undoes that shrinkage, which gives the optimal reconstruction of Tipping and
Bishop (1999, appendix B). A row with gaps is first completed by its conditional mean, which gives its expected scores.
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
class Coder:
    encoder: Array  # (M, k, live features), in z
    decoder: Array

    @classmethod
    def of(cls, model: Model, whiten: bool = False) -> "Coder":
        """Whitened scores have unit variance, with divisor n - 1, or are zero where there is no variance."""
        density = Density.of(model)
        if not model.kind.probabilistic:
            axes = model.components[..., density.live]
            deviations = np.sqrt(model.explained_variance)[..., None] if whiten else np.ones(1)
            return cls(divide(axes, deviations), axes * deviations)
        root = np.sqrt(density.gaussians.noise)[:, None]
        turn, signal, axes = np.linalg.svd(density.gaussians.loadings / root, full_matrices=False)
        present = signal > _NEGLIGIBLE * signal.max(axis=1, keepdims=True, initial=0.0)
        unit = 1 / np.sqrt((1 + signal**2) * unbiasing(model.report.total_weight))
        factors = np.where(present, unit if whiten else signal / (1 + signal**2), 0.0)[..., None]
        return cls(turn @ (factors * axes) / root, turn @ divide(axes, factors) * root)
