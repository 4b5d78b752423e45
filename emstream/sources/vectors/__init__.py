"""The values that an option gives for each sample or feature: weights, masks, labels and covariates."""

from emstream.sources.vectors.latitude import coslat
from emstream.sources.vectors.opening import open_vector

__all__ = ["coslat", "open_vector"]
