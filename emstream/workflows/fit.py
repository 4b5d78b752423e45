"""Fitting: from data and options to a model, by way of a plan, the driver and perhaps a checkpoint."""

import itertools
import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from emstream.engine.checkpoint import Checkpoint
from emstream.engine.dataset import Dataset
from emstream.engine.driver import Driver, Run
from emstream.engine.events import Planned
from emstream.engine.machine import allowed_memory
from emstream.engine.memory import Budget
from emstream.errors import InputError
from emstream.models.assembly import assemble
from emstream.models.model import FitReport, Model
from emstream.models.notices import fit_notices, floored_features
from emstream.models.rotation import with_varimax
from emstream.options import FitOptions, named, with_defaults_of
from emstream.outputs.model_file.files import write_model
from emstream.outputs.publishing.target import Location
from emstream.outputs.rows.writers import output_format
from emstream.solvers.classes import ClassSolutions
from emstream.solvers.planning import first_stage, plan, pose
from emstream.solvers.problem import Problem
from emstream.solvers.warm_start import earlier_models_of
from emstream.sources.matching import disagreement
from emstream.sources.source import Source
from emstream.spelling import Message
from emstream.text import counted
from emstream.workflows.apply import transform
from emstream.workflows.shared.companions import Inputs, files_named, gather
from emstream.workflows.shared.context import Context
from emstream.workflows.shared.learning import AfterLearning, is_learning, learn
from emstream.workflows.shared.provenance import ARRAY_OPTIONS, provenance
from emstream.workflows.shared.reading import in_row_order, opened, unchanged
from emstream.workflows.shared.resuming import checkpoint_for, holding, resumed, saved_run
from emstream.workflows.shared.weightless import with_weightless_features


def fit(
    data: object, options: FitOptions, context: Context, out: Location | None = None, scores: Location | None = None
) -> Model:
    """The model, also written to `out` if that is given, and then its `scores`.

    A model that has not converged is marked, not refused.
    """
    _require_apart({named("checkpoint"): context.resources.checkpoint, named("scores"): scores, "the model": out})
    with opened(data, context) as source, ExitStack() as stack:
        protected = (*source.paths, *files_named(options))
        if scores is not None:
            _require_room_for_scores(scores, options, context.protecting(*protected))
        with context.claim(out, protected, model_bytes(source, options)) as target:
            context, _ = stack.enter_context(context.running())
            if scores is not None:
                stack.enter_context(unchanged(source))
            model = stack.enter_context(fitting(source, options, context))
            if target is not None:
                write_model(model, target)
        if scores is not None:
            transform(model, source, context.protecting(*protected), scores)
        return model


class _Claimed(Exception):
    """Leaves a claim without publishing anything."""


def _require_room_for_scores(scores: Location, options: FitOptions, context: Context) -> None:
    """A fault should show before the fit, and not after it."""
    if options.k == 0:
        raise InputError(f"{named('scores')} needs components, but {named('k')} is 0. Raise it, or drop the scores.")
    output_format(scores)
    with suppress(_Claimed), context.claim(scores):
        raise _Claimed


