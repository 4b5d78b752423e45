"""What a path holds, as plain values: a model's summary, or a store's arrays and the plan for fitting one."""

import copy
import dataclasses
import os
from dataclasses import replace
from typing import Any

import numpy as np

from emstream.engine.dataset import Dataset
from emstream.engine.machine import allowed_cores
from emstream.engine.memory import Budget
from emstream.errors import InputError
from emstream.models.model import Model
from emstream.options import FitOptions
from emstream.outputs.model_file.files import is_model_file
from emstream.solvers.planning import goes_by_rows, plan
from emstream.sources.opening import expand
from emstream.sources.source import UNCOMPRESSED, Source
from emstream.sources.stores.opening import is_store, list_arrays
from emstream.workflows.shared.companions import gather
from emstream.workflows.shared.context import Context
from emstream.workflows.shared.learning import learns_by_rows
from emstream.workflows.shared.posing import pose_problem
from emstream.workflows.shared.reading import describe, opened, too_tall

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
    """Reads none of the data, and starts no cluster: with one, the memory is each worker's."""
    resources, inputs = context.resources, gather(source, options, context.read)
    budget = Budget.of_this_process(resources.memory_bytes)
    problem = pose_problem(inputs, options, budget)
    by_rows = goes_by_rows(problem) or learns_by_rows(inputs)
    if copies := by_rows and too_tall(inputs.dataset.source, budget):
        inputs = replace(inputs, dataset=replace(inputs.dataset, source=_stand_in(inputs.dataset.source)))
        problem = pose_problem(inputs, options, budget)
    classes = 0 if inputs.classes is None else len(inputs.classes)
    made = plan(problem, inputs.dataset, budget, resources.threads or allowed_cores(), classes)
    peak = max(made.peak_memory, budget.baseline + budget.allowance // 2 * copies)
    return {
        "k": options.k,
        "model": str(options.model),
        **dataclasses.asdict(made),
        "peak_memory": peak,
        "copies": copies,
    }


def _stand_in(source: Source) -> Source:
    """A source that is planned like this one's copy in row order."""
    stand_in = copy.copy(source)
    stand_in.storage = replace(source.storage, row_chunk=1, read_cost=UNCOMPRESSED, by_feature=False)
    row_bytes = Dataset(source).row_bytes
    stand_in.read_bytes = lambda rows, columns: 2 * rows * row_bytes  # type: ignore[method-assign]
    return stand_in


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
