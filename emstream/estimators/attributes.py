"""A fitted estimator's attributes. Each is read off `model_`, so none can disagree with it."""

from typing import Any

import numpy as np

from emstream.arrays import Array
from emstream.estimators.messages import NotFittedError, also_scikit_learns
from emstream.models.model import Model


class Fitted:
    """In mixtures and classifiers the arrays of each cluster have a leading axis."""

    model_: Model
    notices_: tuple[str, ...]

    def __sklearn_is_fitted__(self) -> bool:
        return "model_" in vars(self)

    @property
    def _model(self) -> Model:
        if not self.__sklearn_is_fitted__():
            message = f"This {type(self).__name__} instance is not fitted yet. Call fit or partial_fit first."
            raise also_scikit_learns(NotFittedError)(message)
        return self.model_

    def _shown(self, by_cluster: Array) -> Any:
        return by_cluster if self._model.is_mixture else by_cluster[0]

    @property
    def components_(self) -> Any:
        """(k, p) orthonormal axes; in factor models the loadings, as in scikit-learn."""
        return self._shown(self._model.components if self._model.isotropic else self._model.loadings)

    @property
    def loadings_(self) -> Any:
        """(k, p) W transposed."""
        return self._shown(self._model.loadings)

    @property
    def explained_variance_(self) -> Any:
        """(k,) along each orthonormal axis, with divisor n - 1."""
        return self._shown(self._model.explained_variance)

    @property
    def explained_variance_ratio_(self) -> Any:
        return self._shown(self._model.explained_variance_ratio)

    @property
    def mean_(self) -> Any:
        """(p,) NaN for a feature that was set aside."""
        return self._shown(self._model.mean)

    @property
    def var_(self) -> Array:
        """(p,) of each feature's observed cells, with divisor n."""
        return self._model.feature_variance

    @property
    def scale_(self) -> Array | None:
        """(p,) the standard deviations, when standardised."""
        return self._model.scale

    @property
    def noise_variance_(self) -> Any:
        """One number, or in factor models one for each feature."""
        model = self._model
        if model.isotropic:
            return self._shown(np.nanmax(model.noise_variance, axis=1))
        shared = model.noise == "shared" and model.classes is None
        return model.noise_variance[0] if shared else model.noise_variance

    @property
    def n_components_(self) -> int:
        return self._model.n_components

    @property
    def n_features_in_(self) -> int:
        return self._model.n_features

    @property
    def feature_names_in_(self) -> Array:
        if (names := self._model.features.names) is None:
            raise AttributeError("feature_names_in_ exists only when the data named its features.")
        return np.array(names, object)

    @property
    def n_samples_(self) -> int:
        return self._model.report.n_samples

    n_samples_seen_ = n_samples_

    @property
    def converged_(self) -> bool:
        return self._model.report.converged

    @property
    def approximate_(self) -> bool:
        """Whether the model comes from an online fit or an update."""
        return self._model.report.approximate

    @property
    def n_iter_(self) -> int:
        """Whole passes over the data."""
        return max(len(self._model.report.history), 1)

    @property
    def passes_(self) -> float:
        """Reads of the data, set-up reads included."""
        return self._model.report.passes

    @property
    def solver_(self) -> str:
        return self._model.report.solver

    @property
    def residual_(self) -> float:
        """What was compared with `tol`; NaN for an approximate model."""
        return self._model.report.residual

    @property
    def residuals_(self) -> Array | None:
        """(k,) |S v - lambda v| / lambda of each pair, for PCA and PPCA of complete data."""
        return self._model.residuals

    @property
    def log_likelihood_(self) -> float:
        """The mean over the training samples; NaN for an approximate model."""
        return self._model.report.log_likelihood

    @property
    def loglike_(self) -> list[float]:
        """The training samples' total after each pass that measured it."""
        report = self._model.report
        means = np.append(report.history[:-1, 2], report.log_likelihood)
        return [float(mean) * report.total_weight for mean in means if np.isfinite(mean)]
