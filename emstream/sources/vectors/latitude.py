"""Area weights for a grid of latitudes."""

import numpy as np

from emstream.arrays import Array
from emstream.errors import InputError
from emstream.options import named
from emstream.sources.layout import Coordinate, Features
from emstream.sources.roles import declared_role, role_of
from emstream.text import listed


def coslat(features: Features) -> Array:
    """cos(latitude) for each flattened feature: 0 at the poles, beyond them, and where the latitude is missing."""
    if features.variables:
        return np.concatenate([coslat(variable.features) for variable in features.variables])
    latitude = _latitude(features)
    degrees = np.asarray(latitude.values, np.float64)
    if str(latitude.attrs.get("units")).lower().startswith("rad"):
        degrees = np.degrees(degrees).round(4)  # float32 has no exact right angle
    inside = np.abs(degrees) < 90
    weights = np.cos(np.radians(degrees), out=np.zeros_like(degrees), where=inside)
    names = [axis.name for axis in features.axes]
    places = [names.index(name) for name in latitude.axes]
    shape = [axis.size if place in places else 1 for place, axis in enumerate(features.axes)]
    return np.broadcast_to(weights.transpose(np.argsort(places)).reshape(shape), features.shape).flatten()


def _latitude(features: Features) -> Coordinate:
    axes = [Coordinate(a.name, (a.name,), a.labels[:], a.attrs) for a in features.axes if a.labels is not None]
    candidates = [each for each in (*axes, *features.coordinates, *features.scalars) if each.values.dtype.kind in "iuf"]
    for role in (declared_role, role_of):
        for each in candidates:
            if role(each) == "latitude":
                return each
    raise InputError(
        f"{named('feature_weight', 'coslat')} needs a latitude coordinate on the feature axes "
        f"({listed(axis.name for axis in features.axes)}), and there is none. "
        f"Check {named('sample_axes')}, or give the weights as an array."
    )
