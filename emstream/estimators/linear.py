"""The models of one subspace."""

from dataclasses import KW_ONLY, replace
from typing import Any, Self

import numpy as np

from emstream.arrays import Array
from emstream.errors import InputError
from emstream.estimators.minka import likeliest_rank
from emstream.estimators.parameters import with_options, with_parameters
from emstream.estimators.transformer import Transformer, twice_readable
from emstream.models.assembly import unbiasing
from emstream.models.linalg import orthonormal_in_order, signs
from emstream.models.model import Model
from emstream.options import FitOptions, ModelKind

_MOST_REPEATS = 1024  # large weights must not turn n_components=None into a p x p matrix


@with_parameters
class _Subspace(Transformer):
    _: KW_ONLY
    copy: bool = True  # like the other parameters marked so, accepted for scikit-learn's sake and unused

    def _finished(self, model: Model, options: FitOptions) -> Model:
        """n_components=None means min(n_samples, n_features), and weights count as repeated rows."""
        if options.k is not None:
            return model
        repeats = min(round(model.report.total_weight), max(model.report.n_samples, _MOST_REPEATS))
        count = model.n_components if options.sample_weight is None else min(repeats, _live_features(model))
        return _with_null_axes(model, count)


def _live_features(model: Model) -> int:
    return int(np.count_nonzero(model.gain))


def _with_null_axes(model: Model, count: int) -> Model:
    """`count` components, of which those without variance depend on the others alone, and not on rounding."""
    rank, live = int(np.count_nonzero(model.explained_variance)), np.flatnonzero(model.gain)
    if rank > count or rank == count == model.n_components:
        return model
    null = np.zeros((count - rank, model.n_features))
    null[:, live] = orthonormal_in_order(model.components[0, :rank][:, live], count)[rank:]

    def resized(values: Array) -> Array:
        return np.concatenate([values[:, :rank], np.zeros((1, count - rank, *values.shape[2:]))], axis=1)

    return replace(
        model,
        components=np.vstack([model.components[0, :rank], null * signs(null)[:, None] + 0.0])[None],
        loadings=resized(model.loadings),
        explained_variance=resized(model.explained_variance),
        explained_variance_ratio=resized(model.explained_variance_ratio),
        residuals=None if model.residuals is None else resized(model.residuals[None])[0],
    )


@with_options(ModelKind.PCA)
class PCA(_Subspace):
    """Principal component analysis of data of any size, with or without gaps.

    It can replace scikit-learn's PCA and IncrementalPCA. `n_components` is a count, a share of the variance between
    0 and 1, "mle", or None for all. The other parameters are the options of `emstream fit`, with underscores.

    >>> pca = PCA(n_components=10).fit("frames.h5")
    >>> pca.transform("frames.h5", out="scores.zarr")
    """

    svd_solver: str = "auto"  # unused
    iterated_power: int | str = "auto"  # unused
    n_oversamples: int = 10  # unused
    power_iteration_normalizer: str = "auto"  # unused
    batch_size: int | None = None  # unused

    _kind = ModelKind.PCA

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fits to a path, URL, glob, list of files or array of any kind; or online, to an iterator of blocks."""
        if not (isinstance(self.n_components, str) and self.n_components == "mle"):
            return super().fit(X, y, sample_weight)
        whole = replace(self, n_components=None).fit(twice_readable(X), y, sample_weight).model_
        n, p = whole.report.total_weight, _live_features(whole)
        if n < p or whole.n_components < p or whole.report.missing_fraction:
            raise InputError("n_components='mle' needs complete data and n_samples >= n_features. Use emstream.select.")
        chosen = replace(self, n_components=likeliest_rank(whole.explained_variance[0], n)).fit(X, y, sample_weight)
        vars(self).update({name: value for name, value in vars(chosen).items() if name != "n_components"})
        return self

    @property
    def singular_values_(self) -> Array:
        """(k,) of the centred data."""
        weight = self.model_.report.total_weight
        values: Array = np.sqrt(self.explained_variance_ * weight / unbiasing(weight))
        return values

    @property
    def noise_variance_(self) -> Any:
        """As in scikit-learn: the mean of the min(n, p) - k eigenvalues that were left out, with divisor n - 1."""
        model = self.model_
        k, p, n = model.n_components, _live_features(model), model.report.total_weight
        left_out = float(np.nanmax(model.noise_variance)) * (p - k) * unbiasing(n)
        return left_out / max(min(n, p) - k, 1) if k < min(n, p) else 0.0

    @property
    def _density(self) -> Model:
        """scikit-learn's, except that the noise has a floor where theirs is singular."""
        model = self.model_
        noise = max(self.noise_variance_, float(np.nanmax(model.noise_variance)))
        lengths = np.sqrt(np.maximum(model.explained_variance - noise, 0))
        return replace(
            model, loadings=lengths[..., None] * model.components, noise_variance=0 * model.noise_variance + noise
        )


@with_options(ModelKind.PPCA)
class PPCA(_Subspace):
    """Probabilistic PCA: y = W x + mean + noise of one variance, by maximum likelihood.

    `transform` gives posterior means. `n_components` may be 0, for an isotropic Gaussian. The other parameters are
    the options of `emstream fit`, with underscores.
    """

    _kind = ModelKind.PPCA


@with_options(ModelKind.FA)
class FactorAnalysis(_Subspace):
    """Factor analysis: y = W x + mean + noise with a variance for each feature, by maximum likelihood.

    `components_` holds the loadings, as in scikit-learn. `rotation` may be "varimax", and `n_init` starts are raced.
    The other parameters are the options of `emstream fit`, with underscores.
    """

    svd_method: str = "randomized"  # unused
    iterated_power: int = 3  # unused

    _kind = ModelKind.FA
