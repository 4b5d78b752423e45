"""How an online fit, or an update, begins: with a sample, which decides between the sketch and online EM.

Either takes one pass, with a step after each mini-batch. A batch counts for its share of the rows seen so far, so
there is no learning rate. The state is O(kp), and the answer is approximate.
"""

from dataclasses import dataclass
from functools import partial

from emstream.engine.driver import Stage
from emstream.engine.passes import OnSample
from emstream.solvers.online.online_em import OnlineEMStart
from emstream.solvers.online.sketch import Sketching, online_width
from emstream.solvers.problem import Problem
from emstream.solvers.samples import on_stored_sample


@dataclass(frozen=True, eq=False)
class OnlineStart(Stage, stored_as="Preview"):
    by_likelihood: bool = False  # set in checkpoints of release 0.1.0, where a sketch had met a gap

    def request(self, problem: Problem) -> OnSample:
        past_has_gaps = problem.past is not None and not problem.scaling(problem.past.moments).complete
        if self.by_likelihood or not problem.options.model.spectral or past_has_gaps:
            return OnlineEMStart().request(problem)
        return on_stored_sample(problem, partial(Sketching.begin, problem), online_width(problem))
