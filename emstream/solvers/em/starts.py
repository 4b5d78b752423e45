"""Where a single model's EM may start. The likelihood of gaps and of factors has local maxima, so there are several."""

import numpy as np

from emstream.arrays import Array
from emstream.engine.blocks import split
from emstream.engine.dataset import Tile
from emstream.models.gaussians import Gaussians
from emstream.models.linalg import falling_eigenpairs, row_norms
from emstream.models.moments import divide
from emstream.models.scaling import Scaling
from emstream.solvers.problem import Problem

_LEAST_START_NOISE = 1e-2  # of that with mean-filled gaps: too much noise is soon corrected, too little is a trap
_LEAST_SHARE = 0.05
_PIECE_CELLS = 2**18
USUAL_STARTS = 2


def without_gap_bias(scaling: Scaling, values: Array) -> Array:
    """Filling gaps with the mean shrinks covariances by the observed share twice over, but variances only once."""
    share = scaling.observed_share
    unbiased: Array = (values - np.mean(scaling.variance * share * (1 - share))) / np.mean(share) ** 2
    return unbiased


def mean_filled_start(problem: Problem, scaling: Scaling, values: Array, vectors: Array) -> Gaussians:
    """PPCA of the mean-filled data, from its leading eigenpairs, corrected for the filling."""
    share = scaling.observed_share
    least_noise = _LEAST_START_NOISE * _left_over(float(scaling.variance @ share), values, scaling.size)
    stretch = np.mean(share) / np.maximum(share, _LEAST_SHARE * np.mean(share))
    return _from_eigenpairs(problem, scaling, without_gap_bias(scaling, values), vectors * stretch, least_noise)


def _from_eigenpairs(
    problem: Problem, scaling: Scaling, values: Array, vectors: Array, least_noise: float
) -> Gaussians:
    variance = scaling.variance
    typical = variance.mean() or 1.0
    noise = max(_left_over(variance.sum(), values, scaling.size), least_noise, _LEAST_START_NOISE**3 * typical)
    loadings = np.sqrt(np.maximum(values - noise, noise / 10))[:, None] * vectors
    if problem.isotropic:
        return Gaussians.single(loadings, noise)
    return Gaussians.single(loadings, np.maximum(variance - (loadings**2).sum(axis=0), min(noise, typical / 10)))


def _left_over(total: float, values: Array, p: int) -> float:
    """In each remaining direction; when there is none, half the least variance serves as noise."""
    return float((total - values.sum()) / (p - len(values)) if len(values) < p else values[-1] / 2)


def _cells(scaling: Scaling, rows: Tile, features: slice) -> tuple[Array, Array]:
    """Some live features of z with zeros for gaps, and the mask. Both are times the root of each row's weight."""
    values = Tile(rows.values[:, scaling.live[features]]).dense().values
    cells = (values - scaling.origin[features]) * scaling.gain[features]
    roots = np.ones((len(rows), 1)) if rows.weights is None else np.sqrt(rows.weights)[:, None]
    return np.nan_to_num(cells) * roots, ~np.isnan(cells) * roots


def pairwise_eigenpairs(scaling: Scaling, sample: Tile) -> tuple[Array, Array]:
    """Of the covariance in which each pair of features is taken over the rows that observe both."""
    products, counts = np.zeros((2, scaling.size, scaling.size))
    for rows in split(slice(0, len(sample)), max(_PIECE_CELLS // scaling.size, 1)):
        cells, mask = _cells(scaling, sample[rows], slice(None))
        products += cells.T @ cells
        counts += mask.T @ mask
    return falling_eigenpairs(divide(products, counts))


def pairwise_eigenpairs_by_rows(scaling: Scaling, sample: Tile, k: int) -> tuple[Array, Array]:
    """The leading k for many features: each pair of rows is taken over the features that both observe."""
    sample = Tile(sample.values)  # a start can do without the weights
    pieces = list(split(slice(0, scaling.size), max(_PIECE_CELLS // len(sample), 1)))
    products, counts = np.zeros((2, len(sample), len(sample)))
    for features in pieces:
        cells, mask = _cells(scaling, sample, features)
        products += cells @ cells.T
        counts += mask @ mask.T
    values, scores = falling_eigenpairs(divide(products, counts) * scaling.size / len(sample))
    vectors = np.empty((k, scaling.size))
    for features in pieces:
        cells, mask = _cells(scaling, sample, features)
        vectors[:, features] = divide(scores[:k] @ cells, mask.sum(axis=0))
    return values[:k], divide(vectors, row_norms(vectors)[:, None])


def pairwise_start(problem: Problem, scaling: Scaling, values: Array, vectors: Array) -> Gaussians:
    """Such a covariance need not be positive, so what it leaves over is no guide to the noise."""
    return _from_eigenpairs(problem, scaling, values, vectors, _LEAST_START_NOISE * float(values[-1]))


def random_start(scaling: Scaling, k: int, rng: np.random.Generator) -> Gaussians:
    variance = np.where(scaling.variance > 0, scaling.variance, scaling.variance.mean() or 1.0)
    return Gaussians.single(rng.standard_normal((k, scaling.size)) * np.sqrt(variance / (2 * k)), variance / 2)


def factor_starts(problem: Problem, scaling: Scaling, k: int, values: Array, vectors: Array) -> list[Gaussians]:
    """The restarts of factor analysis, from all eigenpairs: the best loadings for several guesses at the noise."""
    variance = np.where(scaling.variance > 0, scaling.variance, 1.0)
    root = np.sqrt(np.maximum(values, 0))[:, None] * vectors
    # What the other features leave unexplained bounds each noise variance from above (Joreskog 1967).
    unexplained = 1 / ((vectors**2).T @ (1 / np.maximum(values, 1e-4 * variance.mean())))
    guesses = [
        np.minimum(scaling.gain**2 / np.mean(scaling.gain**2 / variance) / 2, variance),  # equal in the data's units
        unexplained * (1 - k / (2 * scaling.size)),
    ]
    guesses += [
        variance * problem.rng(restart).uniform(0.05, 0.95, scaling.size)
        for restart in range(2, problem.options.restarts)
    ]
    starts = []
    for noise in guesses[: problem.options.restarts - 1]:
        whitened = root / np.sqrt(noise)
        signal, axes = falling_eigenpairs(whitened.T @ whitened)
        loadings = np.sqrt(np.maximum(signal[:k] - 1, 0.1))[:, None] * axes[:k] * np.sqrt(noise)
        starts.append(Gaussians.single(loadings, noise))
    return starts


def winner(scores: list[float], heywood: list[bool], tie: float) -> int:
    """The first of the likeliest, except that a Heywood case never displaces a usual start that has none.

    Such a maximum takes a feature itself for a factor, and its likelihood is often the higher.
    """

    def likeliest(entrants: list[int]) -> int:
        best = max(scores[number] for number in entrants)
        return next(number for number in entrants if scores[number] >= best - tie)

    everyone = list(range(len(scores)))
    proper = [number for number in everyone if not heywood[number]]
    return likeliest(proper if likeliest(everyone[:USUAL_STARTS]) in proper else everyone)
