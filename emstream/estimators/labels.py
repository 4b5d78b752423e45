"""Results as pandas and xarray objects that carry their input's labels. `features` None means the input's own."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from emstream.arrays import Array
from emstream.outputs.containers.interface import Attrs
from emstream.sources.layout import Axis, Features, Layout
from emstream.sources.objects.values import plain_values


def as_pandas(
    values: Array, frame: Any, layout: Layout, name: str, features: Features | None, columns: Sequence[str] | None
) -> Any:
    import pandas as pd

    transposed = layout.sample_axes == (1,)
    index = frame.columns[_places(frame, layout.axes[1])] if transposed else frame.index
    if features is None:
        return _in_place_of(values.T if transposed else values, frame, layout.axes[1], keep_others=name == "data")
    if not features.axes:
        return pd.Series(values.ravel(), index, name=name)
    labels = features.axes[0].labels
    return pd.DataFrame(values, index, columns if columns is not None or labels is None else labels[:], copy=False)


def _in_place_of(values: Array, frame: Any, axis: Axis, keep_others: bool) -> Any:
    """The frame with new values in the columns along `axis`."""
    import pandas as pd

    places = _places(frame, axis)
    others = np.setdiff1d(np.arange(frame.shape[1]), places) if keep_others else places[:0]
    result = pd.DataFrame(values, frame.index, frame.columns[places], copy=False)
    order = np.argsort(np.concatenate([places, others]))
    if len(others):
        result = pd.concat([result, frame.iloc[:, others]], axis=1)
    return result if (order == np.arange(len(order))).all() else result.iloc[:, order]


def _places(frame: Any, axis: Axis) -> Array:
    """Where the axis's columns are in the frame, which may have others. A number goes before text of the same name."""
    if axis.labels is None and axis.size == frame.shape[1]:
        return np.arange(axis.size)
    found = defaultdict(list)
    for place, label in enumerate(plain_values(frame.columns)):
        found[str(label)].append(place)
    for places in found.values():
        places.sort(key=lambda place: len(places) > 1 and frame.dtypes.iloc[place].kind not in "biuf")
    return np.array(
        [found[str(label)].pop(0) for label in (range(axis.size) if axis.labels is None else axis.labels[:])]
    )


def as_xarray(
    values: Any,
    data: Any,
    layout: Layout,
    name: str,
    features: Features | None,
    attrs_of: Callable[[Attrs], Attrs] = dict,
) -> Any:
    import xarray as xr

    kept = [axis.name for axis in (layout.axes if features is None else layout.samples)]
    given = data.coords.to_dataset()
    given = given.drop_dims([dimension for dimension in given.dims if dimension not in kept])
    if features is None:
        return _like_input(values, data, given, replace(layout, attrs=attrs_of(layout.attrs)), name)
    coordinates: dict[str, Any] = {
        axis.name: (axis.name, axis.labels[:], dict(axis.attrs)) for axis in features.axes if axis.labels is not None
    }
    coordinates |= {each.name: (each.axes, each.values, dict(each.attrs)) for each in features.coordinates}
    dimensions = [*kept, *(axis.name for axis in features.axes)]
    given = given.drop_vars([clash for clash in dimensions[len(kept) :] if clash in given.coords])
    return xr.DataArray(values, given.coords, dimensions, name).assign_coords(coordinates)


def _like_input(values: Any, data: Any, given: Any, layout: Layout, name: str) -> Any:
    import xarray as xr

    if names := layout.features.names:  # matching them with the model's may have picked or moved some
        dimension = layout.features.axes[0].name
        if names != (present := [str(label) for label in plain_values(given[dimension].values)]):
            place_of = {label: place for place, label in enumerate(present)}
            places = np.array([place_of[label] for label in names])
            given = given.isel({dimension: np.sort(places)})
            values = values[(*[slice(None)] * layout.feature_axes[0], np.argsort(places))]
    own_name = getattr(data, "name", None) if name == "data" and isinstance(data, xr.DataArray) else name
    result = xr.DataArray(values, given.coords, [axis.name for axis in layout.axes], own_name, dict(layout.attrs))
    return result.transpose(*data.dims) if isinstance(data, xr.DataArray) else result
