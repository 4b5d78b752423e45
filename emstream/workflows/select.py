"""Choosing k, and the number of clusters, by the likelihood of held-out rows and by BIC."""

import functools
import math
import numbers
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from emstream.arrays import Array, Vector
from emstream.engine.dataset import Dataset
from emstream.errors import InputError
from emstream.models.assembly import unbiasing
from emstream.models.model import Model
from emstream.options import FitOptions, named
from emstream.sources.source import Source
from emstream.text import counted
from emstream.workflows.fit import fitting, pose_problem
from emstream.workflows.shared.companions import gather
from emstream.workflows.shared.context import Context
from emstream.workflows.shared.measure import Measurement, complete_log_likelihood, measure
from emstream.workflows.shared.reading import in_row_order, opened, unchanged

_STRETCH = 2**16  # rows whose split is drawn at once
_CLOSE = 1.0  # a larger difference in log-likelihood per row says little about its variance
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Candidate:
    k: int
    clusters: int
    parameters: int
    log_likelihood: float  # mean over the training rows
    held_out_log_likelihood: float
    bic: float  # on the training rows; lower is better
    converged: bool


@dataclass(frozen=True)
class Selection:
    candidates: list[Candidate]
    recommended: Candidate  # the smallest whose held-out likelihood is within a standard error of the best
    best_bic: Candidate
    passes: float


def select(
    data: object,
    options: FitOptions,
    context: Context,
    ks: Sequence[int],
    clusters: Sequence[int] = (1,),
    holdout: float = 0.2,
) -> Selection:
    """`options` give everything but k and the clusters. PCA is judged as PPCA, which has the same axes."""
    if not (isinstance(holdout, numbers.Real) and 0 < holdout < 1):
        raise InputError(f"{named('holdout')} is {holdout!r}, but must be a share between 0 and 1.")
    if not all(isinstance(size, numbers.Integral) for size in (*ks, *clusters)):
        raise InputError("The sizes to choose from must be whole numbers. Give a range or a list of them.")
    if options.missing == "least-squares" or options.solver == "online":
        raise InputError(
            "Choosing by likelihood needs exact fits. "
            f"Drop {named('missing', 'least-squares')} and {named('solver', 'online')}."
        )
    options = replace(options, model=options.model.with_likelihood)
    wanted = [replace(options, k=k, clusters=count) for count in sorted(set(clusters)) for k in sorted(set(ks))]
    if not wanted:
        raise InputError(f"There is nothing to choose from. Give a range such as {named('k')} 1:20.")
    context = replace(context, resources=replace(context.resources, checkpoint=None))
    with (
        opened(data, context) as source,
        context.running() as (context, executor),
        unchanged(source),
        in_row_order(source, executor, context) as in_order,
    ):
        trial = _Trial(in_order, wanted[-1], holdout, context)
        candidates = list(trial.candidates(wanted))
    recommended = _recommended(candidates, trial.held_out_rows)
    return Selection(candidates, recommended, min(candidates, key=lambda candidate: candidate.bic), trial.passes)


def _recommended(candidates: list[Candidate], rows: float) -> Candidate:
    """When two models differ by d in mean training log-likelihood, one row's difference has a variance of about 2 d."""
    best = max(candidates, key=lambda candidate: candidate.held_out_log_likelihood)

    def is_as_good(candidate: Candidate) -> bool:
        error = math.sqrt(2 * min(abs(best.log_likelihood - candidate.log_likelihood), _CLOSE) / rows)
        return candidate.held_out_log_likelihood >= best.held_out_log_likelihood - error - _ROUNDING

    return min(filter(is_as_good, candidates), key=lambda candidate: candidate.parameters)


class _Trial:
    """Fits to the training rows, judged on the others."""

    def __init__(self, source: Source, options: FitOptions, holdout: float, context: Context) -> None:
        self.context, self.passes, self.held_out_rows = context, 0.0, max(holdout * source.shape[0], 1.0)
        if source.shape[0] - round(self.held_out_rows) < 2:
            raise InputError(
                f"{named('holdout')} {holdout:g} of {counted(source.shape[0], 'row')} leaves fewer than 2 to fit. "
                "Lower it, or give more rows."
            )
        self.inputs = gather(source, options, context.read)
        self.weights = [
            _Split(self.inputs.dataset.weights, source.shape[0], holdout, options.seed, side) for side in (False, True)
        ]

    def candidates(self, wanted: list[FitOptions]) -> Iterator[Candidate]:
        largest = self._fitted(wanted[-1])
        found = self._held_out(largest, wanted[-1])
        nested = largest.residuals is not None and largest.kind.spectral and largest.classes is None
        for options in wanted[:-1]:
            model = _truncated(largest, int(options.k or 0)) if nested else self._fitted(options)
            if nested and found.variances is not None:
                held_out = complete_log_likelihood(model, found.variances[: model.n_components], found.total_variance)
            else:
                held_out = self._held_out(model, options).log_likelihood
            yield _candidate(model, options, held_out)
        yield _candidate(largest, wanted[-1], found.log_likelihood)

    def _fitted(self, options: FitOptions) -> Model:
        self.context.say(f"Fitting k = {options.k}{f' with {options.clusters} clusters' * options.model.mixture}.")
        training = replace(self.inputs, dataset=replace(self.inputs.dataset, weights=self.weights[0]))
        with fitting(training, options, self.context) as model:
            self.passes += model.report.passes
            return model

    def _held_out(self, model: Model, options: FitOptions) -> Measurement:
        given = self.inputs.dataset
        preparation = model.preprocessing.bound(given.source, self.context.read)
        dataset = Dataset(given.source, preparation, self.weights[1], given.labels, full_width=True)
        with self.context.running() as (context, executor):
            problem = pose_problem(replace(self.inputs, dataset=dataset), options, executor.budget, lenient=True)
            found, passes = measure(model, dataset, problem, context)
        self.passes += passes
        return found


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


@dataclass(frozen=True, eq=False)
class _Split:
    """The rows' weights on one side of a seeded random split, and zero on the other."""

    weights: Vector | None
    size: int
    holdout: float
    seed: int
    held_out: bool

    def __len__(self) -> int:
        return self.size

    def __getitem__(self, span: slice, /) -> Array:
        start, stop, _ = span.indices(self.size)
        stretches = range(start // _STRETCH, math.ceil(stop / _STRETCH))
        held = np.concatenate([self._held_in(stretch) for stretch in stretches] or [np.empty(0, bool)])
        chosen = held[start % _STRETCH :][: stop - start] == self.held_out
        weights: Array = chosen * (1.0 if self.weights is None else np.asarray(self.weights[span]))
        return weights

    def _held_in(self, stretch: int) -> Array:
        return _drawn(min(_STRETCH, self.size - stretch * _STRETCH), self.holdout, self.seed, stretch)


@functools.lru_cache(maxsize=8)
def _drawn(rows: int, share: float, seed: int, stretch: int) -> Array:
    return np.random.default_rng([seed, stretch]).permutation(rows) < max(round(share * rows), 1)
