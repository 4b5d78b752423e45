"""Results as pandas and xarray objects that carry their input's labels. `features` None means the input's own."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from emstream.arrays import Array
from emstream.outputs.containers.interface import Attrs
from emstream.outputs.containers.labels import carried
from emstream.sources.layout import Axis, Features, Layout
from emstream.sources.objects.label_values import labelled_axis
from emstream.sources.objects.values import plain_values


def as_pandas(
    values: Array, frame: Any, layout: Layout, name: str, features: Features | None, columns: Sequence[str] | None
) -> Any:
    import pandas as pd

    transposed = layout.sample_axes == (1,)
    index = frame.index
    if transposed:
        index = pd.RangeIndex(layout.n_samples) if layout.name else frame.columns[_places(frame, layout.axes[1])]
    if len(index) != layout.n_samples:  # a selection
        places = _found_among(layout.samples[0], index)
        index = pd.RangeIndex(layout.n_samples) if places is None else index[places]
        frame = frame if transposed or places is None else frame.iloc[places]
    if features is None and layout.name is not None:
        return _in_place_of_vectors(values.T if transposed else values, frame, layout.name, keep_others=name == "data")
    if features is None:
        return _in_place_of(values.T if transposed else values, frame, layout.axes[1], keep_others=name == "data")
    if not features.axes:
        return pd.Series(values.ravel(), index, name=name)
    labels = features.axes[0].labels
    return pd.DataFrame(values, index, columns if columns is not None or labels is None else labels[:], copy=False)


def _in_place_of_vectors(values: Array, frame: Any, column: str, keep_others: bool) -> Any:
    """The frame with a new vector in each row of the column."""
    import pandas as pd

    place = [str(name) for name in frame.columns].index(column)
    result = frame.copy(deep=False)
    result.isetitem(place, pd.Series(list(values), dtype=object).to_numpy())
    return result if keep_others else result.iloc[:, [place]]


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
    if axis.labels is not None and axis.labels[0:1].dtype.kind in "Mm":
        numeric = [place for place, dtype in enumerate(frame.dtypes) if dtype.kind in "biuf"]
        if (among := _found_among(axis, frame.columns[numeric])) is not None:
            return np.array(numeric)[among]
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
    """`data` is a DataArray, a Dataset, or a list of DataArrays that lie side by side."""
    import xarray as xr

    if features is None and layout.variables:
        return _each_variable(values, data, layout, attrs_of)
    if features is None:
        own_name = data.name if name == "data" and isinstance(data, xr.DataArray) else name
        return _like_input(values, data, layout, attrs_of).rename(own_name)
    given = _coordinates(data[0] if isinstance(data, list | tuple) else data, layout.samples)
    coordinates: dict[str, Any] = {
        axis.name: (axis.name, axis.labels[:], dict(axis.attrs)) for axis in features.axes if axis.labels is not None
    }
    coordinates |= {each.name: (each.axes, each.values, dict(each.attrs)) for each in features.coordinates}
    given = given.drop_vars([axis.name for axis in features.axes if axis.name in given.coords])
    dimensions = [axis.name for axis in (*layout.samples, *features.axes)]
    return xr.DataArray(values, given.coords, dimensions, name).assign_coords(coordinates)


def _each_variable(values: Any, data: Any, layout: Layout, attrs_of: Callable[[Attrs], Attrs]) -> Any:
    """A Dataset for a Dataset, and a list for a list. The last axis of `values` has all the variables' columns."""
    import xarray as xr

    is_list = isinstance(data, list | tuple)
    by_name = {str(array.name): array for array in data} if is_list else data
    results = {}
    for place, variable in enumerate(layout.variables):
        given = by_name[variable.name] if variable.name in by_name else data[place]
        own = Layout.of(layout.samples, variable.features)
        own = replace(own, attrs={**carried(given.attrs), **own.attrs})
        cells = values[..., variable.columns].reshape(own.shape)
        results[variable.name] = _like_input(cells, given, own, attrs_of).rename(given.name)
    if not is_list:
        return xr.Dataset(results, attrs=data.attrs)
    in_given_order = set(by_name) == set(results)
    return [results[name] for name in (by_name if in_given_order else results)]


def _like_input(values: Any, data: Any, layout: Layout, attrs_of: Callable[[Attrs], Attrs]) -> Any:
    import xarray as xr

    dimensions = [axis.name for axis in layout.axes]
    given = _coordinates(data, layout.axes)
    result = xr.DataArray(values, given.coords, dimensions, attrs=dict(attrs_of(layout.attrs)))
    for axis in layout.features.axes:  # matching them with the model's may have moved some
        places = _found_among(axis, data.coords[axis.name]) if axis.name in data.coords else None
        if places is not None and (layout.features.names or axis.size == data.sizes[axis.name]):
            order = np.argsort(places)
            result = result if (order == np.arange(axis.size)).all() else result.isel({axis.name: order})
    return result.transpose(*data.dims, missing_dims="ignore") if isinstance(data, xr.DataArray) else result


def _coordinates(data: Any, axes: Sequence[Axis]) -> Any:
    """The input's own coordinates along these axes, which a selection or a model may have cut or reordered."""
    given = data.coords.to_dataset()
    given = given.drop_dims(set(given.dims) - {axis.name for axis in axes})
    for axis in axes:
        if axis.name not in given.dims:
            continue
        places = _found_among(axis, given[axis.name]) if axis.name in given.coords else None
        if places is not None:
            is_whole = np.array_equal(places, np.arange(given.sizes[axis.name]))
            given = given if is_whole else given.isel({axis.name: places})
        elif axis.labels is not None:
            given = given.drop_dims(axis.name).assign_coords({axis.name: (axis.name, axis.labels[:], dict(axis.attrs))})
        elif axis.size != given.sizes[axis.name]:
            given = given.drop_dims(axis.name)
    return given


def _found_among(axis: Axis, labels: Any) -> Array | None:
    """Where each of the axis's labels is among those of a pandas index or an xarray coordinate; None if one is not."""
    if axis.labels is None:
        return None
    index = labels.to_index() if hasattr(labels, "to_index") and labels.ndim == 1 else labels
    wanted, present = axis.labels[:], np.asarray(labelled_axis("", index).labels)
    if wanted.shape == present.shape and np.array_equal(wanted, present, equal_nan=wanted.dtype.kind in "fMm"):
        return np.arange(len(wanted))
    places = defaultdict(list)
    for place, label in enumerate(present.astype(str).tolist()):
        places[label].append(place)
    try:
        return np.array([places[label].pop(0) for label in wanted.astype(str).tolist()])
    except IndexError:
        return None
