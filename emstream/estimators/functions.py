"""The commands that are not an estimator's methods."""

import dataclasses
import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from emstream.errors import InputError
from emstream.estimators.base import USE_PARAMETERS, Estimator
from emstream.estimators.classifier import DensityClassifier
from emstream.estimators.docstrings import documented
from emstream.estimators.inputs import reading
from emstream.estimators.linear import PCA, PPCA, FactorAnalysis
from emstream.estimators.messages import python_errors
from emstream.estimators.mixtures import MixtureFA, MixturePPCA
from emstream.models.model import Model
from emstream.options import OPTIONS, ModelKind, ReadOptions, options_in
from emstream.outputs.publishing.target import Location
from emstream.sources.remote import is_url
from emstream.workflows import compare as comparing
from emstream.workflows import demo as demonstrating
from emstream.workflows import inspect as inspecting
from emstream.workflows import select as selecting
from emstream.workflows.shared.companions import gather
from emstream.workflows.shared.provenance import GIVEN_IN_MEMORY, saved_option
from emstream.workflows.update import options_of

_CLASSES: dict[str, type[Estimator]] = {
    each._kind: each for each in (PCA, PPCA, FactorAnalysis, MixturePPCA, MixtureFA)
}
_FROM_THE_MODEL = ("k", "model", "clusters", "noise", "rotation", "center", "seed", "missing_value")


def load(path: Location, *, storage_options: Mapping[str, Any] | None = None, **params: Any) -> Any:
    """Gives the fitted estimator that a model file holds.

    Parameters
    ----------
    path : path or URL
        A file that `save` or a command wrote.
    storage_options : dict, optional
        Settings and credentials for a URL.
    **params
        Parameters to set on the estimator, such as `client` or `memory`.

    Returns
    -------
    estimator
        Of the model's kind.

    Examples
    --------
    >>> import emstream
    >>> emstream.PCA(1).fit([[0, 1], [1, 3], [2, 4]]).save("model.h5")
    >>> emstream.load("model.h5").n_components_
    1
    """
    with python_errors():
        model = PCA(storage_options=storage_options)._context().load(path)
    estimator = (_CLASSES[model.kind] if model.classes is None else DensityClassifier)()
    known = estimator.get_params()
    saved = {name: value for name, value in _saved_params(model).items() if name in known}
    vars(estimator).update(_state=model, _model_file=None if is_url(os.fspath(path)) else os.path.abspath(path))
    return estimator.set_params(**saved | params, storage_options=storage_options)


def _saved_params(model: Model) -> dict[str, Any]:
    """The file is untrusted, so a saved value counts only if it has the right type."""
    options = options_of(model, labels=model.classes)
    values = {each.name: getattr(options, each.name) for each in options_in(options)}
    values |= {"missing": model.missing, "seed": options.seed or None}
    for each in options_in(options):
        saved = saved_option(model, each.name)
        if (
            each.name not in _FROM_THE_MODEL
            and not each.value.is_path
            and saved is not None
            and each.value.accepts(saved)
        ):
            values[each.name] = saved
    if "options" in model.provenance and saved_option(model, "feature_mask") is None:
        values["feature_mask"] = None  # the model's was learnt, as a new fit would learn its own
    values["regress_out"] = _named_covariates(saved_option(model, "regress_out"))
    settings = model.provenance.get("estimator")
    for name, kind in USE_PARAMETERS.items():
        if isinstance(settings, dict) and type(settings.get(name)) is kind:
            values[name] = settings[name]
    values["model"] = str(model.kind)
    return {OPTIONS[name].parameter if name in OPTIONS else name: value for name, value in values.items()}


def _named_covariates(saved: object) -> str | list[str] | None:
    """Never a URL: a model file must not decide what is fetched."""
    names = saved if isinstance(saved, list) else [saved]
    if all(isinstance(name, str) and name != GIVEN_IN_MEMORY and not is_url(name) for name in names):
        return saved if isinstance(saved, str | list) else None
    return None


