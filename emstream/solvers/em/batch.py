"""Maximum likelihood by EM, for gaps, factor analysis and mixtures: one pass a step.

The accelerated solver takes parameter-expanded steps, mixes them (see anderson.py), and falls back on the plain step
when the likelihood drops by more than rounding. `em` takes plain steps only. For both, the residual is the distance
to where the mixed step would go, which estimates the distance to the maximum: a short plain step shows nothing.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from emstream.arrays import Array
from emstream.engine.driver import Stage
from emstream.engine.passes import Pass
from emstream.engine.records import Record
from emstream.errors import RunError
from emstream.models.e_step import SufficientStatistics
from emstream.models.gaussians import Gaussians
from emstream.models.m_step import hasten_noise, m_step
from emstream.models.posterior import Inference
from emstream.models.scaling import Scaling
from emstream.models.solution import Solution, from_gaussians, from_least_squares
from emstream.options import named
from emstream.solvers.em.anderson import Mixer, distance
from emstream.solvers.em.passes import e_step_pass, mixing_depth
from emstream.solvers.em.reseeding import failing_clusters, reseeded
from emstream.solvers.problem import Problem

_ROUNDING = {4: 2.0**-24, 8: 2.0**-46}  # of the terms that cancel in a log-likelihood, by the products' item size
_UNMIXED_MARGIN = 1e-3  # without a history to extrapolate, a step must be this much shorter than the tolerance


@dataclass(frozen=True, eq=False)
class Measured(Record, stored_as="Measured"):
    """The best parameters whose likelihood is known."""

    gaussians: Gaussians
    objective: float  # mean log-likelihood of z
    rounding: float
    residual: float


@dataclass(frozen=True, eq=False)
class BatchEM(Stage, stored_as="Likelihood", former_fields={"frame": "scaling"}):
    scaling: Scaling
    shift: Array  # the scaling's origin, rounded to the type of the products; the means below are relative to it
    trial: Gaussians
    best: Measured | None = None
    fallback: Gaussians | None = None  # the plain step from `best`, when `trial` is a bolder one
    mixer: Mixer | None = None
    reseeds: int = 0

    @classmethod
    def begin(cls, problem: Problem, scaling: Scaling, start: Gaussians, reseeds: int = 0) -> "BatchEM":
        constraints = problem.constraints(scaling)
        start = replace(start, noise=constraints.pooled(start.noise, np.ones_like(start.noise), start.noise))
        single = _single_suffices(problem, scaling, start)
        shift = scaling.origin.astype(np.float32 if single else np.float64)
        return cls(scaling, shift, start.rescaled(np.ones(1), (scaling.origin - shift) * scaling.gain), reseeds=reseeds)

    def request(self, problem: Problem) -> Pass:
        least_squares = problem.options.missing == "least-squares"
        return e_step_pass(problem, self.scaling, Inference(self.trial, self.shift, self.scaling.gain, least_squares))

    def step(self, problem: Problem, answer: SufficientStatistics) -> Stage | Solution:
        """Judges the trial that the pass has just measured, and chooses the next."""
        objective = answer.log_likelihood / self.scaling.moments.weight
        own_rounding = _ROUNDING[self.shift.itemsize] * answer.magnitude / self.scaling.moments.weight
        rise, rounding = math.inf, own_rounding
        if self.best is not None:
            rise, rounding = objective - self.best.objective, max(own_rounding, self.best.rounding)

        # A bold trial that did worse is forgotten, with the history that led to it.
        if self.fallback is not None and not rise >= -rounding:
            return replace(self, trial=self.fallback, fallback=None, mixer=None)
        if not math.isfinite(objective):
            raise RunError(f"The likelihood is not finite. Rescale the data, for instance with {named('standardize')}.")

        # A cluster that has emptied or collapsed starts again, and so does the climb.
        plain, bold, mixer = self._steps(problem, answer)
        failing = failing_clusters(problem, self.scaling, plain)
        if failing.any() and self.reseeds < 2 * len(failing):
            reseeds = self.reseeds + int(failing.sum())
            return BatchEM(self.scaling, self.shift, reseeded(plain, failing, problem.rng(reseeds)), reseeds=reseeds)

        # The trial is the best so far. It is the answer if neither it nor its likelihood has far to go.
        residual = max(distance(self.trial, plain), distance(self.trial, bold))
        best = Measured(self.trial, objective, own_rounding, residual)
        tol = problem.options.tol
        settled = residual <= tol and rise <= tol * max(abs(objective), 1.0) + rounding
        if residual <= tol * _UNMIXED_MARGIN or (settled and mixer.step_changes):
            return self._finish(problem, best)

        # Otherwise the bold step is tried next, and the plain one kept to fall back on.
        shift = self.shift if _single_suffices(problem, self.scaling, bold) else self.shift.astype(np.float64)
        if problem.solver == "em":
            return BatchEM(self.scaling, shift, plain, best, None, mixer, self.reseeds)
        return BatchEM(self.scaling, shift, bold, best, plain, mixer, self.reseeds)

    def _steps(self, problem: Problem, sums: SufficientStatistics) -> tuple[Gaussians, Gaussians, Mixer]:
        """The step that cannot lower the likelihood, and the one that aims at the maximum."""
        trial, constraints, literal = self.trial, problem.constraints(self.scaling), problem.solver == "em"
        regression = m_step(trial, sums, constraints)
        plain = regression.expanded(trial)
        target = hasten_noise(trial, plain, constraints)
        mixer = Mixer.after(self.mixer, trial, target, mixing_depth(problem, trial.shape[1]))
        bold = mixer.extrapolate(target)
        if literal and constraints.least_squares:
            plain = m_step(trial, sums, constraints, filled=True).expanded(trial)
        elif literal and self.scaling.complete:
            plain = regression.two_stage()
        return plain, replace(bold, noise=np.maximum(bold.noise, constraints.noise_floor)), mixer

    def _finish(self, problem: Problem, best: Measured) -> Stage | Solution:
        """With k as a share of the variance, the fit began with too many components, and is redone with enough."""
        solution, share = self._solution(problem, best, converged=True), problem.options.share
        if share is None:
            return solution
        enough = int(np.searchsorted(solution.variances[0].cumsum(), share * solution.total_variance[0], "right")) + 1
        if enough >= solution.variances.shape[1]:
            return solution
        fewer = replace(solution.gaussians, loadings=solution.gaussians.loadings[:, :enough])
        return BatchEM.begin(problem, self.scaling, fewer)

    def _solution(self, problem: Problem, best: Measured, converged: bool) -> Solution:
        scaling, constraints = self.scaling, problem.constraints(self.scaling)
        fitted = best.gaussians.rescaled(np.ones(1), (self.shift - scaling.origin) * scaling.gain)
        solver = "em" if problem.solver == "em" else "accelerated"
        if constraints.least_squares:
            error = max(-2 * best.objective * fitted.noise[0, 0], 0.0)
            return from_least_squares(scaling, fitted, error, solver, converged, best.residual)
        asked = problem.scaling(scaling.moments, as_asked=True)
        solution = from_gaussians(asked, fitted.rescaled(asked.gain / scaling.gain), solver, converged, best.residual)
        return replace(
            solution,
            log_likelihood=best.objective + scaling.log_jacobian,
            floored=fitted.noise <= constraints.noise_floor * (1 + 1e-2),
            reseeds=self.reseeds,
        )

    def estimate(self, problem: Problem) -> Solution | None:
        return None if self.best is None else self._solution(problem, self.best, converged=False)

    def progress(self) -> tuple[float, float]:
        if self.best is None:
            return math.nan, math.nan
        return self.best.residual, self.best.objective + self.scaling.log_jacobian


def _single_suffices(problem: Problem, scaling: Scaling, gaussians: Gaussians) -> bool:
    """The noise is what is left when the signal is taken from the sum of squares, so their ratio sets the rounding."""
    if problem.mixture or problem.options.missing == "least-squares":
        return False
    ratio = scaling.variance / gaussians.noise[0]
    in_range = (
        gaussians.noise.min() > 1e-20
        and scaling.variance.max() < 1e20
        and 1e-10 < scaling.gain.min() <= scaling.gain.max() < 1e10
    )
    return bool(in_range) and problem.single_suffices(8 * float(ratio.mean() if problem.isotropic else ratio.max()))
