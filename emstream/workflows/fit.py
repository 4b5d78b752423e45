"""Fitting: from data and options to a model, by way of a plan, the driver and perhaps a checkpoint."""

import math
import os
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
from emstream.models.remarks import floored_features, remarks
from emstream.options import FitOptions
from emstream.outputs.model_file import write_model
from emstream.outputs.target import Location
from emstream.solvers.classes import ClassSolutions
from emstream.solvers.planning import first_stage, plan, pose
from emstream.solvers.priors import priors_of_model
from emstream.solvers.problem import Problem
from emstream.sources.matching import disagreement
from emstream.sources.source import Source
from emstream.text import counted
from emstream.workflows.companions import Inputs, files_named, gather
from emstream.workflows.context import Context
from emstream.workflows.provenance import ARRAY_OPTIONS, digest, plain_options, plain_reading, provenance
from emstream.workflows.reading import in_row_order, opened, unchanged
from emstream.workflows.resuming import holding, resumed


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
        problem = _with_priors(problem, inputs, options, past, context)
        classes = 0 if inputs.classes is None else len(inputs.classes)
        context.listener(Planned(asdict(plan(problem, inputs.dataset, executor.budget, executor.threads, classes))))
        checkpoint = _checkpoint(inputs, problem, context)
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
        raise InputError(f"--checkpoint {checkpoint} is the output, or lies inside it. Give it a path of its own.")


def pose_problem(inputs: Inputs, options: FitOptions, budget: Budget, lenient: bool = False) -> Problem:
    dataset, weight = inputs.dataset, inputs.feature_weight
    model = "ppca" if options.model == "pca" and inputs.classes is not None else options.model
    plain = replace(options, model=model, **dict.fromkeys(ARRAY_OPTIONS))  # type: ignore[arg-type]
    weight = weight if weight is None or dataset.kept is None else weight[dataset.kept]
    return replace(pose(dataset, plain, budget, lenient), feature_weight=weight)


def _with_priors(
    problem: Problem, inputs: Inputs, options: FitOptions, past: Model | None, context: Context
) -> Problem:
    kept = inputs.dataset.kept
    if past is not None:
        everyone, classes = priors_of_model(past, kept)
        return replace(problem, past=everyone, class_pasts=classes)
    if options.init is None:
        return problem
    init, source = context.load(options.init), inputs.dataset.source
    if init.n_features != source.shape[1]:
        raise InputError(
            f"The --init model has {counted(init.n_features, 'feature')}, but {source.name} has {source.shape[1]:,}. "
            "Start from a model of the same features, or drop --init."
        )
    if difference := disagreement(source.layout.features, init.features):
        raise InputError(f"{source.name} does not match the --init model: {difference}. Drop --init.")
    everyone, classes = priors_of_model(init, kept)
    same_classes = inputs.classes is not None and np.array_equal(inputs.classes, np.asarray(init.classes))
    return replace(problem, init=everyone, class_inits=classes if same_classes else ())


def _checkpoint(inputs: Inputs, problem: Problem, context: Context) -> Checkpoint | None:
    """More passes may be allowed on resuming. Everything else that decides the numbers must be as it was."""
    if context.resources.checkpoint is None:
        return None
    priors = [
        (prior.gaussians.mean, prior.probes, prior.gaussians.loadings, prior.gaussians.noise, prior.moments.count)
        for prior in (problem.init, problem.past)
        if prior is not None
    ]
    options = plain_options(problem.options) | {"max_passes": None}
    identity = {
        "data": digest(inputs.dataset.source.fingerprint(), problem.shape),
        "options": digest(options, plain_reading(context.read), inputs.digest(), priors),
        "memory limits": digest(problem.allowance),
    }
    checkpoint = Checkpoint(Path(os.fspath(context.resources.checkpoint)), identity, context.resources.checkpoint_every)
    checkpoint.require_writable()
    return checkpoint


def _model_of(run: Run, passes: float, problem: Problem, inputs: Inputs, past: Model | None) -> Model:
    by_class = isinstance(run.state, ClassSolutions)
    solutions = run.state.solutions if by_class else (run.state,)
    frame = problem.frame(run.state.pooled, as_asked=True) if by_class else run.state.frame
    residual, log_likelihood = run.state.progress()
    report = FitReport(
        solver=solutions[0].solver,
        converged=all(solution.converged for solution in solutions),
        passes=max(passes, 1.0),  # a small matrix is read once, even if it serves whole as the sample
        n_samples=problem.shape[0] + (0 if past is None else past.report.n_samples),
        total_weight=frame.moments.weight,
        residual=residual,
        log_likelihood=log_likelihood,
        missing_fraction=0.0 if frame.complete else float(1 - frame.observed_share.mean()),
        approximate=problem.solver == "online",
        history=np.array(run.history).reshape(-1, 3),
    )
    dataset = inputs.dataset
    model = assemble(solutions, frame, problem.options, dataset.preprocessing, dataset.source.layout.features, report)
    report = replace(report, heywood=floored_features(solutions, model))
    model = replace(model, feature_weight=inputs.feature_weight, classes=inputs.classes, report=report)
    return replace(model, report=replace(report, notices=tuple(remarks(solutions, model, problem.options.tol))))
