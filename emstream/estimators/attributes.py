"""A fitted estimator's attributes. Each is read off `model_`, so none can disagree with it."""

from dataclasses import replace
from typing import Any

import numpy as np

from emstream.arrays import Array
from emstream.estimators.messages import NotFittedError, also_scikit_learns, in_python_words, python_errors
from emstream.models.model import Model
from emstream.preparation.sequence import for_other_data
from emstream.workflows.update import Queue


class Fitted:
    """In mixtures and classifiers the arrays of each cluster have a leading axis."""

    _state: Model | Queue | None = None  # a queue during partial_fit
    _reading_notices: tuple[str, ...] = ()

    def __sklearn_is_fitted__(self) -> bool:
        return self._state is not None

    @property
    def model_(self) -> Model:
        """What the plots and the model file are made from."""
        if (model := self._state.model if isinstance(self._state, Queue) else self._state) is None:
            message = f"This {type(self).__name__} instance is not fitted yet. Call fit or partial_fit first."
            raise also_scikit_learns(NotFittedError)(message)
        return self._with_own_covariates(model) if model.preparation.needs_samples else model

    def _with_own_covariates(self, model: Model) -> Model:
        """A `regress_out` that is set after the fit holds the covariates of the data that comes next."""
        if (given := getattr(self, "regress_out", None)) is None:
            return model
        with python_errors():
            return replace(model, preparation=for_other_data(model.preparation, None, given))

    @property
    def notices_(self) -> tuple[str, ...]:
        """What the command would have said about the data and the fit."""
        return tuple(map(in_python_words, dict.fromkeys((*self._reading_notices, *self.model_.report.notices))))

    def _shown(self, by_cluster: Array) -> Any:
        return by_cluster if self.model_.is_mixture else by_cluster[0]

    @property
    def components_(self) -> Any:
        """(k, p) orthonormal axes; in factor models the loadings, as in scikit-learn."""
        return self._shown(self.model_.components if self.model_.isotropic else self.model_.loadings)

    @property
    def loadings_(self) -> Any:
        """(k, p) W transposed."""
        return self._shown(self.model_.loadings)

    @property
    def explained_variance_(self) -> Any:
        """(k,) along each orthonormal axis, with divisor n - 1."""
        return self._shown(self.model_.explained_variance)

    @property
    def explained_variance_ratio_(self) -> Any:
        """(k,) each axis's share of the total variance."""
        return self._shown(self.model_.explained_variance_ratio)

    @property
    def rotated_variance_(self) -> Any:
        """(k,) along each rotated pattern; None without a rotation."""
        return None if self.model_.rotated_variance is None else self._shown(self.model_.rotated_variance)

    @property
    def mean_(self) -> Any:
        """(p,) NaN for a feature that was set aside."""
        return self._shown(self.model_.mean)

    @property
    def var_(self) -> Array:
        """(p,) of each feature's observed cells, with divisor n."""
        return self.model_.feature_variance

    @property
    def scale_(self) -> Array | None:
        """(p,) what each centred feature is divided by, if anything."""
        return self.model_.scale

    @property
    def noise_variance_(self) -> Any:
        """One number, or in factor models one for each feature."""
        model = self.model_
        if model.isotropic:
            return self._shown(np.nanmax(model.noise_variance, axis=1))
        shared = model.noise == "shared" and model.classes is None
        return model.noise_variance[0] if shared else model.noise_variance

    @property
    def n_components_(self) -> int:
        """k."""
        return self.model_.n_components

    @property
    def n_features_in_(self) -> int:
        """p."""
        return self.model_.n_features

    @property
    def feature_names_in_(self) -> Array:
        """(p,) only if the data named its features."""
        if (names := self.model_.features.names) is None:
            raise AttributeError("feature_names_in_ exists only when the data named its features.")
        return np.array(names, object)

    @property
    def n_samples_(self) -> int:
        """The rows of the data."""
        return self.model_.report.n_samples

    n_samples_seen_ = n_samples_

    @property
    def converged_(self) -> bool:
        """Whether the fit reached `tol`."""
        return self.model_.report.converged

    @property
    def approximate_(self) -> bool:
        """Whether the model comes from an online fit or an update."""
        return self.model_.report.approximate

    @property
    def n_iter_(self) -> int:
        """Whole passes over the data."""
        return max(len(self.model_.report.history), 1)

    @property
    def passes_(self) -> float:
        """Reads of the data, set-up reads included."""
        return self.model_.report.passes

    @property
    def solver_(self) -> str:
        """The solver that ran."""
        return self.model_.report.solver

    @property
    def missing_(self) -> str:
        """How gaps were treated, once "auto" has chosen."""
        return self.model_.missing

    @property
    def residual_(self) -> float:
        """What was compared with `tol`; NaN for an approximate model."""
        return self.model_.report.residual

    @property
    def residuals_(self) -> Array | None:
        """(k,) |S v - lambda v| / lambda of each pair, for PCA and PPCA of complete data."""
        return self.model_.residuals

    @property
    def log_likelihood_(self) -> float:
        """The mean over the training samples; NaN for an approximate model."""
        return self.model_.report.log_likelihood

    @property
    def loglike_(self) -> list[float]:
        """The training samples' total after each pass that measured it."""
        report = self.model_.report
        means = np.append(report.history[:-1, 2], report.log_likelihood)
        return [float(mean) * report.total_weight for mean in means if np.isfinite(mean)]
