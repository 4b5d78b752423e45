"""The passes before a fit in which the steps of preparation learn from the data.

Steps share a pass as far as the first that changes the cells. A checkpoint keeps the sums of each, from which a resumed
run derives the steps again without reading anything.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from emstream.engine.dataset import Dataset
from emstream.engine.driver import Driver, Run, Stage
from emstream.engine.passes import OnSample, Pass, side_by_side
from emstream.engine.preparation import Lesson, Step, Survey
from emstream.engine.records import Record
from emstream.engine.statistics import Several
from emstream.errors import InputError
from emstream.models.feature_sums import FeatureSums, moments_pass
from emstream.options import FitOptions, named
from emstream.preparation.moments import FeatureMoments, MomentsSurvey
from emstream.workflows.shared.companions import Inputs

_TILE_BYTES = 8 * 2**20
_LEAST_ROWS = 16


@dataclass(frozen=True, eq=False)
class Surveyed(Record, stored_as="Surveyed"):
    """The result of a pass of learning."""

    sums: tuple[Any, ...]  # of this pass and the earlier ones

    def progress(self) -> tuple[float, float]:
        return math.nan, math.nan


@dataclass(frozen=True, eq=False)
class Surveying(Stage, stored_as="Surveying"):
    """One pass of learning. Its problem is the pass itself."""

    sums: tuple[Any, ...]  # of the earlier passes

    def request(self, problem: Pass) -> Pass:
        return problem

    def step(self, problem: Pass, answer: Several | FeatureSums | None) -> Surveyed:
        if isinstance(answer, FeatureSums):
            answer = Several((FeatureMoments(answer.moments()),))
        if answer is None:
            raise InputError(
                "Every row has a weight of zero, so there is nothing to fit. "
                f"Check {named('sample_weight')} and {named('sample_mask')}."
            )
        return Surveyed((*self.sums, answer))


@dataclass(frozen=True, eq=False)
class AfterLearning(Stage, stored_as="AfterLearning"):
    """A solver's stage, with what was learnt before it."""

    sums: tuple[Any, ...]
    stage: Stage

    def request(self, problem: Any) -> Pass | OnSample:
        return self.stage.request(problem)

    def step(self, problem: Any, answer: Any) -> Any:
        following = self.stage.step(problem, answer)
        return replace(self, stage=following) if isinstance(following, Stage) else following

    def estimate(self, problem: Any) -> Any:
        return self.stage.estimate(problem)

    def progress(self) -> tuple[float, float]:
        return self.stage.progress()


def is_learning(run: Run) -> bool:
    """Whether a checkpoint was saved before the solver began."""
    return isinstance(run.state, Surveying | Surveyed)


def solver_state(run: Run) -> Any:
    """The solver's own stage or result, in a run that is past learning."""
    return run.state.stage if isinstance(run.state, AfterLearning) else run.state


def learns_by_rows(inputs: Inputs) -> bool:
    """Whether there are passes of learning that take rows. Moments alone come as well from blocks of features."""
    dataset, steps = inputs.dataset, inputs.pending
    moments_suffice = all(not step.needs_whole_rows and step.survey() in (None, MomentsSurvey()) for step in steps)
    return bool(steps) and not (dataset.source.storage.by_feature and dataset.by_columns and moments_suffice)


def learn(
    inputs: Inputs, options: FitOptions, driver_for: Callable[[Dataset], Driver], saved: Run | None
) -> tuple[Inputs, tuple[Any, ...]]:
    """The inputs with every step learnt, and the sums of each pass that this took."""
    sums: tuple[Any, ...] = () if saved is None else getattr(saved.state, "sums", ())
    passes, by_rows = 0, learns_by_rows(inputs)
    while inputs.pending:
        steps = {step: step.survey() for step in _sharing_a_pass(inputs.pending)}
        surveys = list(dict.fromkeys(survey for survey in steps.values() if survey is not None))
        dataset = replace(inputs.dataset, full_width=any(step.needs_whole_rows for step in steps))
        if surveys and passes == len(sums):
            unfinished = saved is not None and isinstance(saved.state, Surveying) and len(saved.state.sums) == passes
            run = saved if saved is not None and unfinished else Run(Surveying(sums), passes * math.prod(dataset.shape))
            request = _pass_for(surveys, dataset) if by_rows else moments_pass(dataset)
            sums = driver_for(dataset).finish(run, request).state.sums
        answers = dict(zip(surveys, sums[passes].parts, strict=True)) if surveys else {}
        passes += bool(surveys)
        inputs = _with_learnt(inputs, steps, answers, dataset, options)
    return inputs, sums


def _sharing_a_pass(pending: tuple[Step, ...]) -> tuple[Step, ...]:
    last = next((place for place, step in enumerate(pending) if step.maps_cells), len(pending) - 1)
    return pending[: last + 1]


def _pass_for(surveys: list[Survey], dataset: Dataset) -> Pass:
    row_bytes = 2 * dataset.row_bytes if dataset.sparse else 8 * dataset.shape[1]
    rows = min(max(_TILE_BYTES // row_bytes, _LEAST_ROWS), dataset.shape[0])
    return side_by_side([Pass(survey, survey.footprint(rows, row_bytes, dataset.shape), rows) for survey in surveys])


def _with_learnt(
    inputs: Inputs, steps: dict[Step, Survey | None], answers: dict[Survey, Any], surveyed: Dataset, options: FitOptions
) -> Inputs:
    lesson = Lesson(surveyed.source.layout.features, surveyed.columns, inputs.feature_weight, options)
    preparation = inputs.dataset.preprocessing
    for step, survey in steps.items():
        preparation = preparation.then(step) if survey is None else step.learnt(answers[survey], preparation, lesson)
    if preparation.feature_mask is not None and not np.any(preparation.feature_mask):
        raise InputError("The preparation leaves no feature, so there is nothing to fit. Relax its filters.")
    return replace(
        inputs, dataset=replace(inputs.dataset, preprocessing=preparation), pending=inputs.pending[len(steps) :]
    )
