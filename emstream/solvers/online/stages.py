"""Online fits: one pass, with an M-step after each mini-batch. The same stages fold new rows into a saved model.

A mini-batch is every m-th block, so it spans the whole store even when the rows are sorted. Each counts for its share
of the rows seen so far, so there is no learning rate. On complete data the past is a sketch of the covariance, a few
more axes than k; otherwise it is the model itself. Either way the state is O(kp), and the answer is approximate.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from emstream.arrays import Array, Scratch
from emstream.engine.dataset import Tile
from emstream.engine.driver import Stage
from emstream.engine.passes import OnSample, Pass, side_by_side
from emstream.engine.statistics import Several, accumulate
from emstream.models.e_step import SufficientStatistics, statistics_of_model
from emstream.models.gaussians import Gaussians
from emstream.models.linalg import (
    falling_eigenpairs,
    leading_factor,
    orthonormal_beyond,
    orthonormal_in_order,
    principal_axes,
)
from emstream.models.m_step import m_step
from emstream.models.moments import Moments, divide
from emstream.models.pca_e_step import PcaStatistics
from emstream.models.posterior import Inference
from emstream.models.scaling import Scaling
from emstream.models.solution import Solution, Spectrum, from_gaussians, from_spectrum
from emstream.solvers.em.anderson import distance
from emstream.solvers.em.passes import e_step_pass
from emstream.solvers.in_memory import on_rows, solve, summarise
from emstream.solvers.pca.passes import basis_width, pca_e_step_pass
from emstream.solvers.pca.sample_estimate import estimate_from_sample
from emstream.solvers.problem import EarlierModel, Problem
from emstream.solvers.samples import on_dense_sample, on_stored_sample
from emstream.solvers.start import BatchStart
from emstream.solvers.warm_start import earlier_model_of, in_scaling

_BATCHES = 16
_SPARE = 16
_SAMPLE_STEPS = 100
_FOLD_STEPS = 20
_SHORT = 0.9
_NYSTROM_CUTOFF = {4: 1e-6, 8: 1e-14}  # by the products' item size


def online_width(problem: Problem) -> int:
    return basis_width(problem, problem.k + _SPARE)


def _batches(problem: Problem) -> int:
    return min(max(problem.shape[0] * problem.row_bytes // 2**25, 1), _BATCHES)


def _in_batch(problem: Problem, request: Pass, done: int) -> Pass:
    batches = _batches(problem)
    return replace(request, batch=(int(problem.rng(2).permutation(batches)[done]), batches))


@dataclass(frozen=True, eq=False)
class OnlineStart(Stage, stored_as="Preview"):
    by_likelihood: bool = False

    def request(self, problem: Problem) -> OnSample:
        past_has_gaps = problem.past is not None and not problem.scaling(problem.past.moments).complete
        if self.by_likelihood or problem.mixture or not problem.isotropic or past_has_gaps:
            return on_dense_sample(problem, partial(_fit_sample, problem))
        return on_stored_sample(problem, partial(_sketch_sample, problem), online_width(problem))


def _sketch_sample(problem: Problem, sample: Tile) -> Stage:
    """A batch of no more rows than the sketch has axes needs no preview: any vectors capture all of it."""
    width, past = online_width(problem), problem.past
    found = estimate_from_sample(problem, sample, width if width < min(problem.shape) else 0)
    moments = Moments.empty(problem.shape[1]) if past is None else past.moments
    if not problem.scaling(moments.joined(found.moments)).complete:
        return OnlineStart(by_likelihood=True)
    factor = np.empty((0, problem.shape[1])) if past is None else past.factor * math.sqrt(moments.weight)
    weight = found.moments.weight * problem.shape[0] / max(len(sample), 1)
    preview = np.sqrt(weight * np.maximum(found.values, 0))[:, None] * divide(
        found.vectors, problem.gain(found.moments)
    )
    return Sketching(moments, factor, found.moments, preview, found.shift).aimed(problem)


@dataclass(frozen=True, eq=False)
class Sketching(Stage, stored_as="Sketching"):
    moments: Moments  # of the rows so far
    factor: Array  # rows whose outer products sum to the leading part of their scatter about the origin
    sampled: Moments
    preview: Array  # the same as `factor` for all new rows, going by the sample
    shift: Array
    done: int = 0
    probes: Array | None = None

    def aimed(self, problem: Problem) -> "Sketching":
        """The next batch is multiplied by the axes that the whole now seems to have."""
        width, gain = online_width(problem), problem.gain(self.moments.joined(self.sampled))
        expected = np.vstack([self.factor, math.sqrt(1 - self.done / _batches(problem)) * self.preview])
        axes = orthonormal_beyond(leading_factor(expected, gain, width - 1) * gain, expected[:0])
        random = problem.rng(3 + self.done).standard_normal((width - len(axes), len(gain))) * (gain > 0)
        return replace(
            self, probes=(np.vstack([axes, orthonormal_beyond(random, axes)]) * gain).astype(self.shift.dtype)
        )

    def request(self, problem: Problem) -> Pass:
        return _in_batch(
            problem, pca_e_step_pass(problem, self.shift, self.probes, online_width(problem), True), self.done
        )

    def step(self, problem: Problem, answer: PcaStatistics | None) -> Stage | Solution:
        state = replace(self, done=self.done + 1)
        if answer is not None and answer.columns is not None:
            batch = answer.columns.moments(self.shift)
            moments = self.moments.joined(batch)
            if not problem.scaling(moments).complete or _features_differ(self.moments, batch, problem):
                return OnlineStart(by_likelihood=True)
            rows = np.vstack([self.factor, self._factor_of(batch, answer.sum_xy), self._between(problem, batch)])
            state = replace(
                state, moments=moments, factor=leading_factor(rows, problem.gain(moments), online_width(problem))
            )
        return state.aimed(problem) if state.done < _batches(problem) else state._solution(problem)

    def _factor_of(self, batch: Moments, image: Array) -> Array:
        """Nystrom's approximation of the batch's scatter A from Q A: (Q A)' (Q A Q')^-1 (Q A), one EM step from Q."""
        assert self.probes is not None
        offset = np.where(batch.count > 0, batch.mean - self.shift, 0.0)
        image = image - batch.weight * np.outer(self.probes @ offset, offset)
        values, mixes = falling_eigenpairs(image @ self.probes.T)
        level = max(values.max(initial=0.0), batch.weight * ((self.probes @ offset) ** 2).max(initial=0.0))
        keep = values > _NYSTROM_CUTOFF[self.shift.itemsize] * level
        factor: Array = (mixes[keep] / np.sqrt(values[keep])[:, None]) @ image
        return factor

    def _between(self, problem: Problem, batch: Moments) -> Array:
        """The scatter that comes from the batch's mean."""
        weight, offset = batch.weight, batch.mean
        if problem.options.center:
            weight *= self.moments.weight / ((self.moments.weight + batch.weight) or 1.0)
            offset = offset - self.moments.mean
        return np.where(batch.count > 0, math.sqrt(weight) * offset, 0.0)

    def _solution(self, problem: Problem) -> Solution:
        scaling = problem.checked_scaling(self.moments)
        values, axes = principal_axes(self.factor[:, scaling.live] * scaling.gain / math.sqrt(self.moments.weight))
        k = problem.k_in(scaling)
        if len(values) < k:
            values, axes = np.pad(values, (0, k - len(values))), orthonormal_in_order(axes, k)
        return replace(
            from_spectrum(scaling, Spectrum(values, axes, np.full(k, np.nan), True), "online"), residual=math.nan
        )


