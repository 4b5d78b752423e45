"""Made-up data, and dense float64 formulas that share no code with emstream."""

import numpy as np
from scipy import linalg, stats

from emstream.options import FitOptions, Resources
from emstream.workflows.fit import fit
from emstream.workflows.shared.context import Context

HERE = Context()


def fitted(data, k, context=HERE, **options):
    return fit(data, FitOptions(k=k, **options), context)


def within(**resources):
    return Context(resources=Resources(**resources))


def planted(n, p, deviations=(10, 5, 2), noise=0.1, seed=0):
    rng = np.random.default_rng(seed)
    axes = np.linalg.qr(rng.standard_normal((p, len(deviations))))[0].T
    return rng.standard_normal((n, len(deviations))) * deviations @ axes + noise * rng.standard_normal((n, p))


def with_gaps(data, share, seed=1):
    return np.where(np.random.default_rng(seed).random(data.shape) < share, np.nan, data).astype(data.dtype)


def reference(data, k):
    """Eigenvalues with divisor n - 1, and axes whose largest entries are positive."""
    rows = np.asarray(data, np.float64).reshape(len(data), -1)
    _, singular, axes = np.linalg.svd(rows - rows.mean(axis=0), full_matrices=False)
    axes = axes[:k] * np.sign(axes[np.arange(k), np.abs(axes[:k]).argmax(axis=1)])[:, None]
    return singular[:k] ** 2 / (len(rows) - 1), axes


def sine(first, second):
    return np.sin(linalg.subspace_angles(first.T, second.T).max())


def assert_matches_reference(model, data):
    values, axes = reference(data, model.n_components)
    assert model.report.converged
    np.testing.assert_allclose(model.explained_variance[0], values, rtol=1e-5)
    assert sine(model.components[0], axes) < 1e-3


def gaussian_of(model):
    """The mean and covariance of a single model, in the data's units."""
    loadings = model.loadings[0]
    covariance = loadings.T @ loadings + np.diag(model.noise_variance[0])
    return model.mean[0], covariance / np.outer(model.gain, model.gain)


def log_densities(data, mean, covariance):
    """Of each row's observed cells."""
    seen = ~np.isnan(data)
    return np.array(
        [
            stats.multivariate_normal.logpdf(row[o], mean[o], covariance[np.ix_(o, o)]) if o.any() else 0.0
            for row, o in zip(data, seen, strict=True)
        ]
    )


def conditioned(row, mean, covariance):
    """A row with its gaps filled, and each cell's standard deviation."""
    o = ~np.isnan(row)
    slopes = np.linalg.solve(covariance[np.ix_(o, o)], covariance[o])
    variance = covariance.diagonal() - (slopes * covariance[o]).sum(axis=0)
    return np.where(o, row, mean + (row[o] - mean[o]) @ slopes), np.sqrt(np.where(o, 0, variance))
