"""Latent coordinates, with scikit-learn's feature names and `set_output`."""

import sys
from collections.abc import Iterator
from dataclasses import KW_ONLY, replace
from functools import partial
from typing import Any, Self

import numpy as np

from emstream.arrays import Array
from emstream.errors import InputError
from emstream.estimators.density import DensityEstimator, finish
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

    def transform(self, X: Any, *, out: Location | None = None, overwrite: bool = False) -> Any:
        """(n, k) scores. A mixture gives (n, 1 + k): the cluster, then the coordinates in it."""
        names, container = list(self.get_feature_names_out()), self._container()
        result = Result("scores", along("component", len(names)), columns=names, framed=container != "default")
        scores = self._applied(
            partial(_encode, self.model_, bool(self.whiten), self._nearest), X, out, overwrite, result
        )
        return scores if scores is None or container in (None, "default") else _as_table(scores, names, container)

    def fit_transform(
        self, X: Any, y: Any = None, sample_weight: Any = None, *, out: Location | None = None, overwrite: bool = False
    ) -> Any:
        """`fit`, then `transform`."""
        return self.fit(twice_readable(X), y, sample_weight).transform(X, out=out, overwrite=overwrite)

    def inverse_transform(self, X: Any, *, out: Location | None = None, overwrite: bool = False) -> Any:
        """Rows of the data's own shape, from what `transform` returned or wrote."""
        model = self.model_
        X = X if is_location(X) else _in_order(X, list(self.get_feature_names_out()))
        if is_xarray(X) and "component" in X.dims and len(X.dims) > 1:
            X = open_array(X, sample_axes=[name for name in X.dims if name != "component"])
        if is_location(X):
            return self._decode_files(X, out, overwrite)
        with reading(X, self._context()) as given:
            workflow = partial(apply.decode, model, whiten=bool(self.whiten))
            return finish(workflow, given, out, overwrite, Result("data", model.features))

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """The names of `transform`'s columns, such as pca0 and pca1."""
        model, prefix = self.model_, type(self).__name__.lower()
        if input_features is not None:
            if model.features.names not in (None, list(input_features)):
                raise InputError("input_features is not equal to feature_names_in_. Leave it out.")
            if len(input_features) != model.n_features:
                raise InputError(f"input_features should have length equal to the {model.n_features} features.")
        return np.array(["cluster"] * model.is_mixture + [f"{prefix}{i}" for i in range(model.n_components)], object)

    def set_output(self, *, transform: str | None = None) -> Self:
        """Makes `transform` return "pandas" or "polars" tables, or with "default" arrays even for a DataFrame."""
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

    def _decode_files(self, X: Any, out: Location | None, overwrite: bool) -> Any:
        """By their paths, since a file of scores says itself whether they were whitened."""
        with python_errors():
            context = replace(self._context(), overwrite=overwrite)
            arrays = apply.decode(self.model_, X, context, out, bool(self.whiten))
        return arrays["data"].reshape(-1, *self.model_.features.shape) if out is None else None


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
