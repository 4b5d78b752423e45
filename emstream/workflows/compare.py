"""How far one model has moved from another."""

import math
from dataclasses import dataclass, replace

import numpy as np

from emstream.arrays import Array
from emstream.errors import InputError
from emstream.models.assembly import with_signs_of
from emstream.models.linalg import orthonormal_in_order, principal_angles
from emstream.models.model import Model
from emstream.sources.matching import Mismatch, same_features
from emstream.text import counted


@dataclass(frozen=True)
class Comparison:
    """For mixtures each cluster is paired with the most similar one, and these figures are the worst over the pairs."""

    principal_angles: list[float]  # in degrees, ascending
    eigenvalue_changes: list[float]  # (second - first) / first, for the components that both have
    max_angle: float
    max_eigenvalue_change: float  # in magnitude


def compare(first: Model, second: Model) -> Comparison:
    """Over the features that both models use."""
    order = _feature_order(first, second)
    shared = np.flatnonzero((first.gain > 0) & (second.gain[order] > 0))
    if not len(shared):
        raise InputError("The models use no feature in common. Compare models of the same features.")
    k = min(first.n_components, second.n_components)
    angles = np.zeros(min(k, len(shared)))
    changes = np.zeros(k)
    pairs = _pairs(first, second, shared, order[shared]) if k else []
    for ours, theirs in pairs:
        spans = (first.components[ours][:, shared], second.components[theirs][:, order[shared]])
        angles = np.maximum(angles, np.degrees(principal_angles(*map(orthonormal_in_order, spans))))
        change = _relative(first.explained_variance[ours, :k], second.explained_variance[theirs, :k])
        changes = np.where(np.abs(change) > np.abs(changes), change, changes)
    return Comparison(
        angles.tolist(), changes.tolist(), float(angles.max(initial=0.0)), float(np.abs(changes).max(initial=0.0))
    )


def signed_like(model: Model, previous: Model) -> Model:
    """`with_signs_of`, after pairing features and clusters as `compare` does."""
    order = _feature_order(model, previous)
    shared = np.flatnonzero((model.gain > 0) & (previous.gain[order] > 0))
    clusters = [theirs for _, theirs in _pairs(model, previous, shared, order[shared])]
    paired = {name: getattr(previous, name)[clusters][..., order] for name in ("components", "loadings")}
    return with_signs_of(model, replace(previous, **paired))


def _feature_order(first: Model, second: Model) -> Array:
    """Where each of the first model's features is in the second."""
    if first.n_features != second.n_features:
        raise InputError(
            f"One model has {counted(first.n_features, 'feature')} and the other {second.n_features:,}. "
            "Compare models of the same features."
        )
    try:
        match = same_features(second.features, first.features)
        if match is not None and match.flipped is not None and match.flipped.any():
            raise Mismatch("it counts the other allele of some variants")
    except Mismatch as mismatch:
        raise InputError(
            f"The second model does not match the first: {mismatch}. Compare models of the same features."
        ) from None
    return np.arange(first.n_features) if match is None else match.columns


def _pairs(first: Model, second: Model, ours: Array, theirs: Array) -> list[tuple[int, int]]:
    if first.n_clusters != second.n_clusters:
        raise InputError(
            f"One model has {counted(first.n_clusters, 'cluster')} and the other {second.n_clusters}. "
            "Compare models that have as many."
        )
    if first.n_clusters == 1:
        return [(0, 0)]
    from scipy.optimize import linear_sum_assignment

    classes = np.asarray(first.classes)
    groups = classes.size if np.array_equal(classes, np.asarray(second.classes)) else 1
    pairs: list[tuple[int, int]] = []
    for group in np.split(np.arange(first.n_clusters), groups):
        rows, columns = linear_sum_assignment(_distances(first, second, group, ours, theirs))
        pairs += zip(group[rows], group[columns], strict=True)
    return pairs


def _distances(first: Model, second: Model, group: Array, ours: Array, theirs: Array) -> Array:
    """Squared, between means and between the covariances' roots, up to terms that no pairing changes.

    Means alone would not tell apart planes that cross.
    """
    from scipy.spatial.distance import cdist

    gain = first.gain[ours]
    distances: Array = cdist(first.mean[group][:, ours] * gain, second.mean[group][:, theirs] * gain, "sqeuclidean")
    roots, others = (
        model.explained_variance[group, :, None] ** 0.25 * model.components[group][..., features]
        for model, features in ((first, ours), (second, theirs))
    )
    for row, root in zip(distances, roots, strict=True):
        row -= 2 * ((others @ root.T) ** 2).sum(axis=(1, 2))
    return distances


def _relative(before: Array, after: Array) -> Array:
    change: Array = np.divide(after - before, before, out=np.where(after > 0, math.inf, 0.0), where=before > 0)
    return change
