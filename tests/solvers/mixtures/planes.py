"""Rows on planted local planes, and a mixture's dense formulas."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp, softmax

from emstream.workflows import apply
from tests.references import HERE, conditioned, sine

NOISE = 0.3


@dataclass
class Planes:
    """The rows are sorted by cluster."""

    data: np.ndarray
    labels: np.ndarray
    axes: np.ndarray


def planes(sizes, p=12, k=2, apart=15.0, seed=0):
    rng = np.random.default_rng(seed)
    axes = np.linalg.qr(rng.standard_normal((len(sizes), p, k)))[0].swapaxes(1, 2)
    centres = apart * rng.standard_normal((len(sizes), p)) / np.sqrt(p)
    labels = np.repeat(np.arange(len(sizes)), sizes)
    latent = rng.standard_normal((len(labels), k)) * np.linspace(5, 3, k)
    signal = centres[labels] + np.einsum("nk,nkp->np", latent, axes[labels])
    return Planes(signal + NOISE * rng.standard_normal(signal.shape), labels, axes)


def assert_recovered(model, truth, sines=0.15):
    """Each planted plane has a cluster of its own, with its axes, its noise and its share of the rows."""
    found = apply.predict(model, truth.data, HERE)["label"]
    matches = [np.bincount(found[truth.labels == cluster]).argmax() for cluster in range(len(truth.axes))]
    assert sorted(matches) == list(range(model.n_clusters))
    assert max(sine(axes, model.components[match]) for axes, match in zip(truth.axes, matches, strict=True)) < sines
    np.testing.assert_allclose(model.noise_variance.mean(axis=1), NOISE**2, rtol=0.35)
    np.testing.assert_allclose(model.weights[matches], np.bincount(truth.labels) / len(found), rtol=0.15)


def covariances(model):
    """In the data's units."""
    signal = model.loadings.swapaxes(1, 2) @ model.loadings
    return (signal + model.noise_variance[:, None] * np.eye(model.n_features)) / np.outer(model.gain, model.gain)


def log_joint(model, data):
    """(rows, M) of the observed cells. A gap's row and column of the covariance become the identity's."""
    seen, columns = ~np.isnan(data), []
    for weight, mean, covariance in zip(model.weights, model.mean, covariances(model), strict=True):
        own = np.where(seen[:, :, None] & seen[:, None], covariance, np.eye(len(mean)))
        offsets = np.where(seen, data - mean, 0.0)
        distances = (offsets * np.linalg.solve(own, offsets[..., None])[..., 0]).sum(axis=1)
        deviance = seen.sum(axis=1) * np.log(2 * np.pi) + np.linalg.slogdet(own).logabsdet + distances
        columns.append(np.log(weight) - deviance / 2)
    return np.column_stack(columns)


def log_likelihoods(model, data):
    return logsumexp(log_joint(model, data), axis=1)


def imputed(model, data):
    """The mean and standard deviation of each cell, over all clusters."""
    shares = softmax(log_joint(model, data), axis=1).T[..., None]
    gaussians = zip(model.mean, covariances(model), strict=True)
    each = np.array([[conditioned(row, *gaussian) for row in data] for gaussian in gaussians])
    means, deviations = each[:, :, 0], each[:, :, 1]
    mean = (shares * means).sum(axis=0)
    return mean, np.sqrt((shares * (deviations**2 + (means - mean) ** 2)).sum(axis=0))


def moved(model, cluster, offset):
    mean = model.mean.copy()
    mean[cluster] += offset
    return replace(model, mean=mean)
