"""The kinds of model. Each is a mixture of low-rank Gaussians under some constraints, and knows which."""

from enum import StrEnum
from typing import Self

ALIASES = {"spca": "ppca"}  # Roweis's name


class ModelKind(StrEnum):
    """A kind of model. It equals its name.

    Attributes
    ----------
    isotropic : bool
        Whether all features share one noise variance.
    mixture : bool
        Whether it may have several clusters.
    probabilistic : bool
        Whether the noise is part of the answer. If not, scores are projections, and k is at least 1.
    """

    isotropic: bool
    mixture: bool
    probabilistic: bool

    # name, isotropic, mixture, probabilistic
    PCA = "pca", True, False, False
    PPCA = "ppca", True, False, True
    FA = "fa", False, False, True
    MPPCA = "mppca", True, True, True
    MFA = "mfa", False, True, True

    def __new__(cls, name: str, isotropic: bool = True, mixture: bool = False, probabilistic: bool = True) -> Self:
        kind = str.__new__(cls, name)
        kind._value_ = name
        kind.isotropic, kind.mixture, kind.probabilistic = isotropic, mixture, probabilistic
        return kind

    @classmethod
    def _missing_(cls, value: object) -> "ModelKind | None":
        return cls(ALIASES[value]) if isinstance(value, str) and value in ALIASES else None

    def __repr__(self) -> str:
        return repr(self.value)

    @property
    def spectral(self) -> bool:
        """Whether, on complete data, the answer is the leading eigenpairs of the covariance."""
        return self.isotropic and not self.mixture

    @property
    def may_share_noise(self) -> bool:
        """Whether its clusters can have their noise variances in common."""
        return self.mixture and not self.isotropic

    @property
    def with_likelihood(self) -> "ModelKind":
        """The probabilistic kind that has the same axes."""
        return self._alike(self.mixture)

    @property
    def with_clusters(self) -> "ModelKind":
        """The kind that is a mixture of this one."""
        return self._alike(mixture=True)

    def _alike(self, mixture: bool) -> "ModelKind":
        wanted = (self.isotropic, mixture, True)
        return next(kind for kind in ModelKind if (kind.isotropic, kind.mixture, kind.probabilistic) == wanted)
