"""All that applying a model derives from it. Each part is made when it is first needed, and kept with the model."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from emstream.arrays import Array, Scratch
from emstream.models import packed
from emstream.models.bayes import noise_allowance
from emstream.models.coder import Coder
from emstream.models.density import Density
from emstream.models.model import Model
from emstream.models.moments import widen
from emstream.models.posterior import LEAST_SQUARES_RIDGE
from emstream.models.rowwise.conditioning import Conditioner, pair_products
from emstream.models.rowwise.products import DOUBLE, SINGLE, Patterns, Projector, Real, Residuals

# float32 serves while no variance that is wanted is this many times smaller than that which is summed over.
_SINGLE_RATIO = 1e4
_SINGLE_RANGE = 1e24  # and while the variances are so far from its limits that their sums are safe


class Weightless(NamedTuple):
    """Features with next to no weight, which a regression on the coordinates reconstructs."""

    columns: Array
    intercepts: Array
    slopes: Array  # (k, columns)


class Spread(NamedTuple):
    """A complete row's density: its coordinates are Gaussian, and independent of its residual."""

    whitening: Array  # (k, k): coordinates @ whitening have unit variance
    constant: float  # log |2 pi covariance|, in the data's units


@dataclass(frozen=True, eq=False)
class Cluster:
    """One cluster's operators. Those that take a tile take its live features, and those that make rows make all."""

    model: Model
    density: Density
    index: int
    real: Real

    @cached_property
    def coder(self) -> Coder:
        return Coder.of(self.model, self.density, self.index)

    @cached_property
    def projector(self) -> Projector:
        """From a complete row to its coordinates."""
        return Projector(self._mean, self.coder.encoder * self.density.gain, self.real)

    @cached_property
    def decoder(self) -> Patterns:
        """From coordinates to a row in the data's units. A feature that was set aside is NaN."""
        return Patterns.of(*self._decoding(), self.real)

    @cached_property
    def residuals(self) -> Residuals:
        """From coordinates to a row's squared errors: in units of the noise, of the data, and of z."""
        mean, vectors = self._decoding()
        live, squares = self.density.live, self.density.gain**2
        weights = np.stack([squares / self._noise, np.ones(len(live)), squares])
        return Residuals.of(mean[live], vectors[:, live], weights, self.real)

    @cached_property
    def spread(self) -> Spread:
        encoder = self.coder.encoder
        signal = self._loadings @ encoder.T
        noise = (encoder * self._noise) @ encoder.T + np.diag(~encoder.any(axis=1))
        root = np.linalg.cholesky(signal.T @ signal + noise)
        of_signal = 2 * np.log(root.diagonal()).sum() - np.linalg.slogdet(noise).logabsdet
        of_noise = (np.log(2 * np.pi * self._noise) - 2 * np.log(self.density.gain)).sum()
        return Spread(np.linalg.inv(root).T, float(of_signal + of_noise))

    @cached_property
    def certain(self) -> Conditioner:
        """The posterior at the stored parameters, which densities use."""
        gaussians = self._conditioned.gaussians
        return Conditioner(self._mean, self.density.gain, gaussians.loadings[self.index], gaussians.noise[self.index])

    @cached_property
    def uncertain(self) -> Conditioner:
        """The posterior that allows for the uncertainty of a Bayesian model's parameters."""
        if self.model.parameter_covariance is None:
            return self.certain
        covariance, columns = self.model.parameter_covariance[self.index], self.density.columns
        return replace(self.certain, covariance=covariance if columns is None else covariance[:, columns])

    @cached_property
    def filler(self) -> Conditioner:
        """What completes a row: the posterior, or the nearest point of the subspace for a least-squares fit."""
        if self.model.missing != "least-squares":
            return self.uncertain
        axes = self.model.components[self.index][:, self.density.live]
        return Conditioner(self._mean, self.density.gain, axes, np.ones(axes.shape[1]), prior=LEAST_SQUARES_RIDGE)

    @cached_property
    def latent_residuals(self) -> Residuals:
        """From x under `certain` to a row's squared error in units of the noise."""
        gain, certain = self.density.gain, self.certain
        return Residuals.of(self._mean, certain.loadings / gain, (gain**2 / certain.noise)[None], self.real)

    @cached_property
    def live_expectations(self) -> Patterns:
        """From the filler's x to the expected values of the live features."""
        return Patterns.of(self._mean, self.filler.loadings / self.density.gain, self.real)

    @cached_property
    def expectations(self) -> Patterns:
        """From the filler's x to those of all features. Without weight or regression, that is a feature's mean."""
        mean = self.model.feature_mean.copy()
        mean[self.density.live] = self._mean
        mean[self.weightless.columns] = self.weightless.intercepts
        return Patterns.of(mean, self._loadings_of_all(self.filler), self.real)

    def variances(self, means: Array, covariances: Array, scratch: Scratch, buffer: str) -> Array:
        """Of each cell as if it were a gap, given the `uncertain` posterior: w' C w + psi + tr(E[u u'] cov(w))."""
        coefficients = covariances
        if self.uncertain.covariance is not None:
            rows, k = means.shape
            extended = np.vstack([means.T, np.ones(rows)])
            second_moments = pair_products(extended, np.empty((len(self.uncertain.covariance), rows)))
            second_moments[packed.leading(k + 1, k)] += covariances
            coefficients = np.vstack([coefficients, second_moments])
        return self._variance_terms(coefficients.T, scratch, buffer)

    @cached_property
    def _variance_terms(self) -> Patterns:
        model, live, gain = self.model, self.density.live, self.density.gain
        loadings = self._loadings_of_all(self.uncertain)
        k, p = loadings.shape
        pairs = k * (k + 1) // 2
        covariance = self.uncertain.covariance
        table = np.zeros((pairs + (0 if covariance is None else len(covariance)) + 1, p), self.real)
        pair_products(loadings, out=table[:pairs])
        table[:pairs] *= packed.multiplicity(k)[:, None]
        if covariance is not None:
            for position, multiplicity in enumerate(packed.multiplicity(k + 1)):
                table[pairs + position, live] = multiplicity * covariance[position] / gain**2
        table[-1] = model.feature_variance
        table[-1, live] = self.certain.noise / gain**2
        if covariance is not None and not model.isotropic:
            share = 1.0 if model.noise == "shared" and model.classes is None else model.weights[self.index]
            table[-1, live] *= noise_allowance(share * model.feature_count[live])
        columns = self.weightless.columns
        table[pairs:-1, columns] = 0
        table[-1, columns] = self._unexplained(loadings[:, columns])
        return Patterns(table)

    def _unexplained(self, loadings: Array) -> Array:
        """The noise variance of the weightless features."""
        model, weightless = self.model, self.weightless
        total = model.feature_variance[weightless.columns]
        total = total + (model.feature_mean[weightless.columns] - weightless.intercepts) ** 2
        unexplained: Array = (total - (loadings**2).sum(axis=0)).clip(0)
        return unexplained

    def _decoding(self) -> tuple[Array, Array]:
        density, weightless = self.density, self.weightless
        mean = self.model.mean[self.index].copy()
        vectors = widen(self.coder.decoder / density.gain, density.live, density.width)
        mean[weightless.columns] = weightless.intercepts
        vectors[:, weightless.columns] = weightless.slopes
        return mean, vectors

    def _loadings_of_all(self, conditioner: Conditioner) -> Array:
        """In the data's units. A weightless feature's give it the value of its regression in a complete row."""
        density, weightless = self.density, self.weightless
        loadings = widen(conditioner.loadings / density.gain, density.live, density.width)
        if len(weightless.columns):
            to_latent = conditioner.of_complete(self.coder.decoder)
            loadings[:, weightless.columns] = np.linalg.pinv(to_latent, 1e-10) @ weightless.slopes
        return loadings

    @cached_property
    def weightless(self) -> Weightless:
        model, density = self.model, self.density
        if model.weightless_regression is None:
            return Weightless(np.empty(0, np.intp), np.empty(0), np.empty((model.n_components, 0)))
        columns = np.flatnonzero(~np.isnan(model.weightless_regression).any(axis=0))
        slopes = self.coder.scores(np.eye(model.n_components)) @ model.weightless_regression[:, columns]
        intercepts = model.feature_mean[columns]
        if not model.center:  # then the coordinates have a mean
            intercepts = intercepts - self.coder.encoder @ (model.feature_mean[density.live] * density.gain) @ slopes
        return Weightless(columns, intercepts, slopes)

    @cached_property
    def _conditioned(self) -> Density:
        return self.density.well_conditioned(self.model)

    @cached_property
    def _mean(self) -> Array:
        mean: Array = self.model.mean[self.index, self.density.live]
        return mean

    @property
    def _loadings(self) -> Array:
        loadings: Array = self.density.gaussians.loadings[self.index]
        return loadings

    @property
    def _noise(self) -> Array:
        noise: Array = self.density.gaussians.noise[self.index]
        return noise


