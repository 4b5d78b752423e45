"""The passes of one fit: those of learning, then the solver's, over blocks of rows or of features."""

import math
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

from emstream.engine.checkpoint import Checkpoint
from emstream.engine.dataset import Dataset
from emstream.engine.driver import Driver, Run
from emstream.engine.events import Planned
from emstream.engine.executor import Executor
from emstream.engine.records import array_bytes
from emstream.models.model import Model
from emstream.options import FitOptions, with_defaults_of
from emstream.solvers.pca.gram import RowsNeeded, goes_by_features
from emstream.solvers.planning import first_stage, goes_by_rows, plan
from emstream.solvers.problem import Problem
from emstream.sources.source import Source
from emstream.workflows.shared.companions import Inputs
from emstream.workflows.shared.context import Context
from emstream.workflows.shared.copies import Copies, keeping_copies
from emstream.workflows.shared.fitted_model import model_of
from emstream.workflows.shared.foresight import refusing_once
from emstream.workflows.shared.learning import AfterLearning, is_learning, learn, learns_by_rows, solver_state
from emstream.workflows.shared.posing import init_model, pose_problem, with_earlier_model
from emstream.workflows.shared.provenance import provenance
from emstream.workflows.shared.reading import unchanged
from emstream.workflows.shared.resuming import checkpoint_for, resumed, saved_run
from emstream.workflows.shared.weightless import with_weightless_features


def solved(
    inputs: Inputs, options: FitOptions, context: Context, past: Model | None, lenient: bool
) -> tuple[Model, Checkpoint | None]:
    """The model, and the checkpoint that its run was saved in, if any."""
    source = inputs.dataset.source
    with context.running() as (context, executor), unchanged(source), keeping_copies(context) as copies:
        earlier = past if past is not None else init_model(inputs, options, context)
        fit = _Fit(options, context, executor, source, copies, earlier, past, lenient)
        checkpoint, problem = checkpoint_for(inputs, fit.posed(inputs), context)
        fit = replace(fit, options=with_defaults_of(options, problem.options), checkpoint=checkpoint)
        model = fit.model(inputs, saved_run(checkpoint))
    for notice in model.report.notices:
        context.say(notice)
    return replace(model, provenance=provenance(source, fit.options, context.read)), checkpoint


@dataclass(frozen=True, eq=False)
class _Fit:
    options: FitOptions
    context: Context
    executor: Executor
    source: Source
    copies: Copies
    earlier: Model | None  # a start, or the past
    past: Model | None
    lenient: bool
    checkpoint: Checkpoint | None = None

    def posed(self, inputs: Inputs, by_rows: bool = False) -> Problem:
        problem = pose_problem(inputs, self.options, self.executor.budget, self.lenient, by_rows)
        return with_earlier_model(problem, inputs, self.earlier, is_past=self.past is not None)

    def model(self, inputs: Inputs, saved: Run | None) -> Model:
        """A saved run keeps its way through the store, whatever a new plan would choose."""
        refusing = partial(refusing_once, options=self.options, adjustable=self.past is None)
        if saved is not None and is_learning(saved):
            self.context.say(f"Resuming from {self.context.resources.checkpoint}, in the passes of preparation.")
        with refusing(inputs):
            if inputs.pending:
                inputs = self._read_once(inputs, learns_by_rows(inputs))
            inputs, learnt = learn(inputs, self.options, self._driver, saved)
        if saved is not None and is_learning(saved):
            saved = None
        by_rows = saved is not None and not goes_by_features(solver_state(saved))
        with refusing(inputs), self.executor.holding(array_bytes(learnt)):
            try:
                return self._solved(inputs, learnt, saved, len(learnt), by_rows)
            except RowsNeeded:
                return self._solved(inputs, learnt, None, len(learnt) + 1, by_rows=True)

    def _solved(self, inputs: Inputs, learnt: tuple[Any, ...], saved: Run | None, passes: int, by_rows: bool) -> Model:
        """`passes` have been made already."""
        problem = self.posed(inputs, by_rows)
        one_pass = problem.solver in ("covariance", "online") and not (passes or inputs.dataset.preparation.steps)
        inputs = self._read_once(inputs, goes_by_rows(problem), one_pass)
        if goes_by_rows(problem):
            problem = self.posed(inputs, by_rows=True)
        classes = 0 if inputs.classes is None else len(inputs.classes)
        made = plan(problem, inputs.dataset, self.executor.budget, self.executor.threads, classes)
        self.context.listener(Planned(asdict(made)))

        driver = self._driver(inputs.dataset)
        if saved is None:
            stage = first_stage(problem, classes)
            cells, copies = math.prod(problem.shape), int(self._is_copy(inputs))
            run = Run(AfterLearning(learnt, stage) if learnt else stage, swept=passes * cells, sampled=copies * cells)
        else:
            run = resumed(saved, driver, problem)
        run = driver.finish(run, problem, self.options.max_passes)
        model = model_of(run, driver.passes(run), problem, inputs, self.past)
        inputs.require_specified(model.feature_count)
        return with_weightless_features(model, driver)

    def _read_once(self, inputs: Inputs, by_rows: bool, one_pass: bool = False) -> Inputs:
        if self._is_copy(inputs):
            return inputs
        source = self.copies.for_passes(self.source, self.executor, self.context, by_rows, one_pass)
        return replace(inputs, dataset=replace(inputs.dataset, source=source))

    def _is_copy(self, inputs: Inputs) -> bool:
        return inputs.dataset.source is self.copies.in_row_order.get(self.source)

    def _driver(self, dataset: Dataset) -> Driver:
        return Driver(dataset, self.executor, self.context.listener, self.checkpoint)
