"""The features, origin and units that a fit works in."""

from dataclasses import dataclass

import numpy as np

from emstream.arrays import Array
from emstream.engine.records import Record
from emstream.models.moments import Moments, widen


@dataclass(frozen=True, eq=False)
class Scaling(Record, stored_as="Frame"):
    """z = (y[live] - origin) * gain."""

    moments: Moments  # of all columns
    live: Array  # the features that were observed and have weight
    gain: Array
    centred: bool

    @classmethod
    def of(cls, moments: Moments, centred: bool, scale: Array | None, feature_weight: Array | None) -> "Scaling":
        gain = np.ones(len(moments.count)) if feature_weight is None else np.sqrt(feature_weight)
        live = np.flatnonzero((moments.count > 0) & (gain > 0))
        if scale is not None:
            gain = gain / scale
        return cls(moments, live, gain[live], centred)

    @property
    def size(self) -> int:
        return len(self.live)

    @property
    def columns(self) -> Array | None:
        """The live features, or None when all are."""
        return None if self.size == len(self.moments.count) else self.live

    @property
    def complete(self) -> bool:
        return not self.moments.has_gaps[self.live].any()

    @property
    def origin(self) -> Array:
        if not self.centred:
            return np.zeros(self.size)
        bulk = self.moments.bulk
        origin: Array = (self.moments.mean if bulk is None else bulk.centre)[self.live]
        return origin

    @property
    def observed_share(self) -> Array:
        share: Array = self.moments.count[self.live] / self.moments.weight
        return share

    @property
    def variance(self) -> Array:
        """Each live feature's mean square in z."""
        mean = self.moments.mean[self.live] - self.origin
        variance: Array = (self.moments.variance[self.live] + mean**2) * self.gain**2
        return variance

    @property
    def bulk_variance(self) -> Array:
        """`variance`, less what it owes to wild cells."""
        bulk = self.moments.bulk
        return self.variance if bulk is None else bulk.variance[self.live] * self.gain**2

    @property
    def log_jacobian(self) -> float:
        """What turns a mean log-likelihood of z into one of y."""
        return float(self.observed_share @ np.log(self.gain))

    def widen(self, values: Array, fill: float = 0.0) -> Array:
        """From live features to all, along the last axis."""
        return widen(values, self.live, len(self.moments.count), fill)
