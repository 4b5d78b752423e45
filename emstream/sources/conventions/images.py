"""Images whose axes say what they are: TIFF, OME-Zarr and HyperSpy. Those names decide the samples."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from emstream.options import named
from emstream.sources.conventions.cf import roles
from emstream.sources.conventions.reading import Labels, Reading
from emstream.sources.conventions.stored_vectors import Steps, find_vector
from emstream.sources.grid import Grid
from emstream.sources.sparse import Compressed
from emstream.sources.stores.store import CHANNEL_NAMES, Dimension, Node, Store, join

_TIFF_KINDS = {"time": "time", "frame": "time", "wavelength": "channel", "h": "channel"}
_OME_KINDS = {"t": "time", "c": "channel"}
_UNDEFINED = ("", "<undefined>", "_None_")  # HyperSpy's


class Tiff(Reading):
    """Writers call the pages of any stack channels, unless told otherwise. So only named channels count as such."""

    @classmethod
    def claims(cls, store: Store, node: Node) -> bool:
        return store.format in ("TIFF", "OME-TIFF") and node.is_array

    @property
    def convention(self) -> str:
        return self.store.format

    @property
    def sample_axes(self) -> tuple[int, ...]:
        names = [each.name for each in self.dimensions()]
        if names[0] == "frame":  # even if it is the only one
            return (0,)
        kinds = _TIFF_KINDS | ({"channel": "channel"} if CHANNEL_NAMES in self.node.attrs else {})
        return _image_samples([kinds.get(name, "space") for name in names], self.shape)

    def labels(self, axis: int, dimension: Dimension) -> Labels:
        names = self.node.attrs.get(CHANNEL_NAMES) if dimension.name == "channel" else None
        return Labels() if names is None else Labels(np.array(names, str))

    def notices(self) -> list[str]:
        notices = super().notices()
        taken = self.dimensions()[self.sample_axes[0]].name
        if taken == "channel" and self.options.sample_axes is None and not self.options.transpose:
            notices.append(
                f"Took each channel of the {self.store.format} file as a sample. "
                f"{named('sample_axes', 'y,x')} takes each pixel instead."
            )
        return notices


class OmeZarr(Reading):
    """A level of a multiscale image. Zeros are data."""

    since_first_release = False

    @classmethod
    def claims(cls, store: Store, node: Node) -> bool:
        return node.is_array and _pyramid(store, node) is not None

    @classmethod
    def default(cls, store: Store, root: Node) -> str | None:
        """The finest level of the image, or of bioformats2raw's only series."""
        if "bioformats2raw.layout" in _ome_attrs(root) and store.node(root.path, "1") is None:
            root = store.node(root.path, "0") or root
        levels = [level for pyramid in _multiscales(root) for level in _entries(pyramid.get("datasets"))]
        return join(root.path, str(levels[0].get("path"))) if levels else None

    @property
    def convention(self) -> str:
        return "OME-Zarr" if self.store.format == "Zarr" else "OME"

    @property
    def sample_axes(self) -> tuple[int, ...]:
        kinds = [axis.get("type") or _OME_KINDS.get(str(axis.get("name")), "space") for axis in self._axes]
        return _image_samples(kinds, self.shape)

    def cells(self) -> Grid | Compressed:
        return self.store.grid(self.node)

    def dimensions(self) -> list[Dimension]:
        return [Dimension(str(axis.get("name", ""))) for axis in self._axes]

    def labels(self, axis: int, dimension: Dimension) -> Labels:
        pyramid = self._pyramid
        if self._axes[axis].get("type") == "channel" or dimension.name == "c":
            omero = _ome_attrs(pyramid.group).get("omero")
            channels = _entries(omero.get("channels")) if isinstance(omero, Mapping) else []
            names = [channel.get("label") for channel in channels]
            return Labels(np.array(names, str)) if names and all(names) else Labels()
        unit = self._axes[axis].get("unit")
        if not isinstance(unit, str):
            return Labels()
        first, step = 0.0, 1.0
        try:
            for owner in (pyramid.level, pyramid.description):
                for change in _entries(owner.get("coordinateTransformations")):
                    scale = float(change["scale"][axis]) if "scale" in change else 1.0
                    shift = float(change["translation"][axis]) if "translation" in change else 0.0
                    first = first * scale + shift
                    step *= scale
        except (LookupError, TypeError, ValueError):
            return Labels()
        return Labels(Steps(self.shape[axis], first, step), {"units": unit})

    @property
    def _pyramid(self) -> "_Pyramid":
        pyramid = _pyramid(self.store, self.node)
        assert pyramid is not None  # or the node would not have been claimed
        return pyramid

    @property
    def _axes(self) -> list[Mapping[str, Any]]:
        return self._pyramid.axes


