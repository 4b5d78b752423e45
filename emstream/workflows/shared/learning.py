"""The passes before a fit in which the steps of preparation learn from the data.

Steps share a pass as far as the first that changes the cells. A checkpoint keeps the sums of each, from which a resumed
run derives the steps again without reading anything.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from emstream.arrays import Scratch
from emstream.engine.dataset import Dataset, Tile
from emstream.engine.driver import Driver, Run, Stage
from emstream.engine.passes import Kernel, OnSample, Pass, side_by_side
from emstream.engine.preparation import Lesson, Preparation, Step, Survey, cells_of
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


@dataclass(frozen=True, eq=False)
class SurveyPass:
    """Gaps may take far more memory. If there is none for them, the pass is refused only when it meets one."""

    dataset: Dataset
    complete: Pass
    with_gaps: Pass

    @classmethod
    def of(cls, surveys: list[Survey], dataset: Dataset, by_rows: bool) -> Self:
        if not by_rows:
            return cls(dataset, moments_pass(dataset), moments_pass(dataset))
        row_bytes = 2 * dataset.row_bytes if dataset.sparse else 8 * dataset.shape[1]
        rows = min(max(_TILE_BYTES // row_bytes, _LEAST_ROWS), dataset.shape[0])
        complete, with_gaps = (
            side_by_side([Pass(each, each.footprint(rows, row_bytes, dataset.shape, gaps), rows) for each in surveys])
            for gaps in (False, True)
        )
        return cls(dataset, complete, replace(with_gaps, least_result=complete.footprint.result))

    def finish(self, run: Run, driver: Driver) -> Run:
        budget, blocks = driver.executor.budget, len(self.with_gaps.blocks(self.dataset))
        needed = budget.peak(self.with_gaps.full_footprint(self.dataset), 1, blocks)
        if needed <= budget.cap or self.with_gaps.footprint == self.complete.footprint:
            return driver.finish(run, self.with_gaps)
        with suppress(_GapMet):
            return driver.finish(run, replace(self.complete, kernel=_OnlyComplete(self.complete.kernel)))
        return driver.finish(run, self.with_gaps)  # which the executor refuses, unless a larger worker joins


class _GapMet(Exception):
    """By a pass that has room only for complete data."""


@dataclass(frozen=True)
class _OnlyComplete:
    kernel: Kernel

    def __call__(self, tile: Tile, scratch: Scratch) -> Any:
        if np.isnan(cells_of(tile.values)).any():
            raise _GapMet
        return self.kernel(tile, scratch)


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
        steps, surveys, dataset = _next_pass(inputs)
        if surveys and passes == len(sums):
            unfinished = saved is not None and isinstance(saved.state, Surveying) and len(saved.state.sums) == passes
            run = saved if saved is not None and unfinished else Run(Surveying(sums), passes * math.prod(dataset.shape))
            sums = SurveyPass.of(surveys, dataset, by_rows).finish(run, driver_for(dataset)).state.sums
        answers = dict(zip(surveys, sums[passes].parts, strict=True)) if surveys else {}
        passes += bool(surveys)
        inputs = _with_learnt(inputs, steps, answers, dataset, options)
    return inputs, sums


def foresee_learning(inputs: Inputs) -> tuple[Inputs, list[SurveyPass]]:
    """Inputs that are planned like the learnt ones, and each pass of learning."""
    passes, by_rows = [], learns_by_rows(inputs)
    while inputs.pending:
        steps, surveys, dataset = _next_pass(inputs)
        if surveys:
            passes.append(SurveyPass.of(surveys, dataset, by_rows))
        preparation = inputs.dataset.preparation
        for step in steps:
            preparation = step.foreseen(preparation, dataset.source.shape[1])
        inputs = _prepared(inputs, preparation, len(steps))
    return inputs, passes


def _next_pass(inputs: Inputs) -> tuple[dict[Step, Survey | None], list[Survey], Dataset]:
    """The steps that share it, their distinct surveys, and what those read."""
    steps = {step: step.survey() for step in _sharing_a_pass(inputs.pending)}
    surveys = list(dict.fromkeys(survey for survey in steps.values() if survey is not None))
    return steps, surveys, replace(inputs.dataset, full_width=any(step.needs_whole_rows for step in steps))


def _sharing_a_pass(pending: tuple[Step, ...]) -> tuple[Step, ...]:
    last = next((place for place, step in enumerate(pending) if step.maps_cells), len(pending) - 1)
    return pending[: last + 1]


def _with_learnt(
    inputs: Inputs, steps: dict[Step, Survey | None], answers: dict[Survey, Any], surveyed: Dataset, options: FitOptions
) -> Inputs:
    lesson = Lesson(surveyed.source.layout.features, surveyed.columns, inputs.feature_weight, options)
    preparation = inputs.dataset.preparation
    for step, survey in steps.items():
        preparation = preparation.then(step) if survey is None else step.learnt(answers[survey], preparation, lesson)
    if preparation.feature_mask is not None and not np.any(preparation.feature_mask):
        raise InputError("The preparation leaves no feature, so there is nothing to fit. Relax its filters.")
    return _prepared(inputs, preparation, len(steps))


def _prepared(inputs: Inputs, preparation: Preparation, steps: int) -> Inputs:
    """With so many of the pending steps now in the preparation."""
    return replace(inputs, dataset=replace(inputs.dataset, preparation=preparation), pending=inputs.pending[steps:])
