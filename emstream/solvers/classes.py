"""One density model for each class, all fitted in the same passes."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from emstream.arrays import Array
from emstream.engine.dataset import Tile
from emstream.engine.driver import Stage
from emstream.engine.passes import OnSample, Pass, side_by_side
from emstream.engine.records import Record
from emstream.engine.statistics import Several
from emstream.models.moments import Moments
from emstream.models.pca_e_step import PcaStatistics
from emstream.models.solution import Solution
from emstream.solvers.online.start import OnlineStart
from emstream.solvers.pca.passes import pca_e_step_pass
from emstream.solvers.pca.sample_estimate import estimate_from_sample
from emstream.solvers.problem import Problem
from emstream.solvers.samples import on_stored_sample
from emstream.solvers.start import BatchStart


@dataclass(frozen=True, eq=False)
class ClassSolutions(Record, stored_as="ClassSolutions"):
    solutions: tuple[Solution, ...]
    pooled: Moments

    def progress(self) -> tuple[float, float]:
        weights = [solution.scaling.moments.weight for solution in self.solutions]
        likelihood = np.average([solution.log_likelihood for solution in self.solutions], weights=weights)
        return float(np.max([solution.residual for solution in self.solutions])), float(likelihood)


@dataclass(frozen=True, eq=False)
class Pooling(Stage, stored_as="Pooling"):
    """Classes share one scale, so a first pass takes the moments of all rows."""

    classes: int
    shift: Array | None = None

    def request(self, problem: Problem) -> Pass | OnSample:
        if self.shift is None:
            return on_stored_sample(problem, partial(self._with_shift, problem), 0)
        return pca_e_step_pass(problem, self.shift, np.empty((0, len(self.shift))), measure=True)

    def _with_shift(self, problem: Problem, sample: Tile) -> "Pooling":
        return replace(self, shift=estimate_from_sample(problem, sample, 0).shift.astype(np.float64))

    def step(self, problem: Problem, answer: "Pooling | PcaStatistics | None") -> Stage:
        if isinstance(answer, Pooling):
            return answer
        assert self.shift is not None
        pooled = answer.columns.moments(self.shift) if answer and answer.columns else Moments.empty(len(self.shift))
        pooled = pooled if problem.past is None else problem.past.moments.joined(pooled)
        problem.checked_scaling(pooled)
        start = OnlineStart() if problem.solver == "online" else BatchStart()
        return ClassesTogether(pooled, tuple(start for _ in range(self.classes)))


@dataclass(frozen=True, eq=False)
class ClassesTogether(Stage, stored_as="Together"):
    """Each class follows its own stages. Samples are studied in turn; passes of one kind are shared."""

    pooled: Moments
    states: tuple[Any, ...]

    def _problem_of(self, problem: Problem, label: int) -> Problem:
        init = problem.class_inits[label] if problem.class_inits else None
        past = problem.class_pasts[label] if problem.class_pasts else None
        return replace(problem, label=label, pooled=self.pooled, lenient=True, init=init, past=past)

    def _requests(self, problem: Problem) -> dict[int, Any]:
        requests: dict[int, Any] = {
            label: state.request(self._problem_of(problem, label))
            for label, state in enumerate(self.states)
            if isinstance(state, Stage)
        }
        for label, request in requests.items():
            if isinstance(request, OnSample):
                return {label: request}
        batch = next(iter(requests.values())).batch
        return {label: request for label, request in requests.items() if request.batch == batch}

    def request(self, problem: Problem) -> Pass | OnSample:
        requests = list(self._requests(problem).values())
        return requests[0] if isinstance(requests[0], OnSample) else side_by_side(requests)

    def step(self, problem: Problem, answer: Any) -> Stage | ClassSolutions:
        states = list(self.states)
        labels = list(self._requests(problem))
        answers = answer.parts if isinstance(answer, Several) else (answer,) * len(labels)
        for label, part in zip(labels, answers, strict=True):
            states[label] = states[label].step(self._problem_of(problem, label), part)
        if any(isinstance(state, Stage) for state in states):
            return replace(self, states=tuple(states))
        return ClassSolutions(tuple(states), self.pooled)

    def estimate(self, problem: Problem) -> ClassSolutions | None:
        solutions = tuple(
            state.estimate(self._problem_of(problem, label)) if isinstance(state, Stage) else state
            for label, state in enumerate(self.states)
        )
        return None if None in solutions else ClassSolutions(solutions, self.pooled)

    def progress(self) -> tuple[float, float]:
        return float(np.max([state.progress()[0] for state in self.states])), math.nan
