"""Batch EM, for gaps, factor analysis and mixtures: one pass a step.

The accelerated solver takes parameter-expanded steps, lengthens and mixes them (see spare.py and anderson.py), and
falls back on the plain step when the objective drops by more than rounding. `em` takes plain steps only. For both, the
residual is the distance to where the mixed step would go, which estimates the distance to the maximum: a short plain
step shows nothing.

The objective is the log-likelihood or, once the fit is Bayesian (see models/bayes.py), the variational bound.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from emstream.arrays import Array
from emstream.engine.driver import Stage
from emstream.engine.passes import Pass
from emstream.engine.records import Record
from emstream.errors import RunError
from emstream.models.bayes import as_residual, bayes_step, movement, penalty
from emstream.models.gaussians import Gaussians
from emstream.models.leverage import Leverage, needs_prior
from emstream.models.m_step import hasten_noise, m_step
from emstream.models.posterior import Inference
from emstream.models.scaling import Scaling
from emstream.models.solution import Solution, from_gaussians, from_least_squares
from emstream.models.sufficient_statistics import SufficientStatistics
from emstream.options import named
from emstream.solvers.em.anderson import Mixer, distance
from emstream.solvers.em.passes import e_step_pass, mixing_depth
from emstream.solvers.em.reseeding import failing_clusters, noise_floors, reseeded
from emstream.solvers.em.share import resized
from emstream.solvers.em.spare import SpareDirections, spare_count
from emstream.solvers.problem import Problem
from emstream.solvers.warm_start import given_start

_ROUNDING = {4: 2.0**-24, 8: 2.0**-46}  # of the terms that cancel in a log-likelihood, by the products' item size
_UNMIXED_MARGIN = 1e-3  # without a history to extrapolate, a step must be this much shorter than the tolerance
_BOUND_RISE = 500.0  # times the tolerance: what the bound may still gain in a step, for each uncertain parameter
_SPARE_RESIDUAL = 3e-3  # below it, the spare directions have settled too
_SLOW_PASSES, _SLOW_RESIDUAL = 15, 1e-3  # a fit that has so far to go after so many steps is slow
_LIKELY_LAST = 3.0  # times the tolerance
_SETUP_PASSES = 8  # the most that come before the first E-step


@dataclass(frozen=True, eq=False)
class Measured(Record, stored_as="Measured"):
    """The best parameters whose objective is known."""

    gaussians: Gaussians
    objective: float  # for each row, of z
    rounding: float
    residual: float
    converged: bool = False
    log_likelihood: float = math.nan  # where the objective is only a bound on it, and it was measured
    overfitted: Array | None = None  # as in Solution


@dataclass(frozen=True, eq=False)
class BatchEM(Stage, stored_as="Likelihood", former_fields={"frame": "scaling"}):
    scaling: Scaling
    shift: Array  # the scaling's origin, rounded to the type of the products; the means below are relative to it
    trial: Gaussians
    best: Measured | None = None
    fallback: Gaussians | None = None  # the plain step from `best`, when `trial` is a bolder one
    mixer: Mixer | None = None
    reseeds: int = 0
    bayes: bool = False  # once chosen, it stays
    spare: SpareDirections | None = None
    passes: int = 0
    earlier_passes: int = 0  # those of them that fitted another k
    may_be_last: bool = False  # then a Bayesian pass measures the plain log-likelihood too
    too_few: int = 0  # the largest k that fell short of the share of the variance
    untied: Array | None = None  # as in Solution

    @classmethod
    def begin(
        cls, problem: Problem, scaling: Scaling, start: Gaussians, reseeds: int = 0, guesses: Array | None = None
    ) -> "BatchEM":
        """`guesses` are directions in z that are likely to come after the start's."""
        constraints = problem.constraints(scaling)
        start = replace(start, noise=constraints.pooled(start.noise, np.ones_like(start.noise), start.noise))
        single = _single_suffices(problem, scaling, start)
        shift = scaling.origin.astype(np.float32 if single else np.float64)
        clusters, k, p = start.shape
        spare, count = None, min(spare_count(k, problem.shape[1], problem.allowance), p - k)
        if count > 0 and problem.solver != "em" and clusters == 1 and not constraints.least_squares:
            guesses = np.empty((0, scaling.size)) if guesses is None else guesses
            spare = SpareDirections.beside(scaling, start, count, guesses, problem.rng(5))
        trial = start.certain().rescaled(np.ones(1), (scaling.origin - shift) * scaling.gain)
        return cls(scaling, shift, trial, reseeds=reseeds, spare=spare)

    def request(self, problem: Problem) -> Pass:
        inference = Inference(self.trial, self.shift, self.scaling.gain, problem.options.missing == "least-squares")
        probes = None if self.spare is None else self.spare.probes(self.scaling, self.trial)
        also_certain = self.may_be_last and self.trial.covariance is not None
        return e_step_pass(problem, self.scaling, inference, probes, also_certain)

    def step(self, problem: Problem, answer: SufficientStatistics) -> Stage | Solution:
        stage = self.advanced(problem, answer)
        best = stage.best
        if best is not None and best.converged and not (stage.bayes and math.isnan(best.log_likelihood)):
            return stage._finish(problem, best)
        nearly_there = best is not None and best.residual <= _LIKELY_LAST * problem.options.tol
        return replace(stage, may_be_last=nearly_there or stage.passes + _SETUP_PASSES >= problem.options.max_passes)

    def advanced(self, problem: Problem, sums: SufficientStatistics) -> "BatchEM":
        """Judges the trial that the pass has just measured, and chooses the next."""
        stage = replace(self, passes=self.passes + 1)
        measured = self._measured(problem, sums)
        rise, rounding = math.inf, measured.rounding
        if self.best is not None:
            rise, rounding = measured.objective - self.best.objective, max(rounding, self.best.rounding)

        # A bold trial that did worse is forgotten, with the history that led to it.
        if self.fallback is not None and not rise >= -rounding:
            spare = self.spare and self.spare.chastened().aimed(self.scaling, self.fallback, worthwhile=True)
            return replace(stage, trial=self.fallback, fallback=None, mixer=None, spare=spare)
        if not math.isfinite(measured.objective):
            raise RunError(f"The likelihood is not finite. Rescale the data, for instance with {named('standardize')}.")

        # The climb begins afresh when its objective changes, or when a cluster has emptied or collapsed.
        stage = replace(stage, bayes=self.bayes or self._wants_prior(problem, sums))
        plain = stage._plain_step(problem, sums)
        failing = failing_clusters(problem, self.scaling, plain)
        if failing.any() and self.reseeds < 2 * len(failing):
            reseeds = self.reseeds + int(failing.sum())
            return replace(stage._afresh(reseeded(plain, failing, problem.rng(reseeds))), reseeds=reseeds)
        if stage.bayes != (self.trial.covariance is not None):
            return stage._afresh(plain)

        # The trial is the best so far. It is the answer if neither it nor its objective has far to go.
        spare = self.spare and self.spare.measured(self.scaling, self.trial, sums)
        bold, mixer, spare = self._bold_step(problem, plain, spare)
        residual = self._residual(plain, bold)
        tol = problem.options.tol
        settled = residual <= tol and rise <= self._slight_rise(tol, measured.objective) + rounding
        converged = residual <= tol * _UNMIXED_MARGIN or (settled and bool(mixer.step_changes))
        converged |= self.bayes and self.best is not None and self.best.converged  # this pass gave the likelihood
        overfitted = self._overfitted(problem, sums) if converged or self.may_be_last else None
        best = replace(measured, residual=residual, converged=converged, overfitted=overfitted)

        # The bold step is tried next, and the plain one kept to fall back on.
        shift = self.shift if _single_suffices(problem, self.scaling, bold) else self.shift.astype(np.float64)
        stage = replace(stage, shift=shift, best=best, mixer=mixer)
        if problem.solver == "em":
            return replace(stage, trial=self._papers_step(problem, sums, plain), fallback=None)
        spare = spare and spare.aimed(self.scaling, bold, worthwhile=residual > _SPARE_RESIDUAL)
        return replace(stage, trial=bold, fallback=plain, spare=spare)

    def _afresh(self, start: Gaussians) -> "BatchEM":
        spare = None if self.bayes else self.spare
        return replace(self, trial=start, best=None, fallback=None, mixer=None, spare=spare)

    def _measured(self, problem: Problem, sums: SufficientStatistics) -> Measured:
        weight = self.scaling.moments.weight
        objective = sums.log_likelihood
        if self.trial.covariance is not None:
            objective -= penalty(self.trial, problem.constraints(self.scaling), problem.prior_units(self.scaling))
        rounding = _ROUNDING[self.shift.itemsize] * sums.magnitude / weight
        certain = math.nan if sums.certain_log_likelihood is None else sums.certain_log_likelihood / weight
        return Measured(self.trial, objective / weight, rounding, math.nan, log_likelihood=certain)

    def _wants_prior(self, problem: Problem, sums: SufficientStatistics) -> bool:
        if self.scaling.complete or not problem.constraints(self.scaling).free(self.trial.shape[1]):
            return False
        if problem.options.missing != "auto":
            return problem.options.missing == "bayes"
        return needs_prior(sums, self._slow_steps(problem))

    def _slow_steps(self, problem: Problem) -> int:
        """Mixtures and plain steps are slow for reasons of their own, and so are the late steps of a Heywood case."""
        if problem.mixture or problem.solver == "em" or self.best is None:
            return 0
        steps = self.passes - self.earlier_passes
        if steps < _SLOW_PASSES or self.best.residual <= _SLOW_RESIDUAL:
            return 0
        return steps if problem.isotropic else _SLOW_PASSES

    def _overfitted(self, problem: Problem, sums: SufficientStatistics) -> Array | None:
        if problem.options.missing not in ("likelihood", "least-squares") or self.scaling.complete:
            return None
        leverage = Leverage.of(sums)
        return leverage.worst_features() if leverage.too_high else None

    def _plain_step(self, problem: Problem, sums: SufficientStatistics) -> Gaussians:
        """The step that cannot lower the objective."""
        constraints = problem.constraints(self.scaling)
        if self.bayes:
            return bayes_step(self.trial, sums, constraints, problem.prior_units(self.scaling))
        return m_step(self.trial, sums, constraints).expanded(self.trial)

    def _papers_step(self, problem: Problem, sums: SufficientStatistics, plain: Gaussians) -> Gaussians:
        """Where the papers give a plainer step still."""
        constraints = problem.constraints(self.scaling)
        if constraints.least_squares:
            return m_step(self.trial, sums, constraints, filled=True).expanded(self.trial)
        return m_step(self.trial, sums, constraints).two_stage() if self.scaling.complete else plain

    def _bold_step(
        self, problem: Problem, plain: Gaussians, spare: SpareDirections | None
    ) -> tuple[Gaussians, Mixer, SpareDirections | None]:
        """The step that aims at the maximum. An exchange of axes leaves earlier steps nothing to tell."""
        constraints = problem.constraints(self.scaling)
        target = hasten_noise(self.trial, plain, constraints)
        depth = mixing_depth(problem, self.trial.shape[1])
        if spare and not self.bayes and (exchange := spare.exchanged(self.scaling, self.trial, target)):
            bold, spare = exchange
            return bold, Mixer.after(None, self.trial, target, depth), spare
        mixer = Mixer.after(self.mixer, self.trial, target, depth)
        bold = mixer.extrapolate(target, spare.lengthening(self.scaling, self.trial) if spare else None)
        return replace(bold, noise=np.maximum(bold.noise, constraints.noise_floor)), mixer, spare

    def _residual(self, plain: Gaussians, bold: Gaussians) -> float:
        """The variational posterior is too narrow by the very factor by which EM's step is too short.

        So the product of the two steps, and not the square of the bold one, is in units of the true posterior variance.
        """
        relative = max(distance(self.trial, plain), distance(self.trial, bold))
        if plain.covariance is None:
            return relative
        short, whole = movement(self.trial, plain), movement(self.trial, bold)
        return min(relative, as_residual(math.sqrt(short * max(short, whole))))

    def _slight_rise(self, tol: float, objective: float) -> float:
        slight = tol * max(abs(objective), 1.0)
        if self.trial.covariance is None:
            return slight
        clusters, k, p = self.trial.shape
        return max(slight, _BOUND_RISE * tol * clusters * (k + 1) * p / self.scaling.moments.weight)

    def about_origin(self, gaussians: Gaussians) -> Gaussians:
        """In the scaling, from being relative to the shift."""
        return gaussians.rescaled(np.ones(1), (self.shift - self.scaling.origin) * self.scaling.gain)

    def _finish(self, problem: Problem, best: Measured) -> Stage | Solution:
        """With k as a share of the variance, the fit is redone until it has just enough components."""
        solution = self._solution(problem, best, converged=True)
        guesses = np.empty((0, self.scaling.size))
        if self.spare is not None and self.spare.vectors is not None:
            guesses = self.spare.vectors
        if (other := resized(problem, solution, self.too_few, guesses)) is None:
            return solution
        start, too_few = other
        again = BatchEM.begin(
            problem, self.scaling, start, guesses=np.vstack([solution.axes[0, start.shape[1] :], guesses])
        )
        return replace(again, passes=self.passes, earlier_passes=self.passes, too_few=too_few, untied=self.untied)

    def _solution(self, problem: Problem, best: Measured, converged: bool) -> Solution:
        scaling, constraints = self.scaling, problem.constraints(self.scaling)
        fitted = self.about_origin(best.gaussians)
        solver = "em" if problem.solver == "em" else "accelerated"
        if constraints.least_squares:
            error = max(-2 * best.objective * fitted.noise[0, 0], 0.0)
            solution = from_least_squares(scaling, fitted, error, solver, converged, best.residual)
            return replace(solution, overfitted=best.overfitted, untied=self.untied)
        asked = problem.scaling(scaling.moments, as_asked=True)
        solution = from_gaussians(asked, fitted.rescaled(asked.gain / scaling.gain), solver, converged, best.residual)
        log_likelihood = best.objective if fitted.covariance is None else best.log_likelihood
        spare = None
        if self.spare is not None and problem.options.model.spectral:
            spare = self.spare.further_axes(scaling, fitted, solution.axes[0])
        return replace(
            solution,
            spare=spare,
            log_likelihood=log_likelihood + scaling.log_jacobian,
            floored=fitted.noise <= 1.01 * noise_floors(problem, scaling, fitted),
            given_start=given_start(problem, scaling) is not None,
            reseeds=self.reseeds,
            overfitted=best.overfitted,
            untied=self.untied,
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
