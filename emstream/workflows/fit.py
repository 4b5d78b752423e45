"""Fitting: from data and options to a model, by way of a plan, the driver and perhaps a checkpoint."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np

from emstream.engine.checkpoint import Checkpoint
from emstream.engine.driver import Driver, Run
from emstream.engine.events import Planned
from emstream.engine.machine import allowed_memory
from emstream.engine.memory import Budget
from emstream.errors import InputError
from emstream.models.assembly import assemble
from emstream.models.model import FitReport, Model
from emstream.models.notices import fit_notices, floored_features
from emstream.options import FitOptions, named
from emstream.outputs.model_file.files import write_model
from emstream.outputs.publishing.target import Location
from emstream.solvers.classes import ClassSolutions
from emstream.solvers.planning import first_stage, plan, pose
from emstream.solvers.problem import Problem
from emstream.solvers.warm_start import earlier_models_of
from emstream.sources.matching import disagreement
from emstream.sources.source import Source
from emstream.spelling import Message
from emstream.text import counted
from emstream.workflows.shared.companions import Inputs, files_named, gather
from emstream.workflows.shared.context import Context
from emstream.workflows.shared.provenance import ARRAY_OPTIONS, provenance
from emstream.workflows.shared.reading import in_row_order, opened, unchanged
from emstream.workflows.shared.resuming import checkpoint_for, holding, resumed


def fit(data: object, options: FitOptions, context: Context, out: Location | None = None) -> Model:
    """The model, also written to `out` if that is given. One that has not converged is marked, not refused."""
    _require_apart(out, context.resources.checkpoint)
    with opened(data, context) as source, ExitStack() as written:
        with context.claim(out, (*source.paths, *files_named(options)), model_bytes(source, options)) as target:
            model = written.enter_context(fitting(source, options, context))
            if target is not None:
                write_model(model, target)
        return model


@contextmanager
def fitting(
    data: Source | Inputs, options: FitOptions, context: Context, past: Model | None = None, lenient: bool = False
) -> Iterator[Model]:
    """Yields the model. The checkpoint goes on a clean exit, so store the model first; it stays if more passes are due.

    `past` stands for rows that are no longer at hand. `lenient` accepts fewer rows than k.
    """
    inputs = (
        data
        if isinstance(data, Inputs)
        else gather(data, options, context.read, None if past is None else past.classes)
    )
    with holding(context.resources.checkpoint):
        model, checkpoint = _fitted(inputs, options, context, past, lenient)
        yield model
        if checkpoint is not None and model.report.converged:
            checkpoint.remove()


def _fitted(
    inputs: Inputs, options: FitOptions, context: Context, past: Model | None, lenient: bool
) -> tuple[Model, Checkpoint | None]:
    source = inputs.dataset.source
    with context.running() as (context, executor), unchanged(source), ExitStack() as stack:
        problem = pose_problem(inputs, options, executor.budget, lenient)
        by_rows = problem.solver != "snapshot"
        in_order = stack.enter_context(in_row_order(source, executor, context)) if by_rows else source
        if copied := in_order is not source:
            inputs = replace(inputs, dataset=replace(inputs.dataset, source=in_order))
            problem = pose_problem(inputs, options, executor.budget, lenient)
        problem = _with_earlier_models(problem, inputs, options, past, context)
        classes = 0 if inputs.classes is None else len(inputs.classes)
        context.listener(Planned(asdict(plan(problem, inputs.dataset, executor.budget, executor.threads, classes))))
        checkpoint, problem = checkpoint_for(inputs, problem, context)
        driver = Driver(inputs.dataset, executor, context.listener, checkpoint)
        fresh = Run(first_stage(problem, classes), sampled=copied * math.prod(problem.shape))
        run = driver.finish(resumed(driver, problem) or fresh, problem, options.max_passes)
    model = _model_of(run, driver.passes(run), problem, inputs, past)
    for notice in model.report.notices:
        context.say(notice)
    return replace(model, provenance=provenance(source, options, context.read)), checkpoint


def model_bytes(source: Source, options: FitOptions) -> int:
    """The least that the model file will take. One that no memory holds is left for the plan to refuse."""
    k = min(int(options.k or 1), *source.shape)
    size = 16 * options.clusters * (k + 2) * source.shape[1]
    return size if size <= allowed_memory() else 0


def _require_apart(out: Location | None, checkpoint: Location | None) -> None:
    if out is not None and checkpoint is not None and Path(checkpoint).resolve().is_relative_to(Path(out).resolve()):
        raise InputError(
            f"{named('checkpoint')} {checkpoint} is the output, or lies inside it. Give it a path of its own."
        )


def pose_problem(inputs: Inputs, options: FitOptions, budget: Budget, lenient: bool = False) -> Problem:
    dataset, weight = inputs.dataset, inputs.feature_weight
    model = options.model if inputs.classes is None else options.model.with_likelihood
    plain = replace(options, model=model, **dict.fromkeys(ARRAY_OPTIONS))  # type: ignore[arg-type]
    weight = weight if weight is None or dataset.kept is None else weight[dataset.kept]
    return replace(pose(dataset, plain, budget, lenient), feature_weight=weight)


def _with_earlier_models(
    problem: Problem, inputs: Inputs, options: FitOptions, past: Model | None, context: Context
) -> Problem:
    kept = inputs.dataset.kept
    if past is not None:
        everyone, classes = earlier_models_of(past, kept)
        return replace(problem, past=everyone, class_pasts=classes)
    if options.init is None:
        return problem
    init, source = context.load(options.init), inputs.dataset.source
    if init.n_features != source.shape[1]:
        raise InputError(
            f"The {named('init')} model has {counted(init.n_features, 'feature')}, "
            f"but {source.name} has {source.shape[1]:,}. "
            f"Start from a model of the same features, or drop {named('init')}."
        )
    if difference := disagreement(source.layout.features, init.features):
        raise InputError(f"{source.name} does not match the {named('init')} model: {difference}. Drop {named('init')}.")
    everyone, classes = earlier_models_of(init, kept)
    same_classes = inputs.classes is not None and np.array_equal(inputs.classes, np.asarray(init.classes))
    return replace(problem, init=everyone, class_inits=classes if same_classes else ())


def _model_of(run: Run, passes: float, problem: Problem, inputs: Inputs, past: Model | None) -> Model:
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
    dataset = inputs.dataset
    model = assemble(solutions, scaling, problem.options, dataset.preprocessing, dataset.source.layout.features, report)
    report = replace(report, heywood=floored_features(solutions, model))
    model = replace(model, feature_weight=inputs.feature_weight, classes=inputs.classes, report=report)
    return replace(
        model, report=replace(report, notices=tuple(map(Message, fit_notices(solutions, model, problem.options.tol))))
    )