@contextmanager
def fitting(
    data: Source | Inputs, options: FitOptions, context: Context, past: Model | None = None, lenient: bool = False
) -> Iterator[Model]:
    """Yields the model. The checkpoint goes on a clean exit, so store the model first; it stays if more passes are due.

    `past` stands for rows that are no longer at hand. `lenient` accepts fewer rows than k.
    """
    inputs = data if isinstance(data, Inputs) else gather(data, options, context.read, past)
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
        by_rows = problem.solver != "snapshot" or bool(inputs.pending)
        in_order = stack.enter_context(in_row_order(source, executor, context)) if by_rows else source
        inputs = replace(inputs, dataset=replace(inputs.dataset, source=in_order))
        earlier = past if past is not None else _init_model(inputs, options, context)

        def posed(inputs: Inputs, options: FitOptions) -> Problem:
            problem = pose_problem(inputs, options, executor.budget, lenient)
            return _with_earlier_model(problem, inputs, earlier, is_past=past is not None)

        def driver_for(dataset: Dataset) -> Driver:
            return Driver(dataset, executor, context.listener, checkpoint)

        checkpoint, problem = checkpoint_for(inputs, posed(inputs, options), context)
        options = with_defaults_of(options, problem.options)
        saved = saved_run(checkpoint)
        learnt: tuple[Any, ...] = ()
        if inputs.pending:
            inputs, learnt = learn(inputs, options, driver_for, saved)
            problem = posed(inputs, options)
        classes = 0 if inputs.classes is None else len(inputs.classes)
        context.listener(Planned(asdict(plan(problem, inputs.dataset, executor.budget, executor.threads, classes))))

        driver, stage = driver_for(inputs.dataset), first_stage(problem, classes)
        cells, copies = math.prod(problem.shape), int(in_order is not source)
        run = Run(AfterLearning(learnt, stage) if learnt else stage, swept=len(learnt) * cells, sampled=copies * cells)
        if saved is not None and not is_learning(saved):
            run = resumed(saved, driver, problem)
        run = driver.finish(run, problem, options.max_passes)
        model = _model_of(run, driver.passes(run), problem, inputs, past)
        inputs.require_specified(model.feature_count)
        model = with_weightless_features(model, driver)
    for notice in model.report.notices:
        context.say(notice)
    return replace(model, provenance=provenance(source, options, context.read)), checkpoint


def model_bytes(source: Source, options: FitOptions) -> int:
    """The least that the model file will take. One that no memory holds is left for the plan to refuse."""
    k = min(int(options.k or 1), *source.shape)
    size = 16 * options.clusters * (k + 2) * source.shape[1]
    return size if size <= allowed_memory() else 0


def _require_apart(written: dict[str, Location | None]) -> None:
    places = {name: Path(place).resolve() for name, place in written.items() if place is not None}
    for (name, inner), (other, outer) in itertools.permutations(places.items(), 2):
        if inner.is_relative_to(outer):
            raise InputError(
                f"{name} {written[name]} is the same path as {other}, or lies inside it. Give it a path of its own."
            )


def pose_problem(inputs: Inputs, options: FitOptions, budget: Budget, lenient: bool = False) -> Problem:
    """What the solvers are given. To them, a scale that the preparation has fixed is a weight."""
    dataset, weight, scale = inputs.dataset, inputs.feature_weight, inputs.dataset.preprocessing.scale
    changes: dict[str, Any] = dict.fromkeys(ARRAY_OPTIONS)
    changes["model"] = options.model if inputs.classes is None else options.model.with_likelihood
    if scale is not None:
        weight = (1.0 if weight is None else weight) / scale**2
        changes |= {"standardize": False, "clip": None}
    if weight is not None and dataset.kept is not None:
        weight = weight[dataset.kept]
    return replace(pose(dataset, replace(options, **changes), budget, lenient), feature_weight=weight)


def _init_model(inputs: Inputs, options: FitOptions, context: Context) -> Model | None:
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


def _with_earlier_model(problem: Problem, inputs: Inputs, model: Model | None, is_past: bool) -> Problem:
    """The model is either a start, or stands for rows of the past."""
    if model is None:
        return problem
    everyone, classes = earlier_models_of(model, inputs.dataset.kept)
    if is_past:
        return replace(problem, past=everyone, class_pasts=classes)
    same_classes = inputs.classes is not None and np.array_equal(inputs.classes, np.asarray(model.classes))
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
    preparation, features = inputs.dataset.preprocessing, inputs.dataset.source.layout.features
    model = assemble(solutions, scaling, problem.options, preparation.unbound(), features, report)
    report = replace(report, heywood=floored_features(solutions, model))
    model = replace(model, feature_weight=inputs.feature_weight, classes=inputs.classes, report=report)
    notices = (*preparation.notices, *fit_notices(solutions, model, problem.options))
    report = replace(report, notices=tuple(map(Message, notices)))
    model = with_varimax(model) if problem.options.rotation and model.n_components else model
    if (gap_share := preparation.setting("mean_filling")) is not None:
        return replace(model, missing="mean", report=replace(report, missing_fraction=gap_share))
    return replace(model, report=report)