def _features_differ(past: Moments, batch: Moments, problem: Problem) -> bool:
    differ = ((past.count > 0) != (batch.count > 0)) & (problem.gain(past) > 0)
    return bool(past.weight and batch.weight and differ.any())


def _fit_sample(problem: Problem, sample: Tile) -> Stage | Solution:
    """The sample counts as rows of its own; the pass that follows then counts for the rest."""
    local = replace(on_rows(problem, sample), solver="accelerated", past=None, single=False)
    found, share = estimate_from_sample(local, sample, 0), len(sample) / problem.shape[0]
    empty, past = Moments.empty(problem.shape[1]), problem.past
    if past is None:
        fitted = earlier_model_of(solve(BatchStart(), local, sample, _SAMPLE_STEPS))
    elif share < 1 and found.moments.weight:
        lighter = replace(past, moments=past.moments.reweighted(_sampled_share(problem, sample)))
        aim = _fold_in(local, lighter, sample, found.moments, thorough=True)
        return OnlineEM(past, empty, found.moments, found.shift, 0.0).aimed(problem, aim)
    else:
        fitted = _fold_in(local, past, sample, found.moments)
    stage = OnlineEM(fitted, empty, found.moments, found.shift, share)
    return stage if share < 1 else stage.solution(problem, fitted.moments)


def _sampled_share(problem: Problem, sample: Tile) -> float:
    """Roughly, of the new rows that count. A sample that falls short of the request holds them all."""
    if len(sample) < _SHORT * on_dense_sample(problem, len).rows:
        return 1.0
    return min(len(sample) * max(len(problem.class_pasts), 1) / problem.shape[0], 1.0)


