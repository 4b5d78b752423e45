"""Choosing k, and the number of clusters, by held-out rows or hidden cells, and by BIC."""

import math
import numbers
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from emstream.engine.dataset import Dataset
from emstream.engine.events import Event, Listener, Notice
from emstream.errors import InputError
from emstream.models.assembly import unbiasing
from emstream.models.model import Model
from emstream.options import FitOptions, named
from emstream.text import counted
from emstream.workflows.fit import fitting
from emstream.workflows.holding_out.cells import cells_to_hide, with_cells_hidden
from emstream.workflows.holding_out.filling import Filling, fill_hidden
from emstream.workflows.holding_out.rows import Split
from emstream.workflows.shared.companions import Inputs, gather
from emstream.workflows.shared.context import Context
from emstream.workflows.shared.foresight import refusing_once
from emstream.workflows.shared.measure import Measurement, complete_log_likelihood, measure
from emstream.workflows.shared.posing import pose_problem
from emstream.workflows.shared.reading import in_row_order, opened, unchanged

_CLOSE = 1.0  # a larger difference in log-likelihood per row says little about its variance
_ROUNDING = 1e-9
_MOST_EXCESS = 0.02  # over the least mean squared error, however large its standard error


@dataclass(frozen=True)
class Candidate:
    """One size of model, and how it did."""

    k: int
    clusters: int
    parameters: int
    log_likelihood: float  # mean over the training rows
    held_out_log_likelihood: float  # mean over the held-out rows, or over the hidden cells
    bic: float  # on the training data; lower is better
    converged: bool
    rmse: float | None = None  # of the hidden cells
    coverage: float | None = None  # the share of them within their 95% interval


@dataclass(frozen=True)
class Selection:
    """What `select` found."""

    candidates: list[Candidate]
    recommended: Candidate  # the smallest that does within a standard error of the best on what was held out
    best_bic: Candidate
    passes: float
    by: str = "rows"
    baseline_rmse: float | None = None  # of the hidden cells, when each is filled with its feature's mean


def select(
    data: object,
    options: FitOptions,
    context: Context,
    ks: Sequence[int],
    clusters: Sequence[int] = (1,),
    holdout: float = 0.2,
    by: str = "rows",
) -> Selection:
    """`options` give everything but k and the clusters. PCA is judged as PPCA, which has the same axes."""
    _require_valid(options, (*ks, *clusters), holdout, by)
    options = replace(options, model=options.model.with_likelihood)
    wanted = [replace(options, k=k, clusters=count) for count in sorted(set(clusters)) for k in sorted(set(ks))]
    if not wanted:
        raise InputError(f"There is nothing to choose from. Give a range such as {named('k')} 1:20.")
    context = replace(context, resources=replace(context.resources, checkpoint=None))
    context = replace(context, listener=_without_repeats(context.listener))
    with (
        opened(data, context) as source,
        context.running() as (context, executor),
        unchanged(source),
        in_row_order(source, executor, context, again=True) as in_order,
    ):
        trial = _ByRows if by == "rows" else _ByCells
        inputs = gather(in_order, wanted[-1], context.read)
        with refusing_once(inputs, wanted[-1], gaps=by == "cells"):
            found = trial(inputs, wanted, holdout, context).selection()
        if min(ks) < found.recommended.k == max(ks) < source.shape[1] - 1:
            context.say(f"The largest k did best, so a larger one may do better still. Widen {named('k')}.")
        return found


def _without_repeats(listener: Listener) -> Listener:
    """Every fit has much the same to say of the data."""
    said: set[Notice] = set()

    def hear(event: Event) -> None:
        if isinstance(event, Notice):
            if event in said:
                return
            said.add(event)
        listener(event)

    return hear