class HyperSpy(Reading):
    """A signal in a .hspy or .zspy file. Each place along its navigation axes is a sample."""

    since_first_release = False

    @classmethod
    def claims(cls, store: Store, node: Node) -> bool:
        if node.name != "data" or not node.shape:
            return False
        axes = (store.node(node.parent, f"axis-{axis}") for axis in range(len(node.shape)))
        return all(axis and "navigate" in axis.attrs for axis in axes)

    @classmethod
    def default(cls, store: Store, root: Node) -> str | None:
        """The group's own signal, or else its only experiment's."""
        experiments = store.node(root.path, "Experiments")
        if experiments and experiments.is_group and len(names := store.members(experiments.path)) == 1:
            return cls._claimed(store, experiments.path, names[0], "data")
        return cls._claimed(store, root.path, "data")

    @property
    def convention(self) -> str:
        return "HyperSpy"

    @property
    def sample_axes(self) -> tuple[int, ...]:
        navigation = tuple(axis for axis in range(len(self.shape)) if self._axis(axis).attrs["navigate"])
        return navigation if 0 < len(navigation) < len(self.shape) else (0,)

    def dimensions(self) -> list[Dimension]:
        return [Dimension(self._text(axis, "name")) for axis in range(len(self.shape))]

    def labels(self, axis: int, dimension: Dimension) -> Labels:
        """An axis lists its values, or has an offset and a scale. One that a formula defines gets none."""
        group = self._axis(axis)
        attrs = {"units": units} if (units := self._text(axis, "units")) else {}
        if (listed := find_vector(self.store, group.path, "axis", masked=False)) is not None:
            return Labels(listed, attrs)
        if np.shape(group.attrs.get("axis", 0)) == (self.shape[axis],):
            return Labels(np.asarray(group.attrs["axis"]), attrs)
        try:
            steps = Steps(self.shape[axis], float(group.attrs["offset"]), float(group.attrs["scale"]))
        except (KeyError, TypeError, ValueError):
            return Labels()
        return Labels() if "expression" in group.attrs else Labels(steps, attrs)

    def _axis(self, axis: int) -> Node:
        return self.store.node(self.node.parent, f"axis-{axis}") or Node("")

    def _text(self, axis: int, attribute: str) -> str:
        text = self._axis(axis).text(attribute)
        return "" if text in _UNDEFINED else text


def _image_samples(kinds: Sequence[str], shape: tuple[int, ...]) -> tuple[int, ...]:
    """The frames of a film; else the pixels of an image with several channels; else the planes of a stack."""
    long_axes = [axis for axis, size in enumerate(shape) if size > 1]
    for axis in long_axes:
        if kinds[axis] == "time":
            return (axis,)
    pixels = tuple(axis for axis in long_axes if kinds[axis] != "channel")
    if pixels and len(pixels) < len(long_axes):
        return pixels
    return (long_axes[0],) if long_axes else (0,)


class _Pyramid(NamedTuple):
    group: Node
    description: Mapping[str, Any]
    level: Mapping[str, Any]
    axes: list[Mapping[str, Any]]


def _pyramid(store: Store, node: Node) -> _Pyramid | None:
    """The multiscale image that lists an array as one of its levels."""
    for group in map(store.node, roles.ancestors(node.parent) if node.path else ()):
        for description in _multiscales(group):
            stated = description.get("axes", "tczyx")  # the first two versions always have these five
            axes = [{"name": axis} if isinstance(axis, str) else axis for axis in stated]
            if group is None or len(_entries(axes)) != len(node.shape or ()):
                continue
            for level in _entries(description.get("datasets")):
                if join(group.path, str(level.get("path"))) == node.path:
                    return _Pyramid(group, description, level, axes)
    return None


def _ome_attrs(group: Node) -> Mapping[str, Any]:
    """Version 0.5 keeps them under one key."""
    nested = group.attrs.get("ome")
    return nested if isinstance(nested, Mapping) else group.attrs


def _multiscales(group: Node | None) -> list[Mapping[str, Any]]:
    found = _entries(_ome_attrs(group).get("multiscales")) if group else []
    return [each for each in found if isinstance(each.get("axes", []), list)]


def _entries(value: object) -> list[Mapping[str, Any]]:
    """The objects in what should be a JSON list of them."""
    return [entry for entry in value if isinstance(entry, Mapping)] if isinstance(value, list) else []
