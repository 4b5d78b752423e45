"""Many EM steps for each pass of a mixture, by Neal and Hinton's (1998) partial E-steps.

With many features, few rows are in doubt about their cluster, and batch EM spends most of its passes while these change
sides one by one. So a pass keeps them, and only sketches the others (see models/cluster_sketch.py). EM then runs in
memory, with the others' responsibilities held fixed, on a lower bound of the likelihood that is tight where it starts.
Batch EM takes over in the end, and it alone says when the fit has converged.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from emstream.arrays import Array, Scratch
from emstream.engine.dataset import Tile
from emstream.engine.driver import Stage
from emstream.engine.memory import MIB, Footprint
from emstream.engine.passes import Pass
from emstream.engine.statistics import accumulate
from emstream.models.cluster_sketch import ClusterSketch, Sketched
from emstream.models.e_step import statistics_of_model
from emstream.models.gaussians import Gaussians
from emstream.models.linalg import leading_factor, orthonormal_in_order
from emstream.models.m_step import m_step
from emstream.models.scaling import Scaling
from emstream.models.solution import Solution
from emstream.solvers.em.anderson import distance
from emstream.solvers.em.batch import BatchEM, Measured
from emstream.solvers.em.passes import e_step_footprint, e_step_tile
from emstream.solvers.em.reseeding import failing_clusters
from emstream.solvers.em.rough import rough_e_step, rough_inference
from emstream.solvers.footprints import for_class
from emstream.solvers.problem import Problem

_SPARE_PROBES = 13
_MOST_SHARE, _MOST_ROWS, _MOST_BYTES = 1 / 16, 4096, 32 * MIB  # of the doubtful rows
_STEP_ROWS = 768  # for each step in memory, so that the steps cost little more than the pass
_FEWEST_STEPS, _MOST_STEPS = 10, 30
_LAST_STEP = 0.06  # as a share of the way from the pass's trial
_NEARLY_THERE = 20.0  # times the tolerance; late moves shrink about so much in a pass
_MOST_SETTLED_DOUBT = 0.25  # of that in the doubtful rows; with more, clusters overlap, and mixing does better
_SLIGHT_DOUBT = 1e-6  # for each row
_FLAT = 0.7  # the sketch's last variance over its k-th, by which an axis's error shrinks in a pass


@dataclass(frozen=True, eq=False)
class LazyEM(Stage, stored_as="LazyEM"):
    scaling: Scaling
    trial: Gaussians
    probes: Array  # (M, width, p)
    best: Measured | None = None

    @classmethod
    def begin(cls, problem: Problem, scaling: Scaling, start: Gaussians) -> "LazyEM | BatchEM":
        """Batch EM at once for gaps, for few rows, and where memory is short. Classes share it by their weights."""
        clusters, k, p = start.shape
        allowance = problem.allowance * scaling.moments.weight / (problem.pooled or scaling.moments).weight
        suits = scaling.complete and problem.solver != "em" and _most_steps(problem, scaling) >= _FEWEST_STEPS
        if not suits or _footprint(problem, k).peak(2, 64) > allowance / 2:
            return BatchEM.begin(problem, scaling, start)
        return cls(scaling, start, _probes(start, problem.rng(6).standard_normal((clusters, _width(k, p), p))))

    def request(self, problem: Problem) -> Pass:
        k, kernel = self.trial.shape[1], for_class(problem, self._kernel(problem), self.scaling.columns)
        return Pass(kernel, _footprint(problem, k), e_step_tile(problem, k, gaps=False))

    def _kernel(self, problem: Problem) -> ClusterSketch:
        inference = rough_inference(problem, self.scaling, self.trial)
        return ClusterSketch(inference, self.probes, _doubtful_rows(problem) / problem.shape[0])

    def step(self, problem: Problem, answer: Sketched) -> Stage:
        weight = self.scaling.moments.weight
        settled, squares = self._kernel(problem).settled(answer.sums)
        reached = self._climbed(problem, settled, squares, Tile(answer.doubtful, answer.weights))
        best = Measured(self.trial, answer.sums.log_likelihood / weight, 0.0, distance(self.trial, reached))
        goes_on = (
            best.residual > _NEARLY_THERE * problem.options.tol
            and (self.best is None or best.objective > self.best.objective)
            and answer.doubt[0] <= _MOST_SETTLED_DOUBT * answer.doubt[1] + _SLIGHT_DOUBT * weight
            and not _is_flat(reached, settled.loadings)
            and not failing_clusters(problem, self.scaling, reached).any()
        )
        if goes_on:
            return LazyEM(self.scaling, reached, _probes(reached, settled.loadings), best)
        return BatchEM.begin(problem, self.scaling, reached)

    def _climbed(self, problem: Problem, settled: Gaussians, squares: Array, doubtful: Tile) -> Gaussians:
        """With Nesterov's momentum, which starts again whenever it runs against the step."""
        scaling, constraints, scratch = self.scaling, problem.constraints(self.scaling), Scratch()
        reached = trial = self.trial
        run = 0
        for _ in range(_most_steps(problem, scaling)):
            sums = replace(statistics_of_model(settled, 1.0, scaling.observed_share, trial), squares=squares.copy())
            sums = accumulate(sums, rough_e_step(problem, scaling, trial, doubtful, scratch))
            before, reached = reached, m_step(trial, sums, constraints).expanded(trial)
            if distance(before, reached) <= _LAST_STEP * max(distance(self.trial, reached), problem.options.tol):
                break
            stride = reached.coefficients - before.coefficients
            run = run + 1 if np.vdot(stride, reached.coefficients - trial.coefficients) > 0 else 1
            ahead = reached.coefficients + (run - 1) / (run + 2) * stride
            trial = replace(reached, loadings=ahead[:, :-1], mean=ahead[:, -1])
        return reached

    def estimate(self, problem: Problem) -> Solution | None:
        if self.best is None:
            return None
        batch = BatchEM.begin(problem, self.scaling, self.best.gaussians)
        return replace(batch, best=replace(self.best, gaussians=batch.trial)).estimate(problem)

    def progress(self) -> tuple[float, float]:
        if self.best is None:
            return math.nan, math.nan
        return self.best.residual, self.best.objective + self.scaling.log_jacobian