class Operators:
    """Those of all a model's clusters, in either precision."""

    def __init__(self, model: Model) -> None:
        self._model = replace(model)  # a copy, or the model would keep itself alive through `_kept`
        self._probe = np.cos(np.arange(1, model.n_features + 1))
        self._signature = self._signature_of(model)
        self.density = Density.of(model)
        indices = range(model.n_clusters)
        self._clusters = {
            real: [Cluster(self._model, self.density, index, real) for index in indices] for real in (SINGLE, DOUBLE)
        }

    @staticmethod
    def of(model: Model) -> "Operators":
        """The same ones each time, unless the model's arrays were changed in place, say to flip a component's sign."""
        kept = _kept.get(model)
        if kept is None or kept._signature != kept._signature_of(model):
            kept = _kept[model] = Operators(model)
        return kept

    def _signature_of(self, model: Model) -> list[bytes]:
        directions = model.loadings if model.kind.probabilistic else model.components
        parts = (directions @ self._probe, model.mean, model.noise_variance, model.explained_variance)
        return [part.tobytes() for part in parts]

    def clusters(self, real: Real) -> list[Cluster]:
        return self._clusters[real]

    @cached_property
    def scores_allow_single(self) -> bool:
        """Whether float32 gives each score to within 1e-5 of its deviation."""
        gaussians = self.density.gaussians
        variances = gaussians.variance
        in_range = (abs(np.log(variances) - 2 * np.log(self.density.gain)) < np.log(_SINGLE_RANGE)).all()
        if not (in_range and self._model.center):
            return False
        whitened = gaussians.loadings / np.sqrt(gaussians.noise)[:, None]
        totals = (variances / gaussians.noise).sum(axis=1)
        weakest = 1 + np.linalg.eigvalsh(whitened @ whitened.mT).min(axis=1, initial=totals.max())
        return bool((totals <= _SINGLE_RATIO * weakest).all())

    @cached_property
    def noise_allows_single(self) -> bool:
        """Whether float32 also resolves what the components leave over."""
        gaussians = self.density.gaussians
        return bool((gaussians.variance <= _SINGLE_RATIO * gaussians.noise).all())


_kept: WeakKeyDictionary[Model, Operators] = WeakKeyDictionary()