def _require_valid(options: FitOptions, sizes: Sequence[int], holdout: float, by: str) -> None:
    if by not in ("rows", "cells"):
        raise InputError(f"{named('by')} is {by!r}, but must be rows or cells.")
    if not (isinstance(holdout, numbers.Real) and 0 < holdout < 1):
        raise InputError(f"{named('holdout')} is {holdout!r}, but must be a share between 0 and 1.")
    if not all(isinstance(size, numbers.Integral) for size in sizes):
        raise InputError("The sizes to choose from must be whole numbers. Give a range or a list of them.")
    if options.missing == "least-squares" or options.solver == "online":
        raise InputError(
            "Choosing a size needs exact fits that have a likelihood. "
            f"Drop {named('missing', 'least-squares')} and {named('solver', 'online')}."
        )
    if options.missing == "error" and by == "cells":
        raise InputError(f"{named('by', 'cells')} makes gaps, which {named('missing', 'error')} forbids. Drop either.")


@dataclass(eq=False)
class _Trial:
    """Fits to a part of the data, judged on the rest."""

    inputs: Inputs
    wanted: list[FitOptions]
    holdout: float
    context: Context
    passes: float = 0.0
    methods: set[str] = field(default_factory=set)  # for gaps, that the fits took

    def _fitted(self, training: Inputs, options: FitOptions) -> Model:
        clusters = f" with {counted(options.clusters, 'cluster')}" if options.model.mixture else ""
        self.context.say(f"Fitting k = {options.k}{clusters}.")
        with fitting(training, options, self.context) as model:
            self.passes += model.report.passes
            self.methods.add(model.missing)
            return model

    def _choice(self, candidates: list[Candidate], as_good_as_best: list[Candidate]) -> Selection:
        smallest = min(as_good_as_best, key=lambda candidate: candidate.parameters)
        return Selection(candidates, smallest, min(candidates, key=lambda candidate: candidate.bic), self.passes)


class _ByRows(_Trial):
    def selection(self) -> Selection:
        n = self.inputs.dataset.shape[0]
        rows = max(self.holdout * n, 1.0)
        if n - round(rows) < 2:
            raise InputError(
                f"{named('holdout')} {self.holdout:g} of {counted(n, 'row')} leaves fewer than 2 to fit. "
                "Lower it, or give more rows."
            )
        candidates = list(self._candidates())
        best = max(candidates, key=lambda candidate: candidate.held_out_log_likelihood)

        def is_as_good(candidate: Candidate) -> bool:
            """When two models differ by d in training log-likelihood, a row's difference has a variance near 2 d."""
            distance = abs(best.log_likelihood - candidate.log_likelihood)
            if len(self.methods) > 1:  # a prior lowers the training likelihood, which then understates d
                distance = max(distance, best.held_out_log_likelihood - candidate.held_out_log_likelihood)
            error = math.sqrt(2 * min(distance, _CLOSE) / rows)
            return candidate.held_out_log_likelihood >= best.held_out_log_likelihood - error - _ROUNDING

        return self._choice(candidates, list(filter(is_as_good, candidates)))

    def _side(self, held_out: bool) -> Dataset:
        given = self.inputs.dataset
        return replace(given, weights=Split(given.weights, given.shape[0], self.holdout, self.wanted[0].seed, held_out))

    def _candidates(self) -> Iterator[Candidate]:
        training = replace(self.inputs, dataset=self._side(held_out=False))
        largest = self._fitted(training, self.wanted[-1])
        found = self._held_out(largest, self.wanted[-1])
        nested = largest.residuals is not None and largest.kind.spectral and largest.classes is None
        for options in self.wanted[:-1]:
            model = _truncated(largest, int(options.k or 0)) if nested else self._fitted(training, options)
            if nested and found.variances is not None:
                held_out = complete_log_likelihood(model, found.variances[: model.n_components], found.total_variance)
            else:
                held_out = self._held_out(model, options).log_likelihood
            yield _candidate(model, options, held_out)
        yield _candidate(largest, self.wanted[-1], found.log_likelihood)

    def _held_out(self, model: Model, options: FitOptions) -> Measurement:
        given = self._side(held_out=True)
        preparation = model.preparation.bound(given.source, self.context.read)
        dataset = Dataset(given.source, preparation, given.weights, given.labels, full_width=True)
        with self.context.running() as (context, executor):
            problem = pose_problem(replace(self.inputs, dataset=dataset), options, executor.budget, lenient=True)
            found, passes = measure(model, dataset, problem, context)
        self.passes += passes
        return found


