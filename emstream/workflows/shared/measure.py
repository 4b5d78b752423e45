"""How well a model fits some rows, measured in one pass. Products are in float32 where a fit's would be."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from emstream.arrays import Array
from emstream.engine.dataset import Dataset
from emstream.engine.driver import Driver, Run, Stage
from emstream.engine.passes import Pass, side_by_side
from emstream.engine.records import Record
from emstream.errors import InputError
from emstream.models.bayes import as_residual, bayes_step, movement
from emstream.models.density import Density
from emstream.models.e_step import SufficientStatistics
from emstream.models.gaussians import Gaussians
from emstream.models.linalg import row_norms
from emstream.models.m_step import Constraints, hasten_noise, m_step
from emstream.models.model import Model
from emstream.models.moments import Moments, divide, widen
from emstream.models.pca_e_step import PcaStatistics
from emstream.models.posterior import Inference
from emstream.models.scaling import Scaling
from emstream.models.screened_e_step import within_single_range
from emstream.models.solution import RESOLUTION
from emstream.solvers.em.anderson import distance
from emstream.solvers.em.passes import e_step_pass
from emstream.solvers.pca.passes import pca_e_step_pass
from emstream.solvers.problem import Problem, single_rounding, steepness
from emstream.solvers.warm_start import earlier_models_of
from emstream.workflows.shared.context import Context


@dataclass(frozen=True, eq=False)
class Measurement(Record, stored_as="Measurement"):
    weight: float  # of the rows
    log_likelihood: float  # mean per sample, in the data's units
    residual: float
    # Only for PCA and PPCA on complete rows, with S their second moment about the model's mean:
    residuals: Array | None = None  # |S v - lambda v| / lambda
    variances: Array | None = None  # v' S v
    total_variance: float = math.nan

    def progress(self) -> tuple[float, float]:
        return self.residual, self.log_likelihood


def measure(model: Model, dataset: Dataset, problem: Problem, context: Context) -> tuple[Measurement, float]:
    """The measurement and the passes it took: two, if gaps come as a surprise. `dataset` has the model's full width."""
    with context.running() as (context, executor):
        driver = Driver(dataset, executor, context.listener)
        subject = _Subject(model, Density.of(model), problem)
        run = driver.finish(Run(_Eigenpairs() if subject.has_closed_form else _OneStep()), subject)
    return run.state, driver.passes(run)


def complete_log_likelihood(model: Model, variances: Array, total_variance: float) -> float:
    """Of complete rows under a PPCA, from their variance along its axes and in all."""
    gain = model.gain[model.gain > 0]
    noise, k, p = float(np.nanmax(model.noise_variance)), len(variances), len(gain)
    modelled = row_norms(model.components[0] @ model.loadings[0].T) ** 2 + noise  # the loadings may be rotated
    left_over = total_variance - variances.sum()
    deviance = p * math.log(2 * math.pi) + np.log(modelled).sum() + (p - k) * math.log(noise)
    deviance += (variances / modelled).sum() + (left_over / noise if left_over > RESOLUTION * total_variance else 0.0)
    return float(np.log(gain).sum() - deviance / 2)


@dataclass(frozen=True, eq=False)
class _Subject:
    model: Model
    density: Density
    problem: Problem

    @property
    def shift(self) -> Array:
        return widen(self.density.origin, self.density.live, self.density.width).astype(self.real)

    @cached_property
    def real(self) -> type[np.floating]:
        """The type of the products. The noise is what is left of the variance, so their ratio sets the rounding."""
        model, density = self.model, self.density
        gaussians = density.gaussians
        if model.n_clusters > 1 or model.missing == "least-squares":
            return np.float64
        ratio = gaussians.variance / gaussians.noise
        if self.has_closed_form:
            variances = model.explained_variance[0]
            steepest = steepness(variances, len(variances), float(gaussians.variance.sum()), len(density.live))
        else:
            steepest = 8 * float(ratio.mean() if model.isotropic else ratio.max())
        in_range = within_single_range(gaussians, density.origin, density.gain)
        return np.float32 if in_range and self.problem.single_suffices(steepest) else np.float64

    @property
    def has_closed_form(self) -> bool:
        model = self.model
        was_complete = model.missing == "mean" or not model.report.missing_fraction
        return model.isotropic and model.n_clusters == 1 and was_complete

    def scaling(self, moments: Moments) -> Scaling:
        return Scaling(moments, self.density.live, self.density.gain, self.model.center)

    def classes(self) -> list[tuple[Problem, Gaussians]]:
        """Each class's rows, and its density about the shift; one of each without classes."""
        model, density = self.model, self.density
        whole = density.gaussians.rescaled(np.ones(1), (density.origin - self.shift[density.live]) * density.gain)
        if model.missing == "least-squares":
            variances = model.explained_variance[0] * (1 - 1 / model.report.total_weight)
            axes = np.sqrt(variances)[:, None] * model.components[0][:, density.live]
            whole = replace(whole, loadings=axes[None])
        classes = []
        count = 1 if model.classes is None else len(model.classes)
        for label, own in enumerate(np.split(np.arange(model.n_clusters), count)):
            if (prior := float(whole.weights[own].sum())) > 0:
                gaussians = Gaussians(
                    whole.weights[own] / prior, whole.mean[own], whole.loadings[own], whole.noise[own]
                )
                if model.parameter_covariance is not None:
                    covariance = model.parameter_covariance[own][..., density.live]
                    gaussians = replace(gaussians, covariance=covariance if covariance.any() else None)
                classes.append((replace(self.problem, label=None if model.classes is None else label), gaussians))
        return classes


