"""The models of several clusters, each with a subspace of its own."""

from dataclasses import KW_ONLY, replace
from functools import partial
from typing import Any

from emstream.arrays import Array
from emstream.estimators.density import DensityEstimator, require_room_for
from emstream.estimators.parameters import with_options, with_parameters
from emstream.estimators.results import DOUBLE, Result, along
from emstream.estimators.transformer import Transformer, twice_readable
from emstream.models.rowwise import Predict
from emstream.options import ModelKind
from emstream.outputs.publishing.target import Location
from emstream.workflows import apply


@with_parameters
class Predictor(DensityEstimator):
    n_components: int | float | str | None = 1
    n_clusters: int = 1
    _: KW_ONLY
    reject: float | None = None

    @property
    def weights_(self) -> Array:
        """(M,) each cluster's share of the samples."""
        return self.model_.weights

    @property
    def means_(self) -> Array:
        """(M, p)."""
        return self.model_.mean

    def predict(self, X: Any, *, out: Location | None = None, overwrite: bool = False) -> Any:
        """Each row's most probable label; -1, or empty text, where its probability is below `reject`."""
        labels = Predict(self.model_, reject=self.reject).labels
        workflow = partial(apply.predict, self.model_, reject=self.reject)
        return self._applied(workflow, X, out, overwrite, Result("label", dtype=labels.dtype))

    def predict_proba(self, X: Any, *, out: Location | None = None, overwrite: bool = False) -> Any:
        """Each row's posterior over the clusters, or over the classes."""
        return self._posterior("probability", X, out, overwrite)

    def predict_log_proba(self, X: Any, *, out: Location | None = None, overwrite: bool = False) -> Any:
        """Its logarithm, which stays finite where the probability underflows."""
        return self._posterior("log_probability", X, out, overwrite)

    def _posterior(self, name: str, X: Any, out: Location | None, overwrite: bool) -> Any:
        """Never a DataFrame, because scikit-learn's scorers index it by position."""
        model, classes = self.model_, self.model_.classes
        require_room_for(name, out)
        choices = along("cluster", model.n_clusters) if classes is None else along("class", len(classes), classes)
        result = Result(name, choices, DOUBLE, framed=False)
        return self._applied(partial(apply.predict, model, reject=self.reject), X, out, overwrite, result)


@with_parameters
class _Mixture(Predictor, Transformer):
    n_clusters: int = 2
    _: KW_ONLY
    nearest: bool = False

    _estimator_type = "density_estimator"

    @property
    def _nearest(self) -> bool:
        return bool(self.nearest)

    def __sklearn_tags__(self) -> Any:
        """scikit-learn reads from a classifier's tags whether `predict_proba` has two columns."""
        from sklearn.utils import ClassifierTags

        return replace(super().__sklearn_tags__(), classifier_tags=ClassifierTags(multi_class=self.n_clusters != 2))

    def fit_predict(self, X: Any, y: Any = None, sample_weight: Any = None) -> Any:
        """`fit`, then `predict`."""
        return self.fit(twice_readable(X), y, sample_weight).predict(X)


@with_options(ModelKind.MPPCA)
class MixturePPCA(_Mixture):
    """A mixture of `n_clusters` probabilistic PCAs, each of `n_components` dimensions.

    `n_init` starts are raced on a sample. With `nearest`, a row is coded in the cluster that reconstructs it best.
    The other parameters are the options of `emstream fit`, with underscores.
    """

    _kind = ModelKind.MPPCA


@with_options(ModelKind.MFA)
class MixtureFA(_Mixture):
    """A mixture of `n_clusters` factor analysers, each of `n_components` factors.

    `noise` is "shared" or "per-cluster", and `components_` holds the loadings. `n_init` starts are raced on a sample.
    The other parameters are the options of `emstream fit`, with underscores.
    """

    _kind = ModelKind.MFA
