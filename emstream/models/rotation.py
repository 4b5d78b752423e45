"""Varimax for a fitted model of one subspace."""

from dataclasses import replace

import numpy as np

from emstream.arrays import Array
from emstream.models.assembly import turned
from emstream.models.linalg import rotation_onto, row_norms, signs, varimax
from emstream.models.model import Model
from emstream.models.moments import divide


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
