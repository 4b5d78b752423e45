"""Latent coordinates, with scikit-learn's feature names and `set_output`."""

import sys
from collections.abc import Iterator
from dataclasses import KW_ONLY
from functools import partial
from typing import Any, Self

import numpy as np

from emstream.arrays import Array
from emstream.errors import InputError
from emstream.estimators.density import DensityEstimator, finish
from emstream.estimators.destination import Destination
from emstream.estimators.docstrings import documented
from emstream.estimators.inputs import is_location, is_xarray, reading
from emstream.estimators.messages import python_errors
from emstream.estimators.opened_array import open_array
from emstream.estimators.parameters import with_parameters
from emstream.estimators.results import Result, along
from emstream.models.model import Model
from emstream.models.rowwise import Arrays
from emstream.outputs.publishing.target import Location
from emstream.sources.in_memory import is_instance
from emstream.workflows import apply
from emstream.workflows.shared.context import Context

_CONTAINERS = ("default", "pandas", "polars")


@with_parameters
class Transformer(DensityEstimator):
    _: KW_ONLY
    whiten: bool = False

    @documented
    def transform(self, X: Any, *, out: Location | None = None, overwrite: bool = False, dtype: Any = None) -> Any:
        """Gives each row's scores: projections in PCA, and otherwise posterior means.

        Parameters
        ----------
        {X}
        {out}
        {dtype}

        Returns
        -------
        array-like of shape (n, k)
            From a mixture (n, 1 + k): the cluster, then the scores in it.

        Examples
        --------
        >>> from emstream import PCA
        >>> rows = [[0, 1, 0], [1, 3, 1], [2, 5, 0], [3, 8, 1], [4, 9, 1]]
        >>> PCA(1).fit(rows).transform([[4, 9, 1]]).round(1)
        array([[4.3]])
        """
        names, container = list(self.get_feature_names_out()), self._container()
        result = Result("scores", along("component", len(names)), columns=names, framed=container != "default")
        scores = self._applied(
            partial(_encode, self.model_, bool(self.whiten), self._nearest),
            X,
            Destination(out, overwrite, dtype),
            result,
        )
        return scores if scores is None or container in (None, "default") else _as_table(scores, names, container)

    @documented
    def fit_transform(
        self,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        *,
        out: Location | None = None,
        overwrite: bool = False,
        dtype: Any = None,
    ) -> Any:
        """Fits the model, then gives each row's scores.

        Parameters
        ----------
        {X}
        {y}
        {sample_weight}
        {out}
        {dtype}

        Returns
        -------
        array-like of shape (n, k)
            From a mixture (n, 1 + k): the cluster, then the scores in it.

        Examples
        --------
        >>> from emstream import PCA
        >>> rows = [[0, 1, 0], [1, 3, 1], [2, 5, 0], [3, 8, 1], [4, 9, 1]]
        >>> PCA(2).fit_transform(rows).shape
        (5, 2)
        """
        return self.fit(twice_readable(X), y, sample_weight).transform(X, out=out, overwrite=overwrite, dtype=dtype)

    @documented
    def inverse_transform(
        self, X: Any, *, out: Location | None = None, overwrite: bool = False, dtype: Any = None
    ) -> Any:
        """Gives the rows that some scores stand for.

        Parameters
        ----------
        X : array-like or path
            What `transform` returned or wrote.
        {out}
        {dtype}

        Returns
        -------
        array-like
            Rows in the shape of the features.

        Examples
        --------
        >>> from emstream import PCA
        >>> rows = [[0, 1, 0], [1, 3, 1], [2, 5, 0], [3, 8, 1], [4, 9, 1]]
        >>> PCA(1).fit(rows).inverse_transform([[0.0]]).round(1)
        array([[2. , 5.2, 0.6]])
        """
        model = self.model_
        X = X if is_location(X) else _in_order(X, list(self.get_feature_names_out()))
        if is_xarray(X) and "component" in X.dims and len(X.dims) > 1:
            X = open_array(X, sample_axes=[name for name in X.dims if name != "component"])
        if is_location(X):
            return self._decode_files(X, Destination(out, overwrite, dtype))
        with reading(X, self._context()) as given:
            workflow = partial(apply.decode, model, whiten=bool(self.whiten))
            return finish(workflow, given, Destination(out, overwrite, dtype), Result("data", model.features))

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """Gives the names of the columns of `transform`.

        Parameters
        ----------
        input_features : array-like of str, optional
            Only checked against the features of the fit.

        Returns
        -------
        ndarray of str
            Such as pca0 and pca1.

        Examples
        --------
        >>> from emstream import PCA
        >>> rows = [[0, 1, 0], [1, 3, 1], [2, 5, 0], [3, 8, 1], [4, 9, 1]]
        >>> PCA(2).fit(rows).get_feature_names_out().tolist()
        ['pca0', 'pca1']
        """
        model, prefix = self.model_, type(self).__name__.lower()
        if input_features is not None:
            if model.features.names not in (None, list(input_features)):
                raise InputError("input_features is not equal to feature_names_in_. Leave it out.")
            if len(input_features) != model.n_features:
                raise InputError(f"input_features should have length equal to the {model.n_features} features.")
        names = [f"{prefix}{number}" for number in range(model.n_components)]
        return np.array(["cluster", *names] if model.is_mixture else names, object)

    def set_output(self, *, transform: str | None = None) -> Self:
        """Chooses the kind of table that `transform` gives.

        Parameters
        ----------
        transform : {"default", "pandas", "polars"}, optional
            "default" gives arrays, even for a DataFrame. None changes nothing.

        Returns
        -------
        self
            The estimator.

        Examples
        --------
        >>> from emstream import PCA
        >>> rows = [[0, 1, 0], [1, 3, 1], [2, 5, 0], [3, 8, 1], [4, 9, 1]]
        >>> PCA(1).set_output(transform="pandas").fit_transform(rows).columns.tolist()
        ['pca0']
        """
        if transform not in (None, *_CONTAINERS):
            raise InputError(f"transform is {transform!r}, but must be one of {', '.join(_CONTAINERS)}.")
        if transform is not None:
            vars(self)["_sklearn_output_config"] = {"transform": transform}
        return self

    def _container(self) -> Any:
        """None when the result follows the input."""
        if own := vars(self).get("_sklearn_output_config"):
            return own["transform"]
        configured = sys.modules["sklearn"].get_config()["transform_output"] if sys.modules.get("sklearn") else None
        return None if configured == "default" else configured

    def _decode_files(self, X: Any, destination: Destination) -> Any:
        """By their paths, since a file of scores says itself whether they were whitened."""
        with python_errors():
            context = destination.within(self._context())
            arrays = apply.decode(self.model_, X, context, destination.out, bool(self.whiten))
        if destination.out is not None:
            return None
        return arrays["data"].reshape(-1, *self.model_.features.shape).astype(context.write.dtype, copy=False)


def twice_readable(X: Any) -> Any:
    if isinstance(X, Iterator):
        raise InputError("An iterator can be read only once. Call fit with it, then go on with a fresh one.")
    return X


def _in_order(scores: Any, names: list[str]) -> Any:
    """Columns that still have the names which `transform` gave them are found by those."""
    if is_instance(scores, "pandas", "DataFrame") or is_instance(scores, "polars", "DataFrame"):
        return scores[names] if set(names) <= set(scores.columns) else scores
    return scores


def _encode(model: Model, whiten: bool, nearest: bool, data: Any, context: Context, out: Location | None) -> Arrays:
    arrays = apply.transform(model, data, context, out, whiten, nearest)
    return {"scores": np.column_stack([arrays["cluster"], arrays["scores"]])} if arrays and model.is_mixture else arrays


def _as_table(scores: Any, names: list[str], library: str) -> Any:
    if library == "pandas" and is_instance(scores, "pandas", "DataFrame"):
        return scores
    values = np.asarray(scores).reshape(-1, len(names))
    if library == "polars":
        import polars

        return polars.DataFrame(values, schema=names, orient="row")
    import pandas

    return pandas.DataFrame(values, columns=names, copy=False)
