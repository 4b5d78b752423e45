"""A fitted model of any kind: a mixture of M low-rank Gaussians, with M = 1 for PCA, PPCA and factor analysis.

A row y is preprocessed, then scaled: z = (y - mean) * gain, with gain = sqrt(feature_weight) / scale. In cluster m,
z = W x + e, where x ~ N(0, I), W = loadings[m].T and e ~ N(0, diag(noise_variance[m])). Means are in the data's units;
components, variances, loadings and noise are in the units of z. A feature that was set aside has mean NaN, zero
components and loadings, and NaN noise.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from emstream.arrays import Array
from emstream.engine.preparation import Preparation
from emstream.options import ModelKind
from emstream.sources.layout import Features


@dataclass(frozen=True, eq=False)
class FitReport:
    """How the fit went. Nothing here depends on the clock or on the number of threads."""

    solver: str
    converged: bool
    passes: float  # full reads of the data, set-up reads included
    n_samples: int  # rows of the input, empty ones included
    total_weight: float  # of the rows that hold data: the n in every divisor
    residual: float  # the largest; NaN when the fit is approximate
    log_likelihood: float  # mean per sample, in the data's units; NaN when it is not known
    missing_fraction: float = 0.0
    approximate: bool = False  # an online fit or an update
    history: Array = field(default_factory=lambda: np.empty((0, 3)))  # passes, residual, log-likelihood; NaN if unknown
    notices: tuple[str, ...] = ()
    heywood: tuple[int, ...] = ()  # features whose noise variance rests on its floor


@dataclass(frozen=True, eq=False)
class Model:
    kind: ModelKind
    weights: Array  # (M,)
    mean: Array  # (M, p); zero when the fit was not centred
    components: Array  # (M, k, p)
    explained_variance: Array  # (M, k)
    explained_variance_ratio: Array  # (M, k)
    loadings: Array  # (M, k, p)
    noise_variance: Array  # (M, p)
    feature_count: Array  # (p,) weight of the rows in which each feature was observed
    feature_mean: Array  # (p,) of the observed cells, in the data's units
    feature_variance: Array  # (p,) likewise, divisor n
    features: Features
    report: FitReport
    residuals: Array | None = None  # (k,) |S v - lambda v| / lambda of each pair, on complete data
    spare: Array | None = None  # (s, p) further axes times their standard deviations; they sharpen later updates
    scale: Array | None = None  # (p,)
    feature_weight: Array | None = None  # (p,)
    classes: Array | None = None  # (C,) a classifier's labels, numbers or str; class c owns M / C clusters in turn
    center: bool = True
    missing: str = "likelihood"
    noise: str = "shared"
    rotation: str | None = None
    preparation: Preparation = field(default_factory=Preparation)
    provenance: Mapping[str, Any] = field(default_factory=dict)  # plain JSON values: source, options, versions
    parameter_covariance: Array | None = None  # (M, pairs, p) of a Bayesian fit, as `Gaussians.covariance`
    rotation_matrix: Array | None = None  # (M, k, k) what turned the loadings, if they are rotated
    rotated_variance: Array | None = None  # (M, k) along each rotated pattern
    # (k, p) the slopes on the scores of the features that have next to no weight; NaN for the others
    weightless_regression: Array | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "kind", ModelKind(self.kind))

    def __setstate__(self, state: Mapping[str, Any]) -> None:
        """Release 0.1.0 pickled the kind's name, and had another word for the preparation."""
        renamed = {"preparation" if name == "preprocessing" else name: value for name, value in state.items()}
        vars(self).update(renamed, kind=ModelKind(state["kind"]))

    @property
    def n_clusters(self) -> int:
        return int(self.components.shape[0])

    @property
    def n_components(self) -> int:
        return int(self.components.shape[1])

    @property
    def n_features(self) -> int:
        return int(self.components.shape[2])

    @property
    def is_mixture(self) -> bool:
        """Whether users see the leading cluster axis."""
        return self.kind.mixture or self.classes is not None

    @property
    def isotropic(self) -> bool:
        return self.kind.isotropic

    @property
    def reading(self) -> dict[str, Any]:
        """The reading options of the fit. A model file is untrusted, so the caller checks their types."""
        saved, versions = self.provenance.get("reading"), self.provenance.get("versions")
        reading = dict(saved) if isinstance(saved, Mapping) else {}
        if isinstance(versions, Mapping) and versions.get("emstream") == "0.1.0":
            reading["conventions"] = "0.1"
        return reading

    @property
    def used(self) -> Array:
        """(p,) whether applying the model needs each feature's column."""
        if self.preparation.setting("normalize_total") is not None:
            return np.ones(self.n_features, bool)
        used: Array = np.isfinite(self.mean[0])
        return used

    @property
    def gain(self) -> Array:
        """(p,) what a centred feature is multiplied by; zero for one that takes no part."""
        gain: Array = np.isfinite(self.mean[0]).astype(np.float64)
        if self.feature_weight is not None:
            gain = gain * np.sqrt(self.feature_weight)
        if self.scale is not None:
            np.divide(gain, self.scale, out=gain, where=gain > 0)
        return gain
