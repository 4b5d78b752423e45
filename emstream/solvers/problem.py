"""Everything that stays fixed during a fit. It is small enough to send to a worker."""

from dataclasses import dataclass

import numpy as np

from emstream.arrays import Array
from emstream.engine.records import Record
from emstream.errors import InputError
from emstream.models.bayes import PriorUnits
from emstream.models.gaussians import Gaussians
from emstream.models.m_step import Constraints
from emstream.models.moments import Moments
from emstream.models.scaling import Scaling
from emstream.options import FitOptions, named
from emstream.text import counted

# The least noise variance, as a share of a feature's variance (of the mean variance, when the noise is isotropic).
SINGLE_PPCA_FLOOR = 1e-9  # what float64 resolves after EM's cancellations
FACTOR_FLOOR = 1e-6  # where a Heywood case stops
CLUSTER_FLOOR = 1e-8  # keeps a cluster from becoming a spike on a few rows

_SINGLE_ROUNDING = 2.0**-24


@dataclass(frozen=True, eq=False)
class EarlierModel(Record, stored_as="Prior"):
    """An earlier model, in the data's own units and on this fit's columns."""

    moments: Moments
    gaussians: Gaussians
    factor: Array  # rows whose outer products sum to the leading part of the covariance
    probes: Array  # its axes, spare ones included, as vectors to multiply rows by


@dataclass(frozen=True, eq=False)
class Problem:
    options: FitOptions  # without its arrays
    shape: tuple[int, int]
    k: int  # with a share of the variance, a first guess
    solver: str  # never "auto"
    allowance: int  # bytes that may be spent by choice
    row_bytes: int
    sparse: bool = False
    single: bool = False  # whether float32 products may be tried
    least_width: int = 16  # of the accelerated solver's basis
    in_place: bool = False  # whether a kernel can read the rows where they lie, so that a tall tile costs no copy
    feature_weight: Array | None = None
    init: EarlierModel | None = None
    past: EarlierModel | None = None  # rows that are no longer at hand
    class_inits: tuple[EarlierModel, ...] = ()
    class_pasts: tuple[EarlierModel, ...] = ()
    label: int | None = None  # fit only the rows of this class
    pooled: Moments | None = None  # of all classes, which share one scale
    lenient: bool = False  # a sample or a first batch, which may hold too little for k
    by_features: bool = False  # whether passes go over blocks of features, with the basis on the samples' side

    @property
    def isotropic(self) -> bool:
        return self.options.model.isotropic

    @property
    def mixture(self) -> bool:
        return self.options.model.mixture

    def rng(self, stream: int) -> np.random.Generator:
        return np.random.default_rng([self.options.seed, stream])

    def scale(self, moments: Moments, as_asked: bool = False) -> Array | None:
        """Factor models are the same in any units, so they are fitted standardised, and changed back afterwards."""
        if not (self.isotropic or as_asked) and moments.bulk is not None:
            return np.sqrt(moments.bulk.variance)
        standardize = self.options.standardize or not (self.isotropic or as_asked)
        return (self.pooled or moments).scale if standardize else None

    def scaling(self, moments: Moments, as_asked: bool = False) -> Scaling:
        return Scaling.of(moments, self.options.center, self.scale(moments, as_asked), self.feature_weight)

    def gain(self, moments: Moments) -> Array:
        """For all columns, whether or not `moments` has seen them."""
        scale = self.scale(moments)
        gain = np.ones(self.shape[1]) if self.feature_weight is None else np.sqrt(self.feature_weight)
        return gain if scale is None else gain / scale

    def checked_scaling(self, moments: Moments) -> Scaling:
        scaling = self.scaling(moments)
        if not scaling.size:
            raise InputError(
                f"Every cell that has weight is a gap, so there is nothing to fit. Check {named('missing_value')}."
            )
        if moments.weight < 2 and not self.lenient:
            raise InputError(
                f"The rows that hold data count for only {moments.weight:g} of a sample, and a fit needs 2. "
                "Sample weights count as repeats: scale them to sum to the number of samples."
            )
        if self.k > scaling.size and self.options.share is None and self.options.k is not None and not self.lenient:
            raise InputError(
                f"k is {self.k}, but only {counted(scaling.size, 'feature')} are ever observed and have weight. "
                f"Lower {named('k')}."
            )
        return scaling

    def k_in(self, scaling: Scaling) -> int:
        return min(self.k, scaling.size)

    def has_closed_form(self, scaling: Scaling) -> bool:
        return scaling.complete and self.options.model.spectral

    def constraints(self, scaling: Scaling) -> Constraints:
        variance = scaling.bulk_variance
        variance = np.where(variance > 0, variance, variance.mean() or 1.0)
        if self.isotropic:
            floor = (CLUSTER_FLOOR if self.mixture else SINGLE_PPCA_FLOOR) * variance.mean(keepdims=True)
        else:
            floor = FACTOR_FLOOR * variance
        shared = not self.isotropic and self.options.noise == "shared"
        return Constraints(self.isotropic, shared, scaling.centred, floor, self.options.missing == "least-squares")

    def prior_units(self, scaling: Scaling) -> PriorUnits:
        return PriorUnits.of(scaling, by_spread=self.options.standardize or not self.isotropic)

    def single_suffices(self, steepness: float) -> bool:
        """Whether float32 products stay well inside the tolerance, given total variance over the least that matters."""
        return self.single and bool(single_rounding(steepness) <= self.options.tol / 4)


def single_rounding(steepness: Array | float) -> Array | float:
    """A generous estimate of the relative error of float32 products. Most of it averages out over the rows."""
    return _SINGLE_ROUNDING * (4 + steepness / 32)


def steepness(values: Array, k: int, total: float, p: int) -> float:
    """Total variance over the k-th eigenvalue, or over what the first k leave, whichever is less."""
    if k == 0 or len(values) < k:
        return 1.0
    least = min(values[k - 1], total - values[:k].sum() if k < p else np.inf)
    return float(total / least) if least > 0 else np.inf
