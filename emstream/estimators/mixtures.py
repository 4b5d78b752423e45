"""The models of several clusters, each with a subspace of its own."""

from dataclasses import KW_ONLY, replace
from functools import partial
from typing import Any

from emstream.arrays import Array
from emstream.estimators.density import DensityEstimator, require_room_for
from emstream.estimators.destination import Destination
from emstream.estimators.docstrings import documented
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
        """(M, p) each cluster's mean."""
        return self.model_.mean

    @documented
    def predict(self, X: Any, *, out: Location | None = None, overwrite: bool = False) -> Any:
        """Gives each row's most probable cluster or class.

        Parameters
        ----------
        {X}
        {out}

        Returns
        -------
        array-like of shape (n,)
            -1, or empty text, where the probability is below `reject`.

        Examples
        --------
        >>> from emstream import MixturePPCA
        >>> rows = [[0, 1], [1, 0], [1, 2], [20, 21], [21, 20], [22, 22]]
        >>> first, second = MixturePPCA(0, 2).fit(rows).predict([[0, 0], [21, 21]])
        >>> bool(first != second)
        True
        """
        labels = Predict(self.model_, reject=self.reject).labels
        workflow = partial(apply.predict, self.model_, reject=self.reject)
        return self._applied(workflow, X, Destination(out, overwrite), Result("label", dtype=labels.dtype))

    @documented
    def predict_proba(self, X: Any, *, out: Location | None = None, overwrite: bool = False) -> Any:
        """Gives each row's posterior over the clusters, or over the classes.

        Parameters
        ----------
        {X}
        {out}

        Returns
        -------
        array-like of shape (n, M)
            Each row sums to 1.

        Examples
        --------
        >>> from emstream import MixturePPCA
        >>> rows = [[0, 1], [1, 0], [1, 2], [20, 21], [21, 20], [22, 22]]
        >>> MixturePPCA(0, 2).fit(rows).predict_proba([[0, 0]]).max().round(3).item()
        1.0
        """
        return self._posterior("probability", X, out, overwrite)

    @documented
    def predict_log_proba(self, X: Any, *, out: Location | None = None, overwrite: bool = False) -> Any:
        """Gives the logarithm of `predict_proba`, which stays finite where the probability underflows.

        Parameters
        ----------
        {X}
        {out}

        Returns
        -------
        array-like of shape (n, M)
            At most 0.

        Examples
        --------
        >>> from emstream import MixturePPCA
        >>> rows = [[0, 1], [1, 0], [1, 2], [20, 21], [21, 20], [22, 22]]
        >>> MixturePPCA(0, 2).fit(rows).predict_log_proba(rows).shape
        (6, 2)
        """
        return self._posterior("log_probability", X, out, overwrite)

    def _posterior(self, name: str, X: Any, out: Location | None, overwrite: bool) -> Any:
        """Never a DataFrame, because scikit-learn's scorers index it by position."""
        model, classes = self.model_, self.model_.classes
        require_room_for(name, out)
        choices = along("cluster", model.n_clusters) if classes is None else along("class", len(classes), classes)
        result = Result(name, choices, DOUBLE, framed=False)
        return self._applied(partial(apply.predict, model, reject=self.reject), X, Destination(out, overwrite), result)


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

    @documented
    def fit_predict(self, X: Any, y: Any = None, sample_weight: Any = None) -> Any:
        """Fits the model, then gives each row's most probable cluster.

        Parameters
        ----------
        {X}
        {y}
        {sample_weight}

        Returns
        -------
        array-like of shape (n,)
            As from `predict`.

        Examples
        --------
        >>> from emstream import MixturePPCA
        >>> rows = [[0, 1], [1, 0], [1, 2], [20, 21], [21, 20], [22, 22]]
        >>> sorted(MixturePPCA(0, 2).fit_predict(rows).tolist())
        [0, 0, 0, 1, 1, 1]
        """
        return self.fit(twice_readable(X), y, sample_weight).predict(X)


@with_options(ModelKind.MPPCA)
class MixturePPCA(_Mixture):
    """A mixture of probabilistic PCAs: clusters that each have a subspace of their own.

    Parameters
    ----------
    n_components : int, default=1
        The dimension of each cluster.
    n_clusters : int, default=2
        The number of clusters.
    {whiten}
    {nearest}
    {reject}
    {options}
    {fit_parameters}

    Attributes
    ----------
    {cluster_attributes}
    {attributes}

    Examples
    --------
    >>> import numpy as np
    >>> from emstream import MixturePPCA
    >>> rng = np.random.default_rng(0)
    >>> rows = rng.normal(size=(400, 1)) + rng.normal(size=(400, 5))
    >>> rows[:100] += 30
    >>> np.sort(MixturePPCA(1, 2).fit(rows).weights_).round(2)
    array([0.25, 0.75])
    """

    _kind = ModelKind.MPPCA


@with_options(ModelKind.MFA)
class MixtureFA(_Mixture):
    """A mixture of factor analysers.

    Parameters
    ----------
    n_components : int, default=1
        The dimension of each cluster.
    n_clusters : int, default=2
        The number of clusters.
    {whiten}
    {nearest}
    {reject}
    {options}
    {fit_parameters}

    Attributes
    ----------
    {cluster_attributes}
    {attributes}

    Examples
    --------
    >>> import numpy as np
    >>> from emstream import MixtureFA
    >>> rng = np.random.default_rng(0)
    >>> rows = rng.normal(size=(400, 1)) + rng.normal(size=(400, 5))
    >>> rows[:100] += 30
    >>> np.sort(MixtureFA(1, 2).fit(rows).weights_).round(2)
    array([0.25, 0.75])
    """

    _kind = ModelKind.MFA