def _width(k: int, p: int) -> int:
    return min(k + _SPARE_PROBES, p) if k else 0


def _doubtful_rows(problem: Problem) -> float:
    n, p = problem.shape
    return min(n * _MOST_SHARE, _MOST_ROWS, min(_MOST_BYTES, problem.allowance // 32) / (8 * p))


def _most_steps(problem: Problem, scaling: Scaling) -> int:
    return min(int(min(scaling.moments.weight, problem.shape[0])) // _STEP_ROWS, _MOST_STEPS)


def _footprint(problem: Problem, k: int) -> Footprint:
    """The steps in memory are ordinary E-steps. Merging copies the doubtful rows."""
    p, plain = problem.shape[1], e_step_footprint(problem, k, gaps=False)
    sketch = 8 * problem.options.clusters * (_width(k, p) + 2) * p
    cells, doubtful = 16 * e_step_tile(problem, k, gaps=False) * p, 8 * int(_doubtful_rows(problem)) * p
    return Footprint(
        shared=plain.shared + 2 * sketch + 2 * doubtful,
        worker=plain.worker + sketch + cells,
        result=sketch,
        step=plain.step + plain.worker + 5 * sketch,
    )


def _is_flat(gaussians: Gaussians, factors: Array) -> bool:
    """Whether a cluster's spectrum falls too slowly for a sketch to hold the directions that its axes turn to."""
    _, k, p = gaussians.shape
    if not k or factors.shape[1] == p:
        return False
    variances = np.linalg.eigvalsh((factors / gaussians.noise[:, None]) @ factors.swapaxes(1, 2))
    return bool((variances[:, 0] > _FLAT * variances[:, -k]).any())


def _probes(gaussians: Gaussians, factors: Array) -> Array:
    """Each cluster's loadings, and the directions of its factor that come next, in units of the noise."""
    k, probes = gaussians.shape[1], np.empty_like(factors)
    for m, unit in enumerate(np.sqrt(gaussians.noise)):
        own, factor = orthonormal_in_order(gaussians.loadings[m] / unit), factors[m] / unit
        spare = leading_factor(factor - (factor @ own.T) @ own, np.ones(1), len(factor) - k)
        probes[m] = orthonormal_in_order(np.vstack([own, spare])) / unit
    return probes
