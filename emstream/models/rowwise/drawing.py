"""Random rows from a model."""

import numpy as np

from emstream.arrays import Array
from emstream.models.model import Model
from emstream.models.rowwise.operators import Operators
from emstream.models.rowwise.products import DOUBLE


def draw_rows(model: Model, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Rows in the model's units, and the cluster of each."""
    operators = Operators.of(model)
    density, gaussians = operators.density, operators.density.gaussians
    clusters, k, p = gaussians.shape
    cluster_of = rng.choice(clusters, count, p=gaussians.weights / gaussians.weights.sum())
    latent = rng.standard_normal((count, k))
    cells = rng.standard_normal((count, p))
    for cluster in np.unique(cluster_of):
        members = cluster_of == cluster
        signal = latent[members] @ gaussians.loadings[cluster]
        cells[members] = signal + cells[members] * np.sqrt(gaussians.noise[cluster])
    rows = model.mean[cluster_of]
    rows[:, density.live] += cells / density.gain
    if model.weightless_regression is not None:
        only = operators.clusters(DOUBLE)[0]
        weightless = only.weightless
        rows[:, weightless.columns] = weightless.intercepts + cells @ only.coder.encoder.T @ weightless.slopes
    return rows, cluster_of
