"""How a batch fit begins: a sample, then a first pass on which the mean, variances and gap detection ride."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from emstream.arrays import Array
from emstream.engine.dataset import Tile
from emstream.engine.driver import Stage
from emstream.engine.passes import OnSample, Pass
from emstream.errors import InputError
from emstream.models.linalg import orthonormal_beyond
from emstream.models.moments import Moments
from emstream.models.pca_e_step import PcaStatistics
from emstream.models.scaling import Scaling
from emstream.models.solution import Solution, Spectrum
from emstream.options import named
from emstream.solvers.em.batch import BatchEM
from emstream.solvers.mixture_init.stages import MixtureStart
from emstream.solvers.pca.direct import WholeCovariance
from emstream.solvers.pca.finish import conclude
from emstream.solvers.pca.lanczos import Lanczos
from emstream.solvers.pca.operator import CovarianceOperator
from emstream.solvers.pca.passes import basis_width, history_length, pca_e_step_pass
from emstream.solvers.pca.ritz import Ritz
from emstream.solvers.pca.roweis import RoweisEM
from emstream.solvers.pca.sample_estimate import SampleEstimate, estimate_from_sample
from emstream.solvers.pca.search import SEARCH_VECTORS, Search
from emstream.solvers.problem import Problem
from emstream.solvers.samples import on_stored_sample
from emstream.solvers.warm_start import given_start

_RANDOM_PART = 1e-2  # of each starting vector, so that Lanczos itself soon finds what lives only in unsampled rows
_MOST_DISTORTION = 4.0  # of the search's first vectors by the sample's scales; beyond it, the search starts again
_HEAD_START = 32
_FAR_SHIFT = {4: 1e1, 8: 1e3}  # |mean - shift| / deviation beyond which the sums cancel, by the products' item size


def steady_width(problem: Problem) -> int:
    """Vectors in a pass of products. A mixture takes only moments from its one such pass."""
    if problem.mixture or problem.k == 0 or problem.solver == "covariance":
        return 0
    return problem.k if problem.solver == "em" else basis_width(problem, problem.k)


def first_width(problem: Problem) -> int:
    """The sample's further axes stay in the history and speed every later step, which saves about one pass."""
    width = steady_width(problem)
    roomy = problem.solver != "em" and history_length(problem, width) == 3 * width
    return min(width + min(width, _HEAD_START), problem.shape[1]) if width and roomy else width


@dataclass(frozen=True, eq=False)
class BatchStart(Stage, stored_as="Survey"):
    def request(self, problem: Problem) -> OnSample:
        return on_stored_sample(problem, partial(_first_pass, problem), steady_width(problem))


def _first_pass(problem: Problem, sample: Tile) -> "FirstPass":
    """Roweis's EM starts at random, as in the paper."""
    width = first_width(problem)
    found = estimate_from_sample(problem, sample, 0 if problem.solver == "em" else steady_width(problem))
    if problem.solver == "covariance":
        return FirstPass(found.shift, None)
    gain = problem.gain(found.moments)
    if problem.solver == "em" or not 0 < width < len(gain):
        return FirstPass(found.shift, (_starting_vectors(problem, found, gain, width) * gain).astype(found.shift.dtype))
    search, directions = Search.begin(problem, len(gain), passes=0)
    vectors = np.vstack([_starting_vectors(problem, found, gain, width - SEARCH_VECTORS), directions])
    return FirstPass(found.shift, (vectors * gain).astype(found.shift.dtype), search=search, gain=gain)


def _starting_vectors(problem: Problem, found: SampleEstimate, gain: Array, width: int) -> Array:
    """Those of --init as they are, then the sample's, then random ones."""
    p = len(gain)
    random = problem.rng(1).standard_normal((width, p)) * (gain > 0) / np.sqrt(p)
    chosen = np.empty((0, p))
    if problem.init is not None and width:
        given = problem.init.probes[:width]
        chosen = orthonormal_beyond(np.divide(given, gain, out=np.zeros_like(given), where=gain > 0), chosen)
    sampled = found.vectors[len(chosen) : width]
    chosen = np.vstack([chosen, orthonormal_beyond(sampled + _RANDOM_PART * random[: len(sampled)], chosen)])
    return np.vstack([chosen, orthonormal_beyond(random[len(chosen) :], chosen)])


@dataclass(frozen=True, eq=False)
class FirstPass(Stage, stored_as="FirstPass"):
    shift: Array
    probes: Array | None  # None for the whole covariance
    repeated: bool = False
    search: Search | None = None  # whose directions are the last probes
    gain: Array | None = None  # the sample's, in which those are standard normal

    def request(self, problem: Problem) -> Pass:
        return pca_e_step_pass(problem, self.shift, self.probes, first_width(problem), measure=True)

    def step(self, problem: Problem, answer: PcaStatistics | None) -> Stage | Solution:
        if answer is None or answer.columns is None:
            raise InputError(
                f"Every row has a weight of zero, so there is nothing to fit. Check {named('sample_weight')}."
            )
        covariance = CovarianceOperator.of(problem, self.shift, answer.columns)
        scaling, moments = covariance.scaling, covariance.scaling.moments
        if not self.repeated and self._shift_was_far(moments):
            return replace(self, shift=moments.shift().astype(self.shift.dtype), repeated=True)
        if problem.mixture:
            return MixtureStart(scaling)
        k = problem.k_in(scaling)
        from_covariance = self.probes is None and scaling.complete
        needs_em = not (problem.has_closed_form(scaling) or from_covariance)
        if needs_em and (init := given_start(problem, scaling)) is not None:
            return BatchEM.begin(problem, scaling, init)
        if k == 0:
            return conclude(problem, scaling, Spectrum(np.empty(0), np.empty((0, scaling.size)), np.empty(0), True))
        if self.probes is None:
            return WholeCovariance(covariance).step(problem, answer)
        if problem.solver == "em":
            return RoweisEM(covariance, self.probes).step(problem, answer)
        return Lanczos(covariance, Ritz.empty(scaling.size), self.probes, search=self._search_in(scaling)).step(
            problem, answer
        )

    def _search_in(self, scaling: Scaling) -> Search | None:
        """Lengthened until each feature's part of its vectors is at least standard normal in this scaling."""
        if self.search is None or self.gain is None:
            return None
        distortion = scaling.gain / self.gain[scaling.live]
        if np.mean(_MOST_DISTORTION * distortion < distortion.max()) > 0.5:  # of most features
            return None
        return Search(self.search.lengths * distortion.max())

    def _shift_was_far(self, moments: Moments) -> bool:
        """As for a feature that the sample never saw."""
        offset = np.abs(np.where(moments.count > 0, moments.mean - self.shift, 0.0))
        far = offset > _FAR_SHIFT[self.shift.itemsize] * np.sqrt(moments.variance)
        far &= offset > 4 * np.spacing(np.abs(self.shift))
        if moments.residue is not None:
            far &= ~moments.residue
        return bool(far.any())
