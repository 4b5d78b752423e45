"""A source with its columns put in the order of other features."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from emstream.arrays import Array
from emstream.sources.annotations import Metadata
from emstream.sources.layout import Features, Layout
from emstream.sources.matching.match import ABSENT, Match
from emstream.sources.picked import PickedColumns
from emstream.sources.positions import axis_at, coordinate_at, metadata_at
from emstream.sources.source import Source, SourceView


class InputOrder(NamedTuple):
    """How to write values that are in a model's order so that they lie as the input did."""

    layout: Layout
    columns: Array  # the model's column for each of the layout's


class MatchedSource(PickedColumns):
    """Without `expected`, it is the source's own features that are picked, along its one feature axis."""

    def __init__(self, viewed: Source, match: Match, expected: Features | None = None) -> None:
        super().__init__(viewed, match.columns, match.flipped)
        self.notices = (*viewed.notices, *match.notices)
        self._expected = expected
        self._by_place = match.by_place
        self._are_variants = match.flipped is not None

    @property
    def layout(self) -> Layout:
        if self._expected is None:
            return _with_columns(self.viewed.layout, self.columns)
        own = self.viewed.layout
        layout = Layout.of(own.samples, self._expected)
        if len(own.axes) == len(layout.axes) == 2 and own.sample_axes == (1,):
            layout = replace(layout, axes=layout.axes[::-1], sample_axes=(1,))
        return replace(
            own,
            axes=layout.axes,
            sample_axes=layout.sample_axes,
            coordinates=layout.coordinates,
            variables=layout.variables,
            feature_origin=None,
        )

    def input_order(self) -> InputOrder | None:
        own = self.viewed.layout
        present = np.flatnonzero(self.columns != ABSENT)
        if self._by_place:
            return InputOrder(own, np.argsort(self.columns))
        if len(present) == len(self.columns) or self._are_variants or own.variables:
            return None
        return InputOrder(_with_columns(own, self.columns[present]), present)

    def metadata(self) -> Metadata:
        """That of what is written: see `input_order`."""
        metadata, own = self.viewed.metadata(), self.viewed.layout
        if self._by_place:
            return metadata
        feature_axis = own.features.axes[0].name
        if own.variables or (self._are_variants and self._expected is not None):
            kept = tuple(each for each in metadata.annotations if feature_axis not in each.axes)
            return replace(metadata, annotations=kept)
        return metadata_at(metadata, {feature_axis: self.columns[self.columns != ABSENT]})


def input_order(source: Source) -> InputOrder | None:
    """For a source that was matched with a model; None if outputs keep the source's own layout.

    A grid in another order comes out as it went in, and columns that the model did without are not made up.
    """
    while isinstance(source, SourceView):
        if isinstance(source, MatchedSource):
            return source.input_order()
        source = source.viewed
    return None


def _with_columns(layout: Layout, columns: Array) -> Layout:
    (place,) = layout.feature_axes
    axis = layout.axes[place]
    return replace(
        layout,
        axes=(*layout.axes[:place], axis_at(axis, columns), *layout.axes[place + 1 :]),
        coordinates=tuple(coordinate_at(each, {axis.name: columns}) for each in layout.coordinates),
        variables=(),
        feature_origin=None,
    )
