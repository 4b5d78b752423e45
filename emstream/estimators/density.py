"""What every fitted model does with rows: it scores, fills, reconstructs and draws them."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from emstream.arrays import Array
from emstream.errors import InputError
from emstream.estimators.base import Estimator, seed_of
from emstream.estimators.destination import Destination
from emstream.estimators.docstrings import documented
from emstream.estimators.few_rows import at_once
from emstream.estimators.inputs import Input, local
from emstream.estimators.messages import python_errors
from emstream.estimators.parameters import with_parameters
from emstream.estimators.results import DOUBLE, Result, Workflow, computed
from emstream.models.density import Density
from emstream.models.model import Model
from emstream.options import named
from emstream.outputs.publishing.target import Location
from emstream.outputs.rows.writers import output_format
from emstream.sources.vectors import open_vector
from emstream.workflows import apply
from emstream.workflows.select import count_parameters

_EMPTY_ROW = 1e-12  # its log-likelihood is zero, but for the rounding of the clusters' weights


@with_parameters
class DensityEstimator(Estimator):
    """With `out`, a method streams what its command writes to that .h5, .zarr, .npy or .csv, and returns None."""

    @property
    def _nearest(self) -> bool:
        """Only a mixture has the choice."""
        return False

    @documented
    def score_samples(self, X: Any, *, out: Location | None = None, overwrite: bool = False) -> Any:
        """Gives the log-likelihood of each row's observed cells.

        Parameters
        ----------
        {X}
        {out}

        Returns
        -------
        array-like of shape (n,)
            In the data's units, after any preparation.

        Examples
        --------
        >>> from emstream import PCA
        >>> rows = [[0, 1, 0], [1, 3, 1], [2, 5, 0], [3, 8, 1], [4, 9, 1]]
        >>> usual, odd = PCA(1).fit(rows).score_samples([[2, 5, 1], [2, -5, 1]])
        >>> bool(odd < usual)
        True
        """
        workflow = partial(apply.score, self._density)
        return self._applied(workflow, X, Destination(out, overwrite), Result("log_likelihood", dtype=DOUBLE))

    @documented
    def reconstruction_error(self, X: Any, *, out: Location | None = None, overwrite: bool = False) -> Any:
        """Gives each row's summed squared difference from its reconstruction, over its observed cells.

        Parameters
        ----------
        {X}
        {out}

        Returns
        -------
        array-like of shape (n,)
            After any preparation.

        Examples
        --------
        >>> from emstream import PCA
        >>> rows = [[0, 1, 0], [1, 3, 1], [2, 5, 0], [3, 8, 1], [4, 9, 1]]
        >>> PCA(1).fit(rows).reconstruction_error(rows).shape
        (5,)
        """
        require_room_for("reconstruction_error", out)
        workflow = partial(apply.score, self.model_, nearest=self._nearest)
        return self._applied(workflow, X, Destination(out, overwrite), Result("reconstruction_error", dtype=DOUBLE))

    @documented
    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Gives the mean log-likelihood of the rows that hold data.

        Parameters
        ----------
        {X}
        {y}
        {sample_weight}

        Returns
        -------
        float
            Higher is better.

        Examples
        --------
        >>> from emstream import PCA
        >>> rows = [[0, 1, 0], [1, 3, 1], [2, 5, 0], [3, 8, 1], [4, 9, 1]]
        >>> PCA(2).fit(rows).score(rows) > PCA(1).fit(rows).score(rows)
        True
        """
        total, weight = self._total_log_likelihood(self._density, X, sample_weight)
        return total / weight

    @documented
    def bic(self, X: Any) -> float:
        """Gives the Bayesian information criterion.

        Parameters
        ----------
        {X}

        Returns
        -------
        float
            Lower is better.

        Examples
        --------
        >>> from emstream import PCA
        >>> rows = [[0, 1, 0], [1, 3, 1], [2, 5, 0], [3, 8, 1], [4, 9, 1]]
        >>> isinstance(PCA(1).fit(rows).bic(rows), float)
        True
        """
        total, count = self._total_log_likelihood(self.model_, X)
        return count_parameters(self.model_) * math.log(count) - 2 * total

    @documented
    def aic(self, X: Any) -> float:
        """Gives Akaike's information criterion.

        Parameters
        ----------
        {X}

        Returns
        -------
        float
            Lower is better.

        Examples
        --------
        >>> from emstream import PCA
        >>> rows = [[0, 1, 0], [1, 3, 1], [2, 5, 0], [3, 8, 1], [4, 9, 1]]
        >>> isinstance(PCA(1).fit(rows).aic(rows), float)
        True
        """
        return 2 * count_parameters(self.model_) - 2 * self._total_log_likelihood(self.model_, X)[0]

    @documented
    def impute(
        self,
        X: Any,
        *,
        return_std: bool = False,
        out: Location | None = None,
        overwrite: bool = False,
        dtype: Any = None,
        like_input: bool = False,
    ) -> Any:
        """Fills each gap with its mean given the row's observed cells, which stay as they are.

        Parameters
        ----------
        {X}
        return_std : bool, default=False
            Also gives each filled cell's standard deviation, and zero for the others.
        {out}
        {dtype}
        {like_input}

        Returns
        -------
        array-like, or a pair of them
            In the shape and the units of `X`.

        Examples
        --------
        >>> from emstream import PCA
        >>> rows = [[0, 1, 0], [1, 3, 1], [2, 5, 0], [3, 8, 1], [4, 9, 1]]
        >>> PCA(1).fit(rows).impute([[2, float("nan"), 1]]).round()
        array([[2., 5., 1.]])
        """
        results = [Result(name, None) for name in (("data", "std") if return_std else ("data",))]
        workflow = partial(apply.impute, self.model_, std=bool(return_std))
        return self._applied(workflow, X, Destination(out, overwrite, dtype, like_input), *results)

    @documented
    def reconstruct(
        self,
        X: Any,
        *,
        out: Location | None = None,
        overwrite: bool = False,
        dtype: Any = None,
        like_input: bool = False,
    ) -> Any:
        """Gives each row's best rank-k reconstruction.

        Seasonal means, trends and covariates are put back, and `log` is undone. `normalize_total` and `log1p` are not.

        Parameters
        ----------
        {X}
        {out}
        {dtype}
        {like_input}

        Returns
        -------
        array-like
            In the shape of `X`.

        Examples
        --------
        >>> from emstream import PCA
        >>> rows = [[0, 1, 0], [1, 3, 1], [2, 5, 0], [3, 8, 1], [4, 9, 1]]
        >>> PCA(2).fit(rows).reconstruct([[3, 8, 1]]).round()
        array([[3., 8., 1.]])
        """
        workflow = partial(apply.reconstruct, self.model_, nearest=self._nearest)
        return self._applied(workflow, X, Destination(out, overwrite, dtype, like_input), Result("data", None))

    @documented
    def sample(
        self,
        n_samples: int = 1,
        random_state: Any = None,
        *,
        out: Location | None = None,
        overwrite: bool = False,
        dtype: Any = None,
    ) -> Any:
        """Draws rows from the model.

        Parameters
        ----------
        n_samples : int, default=1
            How many.
        random_state : int, RandomState or Generator, optional
            By default, the estimator's own.
        {out}
        {dtype}

        Returns
        -------
        ndarray, or a pair of them
            The rows; from a mixture or a classifier, also their labels.

        Examples
        --------
        >>> from emstream import PCA
        >>> rows = [[0, 1, 0], [1, 3, 1], [2, 5, 0], [3, 8, 1], [4, 9, 1]]
        >>> PCA(1).fit(rows).sample(4).shape
        (4, 3)
        """
        model, seed = self.model_, seed_of(self.random_state if random_state is None else random_state)
        if not all(isinstance(value, int | np.integer) for value in (n_samples, seed)):
            raise InputError(f"Cannot draw {n_samples!r} samples with the seed {seed!r}. Give whole numbers.")
        with python_errors():
            context = Destination(out, overwrite, dtype).within(self._context())
            context = context if out is not None else replace(context, resources=local(context.resources))
            drawn = apply.sample(model, int(n_samples), context, out, int(seed))
        if out is not None:
            return None
        rows = drawn["data"].reshape(n_samples, *model.features.shape).astype(context.write.dtype or DOUBLE, copy=False)
        return (rows, drawn["label"]) if model.is_mixture else rows

    def get_covariance(self) -> Any:
        """Gives the model's covariance, in the data's units.

        Returns
        -------
        ndarray of shape (p, p), or (M, p, p) with clusters
            NaN for the features that take no part.

        Examples
        --------
        >>> from emstream import PCA
        >>> rows = [[0, 1, 0], [1, 3, 1], [2, 5, 0], [3, 8, 1], [4, 9, 1]]
        >>> PCA(2).fit(rows).get_covariance().diagonal().round(1)
        array([ 2.5, 11.2,  0.3])
        """
        density = Density.of(self._density)
        loadings, noise = density.gaussians.loadings / density.gain, density.gaussians.noise / density.gain**2
        return self._shown(_at_full_width(loadings.mT @ loadings, noise, density))

    def get_precision(self) -> Any:
        """Gives the inverse of `get_covariance`, by Woodbury's identity.

        Returns
        -------
        ndarray of shape (p, p), or (M, p, p) with clusters
            NaN for the features that take no part.

        Examples
        --------
        >>> from emstream import PCA
        >>> rows = [[0, 1, 0], [1, 3, 1], [2, 5, 0], [3, 8, 1], [4, 9, 1]]
        >>> pca = PCA(1).fit(rows)
        >>> (pca.get_precision() @ pca.get_covariance()).diagonal().round(6)
        array([1., 1., 1.])
        """
        density = Density.of(self._density).well_conditioned(self._density)
        root = density.gain / np.sqrt(density.gaussians.noise)
        whitened = density.gaussians.loadings / np.sqrt(density.gaussians.noise)[:, None]
        _, signal, axes = np.linalg.svd(whitened, full_matrices=False)
        factor = (signal / np.sqrt(1 + signal**2))[..., None] * axes * root[:, None]
        return self._shown(_at_full_width(-factor.mT @ factor, root**2, density))

    @property
    def _density(self) -> Model:
        """The model whose likelihood and covariance are reported."""
        return self.model_

    def _applied(self, workflow: Workflow, X: Any, destination: Destination, *results: Result) -> Any:
        if isinstance(X, Iterator) and destination.out is None:
            if self.model_.preparation.needs_samples:
                raise InputError(
                    "The model needs each row's time or covariates. Give the data whole, not as an iterator."
                )
            blocks = [self._applied(workflow, block, destination, *results) for block in X]
            if not blocks:
                raise InputError("The iterator gave no rows. Pass a fresh one: an iterator can be read only once.")
            return (
                np.concatenate(blocks) if len(results) == 1 else tuple(map(np.concatenate, zip(*blocks, strict=True)))
            )
        if destination.is_plain and (quickly := at_once(workflow, X, results[0])) is not None:
            return quickly
        with self._reading(X) as given:
            return finish(workflow, given, destination, *results)

    def _total_log_likelihood(self, model: Model, X: Any, sample_weight: Any = None) -> tuple[float, float]:
        with self._reading(X) as given:
            scores, weights = apply.score(model, given.source, given.nearby), row_weights(given, sample_weight)
        log_likelihood = scores["log_likelihood"]
        weights = weights * ((scores["reconstruction_error"] != 0) | ~(np.abs(log_likelihood) < _EMPTY_ROW))
        if not weights.any():
            raise InputError("No row has both data and weight, so there is nothing to score.")
        return float(weights @ log_likelihood), float(weights.sum())


