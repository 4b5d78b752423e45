"""Online PCA of complete data. The past is a sketch of its scatter: a few more axes than k, each with its length.

1. A sample gives a preview of the new rows' axes.
2. Each mini-batch is multiplied by the axes that past and preview together suggest, which gives its own sketch.
3. That is stacked on the sketch so far, and the leading axes are kept.

A batch that turns out to have gaps ends the sketch, and online EM starts from the beginning.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from emstream.arrays import Array
from emstream.engine.dataset import Tile
from emstream.engine.driver import Stage
from emstream.engine.passes import Pass
from emstream.models.linalg import (
    falling_eigenpairs,
    leading_factor,
    orthonormal_beyond,
    orthonormal_in_order,
    principal_axes,
)
from emstream.models.moments import Moments, divide
from emstream.models.pca_e_step import PcaStatistics
from emstream.models.solution import Solution, Spectrum, from_spectrum
from emstream.solvers.online.batches import batch_count, on_batch
from emstream.solvers.online.online_em import OnlineEMStart
from emstream.solvers.online.widening import SPARE_AXES
from emstream.solvers.pca.passes import basis_width, pca_e_step_pass
from emstream.solvers.pca.sample_estimate import estimate_from_sample
from emstream.solvers.problem import Problem

_NYSTROM_CUTOFF = {4: 1e-6, 8: 1e-14}  # by the products' item size


def online_width(problem: Problem) -> int:
    return basis_width(problem, problem.k + SPARE_AXES)


@dataclass(frozen=True, eq=False)
class Sketching(Stage, stored_as="Sketching"):
    moments: Moments  # of the rows so far
    factor: Array  # rows whose outer products sum to the leading part of their scatter about the origin
    sampled: Moments
    preview: Array  # the same as `factor` for all new rows, going by the sample
    shift: Array
    done: int = 0
    probes: Array | None = None

    @classmethod
    def begin(cls, problem: Problem, sample: Tile) -> Stage:
        """A batch of no more rows than the sketch has axes needs no preview: any vectors capture all of it."""
        width, past, (n, p) = online_width(problem), problem.past, problem.shape
        found = estimate_from_sample(problem, sample, width if width < min(n, p) else 0)
        moments = Moments.empty(p) if past is None else past.moments
        if not problem.scaling(moments.joined(found.moments)).complete:
            return OnlineEMStart()
        factor = np.empty((0, p)) if past is None else past.factor * math.sqrt(moments.weight)
        new_weight = found.moments.weight * n / max(len(sample), 1)
        lengths = np.sqrt(new_weight * np.maximum(found.values, 0))
        preview = lengths[:, None] * divide(found.vectors, problem.gain(found.moments))
        return cls(moments, factor, found.moments, preview, found.shift)._aimed(problem)

    def _aimed(self, problem: Problem) -> "Sketching":
        """The next batch is multiplied by the axes that the whole now seems to have, and by a random vector."""
        width = online_width(problem)
        gain = problem.gain(self.moments.joined(self.sampled))
        to_come = 1 - self.done / batch_count(problem)
        expected = np.vstack([self.factor, math.sqrt(to_come) * self.preview])
        axes = orthonormal_beyond(leading_factor(expected, gain, width - 1) * gain, expected[:0])
        random = problem.rng(3 + self.done).standard_normal((width - len(axes), len(gain))) * (gain > 0)
        probes = np.vstack([axes, orthonormal_beyond(random, axes)]) * gain
        return replace(self, probes=probes.astype(self.shift.dtype))

    def request(self, problem: Problem) -> Pass:
        products = pca_e_step_pass(problem, self.shift, self.probes, online_width(problem), measure=True)
        return on_batch(problem, products, self.done)

    def step(self, problem: Problem, answer: PcaStatistics | None) -> Stage | Solution:
        state = replace(self, done=self.done + 1)
        if answer is not None and answer.columns is not None:  # else no row of this batch has weight
            batch = answer.columns.moments(self.shift)
            moments = self.moments.joined(batch)
            if not problem.scaling(moments).complete or _features_differ(self.moments, batch, problem):
                return OnlineEMStart()
            rows = np.vstack([self.factor, self._factor_of(batch, answer.sum_xy), self._between(problem, batch)])
            factor = leading_factor(rows, problem.gain(moments), online_width(problem))
            state = replace(state, moments=moments, factor=factor)
        if state.done < batch_count(problem):
            return state._aimed(problem)
        return state._solution(problem)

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
            values = np.pad(values, (0, k - len(values)))
            axes = orthonormal_in_order(axes, k)
        spectrum = Spectrum(values, axes, residuals=np.full(k, np.nan), converged=True)
        return replace(from_spectrum(scaling, spectrum, "online"), residual=math.nan)


def _features_differ(past: Moments, batch: Moments, problem: Problem) -> bool:
    differ = ((past.count > 0) != (batch.count > 0)) & (problem.gain(past) > 0)
    return bool(past.weight and batch.weight and differ.any())
