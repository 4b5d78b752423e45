"""From inputs, options and earlier models to the problem that the solvers are given."""

from dataclasses import replace
from typing import Any

import numpy as np

from emstream.engine.memory import Budget
from emstream.errors import InputError
from emstream.models.model import Model
from emstream.options import FitOptions, named
from emstream.solvers.planning import pose
from emstream.solvers.problem import Problem
from emstream.solvers.warm_start import earlier_models_of
from emstream.sources.matching import disagreement
from emstream.text import counted
from emstream.workflows.shared.companions import Inputs
from emstream.workflows.shared.context import Context
from emstream.workflows.shared.provenance import ARRAY_OPTIONS


def pose_problem(
    inputs: Inputs, options: FitOptions, budget: Budget, lenient: bool = False, by_rows: bool = False
) -> Problem:
    """What the solvers are given. To them, a scale that the preparation has fixed is a weight."""
    dataset, weight, scale = inputs.dataset, inputs.feature_weight, inputs.dataset.preparation.scale
    changes: dict[str, Any] = dict.fromkeys(ARRAY_OPTIONS)
    changes["model"] = options.model if inputs.classes is None else options.model.with_likelihood
    if scale is not None:
        weight = (1.0 if weight is None else weight) / scale**2
        changes |= {"standardize": False, "clip": None}
    if weight is not None and dataset.kept is not None:
        weight = weight[dataset.kept]
    return replace(pose(dataset, replace(options, **changes), budget, lenient, by_rows), feature_weight=weight)


def init_model(inputs: Inputs, options: FitOptions, context: Context) -> Model | None:
    """The model to start from, if one is given. It must have the data's features."""
    if options.init is None:
        return None
    init, source = context.load(options.init), inputs.dataset.source
    if init.n_features != source.shape[1]:
        raise InputError(
            f"The {named('init')} model has {counted(init.n_features, 'feature')}, but {source.name} has "
            f"{source.shape[1]:,}. Start from a model of the same features, or drop {named('init')}."
        )
    if difference := disagreement(source.layout.features, init.features):
        raise InputError(f"{source.name} does not match the {named('init')} model: {difference}. Drop {named('init')}.")
    return init


def with_earlier_model(problem: Problem, inputs: Inputs, model: Model | None, is_past: bool) -> Problem:
    """The model is either a start, or stands for rows of the past."""
    if model is None:
        return problem
    everyone, classes = earlier_models_of(model, inputs.dataset.kept)
    if is_past:
        return replace(problem, past=everyone, class_pasts=classes)
    same_classes = inputs.classes is not None and np.array_equal(inputs.classes, np.asarray(model.classes))
    return replace(problem, init=everyone, class_inits=classes if same_classes else ())