def finish(workflow: Workflow, given: Input, destination: Destination, *results: Result) -> Any:
    """Runs the workflow into the destination's file, or else gives its results in the form that the input had."""
    context = destination.within(given.nearby)
    if destination.out is not None:
        workflow(given.source, context, destination.out)
        return None
    if context.write.dtype is not None:
        results = tuple(replace(result, dtype=np.dtype(context.write.dtype)) for result in results)
    arrays = computed(workflow, replace(given, context=destination.within(given.context)), results)
    return arrays[0] if len(arrays) == 1 else tuple(arrays)


def require_room_for(name: str, out: Location | None) -> None:
    """For an array that is not the first of its command's."""
    if out is not None and output_format(out) in ("npy", "csv"):
        raise InputError(f"A .npy or .csv output holds one array, which would not be `{name}`. Write .h5 or .zarr.")


def row_values(given: Input, spec: Any, flag: str) -> Array:
    rows = given.source.shape[0]
    return np.asarray(open_vector(spec, given.source, rows, flag, given.context.read)[0:rows])


def row_weights(given: Input, sample_weight: Any) -> Array:
    if sample_weight is None:
        return np.ones(given.source.shape[0])
    weights = row_values(given, sample_weight, named("sample_weight")).astype(np.float64)
    if not (np.isfinite(weights).all() and weights.min() >= 0 and weights.any()):
        raise InputError("sample_weight must be finite, not negative, and not zero for every row.")
    return weights


def _at_full_width(low_rank: Array, diagonal: Array, density: Density) -> Array:
    np.einsum("mii->mi", low_rank)[...] += diagonal
    if density.columns is None:
        return low_rank
    wide = np.full((len(low_rank), density.width, density.width), np.nan)
    wide[:, density.live[:, None], density.live] = low_rank
    return wide
