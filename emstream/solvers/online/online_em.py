"""Online EM, for gaps, factor analysis and mixtures. The past is the model itself (see folding.py).

1. A sample is fitted in memory, or folded into the earlier model. If it holds every row, that is the answer.
2. Each mini-batch has one E-step, with its moments measured alongside, and one M-step.
3. A batch that brings a feature never seen before is read again, with that feature taking part.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from emstream.arrays import Array
from emstream.engine.dataset import Tile
from emstream.engine.driver import Stage
from emstream.engine.passes import OnSample, Pass, side_by_side
from emstream.engine.statistics import Several
from emstream.models.gaussians import Gaussians
from emstream.models.moments import Bulk, Moments
from emstream.models.posterior import Inference
from emstream.models.scaling import Scaling
from emstream.models.solution import Solution, from_gaussians
from emstream.solvers.bulk import with_bulk
from emstream.solvers.em.passes import e_step_pass
from emstream.solvers.in_memory import on_rows, solve
from emstream.solvers.online.batches import batch_count, on_batch
from emstream.solvers.online.folding import (
    QUICK,
    THOROUGH,
    as_earlier_model,
    fold_in,
    joined,
    maximised,
    starting_point,
)
from emstream.solvers.online.widening import most_width, narrowed, widened, width_for
from emstream.solvers.pca.passes import pca_e_step_pass
from emstream.solvers.pca.sample_estimate import estimate_from_sample
from emstream.solvers.problem import EarlierModel, Problem
from emstream.solvers.samples import on_dense_sample
from emstream.solvers.start import BatchStart
from emstream.solvers.warm_start import earlier_model_of, in_scaling

_SAMPLE_PASSES = 100
_SHORT = 0.9  # of the rows asked for


@dataclass(frozen=True, eq=False)
class OnlineEMStart(Stage, stored_as="OnlineEMStart"):
    def request(self, problem: Problem) -> OnSample:
        return _on_sample(problem, partial(_fit_sample, problem))


def _on_sample(problem: Problem, function: Callable[[Tile], Any]) -> OnSample:
    return on_dense_sample(replace(problem, k=most_width(problem)), function)


def _fit_sample(problem: Problem, sample: Tile) -> Stage | Solution:
    local = replace(on_rows(problem, sample), solver="accelerated", past=None, single=False)
    found = estimate_from_sample(local, sample, 0)
    every_row = len(sample) and _on_sample(problem, len).rows == problem.shape[0]  # that has weight, and the class
    past, share = problem.past, 1.0 if every_row else len(sample) / problem.shape[0]
    nothing = Moments.empty(problem.shape[1])
    expected = found.moments.reweighted(1 / (share or 1.0))
    whole = expected if past is None else joined(past.moments, expected)
    width = width_for(problem, whole)
    may_turn_wild = problem.mixture and share < 1 and bool(whole.count.all())
    bulk = with_bulk(problem, whole, sample, more_to_come=may_turn_wild).bulk
    if past is not None and past.gaussians.covariance is not None:
        width = problem.k
    past, wide = past and _with(bulk, widened(past, width)), replace(local, k=width)

    # One EM step cannot turn a model towards axes that it lacks. So an update's first step starts from a guess at the
    # whole: the sample, folded into a past that is made as much lighter as the sample is than the new rows.
    if past is not None and share < 1 and found.moments.weight:
        lighter = replace(past, moments=past.moments.reweighted(_sampled_share(problem, sample)))
        aim = fold_in(wide, lighter, sample, found.moments, THOROUGH)
        return OnlineEM(past, nothing, found.moments, found.shift, sampled_share=0.0, width=width).aimed(problem, aim)

    # Otherwise the sample counts as rows of its own, and the pass that follows counts for the rest.
    if past is None:
        fitted = _with(bulk, widened(earlier_model_of(solve(BatchStart(), local, sample, _SAMPLE_PASSES)), width))
    else:
        fitted = fold_in(wide, past, sample, found.moments, QUICK)
    stage = OnlineEM(fitted, nothing, found.moments, found.shift, share, width=width)
    return stage if share < 1 else stage.solution(problem, fitted.moments)


def _with(bulk: Bulk | None, model: EarlierModel) -> EarlierModel:
    """Moments that are joined to these keep it, so that no wild cell raises the noise's floor."""
    return replace(model, moments=replace(model.moments, bulk=bulk))


