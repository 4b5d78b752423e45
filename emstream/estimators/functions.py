"""The commands that are not an estimator's methods."""

import dataclasses
import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from emstream.errors import InputError
from emstream.estimators.base import USE_PARAMETERS, Estimator
from emstream.estimators.classifier import DensityClassifier
from emstream.estimators.inputs import reading
from emstream.estimators.linear import PCA, PPCA, FactorAnalysis
from emstream.estimators.messages import python_errors
from emstream.estimators.mixtures import MixtureFA, MixturePPCA
from emstream.models.model import Model
from emstream.options import OPTIONS, FitOptions, ModelKind, ReadOptions
from emstream.outputs.publishing.target import Location
from emstream.sources.remote import is_url
from emstream.workflows import compare as comparing
from emstream.workflows import demo as demonstrating
from emstream.workflows import inspect as inspecting
from emstream.workflows import select as selecting
from emstream.workflows.shared.companions import gather
from emstream.workflows.shared.provenance import saved_option
from emstream.workflows.update import options_of

_CLASSES: dict[str, type[Estimator]] = {
    each._kind: each for each in (PCA, PPCA, FactorAnalysis, MixturePPCA, MixtureFA)
}


def load(path: Location, *, storage_options: Mapping[str, Any] | None = None, **params: Any) -> Any:
    """The fitted estimator that a model file holds. `params`, such as `client` or `memory`, are set on it."""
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
    values = {item.name: getattr(options, item.name) for item in dataclasses.fields(options)}
    values |= {"missing": model.missing, "seed": options.seed or None}
    for name in ("tol", "max_passes", "restarts"):
        if type(value := saved_option(model, name)) is type(getattr(FitOptions, name)) and value > 0:
            values[name] = value
    if (solver := saved_option(model, "solver")) in OPTIONS["solver"].value.choices:
        values["solver"] = solver
    settings = model.provenance.get("estimator")
    for name, kind in USE_PARAMETERS.items():
        if isinstance(settings, dict) and type(settings.get(name)) is kind:
            values[name] = settings[name]
    values["model"] = str(model.kind)
    return {OPTIONS[name].parameter if name in OPTIONS else name: value for name, value in values.items()}


def select(
    X: Any,
    n_components: int | Iterable[int] | None = None,
    n_clusters: int | Iterable[int] = 1,
    *,
    model: str | None = None,
    holdout: float = 0.2,
    y: Any = None,
    sample_weight: Any = None,
    **params: Any,
) -> selecting.Selection:
    """Compares sizes of `model` (ppca, or mppca with several clusters) by held-out likelihood and BIC.

    `n_components` is by default 1 to 10, or as far as the data allows. The result has `candidates`,
    `recommended` and `best_bic`. `params` are those of the model's estimator.
    """
    clusters = _listed(n_clusters)
    estimator = _estimator(model or ("ppca" if clusters == [1] else "mppca"), y is not None, params)
    with python_errors():
        options = estimator._options(y, sample_weight)
        with reading(X, estimator._context()) as given:
            if n_components is None:
                n_components = range(1, min(10, *gather(given.source, options, given.context.read).dataset.shape) + 1)
            return selecting.select(given.source, options, given.context, _listed(n_components), clusters, holdout)


def _listed(sizes: int | Iterable[int]) -> list[int]:
    return list(sizes) if isinstance(sizes, Iterable) else [sizes]


def compare(first: Estimator | Location, second: Estimator | Location) -> comparing.Comparison:
    """The `principal_angles`, in degrees, and the `eigenvalue_changes` between two estimators or model files."""
    with python_errors():
        models = [(each if isinstance(each, Estimator) else load(each)).model_ for each in (first, second)]
        return comparing.compare(*models)


def inspect(X: Any, *, model: str = "pca", y: Any = None, sample_weight: Any = None, **params: Any) -> dict[str, Any]:
    """A model's summary, or a store's arrays and the plan for fitting one, as `emstream inspect --json` prints them.

    `params` are those of `open_array` and of the model's estimator.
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
    """Makes a 128 MiB store with a known answer in `folder`, and fits it. `params` are resources such as `threads`."""
    with python_errors():
        return demonstrating.demo(folder, replace(PCA(**params)._context(), overwrite=overwrite))


def _estimator(model: str, labelled: bool, params: Mapping[str, Any]) -> Estimator:
    if not OPTIONS["model"].value.accepts(model):
        raise InputError(f"model is {model!r}, but must be one of {', '.join(ModelKind)}.")
    kind = ModelKind(model)
    return (DensityClassifier(model=kind) if labelled else _CLASSES[kind]()).set_params(**params)
