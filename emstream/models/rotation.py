"""Varimax for a fitted model of one subspace, and the signs of its components."""

from dataclasses import replace

import numpy as np

from emstream.arrays import Array
from emstream.models.linalg import rotation_onto, row_norms, signs, varimax
from emstream.models.model import Model
from emstream.models.moments import divide


def turned(model: Model, turns: Array) -> Model:
    """The model with loadings `turns @ loadings`, for (M, k, k) orthogonal matrices. Its density stays as it is."""
    return replace(
        model,
        loadings=turns @ model.loadings + 0.0,
        rotation_matrix=None if model.rotation_matrix is None else turns @ model.rotation_matrix,
    )


def with_varimax(model: Model) -> Model:
    """Factors are rotated as they are. Principal components follow the custom for EOFs (Richman 1986).

    There the axes, times their standard deviations, are rotated with Kaiser's normalisation, in which every feature
    counts alike.
    """
    if model.isotropic:
        patterns = np.sqrt(model.explained_variance)[..., None] * model.components
        targets = divide(patterns, np.linalg.norm(patterns, axis=1, keepdims=True))
    else:
        patterns = targets = model.loadings
    used = model.gain > 0
    turns = np.stack(
        [_varimax_turn(own[:, used], target[:, used]) for own, target in zip(patterns, targets, strict=True)]
    )
    rotated = turned(model, turns)
    return replace(rotated, rotation_matrix=turns, rotated_variance=row_norms(turns @ patterns) ** 2)


def _varimax_turn(patterns: Array, targets: Array) -> Array:
    """The rotation that simplifies `targets`, ordered and signed by what it makes of `patterns`."""
    turn, present = np.eye(len(patterns)), np.flatnonzero(row_norms(patterns) > 0)
    turn[np.ix_(present, present)] = rotation_onto(targets[present], varimax(targets[present]))
    turn = turn[np.argsort(-row_norms(turn @ patterns), kind="stable")]
    signed: Array = turn * signs(turn @ patterns)[:, None]
    return signed


def with_signs_of(model: Model, previous: Model) -> Model:
    """Each component, and each row of loadings, points the way that its counterpart in `previous` does."""
    if model.n_clusters != previous.n_clusters or model.n_features != previous.n_features:
        return model
    flips = _flips(model.components, previous.components)
    own_flips = _flips(model.loadings, previous.loadings if model.rotation else previous.components)
    signed = turned(model, own_flips[..., None] * np.eye(model.n_components))
    if signed.rotation_matrix is not None and model.isotropic:  # it acts on the components
        signed = replace(signed, rotation_matrix=signed.rotation_matrix * flips[:, None])
    if signed.weightless_regression is not None:
        signed = replace(signed, weightless_regression=signed.weightless_regression * own_flips[0, :, None])
    return replace(signed, components=model.components * flips[..., None] + 0.0)


def _flips(rows: Array, earlier: Array) -> Array:
    k = min(rows.shape[1], earlier.shape[1])
    flips = np.ones(rows.shape[:2])
    flips[:, :k] = np.where(np.einsum("mkp,mkp->mk", rows[:, :k], earlier[:, :k]) < 0, -1.0, 1.0)
    return flips
