"""Several starts climb on a sample of the rows, in memory, and the best is carried on to the whole data.

In order, they are: PCA of the mean-filled data; the pairwise-complete covariance; and then the first start and random
ones, annealed. Annealing holds the noise above a floor that falls, so that the components appear one by one.
Where features are related only through chains of others, a model grown along the chains comes before the annealed ones.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import count, islice

import numpy as np

from emstream.arrays import Array, Scratch
from emstream.engine.blocks import split
from emstream.engine.dataset import Tile
from emstream.engine.driver import Stage
from emstream.engine.passes import OnSample
from emstream.models.gaussians import Gaussians
from emstream.models.linalg import principal_axes
from emstream.models.scaling import Scaling
from emstream.options import FitOptions
from emstream.solvers.bulk import with_bulk
from emstream.solvers.em import starts
from emstream.solvers.em.batch import BatchEM, Measured
from emstream.solvers.em.reseeding import on_floor
from emstream.solvers.em.ties import are_chained, growing_groups, untied_features
from emstream.solvers.in_memory import on_rows, summarise
from emstream.solvers.problem import Problem
from emstream.solvers.samples import on_race_sample, pairwise_side, race_affords_bayes, race_entrants

_COOLING = 0.7  # of the noise's floor, in a step
_SETTLED_RISE = 1e-3  # of a row's log-likelihood, in a step; entrants that differ by less are tied
_SETTLED_RESIDUAL = 3e-2
_FACTOR_RESIDUAL = 1e-3  # a Heywood case shows only late
_FEWEST_STEPS, _MOST_STEPS = 3, 60
_GROWING_NOISE = 0.1  # of the mean variance: the least with which new features are taken in
_CELLS_PER_PARAMETER = 5
_SAME_WEIGHT = 1e-9
_CHANCE = 0.05  # nats for each parameter, by which a start that has seen only the sample may lead by chance

# Work is counted in multiplications, so that a race never depends on the clock.
_STEP_OVERHEAD = 4e7
_PARAMETER_WORK = 1e3  # of mixing and turning it
_FREE_WORK = 2.5e9  # for each entrant, about a tenth of a second; on large data, it is an eighth of a pass


@dataclass(frozen=True, eq=False)
class Race(Stage, stored_as="Race"):
    scaling: Scaling
    usual: Gaussians  # from the mean-filled data, which unlike the other starts has seen every row
    guesses: Array  # the directions that came next there

    def request(self, problem: Problem) -> OnSample:
        return on_race_sample(replace(problem, k=self.usual.shape[1]), partial(self._run, problem))

    def _run(self, problem: Problem, sample: Tile) -> BatchEM:
        scaling = problem.scaling(with_bulk(problem, self.scaling.moments, sample))
        usual = self.usual.rescaled(
            scaling.gain / self.scaling.gain, (self.scaling.origin - scaling.origin) * scaling.gain
        )
        return Race(scaling, usual, self.guesses)._carried_on(problem, sample)

    def _carried_on(self, problem: Problem, sample: Tile) -> BatchEM:
        track = _Track.on(problem, self.scaling, sample, self.usual.shape[1])
        start = self.usual
        if track.entrants > 1 and track.scaling.moments.weight:
            start = self._best_start(problem, track)
        stage = BatchEM.begin(problem, self.scaling, start, guesses=self.guesses)
        if track.whole and problem.options.missing in ("auto", "bayes"):
            stage = replace(stage, trial=replace(stage.trial, covariance=start.covariance))
        return replace(stage, untied=track.untied())

    def _best_start(self, problem: Problem, track: "_Track") -> Gaussians:
        beginnings = list(islice(self._starts(problem, track), track.entrants))
        entrants: list[_Entrant] = []
        for start in beginnings:
            bayes = any(entrant.bayes for entrant in entrants)
            entrants = _lightened([*entrants, track.climbed(start, self.guesses, bayes)])
        for number in range(len(entrants)):
            if entrants[-1].bayes and not entrants[number].bayes:  # a bound cannot be held against a likelihood
                entrants[number] = track.climbed(entrants[number].fitted, self.guesses, bayes=True)
                entrants = _lightened(entrants)
        _, k, p = self.usual.shape
        scores = [entrant.objective for entrant in entrants]
        if not track.whole:
            scores[0] += _CHANCE * (k + 1) * p / len(track.sample)
        heywood = [not problem.isotropic and on_floor(problem, self.scaling, each.fitted).any() for each in entrants]
        best = starts.winner(scores, list(map(bool, heywood)), _SETTLED_RISE)
        if problem.solver == "em" or (best == 0 and not track.whole):
            return beginnings[best]
        return entrants[best].fitted

    def _starts(self, problem: Problem, track: "_Track") -> Iterator[Gaussians]:
        scaling, sample = self.scaling, track.sample
        _, k, p = self.usual.shape
        yield self.usual
        if p <= (side := pairwise_side(problem, k)):
            values, vectors = starts.pairwise_eigenpairs(scaling, sample)
            if not problem.isotropic:
                yield from starts.factor_starts(problem, scaling, k, values, vectors)
            yield starts.pairwise_start(problem, scaling, values[:k], vectors[:k])
        elif len(rows := sample[:: math.ceil(len(sample) / side)]) > k:
            yield starts.pairwise_start(problem, scaling, *starts.pairwise_eigenpairs_by_rows(scaling, rows, k))
        if not (problem.sparse or scaling.complete) and are_chained(track.observed):
            yield track.grown(self.usual)
        yield track.annealed(self.usual)
        for restart in count():
            yield track.annealed(starts.random_start(scaling, k, problem.rng(restart)))


@dataclass(frozen=True, eq=False)
class _Entrant:
    fitted: Gaussians
    objective: float
    bayes: bool


def _lightened(entrants: list[_Entrant]) -> list[_Entrant]:
    """Only the leader keeps its covariance, which is large."""
    scores = [entrant.objective if entrant.bayes else -math.inf for entrant in entrants]
    leader = starts.winner(scores, [False for _ in scores], _SETTLED_RISE)
    return [each if each is entrants[leader] else replace(each, fitted=each.fitted.certain()) for each in entrants]


@dataclass(frozen=True, eq=False)
class _Track:
    """The sample, as a problem of its own."""

    problem: Problem
    scaling: Scaling  # that of all rows, with the sample's weight
    sample: Tile
    observed: Array  # its mask, on the live features
    whole: bool  # whether it is every row
    entrants: int
    steps: int  # that an entrant may take
    scratch: Scratch

    @classmethod
    def on(cls, problem: Problem, scaling: Scaling, sample: Tile, k: int) -> "_Track":
        observed = _observed(sample)
        weight = float(np.sum(observed.any(axis=1) * (1.0 if sample.weights is None else sample.weights)))
        whole = weight >= scaling.moments.weight * (1 - _SAME_WEIGHT)
        if not whole:
            scaling = replace(scaling, moments=scaling.moments.reweighted(weight / scaling.moments.weight))
        missing = _method(replace(problem, k=k), scaling, whole)
        local = replace(on_rows(problem, sample, missing=missing), solver="accelerated", k=k)
        row_work = scaling.size * ((k + 1) * (k + 10) / 2 + 20)
        feature_work = (k + 1) ** 2 * (k + 200) / 4 + (k + 2) * _PARAMETER_WORK
        step_work = len(sample) * row_work + scaling.size * feature_work + _STEP_OVERHEAD
        steps = int(max(_FREE_WORK, problem.shape[0] * row_work / 8) / step_work)
        entrants = race_entrants(replace(problem, k=k))
        if steps < _FEWEST_STEPS and problem.options.restarts == FitOptions().restarts:
            entrants = min(entrants, starts.USUAL_STARTS)  # annealing needs more steps than can be afforded
        steps = min(max(steps, _FEWEST_STEPS), _MOST_STEPS)
        return cls(local, scaling, sample, observed[:, scaling.live], whole, entrants, steps, Scratch())

    def _step(self, stage: BatchEM, problem: Problem) -> BatchEM:
        return stage.advanced(problem, summarise(stage.request(problem), self.sample, self.scratch))

    def climbed(self, start: Gaussians, guesses: Array, bayes: bool = False) -> _Entrant:
        stage = replace(BatchEM.begin(self.problem, self.scaling, start, guesses=guesses), bayes=bayes)
        if not self.whole:
            stage = replace(stage, spare=None)  # they help the last axes, which a sample cannot place anyway
        while True:
            before, stage = stage.best, self._step(stage, self.problem)
            best = stage.best
            if best is not None and (stage.passes >= self.steps or self._has_settled(before, best)):
                return _Entrant(stage.about_origin(best.gaussians), best.objective, stage.bayes)

    def _has_settled(self, before: Measured | None, best: Measured) -> bool:
        if best.converged or before is None or before is best:
            return best.converged
        residual = _SETTLED_RESIDUAL if self.problem.isotropic else _FACTOR_RESIDUAL
        return best.objective - before.objective <= _SETTLED_RISE and best.residual <= residual

    def annealed(self, start: Gaussians) -> Gaussians:
        """It ends when the noise leaves its floor. A component that the floor hides is kept from vanishing."""
        problem = replace(self.problem, solver="em")
        floor = principal_axes(start.loadings[0])[0][0] / 2
        steps = self.steps
        least = 1e-2 * (self.scaling.variance.mean() or 1.0)
        cooling = min(_COOLING, (least / max(floor, least)) ** (1 / steps))
        current = start
        for step in range(steps):
            if step and (current.noise > floor).all():
                break
            signal, axes = principal_axes(current.loadings[0])
            loadings = np.sqrt(np.maximum(signal, floor / 10))[:, None] * axes
            held = Gaussians.single(loadings, np.maximum(current.noise[0], floor), current.mean[0])
            stage = self._step(BatchEM.begin(problem, self.scaling, held), problem)
            current = stage.about_origin(stage.trial).certain()
            floor *= cooling
        return current

    def grown(self, start: Gaussians) -> Gaussians:
        """Fits more and more features. Parts that are fitted all at once may each settle in a rotation of their own."""
        problem = on_rows(self.problem, self.sample, missing="likelihood")
        least_noise = _GROWING_NOISE * self.scaling.variance.mean()
        steps = max(self.steps // 4, _FEWEST_STEPS)  # for the first group
        for group in growing_groups(self.observed, most_rounds=self.steps // 2):
            values = np.where(self.scaling.widen(group) > 0, self.sample.values, np.nan)
            part = replace(self, problem=problem, sample=replace(self.sample, values=values), whole=False, steps=steps)
            start = replace(start, loadings=start.loadings * group, noise=np.maximum(start.noise, least_noise))
            start, steps = part.climbed(start, np.empty((0, len(group)))).fitted, _FEWEST_STEPS
        return start

    def untied(self) -> Array | None:
        if self.scaling.complete or not len(self.sample):
            return None
        return untied_features(self.observed, self.problem.k)


def _observed(sample: Tile) -> Array:
    observed = np.empty(sample.values.shape, bool)
    for rows in split(slice(0, len(sample)), 64):
        observed[rows] = ~np.isnan(sample[rows].dense().values)
    return observed


def _method(problem: Problem, scaling: Scaling, whole: bool) -> str:
    """How the sample's gaps are fitted. It may need a prior where the whole data does not."""
    missing = problem.options.missing
    if missing == "bayes" or (whole and missing == "likelihood"):
        return missing
    fewest_cells = scaling.moments.count[scaling.live].min()
    enough_to_rank_starts = not whole and fewest_cells >= _CELLS_PER_PARAMETER * (problem.k + 1)
    return "auto" if race_affords_bayes(problem) and not enough_to_rank_starts else "likelihood"
