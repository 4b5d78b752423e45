"""A variable's auxiliary and scalar coordinates, bounds and grid mapping. One that cannot be read is left out."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from emstream.arrays import Vector
from emstream.errors import InputError
from emstream.sources.annotations import Annotation
from emstream.sources.conventions.cf import roles
from emstream.sources.conventions.stored_vectors import Head, Transposed, find_vector, single_value
from emstream.sources.layout import Coordinate, Layout
from emstream.sources.stores.store import Node, Store, Unreadable

_DESCRIPTIVE = ("units", "calendar", "standard_name", "long_name", "axis", "positive", "dtype", "climatology")
_CONTAINERS_OWN = (
    "CLASS", "NAME", "DIMENSION_LIST", "DIMENSION_LABELS", "REFERENCE_LIST", "_ARRAY_DIMENSIONS", "_NCProperties",
    "_Netcdf4Dimid", "_Netcdf4Coordinates", "_nc3_strict",
)  # fmt: skip


def with_coordinates(layout: Layout, store: Store, variable: Node) -> Layout:
    """The layout with what the variable's `coordinates` attribute names."""
    features = {axis.name: axis.size for axis in layout.features.axes}
    samples = {axis.name: axis.size for axis in layout.samples}
    over_features, over_samples, scalars = [], [], []
    for node in roles.referred(store, variable, "coordinates"):
        if not node.is_array or node.name in features or node.name in samples:
            continue
        with suppress(InputError):
            sizes = _sizes(store, node)
            if not sizes and (value := single_value(store, node)) is not None:
                scalars.append(Coordinate(node.name, (), value, descriptive(node)))
            elif sizes.items() <= features.items() and (values := _values(store, node, sizes)) is not None:
                cells = values[:].reshape(tuple(sizes.values()))
                over_features.append(Coordinate(node.name, tuple(sizes), cells, descriptive(node)))
            elif sizes.items() <= samples.items() and (values := _values(store, node, sizes)) is not None:
                over_samples.append(_along_samples(node, values, sizes, list(samples)))
    return replace(
        layout, coordinates=tuple(over_features), scalars=tuple(scalars), sample_coordinates=tuple(over_samples)
    )


def annotations(layout: Layout, store: Store, variable: Node) -> Iterator[Annotation]:
    """The bounds of the variable's coordinates, and its grid mapping."""
    paths = [dimension.labels for dimension in store.dimensions(variable) if dimension.labels]
    coordinates = [*filter(None, map(store.node, paths)), *roles.referred(store, variable, "coordinates")]
    for coordinate in {node.path: node for node in coordinates}.values():
        for node in roles.referred(store, coordinate, "bounds") + roles.referred(store, coordinate, "climatology"):
            with suppress(InputError):
                yield from _bounds(layout, store, node, coordinate)
    for node in roles.referred(store, variable, "grid_mapping"):
        yield Annotation(node.name, (), (), np.zeros(1, np.int32), own_attrs(node), "grid_mapping")  # it holds no data


def descriptive(node: Node) -> dict[str, Any]:
    texts = {key: node.text(key).encode(errors="replace").decode() for key in _DESCRIPTIVE}
    return {key: text for key, text in texts.items() if text}


def own_attrs(node: Node) -> dict[str, Any]:
    """All but those that the container keeps for itself."""
    return {
        key: value
        for key, value in node.attrs.items()
        if key not in _CONTAINERS_OWN and value is not None and not isinstance(value, Unreadable)
    }


def _sizes(store: Store, node: Node) -> dict[str, int]:
    """By the names of its dimensions."""
    shape = node.shape or ()
    if node.dtype == "S1":  # NetCDF-3 spells text along a last axis
        shape = shape[:-1]
    return {dimension.name: size for dimension, size in zip(store.dimensions(node), shape, strict=False)}


def _values(store: Store, node: Node, sizes: dict[str, int]) -> Vector | None:
    vector = find_vector(store, node.path, masked=" since " not in node.text("units") or node.dtype.kind == "f")
    if vector is None or not sizes or len(vector) != math.prod(sizes.values()):
        return None
    vector[:1]  # so that a missing filter is met now, and not while an output is written
    return vector


def _along_samples(node: Node, values: Vector, sizes: dict[str, int], order: list[str]) -> Annotation:
    names = sorted(sizes, key=order.index)
    if names != list(sizes):
        values = Transposed(values, tuple(sizes.values()), [list(sizes).index(name) for name in names])
    return Annotation(node.name, tuple(names), tuple(sizes[name] for name in names), values, descriptive(node))


def _bounds(layout: Layout, store: Store, node: Node, coordinate: Node) -> Iterator[Annotation]:
    values = find_vector(store, node.path, masked=False) if node.shape else None
    if values is None:
        return
    names = [dimension.name for dimension in store.dimensions(node)]
    sizes = {axis.name: axis.size for axis in layout.axes}
    stored = node.shape or ()
    shape = (*(sizes.get(name, -1) for name in names[:-1]), stored[-1])
    if shape[1:] == stored[1:] and 0 <= shape[0] <= stored[0]:  # a variable may stop short of its first dimension
        axes = (*names[:-1], names[-1] or "bounds")
        values = Head(values, math.prod(shape))
        yield Annotation(node.name, axes, shape, values, descriptive(node), "bounds", coordinate.name)
