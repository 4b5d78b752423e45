"""Spare directions, which tell how much too short EM's step is where it is slowest.

Late steps turn the last axes against the next directions, whose variances are close to theirs. Take each feature in
units of sqrt(psi / observed share). Near the maximum, EM then multiplies the error of axis a by about

    J = B / pi + H

where B is the covariance of the residuals, pi the precision of the axis's score, and H how far the gaps let a direction
pass for a change in the scores. The whole way is (I - J)^-1 times the step. Both matrices are measured along a few
directions V that ride on the pass, and V B are the next ones, so they approach the directions that matter.

That is linear, and fails where a spare direction should take an axis's place. Then the axes are chosen afresh among
both sets, by Rayleigh-Ritz with the metric I - H on the spare ones, which agrees with the above for small turns.
"""

from dataclasses import dataclass, replace

import numpy as np

from emstream.arrays import Array
from emstream.engine.records import Record
from emstream.models.gaussians import Gaussians
from emstream.models.linalg import falling_eigenpairs, orthonormal_beyond, principal_axes, rotation_onto, row_norms
from emstream.models.scaling import Scaling
from emstream.models.sufficient_statistics import SufficientStatistics

_LEAST_COUNT = 16  # they fill a vector register, so fewer would cost as much
_USEFUL_COUNT = 4
_COPIES = 12  # of each direction, in a pass or a step
_MOST_GAIN = 50.0  # by which a step is lengthened
_LARGEST_TURN = 0.3  # that the lengthening adds, as a share of an axis's length
_LEAST_EXCHANGE = 0.2  # the sine of a turn that is too large for lengthening


def spare_count(k: int, p: int, allowance: int) -> int:
    """They are a luxury, which takes no more than a third of the memory."""
    affordable = allowance // 3 // (_COPIES * 8 * p)
    return min(max(_LEAST_COUNT, k), p - k, affordable) if k and affordable >= _USEFUL_COUNT else 0


def _units(scaling: Scaling, gaussians: Gaussians) -> Array:
    units: Array = np.sqrt(gaussians.noise[0] / scaling.observed_share)
    return units


