"""How well a model fits some rows, measured in one pass of float64."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from emstream.arrays import Array
from emstream.engine.dataset import Dataset
from emstream.engine.driver import Driver, Run, Stage
from emstream.engine.passes import Pass, side_by_side
from emstream.engine.records import Record
from emstream.errors import InputError
from emstream.models.density import Density
from emstream.models.e_step import SufficientStatistics
from emstream.models.gaussians import Gaussians
from emstream.models.linalg import row_norms
from emstream.models.m_step import hasten_noise, m_step
from emstream.models.model import Model
from emstream.models.moments import Moments, divide, widen
from emstream.models.pca_e_step import PcaStatistics
from emstream.models.posterior import Inference
from emstream.models.scaling import Scaling
from emstream.models.solution import RESOLUTION
from emstream.solvers.em.anderson import distance
from emstream.solvers.em.passes import e_step_pass
from emstream.solvers.pca.passes import pca_e_step_pass
from emstream.solvers.problem import Problem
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
    closed_form = model.isotropic and model.n_clusters == 1 and not model.report.missing_fraction
    with context.running() as (context, executor):
        driver = Driver(dataset, executor, context.listener)
        subject = _Subject(model, Density.of(model), replace(problem, single=False))
        run = driver.finish(Run(_Eigenpairs() if closed_form else _OneStep()), subject)
    return run.state, driver.passes(run)


def complete_log_likelihood(model: Model, variances: Array, total_variance: float) -> float:
    """Of complete rows under a PPCA, from their variance along its axes and in all."""
    gain = model.gain[model.gain > 0]
    noise, k, p = float(np.nanmax(model.noise_variance)), len(variances), len(gain)
    modelled = row_norms(model.loadings[0]) ** 2 + noise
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
        return widen(self.density.origin, self.density.live, self.density.width)

    def scaling(self, moments: Moments) -> Scaling:
        return Scaling(moments, self.density.live, self.density.gain, self.model.center)

    def classes(self) -> list[tuple[Problem, Gaussians, float]]:
        """Each class's rows, density and prior probability; one of each without classes."""
        whole, count = self.density.gaussians, 1 if self.model.classes is None else len(self.model.classes)
        if self.model.missing == "least-squares":
            variances = self.model.explained_variance[0] * (1 - 1 / self.model.report.total_weight)
            axes = np.sqrt(variances)[:, None] * self.model.components[0][:, self.density.live]
            whole = replace(whole, loadings=axes[None])
        return [
            (
                replace(self.problem, label=None if self.model.classes is None else label),
                Gaussians(whole.weights[own] / prior, whole.mean[own], whole.loadings[own], whole.noise[own]),
                prior,
            )
            for label, own in enumerate(np.split(np.arange(self.model.n_clusters), count))
            if (prior := float(whole.weights[own].sum())) > 0
        ]


def _moments_of(answer: PcaStatistics | None, shift: Array) -> Moments:
    if answer is None or answer.columns is None or not answer.columns.weight:
        raise InputError("No row holds data that has weight, so there is nothing to measure. Check the data.")
    return answer.columns.moments(shift)


@dataclass(frozen=True, eq=False)
class _Eigenpairs(Stage, stored_as="Eigenpairs"):
    def request(self, problem: _Subject) -> Pass:
        model = problem.model
        return pca_e_step_pass(problem.problem, problem.shift, model.components[0] * model.gain, measure=True)

    def step(self, problem: _Subject, answer: PcaStatistics) -> Stage | Measurement:
        model, live, moments = problem.model, problem.density.live, _moments_of(answer, problem.shift)
        if moments.has_gaps[live].any():
            return _OneStep()
        assert answer.columns is not None
        axes, images = model.components[0], answer.sum_xy * model.gain / moments.weight
        total = float(answer.columns.squares @ model.gain**2) / moments.weight
        claimed = model.explained_variance[0] * (1 - 1 / max(model.report.total_weight, 2))
        errors = row_norms(images - claimed[:, None] * axes)
        residuals = divide(
            np.where(errors > 10 * RESOLUTION * total, errors, 0.0), np.maximum(claimed, RESOLUTION * total)
        )
        variances = np.einsum("kp,kp->k", images, axes)
        log_likelihood = complete_log_likelihood(model, variances, total)
        return Measurement(
            moments.weight, log_likelihood, float(residuals.max(initial=0.0)), residuals, variances, total
        )


@dataclass(frozen=True, eq=False)
class _OneStep(Stage, stored_as="OneStep"):
    """The residual is the relative change that one EM step would make."""

    def request(self, problem: _Subject) -> Pass:
        density, p = problem.density, problem.density.width
        scaling = problem.scaling(replace(Moments.empty(p), has_gaps=np.ones(p, bool)))
        least_squares = problem.model.missing == "least-squares"
        steps = [
            e_step_pass(rows, scaling, Inference(gaussians, density.origin, density.gain, least_squares))
            for rows, gaussians, _ in problem.classes()
        ]
        moments = pca_e_step_pass(replace(problem.problem, sparse=False), problem.shift, np.empty((0, p)), measure=True)
        return side_by_side([moments, *steps])

    def step(self, problem: _Subject, answer: Any) -> Measurement:
        scaling = problem.scaling(_moments_of(answer and answer.parts[0], problem.shift))
        weight = total = residual = 0.0
        for (rows, gaussians, _), sums in zip(problem.classes(), answer.parts[1:], strict=True):
            if sums is not None and sums.cluster_weights.sum():
                weight, total = weight + sums.cluster_weights.sum(), total + sums.log_likelihood
                residual = max(residual, _step_length(rows, scaling, gaussians, sums))
        has_likelihood = problem.model.missing != "least-squares" and weight > 0
        return Measurement(weight, total / weight + scaling.log_jacobian if has_likelihood else math.nan, residual)


def _step_length(problem: Problem, scaling: Scaling, gaussians: Gaussians, sums: SufficientStatistics) -> float:
    constraints = problem.constraints(scaling)
    on_floor = gaussians.noise.min(axis=0) <= 2 * np.asarray(constraints.noise_floor)
    floor = np.where(on_floor, gaussians.noise.min(axis=0), constraints.noise_floor)
    constraints = replace(constraints, noise_floor=floor)
    stepped = m_step(gaussians, sums, constraints).expanded(gaussians)
    return distance(gaussians, hasten_noise(gaussians, stepped, constraints))
