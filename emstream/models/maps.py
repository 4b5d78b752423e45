"""A model's patterns in the features' own units: their regression on each score, and their correlation with it."""

import numpy as np

from emstream.arrays import Array
from emstream.engine.blocks import split
from emstream.models.assembly import unbiasing
from emstream.models.model import Model
from emstream.models.moments import divide

_ALL = slice(None)
_FEATURES_AT_ONCE = 4096  # a whole copy of the loadings might not fit


class Maps:
    """The maps of a model of one subspace, made for a few scores at a time.

    With gaps they are those that the model expects of complete data.
    """

    def __init__(self, model: Model) -> None:
        self._model = model
        self._gain = model.gain
        self._covariance = score_covariance(model)
        self._deviations = np.sqrt(self._covariance.diagonal().clip(0))[:, None]

    def regression(self, scores: slice = _ALL) -> Array:
        """(scores, p): each feature's slope on each score of unit variance, free of weights and scales.

        NaN for a feature that was set aside.
        """
        maps = self._covariances_with(scores)
        np.divide(maps, self._gain, out=maps, where=self._gain > 0)
        maps[:, self._gain == 0] = np.nan
        if (slopes := self._model.weightless_regression) is not None:  # on all scores at once, not on each alone
            known = ~np.isnan(slopes[0])
            maps[:, known] = divide(self._covariance[scores] @ slopes[:, known], self._deviations[scores])
        return maps

    def correlation(self, scores: slice = _ALL) -> Array:
        """(scores, p): each feature's correlation with each score. NaN for a constant."""
        model, maps = self._model, self.regression(scores)
        about_origin = model.feature_variance if model.center else model.feature_variance + model.feature_mean**2
        deviation = np.sqrt(about_origin * unbiasing(model.report.total_weight))
        maps /= np.where(deviation > 0, deviation, np.nan)
        return maps.clip(-1, 1, out=maps)  # with gaps, a feature's own variance is only an estimate

    def _covariances_with(self, scores: slice) -> Array:
        """In the model's scaled units. A posterior mean's covariance with the features is W."""
        model = self._model
        if model.kind.probabilistic:
            return divide(model.loadings[0, scores] * unbiasing(model.report.total_weight), self._deviations[scores])
        lengths = np.sqrt(model.explained_variance[0])
        if model.rotation_matrix is None:
            return np.asarray(lengths[scores, None] * model.components[0, scores])
        return np.asarray((model.rotation_matrix[0, scores] * lengths) @ model.components[0])


def score_covariance(model: Model) -> Array:
    """(k, k) of the scores of complete rows, with divisor n - 1."""
    if not model.kind.probabilistic:
        return np.diag(model.explained_variance[0] if model.rotated_variance is None else model.rotated_variance[0])
    identity, live = np.eye(model.n_components), np.flatnonzero(model.gain > 0)
    precision = identity.copy()
    for part in split(slice(0, len(live)), _FEATURES_AT_ONCE):
        loadings = model.loadings[0][:, live[part]]
        precision += (loadings / model.noise_variance[0, live[part]]) @ loadings.T
    covariance: Array = identity - np.linalg.inv(precision)
    return covariance * unbiasing(model.report.total_weight)