@dataclass(frozen=True, eq=False)
class SpareDirections(Record, stored_as="SpareDirections"):
    upcoming: Array | None  # (s, p) orthonormal, for the next pass to measure; None when that would add little
    vectors: Array | None = None  # those that were last measured
    covariance: Array | None = None  # (s, s): B along them
    overlap: Array | None = None  # (s, s): H along them
    most_gain: float = _MOST_GAIN

    @classmethod
    def beside(
        cls, scaling: Scaling, start: Gaussians, count: int, guesses: Array, rng: np.random.Generator
    ) -> "SpareDirections":
        """From any guesses in z, and random directions for the rest."""
        p, units = scaling.size, _units(scaling, start)
        vectors = np.vstack([guesses[:count] / units, rng.standard_normal((max(count - len(guesses), 0), p))])
        return cls(_beyond(vectors, start.loadings[0] / units))

    def probes(self, scaling: Scaling, trial: Gaussians) -> Array | None:
        """What the pass multiplies the residuals by."""
        if self.upcoming is None or not len(self.upcoming):
            return None
        probes: Array = self.upcoming * _units(scaling, trial) / trial.noise[0]
        return probes

    def measured(self, scaling: Scaling, trial: Gaussians, sums: SufficientStatistics) -> "SpareDirections":
        if self.upcoming is None or sums.residual_products is None or sums.hidden_overlap is None:
            return self
        rows = float(sums.cluster_weights[0]) or 1.0
        images = sums.residual_products * _units(scaling, trial) / trial.noise[0] / rows
        return SpareDirections(
            images, self.upcoming, images @ self.upcoming.T, sums.hidden_overlap / rows, self.most_gain
        )

    def aimed(self, scaling: Scaling, trial: Gaussians, worthwhile: bool) -> "SpareDirections":
        """Ready for a pass at this trial."""
        vectors = self.vectors if self.upcoming is None else self.upcoming
        if vectors is None or not worthwhile:
            return replace(self, upcoming=None)
        return replace(self, upcoming=_beyond(vectors, trial.loadings[0] / _units(scaling, trial)))

    def chastened(self) -> "SpareDirections":
        """After a step that went too far."""
        return replace(self, most_gain=max(self.most_gain / 3, 1.0))

    def further_axes(self, scaling: Scaling, fitted: Gaussians, axes: Array) -> Array | None:
        """For isotropic noise: the axes that come after these, each times its standard deviation."""
        if self.vectors is None or self.covariance is None:
            return None
        values, mixes = falling_eigenpairs(self.covariance)
        unseen = 1 - scaling.observed_share.mean()  # gaps add this much of the noise to every direction
        factor = np.sqrt(np.maximum(values - unseen, 0))[:, None] * (mixes @ self.vectors) * _units(scaling, fitted)
        variances, further = principal_axes(factor - (factor @ axes.T) @ axes)
        scaled: Array = np.sqrt(variances)[:, None] * further
        return scaled

    def exchanged(
        self, scaling: Scaling, trial: Gaussians, stepped: Gaussians
    ) -> "tuple[Gaussians, SpareDirections] | None":
        """The k best axes among the trial's and the spare ones, and the rest. None if they are near the trial's."""
        if self.upcoming is None or self.vectors is None or self.covariance is None or self.overlap is None:
            return None
        units = _units(scaling, trial)
        axes = principal_axes(trial.loadings[0] / units)[1]
        k = len(axes)

        # EM's step multiplies the axes by the data's covariance, so it tells their variances and their images.
        within = stepped.loadings[0] / units @ axes.T
        variances = np.eye(k) + within.T @ within
        axis_images = variances @ np.linalg.pinv(within) @ stepped.loadings[0] / units
        coupling = axis_images @ self.vectors.T
        hidden, modes = falling_eigenpairs(self.overlap)
        whitening = np.eye(k + len(modes))
        whitening[k:, k:] = modes / np.sqrt(np.maximum(1 - hidden, 1 / self.most_gain))[:, None]
        projected = np.block([[variances, coupling], [coupling.T, self.covariance]])
        values, mixes = falling_eigenpairs(whitening @ projected @ whitening.T)
        if values[k - 1] <= 1 or np.linalg.norm(mixes[:k, k:], 2) < _LEAST_EXCHANGE:
            return None

        # What the images hold beyond both sets of directions is one more step, at no cost.
        of_axes, of_spare = np.hsplit(mixes @ whitening, [k])
        images = of_axes @ axis_images + of_spare @ self.upcoming + of_spare @ coupling.T @ axes
        best = images[:k] / values[:k, None]
        for basis, wanted in ((axes, of_axes[:k]), (self.vectors, of_spare[:k])):
            best += (wanted - best @ basis.T) @ basis
        best *= np.sqrt(values[:k, None] - 1)
        loadings = rotation_onto(best, stepped.loadings[0] / units) @ best * units
        return replace(stepped, loadings=loadings[None]), replace(self, upcoming=images[k:])

    def lengthening(self, scaling: Scaling, trial: Gaussians) -> "Lengthening | None":
        if self.vectors is None or self.covariance is None or self.overlap is None:
            return None
        units = _units(scaling, trial)
        loadings = trial.loadings[0] / units
        signal, mixes = falling_eigenpairs(loadings @ loadings.T)
        signal = np.maximum(signal, 0)
        inverse_precisions = np.append(1 / (1 + signal), 0.0)  # the mean has no score to turn
        jacobians = self.covariance * inverse_precisions[:, None, None] + self.overlap
        rates, modes = np.linalg.eigh((jacobians + jacobians.swapaxes(1, 2)) / 2)
        extra = 1 / np.maximum(1 - rates, 1 / self.most_gain) - 1
        axes = np.eye(len(signal) + 1)
        axes[:-1, :-1] = mixes
        lengths = np.sqrt(np.append(signal, signal[-1]))
        gains = (modes * extra[:, None]) @ modes.swapaxes(1, 2)
        return Lengthening(axes, self.vectors / units, self.vectors * units, gains, _LARGEST_TURN * lengths)


def _beyond(vectors: Array, loadings: Array) -> Array:
    return orthonormal_beyond(vectors, orthonormal_beyond(loadings, loadings[:0]))


@dataclass(frozen=True, eq=False)
class Lengthening:
    """The linear map (I - J)^-1 - I."""

    axes: Array  # (k + 1, k + 1) from coefficients to principal axes and the mean
    encoder: Array  # (s, p)
    decoder: Array  # (s, p)
    gains: Array  # (k + 1, s, s)
    limits: Array  # (k + 1,)

    def __call__(self, step: Array, limited: bool = False) -> Array:
        """What to add to a (1, k + 1, p) step in the coefficients."""
        extra = np.einsum("aij,aj->ai", self.gains, self.axes @ (step[0] @ self.encoder.T))
        if limited:
            extra *= np.minimum(self.limits / np.maximum(row_norms(extra), np.finfo(float).tiny ** 0.5), 1)[:, None]
        added: Array = (self.axes.T @ extra) @ self.decoder
        return added[None]
