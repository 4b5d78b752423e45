"""From the solvers' result to a model, with its report and notices."""

from dataclasses import replace

import numpy as np

from emstream.engine.driver import Run
from emstream.models.assembly import assemble
from emstream.models.model import FitReport, Model
from emstream.models.notices import fit_notices, floored_features
from emstream.models.rotation import with_varimax
from emstream.solvers.classes import ClassSolutions
from emstream.solvers.problem import Problem
from emstream.spelling import Message
from emstream.workflows.shared.companions import Inputs


def model_of(run: Run, passes: float, problem: Problem, inputs: Inputs, past: Model | None) -> Model:
    """The model of a finished run. `past` stands for rows that are no longer at hand."""
    by_class = isinstance(run.state, ClassSolutions)
    solutions = run.state.solutions if by_class else (run.state,)
    scaling = problem.scaling(run.state.pooled, as_asked=True) if by_class else run.state.scaling
    residual, log_likelihood = run.state.progress()
    report = FitReport(
        solver=solutions[0].solver,
        converged=all(solution.converged for solution in solutions),
        passes=max(passes, 1.0),  # a small matrix is read once, even if it serves whole as the sample
        n_samples=problem.shape[0] + (0 if past is None else past.report.n_samples),
        total_weight=scaling.moments.weight,
        residual=residual,
        log_likelihood=log_likelihood,
        missing_fraction=0.0 if scaling.complete else float(1 - scaling.observed_share.mean()),
        approximate=problem.solver == "online",
        history=np.array(run.history).reshape(-1, 3),
    )
    preparation, features = inputs.dataset.preparation, inputs.dataset.source.layout.features
    model = assemble(solutions, scaling, problem.options, preparation.unbound(), features, report)
    report = replace(report, heywood=floored_features(solutions, model))
    model = replace(model, feature_weight=inputs.feature_weight, classes=inputs.classes, report=report)
    notices = (*preparation.notices, *fit_notices(solutions, model, problem.options))
    report = replace(report, notices=tuple(map(Message, notices)))
    model = with_varimax(model) if problem.options.rotation and model.n_components else model
    if (gap_share := preparation.setting("mean_filling")) is not None:
        return replace(model, missing="mean", report=replace(report, missing_fraction=gap_share))
    return replace(model, report=report)