@documented
def select(
    X: Any,
    n_components: int | Iterable[int] | None = None,
    n_clusters: int | Iterable[int] = 1,
    *,
    model: str | None = None,
    by: str = "rows",
    holdout: float = 0.2,
    y: Any = None,
    sample_weight: Any = None,
    **params: Any,
) -> selecting.Selection:
    """Compares sizes of a model on data that each fit does not see.

    Parameters
    ----------
    {X}
    n_components : int or iterable of int, optional
        By default 1 to 10, or as far as the data allows.
    n_clusters : int or iterable of int, default=1
        For a mixture.
    model : str, optional
        By default "ppca", or "mppca" with several clusters. PCA is judged as PPCA, which has the same axes.
    by : {"rows", "cells"}, default="rows"
        Judges by the likelihood of held-out rows, or by how well hidden cells are filled. They are hidden in the
        pattern of the data's own gaps.
    holdout : float, default=0.2
        The share of the rows, or of the observed cells, to judge by.
    {y}
    {sample_weight}
    **params
        Those of the model's estimator.

    Returns
    -------
    Selection
        With `candidates`, `recommended` and `best_bic`. By cells, each candidate has `rmse` and the `coverage` of its
        95% intervals, and `baseline_rmse` is that of the features' means.

    Examples
    --------
    >>> import numpy as np
    >>> import emstream
    >>> rng = np.random.default_rng(0)
    >>> rows = rng.normal(size=(500, 2)) @ rng.normal(0, 3, (2, 9)) + rng.normal(size=(500, 9))
    >>> emstream.select(rows, range(1, 5)).recommended.k
    2
    >>> emstream.select(rows, range(1, 5), by="cells").recommended.k
    2
    """
    clusters = _listed(n_clusters)
    estimator = _estimator(model or ("ppca" if clusters == [1] else "mppca"), y is not None, params)
    with python_errors():
        options = estimator._options(y, sample_weight)
        with reading(X, estimator._context()) as given:
            if n_components is None:
                n_components = range(1, min(10, *gather(given.source, options, given.context.read).dataset.shape) + 1)
            ks = _listed(n_components)
            return selecting.select(given.source, options, given.context, ks, clusters, holdout, by)


def _listed(sizes: int | Iterable[int]) -> list[int]:
    return list(sizes) if isinstance(sizes, Iterable) else [sizes]


def compare(first: Estimator | Location, second: Estimator | Location) -> comparing.Comparison:
    """Measures how far one model has moved from another.

    Parameters
    ----------
    first, second : fitted estimator or path
        Models of the same features.

    Returns
    -------
    Comparison
        With `principal_angles` in degrees, relative `eigenvalue_changes`, `max_angle` and `max_eigenvalue_change`.

    Examples
    --------
    >>> from emstream import PCA, compare
    >>> level, rising = PCA(1).fit([[0, 0], [1, 0]]), PCA(1).fit([[0, 0], [1, 1]])
    >>> round(compare(level, rising).max_angle)
    45
    """
    with python_errors():
        models = [(each if isinstance(each, Estimator) else load(each)).model_ for each in (first, second)]
        return comparing.compare(*models)


@documented
def inspect(X: Any, *, model: str = "pca", y: Any = None, sample_weight: Any = None, **params: Any) -> dict[str, Any]:
    """Describes a model, or some data and the plan for fitting it, as `emstream inspect --json` does.

    Parameters
    ----------
    X : path, array-like or fitted estimator
        What to describe. None of the data is read.
    model : str, default="pca"
        The kind of model to plan for.
    {y}
    {sample_weight}
    **params
        Those of `open_array` and of the model's estimator.

    Returns
    -------
    dict
        With `kind`, which is "data" or "model".

    Examples
    --------
    >>> import numpy as np
    >>> import emstream
    >>> emstream.inspect(np.zeros((500, 8)), n_components=2)["plan"]["solver"]
    'covariance'
    """
    if isinstance(X, Estimator):
        return {"kind": "model", **inspecting.summary(X.model_)}
    read = {item.name: params.pop(item.name) for item in dataclasses.fields(ReadOptions) if item.name in params}
    estimator = _estimator(model, y is not None, params)
    with python_errors():
        options, context = estimator._options(y, sample_weight), replace(estimator._context(), read=ReadOptions(**read))
        if isinstance(X, str | os.PathLike):
            return inspecting.inspect(X, options, context)
        with reading(X, context) as given:
            options = options if options.k is not None else replace(options, k=min(10, *given.source.shape))
            plan = inspecting.plan_of(given.source, options, given.context)
            return {"kind": "data", "arrays": [], **inspecting.describe_source(given.source), "plan": plan}


def demo(folder: Location = "emstream-demo", *, overwrite: bool = False, **params: Any) -> demonstrating.Demo:
    """Makes a 128 MiB store with a known answer, and fits it.

    Parameters
    ----------
    folder : path, default="emstream-demo"
        Where the data and the model go.
    overwrite : bool, default=False
        Replaces files there that emstream did not write.
    **params
        Resources, such as `threads`.

    Returns
    -------
    Demo
        With `data_path`, `model_path`, `model`, `planted_variance`, and the `angle` to the planted subspace in degrees.

    Examples
    --------
    >>> import emstream
    >>> emstream.demo().angle < 0.01
    True
    """
    with python_errors():
        return demonstrating.demo(folder, replace(PCA(**params)._context(), overwrite=overwrite))


def _estimator(model: str, labelled: bool, params: Mapping[str, Any]) -> Estimator:
    if not OPTIONS["model"].value.accepts(model):
        raise InputError(f"model is {model!r}, but must be one of {', '.join(ModelKind)}.")
    kind = ModelKind(model)
    return (DensityClassifier(model=kind) if labelled else _CLASSES[kind]()).set_params(**params)