def _sampled_share(problem: Problem, sample: Tile) -> float:
    """Roughly, of the new rows that count. A sample that falls short of the request holds them all."""
    if len(sample) < _SHORT * _on_sample(problem, len).rows:
        return 1.0
    classes = max(len(problem.class_pasts), 1)
    return min(len(sample) * classes / problem.shape[0], 1.0)


@dataclass(frozen=True, eq=False)
class OnlineEM(Stage, stored_as="Stepwise", former_fields={"frame_moments": "scaling_moments"}):
    fitted: EarlierModel  # to the past, the sample and the batches so far
    seen: Moments  # of those batches
    sampled: Moments
    shift: Array
    sampled_share: float
    done: int = 0
    scaling_moments: Moments | None = None  # set by `aim`, or by features that `fitted` has not seen
    aim: EarlierModel | None = None  # where the first batch's step starts, if not from `fitted`
    width: int = 0  # the components that are fitted, if more than k; see widening.py

    def aimed(self, problem: Problem, aim: EarlierModel) -> "OnlineEM":
        same_features = problem.scaling(aim.moments).size == problem.scaling(self.fitted.moments).size
        return replace(self, aim=aim, scaling_moments=aim.moments if same_features else None)

    def _scaling(self, problem: Problem) -> Scaling:
        return problem.scaling(self.scaling_moments or self.fitted.moments)

    def _current(self, problem: Problem, scaling: Scaling) -> Gaussians:
        return starting_point(replace(problem, k=max(problem.k, self.width)), self.aim or self.fitted, scaling)

    def request(self, problem: Problem) -> Pass:
        scaling, p = self._scaling(problem), problem.shape[1]
        inference = Inference(self._current(problem, scaling), scaling.origin, scaling.gain)
        may_have_gaps = replace(scaling, moments=replace(scaling.moments, has_gaps=np.ones(p, bool)))
        moments = pca_e_step_pass(replace(problem, sparse=False), self.shift, np.empty((0, p)), measure=True)
        return on_batch(problem, side_by_side([moments, e_step_pass(problem, may_have_gaps, inference)]), self.done)

    def step(self, problem: Problem, answer: Several | None) -> Stage | Solution:
        state = replace(self, done=self.done + 1, scaling_moments=None)
        if answer is not None and answer.parts[0] is not None:  # else no row of this batch has weight
            products, sums = answer.parts
            scaling = self._scaling(problem)
            batch = products.columns.moments(self.shift)
            unsampled = 1 - self.sampled_share  # the sample's rows have counted already
            moments = joined(self.fitted.moments, batch.reweighted(unsampled))
            if problem.scaling(moments).size > scaling.size:
                return replace(self, scaling_moments=moments)
            past = replace(self.fitted, moments=self.fitted.moments.reweighted(1 / unsampled))
            stepped = maximised(problem, scaling, past, self._current(problem, scaling), sums)
            fitted = replace(as_earlier_model(scaling, stepped), moments=moments)
            state = replace(state, fitted=fitted, seen=joined(self.seen, batch), aim=None)
        if state.done < batch_count(problem):
            return state
        everything = state.seen if problem.past is None else joined(problem.past.moments, state.seen)
        return state.solution(problem, everything)

    def solution(self, problem: Problem, moments: Moments) -> Solution:
        problem.checked_scaling(moments)
        scaling = problem.scaling(moments, as_asked=True)
        gaussians = in_scaling(self.fitted, scaling)
        if problem.isotropic:
            gaussians = replace(gaussians, noise=gaussians.noise.mean(axis=1, keepdims=True) * np.ones(scaling.size))
        return narrowed(from_gaussians(scaling, gaussians, "online", True, math.nan), problem.k)
