"""A mixture's start: a search on a sample. If that is not every row, a pass draws a better one after the race."""

from dataclasses import dataclass, replace
from functools import partial

from emstream.arrays import Scratch
from emstream.engine.dataset import Tile
from emstream.engine.driver import Stage
from emstream.engine.memory import Footprint
from emstream.engine.passes import OnSample, Pass
from emstream.models.gaussians import Gaussians
from emstream.models.posterior import Inference
from emstream.models.scaling import Scaling
from emstream.solvers.bulk import with_bulk
from emstream.solvers.em.batch import BatchEM
from emstream.solvers.em.lazy import LazyEM
from emstream.solvers.em.passes import e_step_pass
from emstream.solvers.footprints import for_class
from emstream.solvers.mixture_init.priority_sample import Draw, Drawn
from emstream.solvers.mixture_init.search import Search, added_clusters, density_in
from emstream.solvers.problem import Problem
from emstream.solvers.samples import on_dense_sample
from emstream.solvers.warm_start import given_start

_DRAWS_ALLOWED = 10  # a draw takes at most this part of the allowance, since a pass holds several at once


@dataclass(frozen=True, eq=False)
class MixtureStart(Stage, stored_as="Seeding", former_fields={"frame": "scaling"}):
    scaling: Scaling

    def request(self, problem: Problem) -> OnSample:
        """The search holds more clusters than the answer, and each of its threads may copy the sample's cells."""
        clusters = problem.options.clusters
        most = replace(problem.options, clusters=clusters + added_clusters(clusters))
        request = on_dense_sample(replace(problem, options=most), partial(self._start, problem))
        held, copy = request.footprint, 8 * request.rows * problem.shape[1]
        return replace(request, footprint=replace(held, shared=held.shared - copy, worker=held.worker + copy))

    def _start(self, problem: Problem, sample: Tile) -> Stage:
        scaling = problem.scaling(with_bulk(problem, self.scaling.moments, sample))
        if (given := given_start(problem, scaling)) is not None:
            return BatchEM.begin(problem, scaling, given)
        weight = len(sample) if sample.weights is None else sample.weights.sum()
        search = Search.on(problem, scaling, sample.dense().columns(scaling.columns, Scratch(), "live"))
        if problem.options.clusters > 1 and weight < scaling.moments.weight * (1 - 1e-9):
            return PrioritySampling(scaling, search.race())
        return BatchEM.begin(problem, scaling, search.improved(search.race()))


@dataclass(frozen=True, eq=False)
class PrioritySampling(Stage, stored_as="Scouting", former_fields={"frame": "scaling"}):
    scaling: Scaling
    winner: Gaussians

    def request(self, problem: Problem) -> Pass:
        scaling = self.scaling
        on_sample = MixtureStart(scaling).request(problem)
        row_bytes = 8 * (scaling.size + 5)  # its cells, its weight, and two claims and priorities
        share = scaling.moments.weight / (problem.pooled or scaling.moments).weight  # classes are drawn side by side
        rows = max(min(on_sample.rows, int(share * problem.allowance) // _DRAWS_ALLOWED // row_bytes), 16)
        like = e_step_pass(problem, scaling, Inference(self.winner, scaling.origin, scaling.gain))
        footprint = Footprint(
            shared=like.footprint.shared,
            worker=like.footprint.worker + (rows + 4 * like.tile) * row_bytes,
            result=rows * row_bytes,
            step=on_sample.footprint.peak(1, 1),
        )
        draw = Draw(density_in(problem, scaling, self.winner), rows // 2, problem.options.seed)
        return Pass(for_class(problem, draw, scaling.columns), footprint, like.tile)

    def step(self, problem: Problem, answer: Drawn) -> Stage:
        search = Search.on(problem, self.scaling, answer.sample())
        return LazyEM.begin(problem, self.scaling, search.improved(self.winner))