def _fold_in(
    problem: Problem, past: EarlierModel, rows: Tile, moments: Moments, thorough: bool = False
) -> EarlierModel:
    scaling = problem.checked_scaling(_joined(past.moments, moments))
    start, scratch = _start(problem, past, scaling), Scratch()
    current = start
    steps, enough = (_SAMPLE_STEPS, 0.003) if thorough else (_FOLD_STEPS, 0.1)
    for _ in range(steps if moments.weight else 0):
        sums = summarise(e_step_pass(problem, scaling, Inference(current, scaling.origin, scaling.gain)), rows, scratch)
        current, previous = _maximised(problem, scaling, past, current, sums), current
        if distance(previous, current) <= max(problem.options.tol, enough * distance(start, current)):
            break
    return _as_earlier_model(scaling, current)


def _joined(past: Moments, new: Moments) -> Moments:
    """A feature that only one side saw has gaps."""
    joined = past.joined(new)
    differ = ((past.count > 0) != (new.count > 0)) & bool(past.weight and new.weight)
    return replace(joined, has_gaps=joined.has_gaps | differ)


def _start(problem: Problem, model: EarlierModel, scaling: Scaling) -> Gaussians:
    """EM never moves a loading that is zero or missing, so such ones start small and random."""
    gaussians = in_scaling(model, scaling)
    clusters, k, p = gaussians.shape
    noise = problem.constraints(scaling).pooled(gaussians.noise, np.ones((clusters, p)), gaussians.noise)
    loadings = np.pad(gaussians.loadings, ((0, 0), (0, problem.k_in(scaling) - k), (0, 0)))
    small = problem.rng(4).standard_normal(loadings.shape) * np.sqrt(noise / (100 * p))[:, None]
    return replace(gaussians, loadings=np.where(loadings.any(axis=2, keepdims=True), loadings, small), noise=noise)


def _maximised(
    problem: Problem, scaling: Scaling, past: EarlierModel, current: Gaussians, sums: SufficientStatistics
) -> Gaussians:
    share = past.moments.count[scaling.live] / past.moments.weight
    earlier = statistics_of_model(in_scaling(past, scaling), past.moments.weight, share, current)
    return m_step(current, accumulate(earlier, sums), problem.constraints(scaling)).expanded(current)


def _as_earlier_model(scaling: Scaling, gaussians: Gaussians) -> EarlierModel:
    return earlier_model_of(from_gaussians(scaling, gaussians, "online", True, math.nan))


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

    def aimed(self, problem: Problem, aim: EarlierModel) -> "OnlineEM":
        """One EM step cannot turn a model towards axes that it lacks, so the first starts from a guess at the whole."""
        same_features = problem.scaling(aim.moments).size == problem.scaling(self.fitted.moments).size
        return replace(self, aim=aim, scaling_moments=aim.moments if same_features else None)

    def _scaling(self, problem: Problem) -> Scaling:
        return problem.scaling(self.scaling_moments or self.fitted.moments)

    def request(self, problem: Problem) -> Pass:
        scaling = self._scaling(problem)
        inference = Inference(_start(problem, self.aim or self.fitted, scaling), scaling.origin, scaling.gain)
        gappy = replace(scaling, moments=replace(scaling.moments, has_gaps=np.ones(problem.shape[1], bool)))
        moments = pca_e_step_pass(
            replace(problem, sparse=False), self.shift, np.empty((0, len(self.shift))), measure=True
        )
        return _in_batch(problem, side_by_side([moments, e_step_pass(problem, gappy, inference)]), self.done)

    def step(self, problem: Problem, answer: Several | None) -> Stage | Solution:
        state = replace(self, done=self.done + 1, scaling_moments=None)
        if answer is not None and answer.parts[0] is not None:
            scaling, batch, rest = (
                self._scaling(problem),
                answer.parts[0].columns.moments(self.shift),
                1 - self.sampled_share,
            )
            moments = _joined(self.fitted.moments, batch.reweighted(rest))
            if problem.scaling(moments).size > scaling.size:
                return replace(self, scaling_moments=moments)
            past = replace(self.fitted, moments=self.fitted.moments.reweighted(1 / rest))
            stepped = _maximised(
                problem, scaling, past, _start(problem, self.aim or self.fitted, scaling), answer.parts[1]
            )
            fitted = replace(_as_earlier_model(scaling, stepped), moments=moments)
            state = replace(state, fitted=fitted, seen=_joined(self.seen, batch), aim=None)
        if state.done < _batches(problem):
            return state
        return state.solution(
            problem, state.seen if problem.past is None else _joined(problem.past.moments, state.seen)
        )

    def solution(self, problem: Problem, moments: Moments) -> Solution:
        problem.checked_scaling(moments)
        scaling = problem.scaling(moments, as_asked=True)
        gaussians = in_scaling(self.fitted, scaling)
        if problem.isotropic:
            gaussians = replace(gaussians, noise=gaussians.noise.mean(axis=1, keepdims=True) * np.ones(scaling.size))
        return from_gaussians(scaling, gaussians, "online", True, math.nan)