def _moments_of(answer: PcaStatistics | None, shift: Array) -> Moments:
    if answer is None or answer.columns is None or not answer.columns.weight:
        raise InputError("No row holds data that has weight, so there is nothing to measure. Check the data.")
    return answer.columns.moments(shift)


@dataclass(frozen=True, eq=False)
class _Eigenpairs(Stage, stored_as="Eigenpairs"):
    def request(self, problem: _Subject) -> Pass:
        probes = (problem.model.components[0] * problem.model.gain).astype(problem.real)
        return pca_e_step_pass(problem.problem, problem.shift, probes, measure=True)

    def step(self, problem: _Subject, answer: PcaStatistics) -> Stage | Measurement:
        model, live, moments = problem.model, problem.density.live, _moments_of(answer, problem.shift)
        if moments.has_gaps[live].any():
            return _OneStep()
        assert answer.columns is not None
        # The sums are about the shift, which is the model's mean only to rounding.
        axes, gain = model.components[0], model.gain
        of_model = widen(problem.density.origin - problem.shift[live], live, len(gain)) * gain
        of_rows = answer.columns.sums * gain / moments.weight
        images = answer.sum_xy * gain / moments.weight
        images += np.outer(axes @ of_model, of_model - of_rows) - np.outer(axes @ of_rows, of_model)
        total = float(answer.columns.squares @ gain**2 / moments.weight + of_model @ (of_model - 2 * of_rows))
        claimed = model.explained_variance[0] * (1 - 1 / max(model.report.total_weight, 2))
        errors = row_norms(images - claimed[:, None] * axes)
        residuals = divide(
            np.where(errors > 10 * RESOLUTION * total, errors, 0.0), np.maximum(claimed, RESOLUTION * total)
        )
        if problem.real is np.float32:
            residuals = np.maximum(residuals, single_rounding(divide(total, claimed)))
        variances = np.einsum("kp,kp->k", images, axes)
        log_likelihood = complete_log_likelihood(model, variances, total)
        return Measurement(
            moments.weight, log_likelihood, float(residuals.max(initial=0.0)), residuals, variances, total
        )


@dataclass(frozen=True, eq=False)
class _OneStep(Stage, stored_as="OneStep"):
    """The residual is the change that one EM step would make, in the measure that the fit used."""

    def request(self, problem: _Subject) -> Pass:
        density, p = problem.density, problem.density.width
        scaling = problem.scaling(replace(Moments.empty(p), has_gaps=np.ones(p, bool)))
        least_squares = problem.model.missing == "least-squares"
        shift, steps = problem.shift[density.live], []
        for rows, gaussians in problem.classes():
            inference = Inference(gaussians, shift, density.gain, least_squares)
            steps.append(e_step_pass(rows, scaling, inference, also_certain=gaussians.covariance is not None))
        no_probes = np.empty((0, p), problem.real)
        moments = pca_e_step_pass(replace(problem.problem, sparse=False), problem.shift, no_probes, measure=True)
        return side_by_side([moments, *steps])

    def step(self, problem: _Subject, answer: Any) -> Measurement:
        scaling = problem.scaling(_moments_of(answer and answer.parts[0], problem.shift))
        weight = total = residual = 0.0
        for (rows, gaussians), sums in zip(problem.classes(), answer.parts[1:], strict=True):
            if sums is None or not sums.cluster_weights.sum():
                continue
            weight += sums.cluster_weights.sum()
            if gaussians.covariance is None:
                total += sums.log_likelihood
                residual = max(residual, _step_length(rows, scaling, gaussians, sums))
            else:
                total += sums.certain_log_likelihood
                residual = max(residual, _bayes_step_length(problem, gaussians, sums))
        has_likelihood = problem.model.missing != "least-squares" and weight > 0
        return Measurement(weight, total / weight + scaling.log_jacobian if has_likelihood else math.nan, residual)


def _constraints(problem: Problem, scaling: Scaling, gaussians: Gaussians) -> Constraints:
    """The fit's floors are not stored. A noise variance that is near or below these rows' floor was on its own."""
    constraints, least = problem.constraints(scaling), gaussians.noise.min(axis=0)
    on_floor = least <= 2 * np.asarray(constraints.noise_floor)
    return replace(constraints, noise_floor=np.where(on_floor, least, constraints.noise_floor))


def _step_length(problem: Problem, scaling: Scaling, gaussians: Gaussians, sums: SufficientStatistics) -> float:
    constraints = _constraints(problem, scaling, gaussians)
    stepped = m_step(gaussians, sums, constraints).expanded(gaussians)
    return distance(gaussians, hasten_noise(gaussians, stepped, constraints))


def _bayes_step_length(subject: _Subject, gaussians: Gaussians, sums: SufficientStatistics) -> float:
    """The prior's units are those of the fit, so they come from the model's own moments."""
    model = subject.model
    scaling = subject.scaling(earlier_models_of(model, None)[0].moments)
    units = subject.problem.prior_units(scaling)
    units = replace(units, offset=units.offset + (subject.shift[scaling.live] - scaling.origin) * scaling.gain)
    stepped = bayes_step(gaussians, sums, _constraints(subject.problem, scaling, gaussians), units)
    return min(distance(gaussians, stepped), as_residual(movement(gaussians, stepped)))
