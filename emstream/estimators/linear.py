"""The models of one subspace."""

from dataclasses import KW_ONLY, replace
from typing import Any, Self
from weakref import WeakKeyDictionary

import numpy as np

from emstream.arrays import Array
from emstream.errors import InputError
from emstream.estimators.docstrings import documented
from emstream.estimators.minka import likeliest_rank
from emstream.estimators.parameters import with_options, with_parameters
from emstream.estimators.transformer import Transformer, twice_readable
from emstream.models.assembly import unbiasing
from emstream.models.linalg import orthonormal_in_order, signs
from emstream.models.model import Model
from emstream.models.rowwise.operators import Operators
from emstream.options import FitOptions, ModelKind

_FEW_GAPS = 0.01  # Minka's evidence is that of complete rows
_MOST_REPEATS = 1024  # large weights must not turn n_components=None into a p x p matrix

_densities: WeakKeyDictionary[Operators, Model] = WeakKeyDictionary()  # kept, so that a row is scored at once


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

    It can replace scikit-learn's PCA and IncrementalPCA.

    Parameters
    ----------
    n_components : int, float, "mle" or None, default=None
        A count; a share of the variance between 0 and 1; Minka's choice; or None for min(n, p).
    {whiten}
    {options}
    {fit_parameters}
    {copy}
    svd_solver : str, default="auto"
        Accepted for scikit-learn's sake, and unused.
    iterated_power : int or str, default="auto"
        Accepted for scikit-learn's sake, and unused.
    n_oversamples : int, default=10
        Accepted for scikit-learn's sake, and unused.
    power_iteration_normalizer : str, default="auto"
        Accepted for scikit-learn's sake, and unused.
    batch_size : int, optional
        Accepted for scikit-learn's sake, and unused.

    Attributes
    ----------
    {attributes}
    singular_values_ : ndarray of shape (k,)
        Of the centred data.

    Examples
    --------
    >>> from emstream import PCA
    >>> rows = [[0, 1, 0], [1, 3, 1], [2, 5, 0], [3, 8, 1], [4, 9, 1]]
    >>> pca = PCA(n_components=2).fit(rows)  # or a path, such as "frames.h5"
    >>> pca.explained_variance_.round(1)
    array([13.8,  0.2])
    """

    svd_solver: str = "auto"  # unused
    iterated_power: int | str = "auto"  # unused
    n_oversamples: int = 10  # unused
    power_iteration_normalizer: str = "auto"  # unused
    batch_size: int | None = None  # unused

    _kind = ModelKind.PCA

    @documented
    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fits the model.

        An iterator of blocks of rows is fitted online, in one pass.

        Parameters
        ----------
        {X}
        {y}
        {sample_weight}

        Returns
        -------
        self
            The estimator.

        Examples
        --------
        >>> from emstream import PCA
        >>> rows = [[0, 1, 0], [1, 3, 1], [2, 5, 0], [3, 8, 1], [4, 9, 1]]
        >>> PCA(1).fit(rows).explained_variance_ratio_.round(2)
        array([0.98])
        """
        if not (isinstance(self.n_components, str) and self.n_components == "mle"):
            return super().fit(X, y, sample_weight)
        whole = replace(self, n_components=None).fit(twice_readable(X), y, sample_weight).model_
        n, p = whole.report.total_weight, _live_features(whole)
        if n < p or whole.n_components < p or whole.report.missing_fraction > _FEW_GAPS:
            raise InputError(
                f"n_components='mle' needs n_samples >= n_features, and gaps in at most {_FEW_GAPS:.0%} of the cells. "
                "Use emstream.select."
            )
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
        if (unchanged := Operators.of(model)) not in _densities:
            noise = max(self.noise_variance_, float(np.nanmax(model.noise_variance)))
            loadings = np.sqrt(np.maximum(model.explained_variance - noise, 0))[..., None] * model.components
            _densities[unchanged] = replace(model, loadings=loadings, noise_variance=0 * model.noise_variance + noise)
        return _densities[unchanged]


@with_options(ModelKind.PPCA)
class PPCA(_Subspace):
    """Probabilistic PCA: y = W x + mean + noise of one variance.

    `transform` gives the posterior means of x.

    Parameters
    ----------
    n_components : int, float or None, default=None
        A count, which may be 0 for an isotropic Gaussian; a share of the variance; or None for min(n, p).
    {whiten}
    {options}
    {fit_parameters}
    {copy}

    Attributes
    ----------
    {attributes}

    Examples
    --------
    >>> from emstream import PPCA
    >>> rows = [[0, 1, 0], [1, 3, 1], [2, 5, 0], [3, 8, 1], [4, 9, 1]]
    >>> PPCA(1).fit(rows).noise_variance_.round(2).item()
    0.09
    """

    _kind = ModelKind.PPCA


@with_options(ModelKind.FA)
class FactorAnalysis(_Subspace):
    """Factor analysis: y = W x + mean + noise with a variance for each feature.

    Parameters
    ----------
    n_components : int or None, default=None
        The number of factors, or None for min(n, p).
    {whiten}
    {options}
    {fit_parameters}
    {copy}
    svd_method : str, default="randomized"
        Accepted for scikit-learn's sake, and unused.
    iterated_power : int, default=3
        Accepted for scikit-learn's sake, and unused.

    Attributes
    ----------
    {attributes}

    Examples
    --------
    >>> import numpy as np
    >>> from emstream import FactorAnalysis
    >>> rng = np.random.default_rng(0)
    >>> rows = rng.normal(size=(9000, 1)) + rng.normal(size=(9000, 4)) * [1, 1, 1, 2]
    >>> FactorAnalysis(1).fit(rows).noise_variance_.round()
    array([1., 1., 1., 4.])
    """

    svd_method: str = "randomized"  # unused
    iterated_power: int = 3  # unused

    _kind = ModelKind.FA
