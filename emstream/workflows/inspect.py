"""What a path holds, as plain values: a model's summary, or a store's arrays and the plan for fitting one."""

import dataclasses
import os
from dataclasses import replace
from typing import Any

import numpy as np

from emstream.engine.machine import allowed_cores
from emstream.errors import InputError
from emstream.models.model import Model
from emstream.options import FitOptions
from emstream.outputs.model_file.files import is_model_file
from emstream.sources.opening import expand
from emstream.sources.source import Source
from emstream.sources.stores.opening import is_store, list_arrays
from emstream.workflows.shared.companions import gather
from emstream.workflows.shared.context import Context
from emstream.workflows.shared.foresight import foreseen, refusing_once
from emstream.workflows.shared.reading import describe, opened

_USUAL_K = 10


def inspect(path: str | os.PathLike[str], options: FitOptions, context: Context) -> dict[str, Any]:
    """A store whose array cannot be chosen or read is still listed, with the `problem`."""
    paths = expand([path], context.read.storage_options)
    if len(paths) == 1 and context.read.dataset is None and is_model_file(paths[0], context.read.storage_options):
        return {"kind": "model", **summary(context.load(paths[0]))}
    arrays = list_arrays(paths[0], context.read) if is_store(paths[0], context.read) else []
    found: dict[str, Any] = {"kind": "data", "arrays": [dataclasses.asdict(array) for array in arrays]}
    try:
        with opened(path, context) as source:
            found |= describe_source(source)
            k = min(_USUAL_K, *source.shape) if options.k is None else options.k
            found["plan"] = plan_of(source, replace(options, k=k), context)
    except InputError as error:
        if "n_samples" not in found and (not arrays or context.read.dataset is not None):
            raise
        found["problem"] = str(error)
    return found


def describe_source(source: Source) -> dict[str, Any]:
    return {
        "source": source.name,
        "format": source.format,
        "description": describe(source),
        "n_samples": source.shape[0],
        "n_features": source.shape[1],
        "dtype": str(source.dtype),
        "storage": source.storage.description,
    }


def plan_of(source: Source, options: FitOptions, context: Context) -> dict[str, Any]:
    """Starts no cluster: with one, the memory is each worker's."""
    inputs = gather(source, options, context.read)
    with refusing_once(inputs, options):
        made, copies = foreseen(inputs, options, context.budget(), context.resources.threads or allowed_cores())
    return {"k": options.k, "model": str(options.model), **dataclasses.asdict(made), "copies": copies}


def summary(model: Model) -> dict[str, Any]:
    """Arrays have the shapes that they have in the model file, but a noise for each feature is given as its mean."""
    report, shown = model.report, slice(None) if model.is_mixture else 0
    return {
        "model": str(model.kind),
        "n_components": model.n_components,
        "n_clusters": model.n_clusters,
        "n_samples": report.n_samples,
        "n_features": model.n_features,
        "solver": report.solver,
        "converged": report.converged,
        "approximate": report.approximate,
        "passes": report.passes,
        "residual": report.residual,
        "residuals": None if model.residuals is None else model.residuals.tolist(),
        "log_likelihood": report.log_likelihood,
        "missing_fraction": report.missing_fraction,
        "missing": model.missing,
        "explained_variance": model.explained_variance[shown].tolist(),
        "explained_variance_ratio": model.explained_variance_ratio[shown].tolist(),
        "rotated_variance": None if model.rotated_variance is None else model.rotated_variance[shown].tolist(),
        "noise_variance": np.nanmean(model.noise_variance, axis=1)[shown].tolist(),
        "weights": model.weights.tolist() if model.is_mixture else None,
        "classes": None if model.classes is None else model.classes.tolist(),
        "notices": list(map(str, report.notices)),
        "provenance": dict(model.provenance),
    }
