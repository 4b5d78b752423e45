"""A mixture's start: a search on a sample. If that is not every row, a pass draws a better one after the race."""

from dataclasses import dataclass, replace
from functools import partial

from emstream.arrays import Scratch
from emstream.engine.dataset import Tile
from emstream.engine.driver import Stage
from emstream.engine.memory import Footprint
from emstream.engine.passes import Pass, Study
from emstream.models.gaussians import Gaussians, Inference
from emstream.models.moments import Frame
from emstream.solvers.likelihood import Likelihood
from emstream.solvers.problem import Problem
from emstream.solvers.requests import dense_sample_study, expectation_pass, for_class
from emstream.solvers.scouting import Draw, Drawn
from emstream.solvers.search import Search, added_clusters, density_in

_DRAWS_ALLOWED = 10  # a draw takes at most this part of the allowance, since a pass holds several at once


@dataclass(frozen=True, eq=False)
class Seeding(Stage):
    frame: Frame

    def request(self, problem: Problem) -> Study:
        """The search holds more clusters than the answer."""
        clusters = problem.options.clusters
        most = replace(problem.options, clusters=clusters + added_clusters(clusters))
        return dense_sample_study(replace(problem, options=most), partial(self._start, problem))

    def _start(self, problem: Problem, sample: Tile) -> Stage:
        frame = self.frame
        weight = len(sample) if sample.weights is None else sample.weights.sum()
        search = Search.on(problem, frame, sample.dense().columns(frame.columns, Scratch(), "live"))
        if problem.options.clusters > 1 and weight < frame.moments.weight * (1 - 1e-9):
            return Scouting(frame, search.race())
        return Likelihood.begin(problem, frame, search.improved(search.race()))


@dataclass(frozen=True, eq=False)
class Scouting(Stage):
    frame: Frame
    winner: Gaussians

    def request(self, problem: Problem) -> Pass:
        frame, study, row_bytes = self.frame, Seeding(self.frame).request(problem), 8 * (self.frame.size + 5)
        share = frame.moments.weight / (problem.pooled or frame.moments).weight  # classes are drawn side by side
        rows = max(min(study.rows, int(share * problem.allowance) // _DRAWS_ALLOWED // row_bytes), 16)
        like = expectation_pass(problem, frame, Inference(self.winner, frame.origin, frame.gain))
        footprint = Footprint(
            shared=like.footprint.shared,
            worker=like.footprint.worker + (rows + 4 * like.tile) * row_bytes,
            result=rows * row_bytes,
            step=study.footprint.peak(1, 1),
        )
        draw = Draw(density_in(frame, self.winner), rows // 2, problem.options.seed)
        return Pass(for_class(problem, draw, frame.columns), footprint, like.tile)

    def step(self, problem: Problem, answer: Drawn) -> Stage:
        search = Search.on(problem, self.frame, answer.sample())
        return Likelihood.begin(problem, self.frame, search.improved(self.winner))