class _ByCells(_Trial):
    def selection(self) -> Selection:
        with self.context.running() as (_, executor):
            hide = cells_to_hide(self.inputs, self.holdout, self.wanted[0].seed, executor)
        self.context.say(
            "Hiding scattered cells, as the data's own gaps would hide too few. The fits count them as gaps."
            if hide.scattered
            else "Hiding cells in the pattern of the data's own gaps. The fits count them as gaps too."
        )
        training = with_cells_hidden(self.inputs, hide)
        fillings: dict[Candidate, Filling] = {}
        for options in reversed(self.wanted):  # a size that is refused shows first
            model = self._fitted(training, options)
            found = fill_hidden(model, hide, self.inputs.dataset, self.context)
            self.passes += 1
            candidate = _candidate(model, options, found.log_likelihood)
            fillings[replace(candidate, rmse=found.rmse, coverage=found.coverage)] = found
        best = min(fillings.values(), key=lambda filling: filling.rmse)

        def is_as_good(candidate: Candidate) -> bool:
            own = fillings[candidate]
            return own.rmse**2 <= best.rmse**2 + min(own.standard_error_from(best), _MOST_EXCESS * best.rmse**2)

        candidates = list(reversed(fillings))
        choice = self._choice(candidates, list(filter(is_as_good, candidates)))
        return replace(choice, by="cells", baseline_rmse=best.baseline_rmse)


def _candidate(model: Model, options: FitOptions, held_out: float) -> Candidate:
    report, parameters = model.report, count_parameters(model)
    bic = parameters * math.log(report.total_weight) - 2 * report.total_weight * report.log_likelihood
    scores = (float(report.log_likelihood), float(held_out), float(bic))
    return Candidate(model.n_components, int(options.clusters), parameters, *scores, report.converged)


def count_parameters(model: Model) -> int:
    """W is only defined up to rotation, and no covariance has more than p (p + 1) / 2."""
    clusters, k, p = model.n_clusters, model.n_components, int(np.count_nonzero(model.gain))
    shared = not model.isotropic and model.noise == "shared"
    noises = (1 if model.classes is None else len(model.classes)) if shared else clusters
    covariances = clusters * (p * k - k * (k - 1) // 2) + noises * (1 if model.isotropic else p)
    return min(covariances, clusters * p * (p + 1) // 2) + clusters * p * model.center + clusters - 1


def _truncated(model: Model, k: int) -> Model:
    """The maximum-likelihood PPCA of fewer components, from the same eigenpairs."""
    variances = model.explained_variance[0] / unbiasing(model.report.total_weight)
    p, floor = int(np.count_nonzero(model.gain)), float(np.nanmax(model.noise_variance))
    total = float(variances.sum() + floor * (p - len(variances)))
    noise = max((total - float(variances[:k].sum())) / (p - k), floor)
    fewer = replace(
        model,
        components=model.components[:, :k],
        explained_variance=model.explained_variance[:, :k],
        explained_variance_ratio=model.explained_variance_ratio[:, :k],
        loadings=np.sqrt(np.maximum(variances[:k] - noise, 0))[:, None] * model.components[:, :k],
        noise_variance=np.where(np.isnan(model.noise_variance), np.nan, noise),
    )
    log_likelihood = complete_log_likelihood(fewer, variances[:k], total)
    return replace(fewer, report=replace(model.report, log_likelihood=log_likelihood))
