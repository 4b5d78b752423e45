"""Online fits to rows that arrive batch by batch: through `partial_fit`, or from an iterator."""

import copy
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from emstream.arrays import Array, Scratch
from emstream.engine.dataset import Tile
from emstream.engine.events import ignore
from emstream.errors import InputError
from emstream.models.model import Model
from emstream.options import FitOptions, Resources, named
from emstream.preparation.regression import covariates_in
from emstream.sources.opening import open_source
from emstream.sources.source import Source
from emstream.text import counted
from emstream.workflows.fit import fitting
from emstream.workflows.shared.companions import gather
from emstream.workflows.shared.context import Context
from emstream.workflows.shared.earlier_fit import continuing, require_continuable
from emstream.workflows.shared.reading import opened

_WARM_UP_ROWS = 8  # for each mean and axis in the model
_LEARNING_ROWS = 16  # the fewest from which the preparation may learn
_QUEUED_ROWS = 256  # at most; and
_QUEUED_CELLS = 2**21


@dataclass(eq=False)
class Stream:
    """An online fit that takes batches of any size. The first few rows are kept and refitted, as a start needs some.

    Rows that are kept lose their labels. So a preparation that has to learn does so from the first batch alone.
    """

    options: FitOptions
    model: Model | None = None
    _held: list[Tile] = field(default_factory=list, init=False)

    def add(self, batch: object, context: Context, sample_weight: Any = None) -> Model:
        with opened(batch, context, self.model) as source:
            options, earlier = self.options_with(sample_weight), self.model
            context = replace(context, resources=replace(context.resources, checkpoint=None))
            if earlier is None:
                may_hold = not _learns_from(source, options, context)
            else:
                require_continuable(earlier)
                may_hold = bool(self._held)
            if may_hold and sum(map(len, self._held)) + source.shape[0] <= self._warm_up(source):
                held = [*self._held, _in_memory(source, options, context)]
                model = _fitted(*(_joined(held, options) if self._held else (source, options)), context, None)
            else:
                held, model = [], self._beyond_warm_up(source, options, context)
        self._held, self.model = held, model if earlier is None else continuing(model, earlier)
        return self.model

    def options_with(self, sample_weight: Any) -> FitOptions:
        """For the next batch. Arrays that the first one named are taken from the model."""
        options = replace(self.options, solver="online", sample_weight=sample_weight)
        if self.model is None:
            return options
        return replace(
            options, feature_weight=self.model.feature_weight, feature_mask=self.model.preparation.feature_mask
        )

    def _warm_up(self, source: Source) -> int:
        return _WARM_UP_ROWS * self.options.clusters * (int(self.options.k or min(source.shape[1], 64)) + 2)

    def _beyond_warm_up(self, source: Source, options: FitOptions, context: Context) -> Model:
        if self._held and sum(map(len, self._held)) < source.shape[0]:
            first = _fitted(source, options, context, None)  # the larger part makes the better start
            return _fitted(*_joined(self._held, options), context, first)
        return _fitted(source, options, context, self.model)


@dataclass(eq=False)
class Queue:
    """Small batches wait until there are enough rows to be worth a step. Looking at the model changes no later one."""

    stream: Stream
    _waiting: list[Tile] = field(default_factory=list, init=False)
    _resources: Resources = field(default_factory=Resources, init=False)
    _preview: Model | None = field(default=None, init=False)

    def add(self, batch: object, context: Context, sample_weight: Any = None) -> None:
        with opened(batch, context, self.stream.model) as source:
            enough = min(_QUEUED_ROWS, _QUEUED_CELLS // source.shape[1])
            model = self.stream.model
            waits = model is not None and not model.preparation.needs_samples and source.shape[0] < enough
            if waits:
                self._waiting.append(_in_memory(source, self.stream.options_with(sample_weight), context, model))
                self._resources = Resources(memory=context.resources.memory, threads=context.resources.threads)
            self._preview = None
            if self._waiting and (not waits or sum(map(len, self._waiting)) >= enough):
                self._fold_into(self.stream, context)
                self._waiting = []
            if not waits:
                self.stream.add(source, context, sample_weight)

    @property
    def model(self) -> Model | None:
        """Of all rows so far, the waiting ones included."""
        if self._waiting and self._preview is None:
            self._preview = self._fold_into(copy.copy(self.stream), Context(resources=self._resources))
        return self._preview or self.stream.model

    def _fold_into(self, stream: Stream, context: Context) -> Model:
        source, options = _joined(self._waiting, stream.options)
        return stream.add(source, context, options.sample_weight)


def _learns_from(first: Source, options: FitOptions, context: Context) -> bool:
    """Whether the preparation has to. Refuses a first batch, or options, that a stream cannot work with."""
    if options.sample_mask is not None:
        raise InputError(
            f"One {named('sample_mask')} cannot serve rows that come in batches. "
            f"Give each batch a {named('sample_weight')}, with 0 for the rows to leave out."
        )
    learns = bool(gather(first, options, context.read).pending)
    if learns and first.shape[0] < _LEARNING_ROWS:
        raise InputError(
            f"The preparation learns from the first batch alone, which has only {counted(first.shape[0], 'row')}. "
            f"Begin with at least {_LEARNING_ROWS}, and with as many as stand for the whole data."
        )
    return learns


def _fitted(source: Source, options: FitOptions, context: Context, past: Model | None) -> Model:
    with fitting(source, options, context, past, lenient=True) as model:
        return model


def _in_memory(source: Source, options: FitOptions, context: Context, model: Model | None = None) -> Tile:
    dataset = gather(source, options, context.read, model).dataset
    rows, columns = (slice(0, size) for size in dataset.source.shape)
    prepared = dataset.read_rows(rows, Scratch())
    dataset.refuse_bad_cells(prepared, 0)
    values: Array = Tile(dataset.source.read(rows, columns, Scratch())).dense().values.copy()
    return Tile(values, np.ones(len(values)) if prepared.weights is None else prepared.weights.copy())


def _joined(tiles: list[Tile], options: FitOptions) -> tuple[Source, FitOptions]:
    weights = np.concatenate([np.asarray(tile.weights) for tile in tiles])
    return open_source(np.vstack([tile.values for tile in tiles])), replace(options, sample_weight=weights)


def fit_blocks(blocks: Iterable[object], options: FitOptions, context: Context) -> Model:
    """One online pass over blocks of rows that can be read only once."""
    if options.sample_weight is not None or options.labels is not None:
        raise InputError(
            "Blocks from an iterator cannot be matched with weights or labels. Use partial_fit, or a store."
        )
    if not all(isinstance(each, str) for each in covariates_in(options.regress_out)):
        raise InputError(
            f"Blocks from an iterator cannot be matched with the values of {named('regress_out')}. "
            "Use partial_fit, and set them for each batch."
        )
    queue, quiet = Queue(Stream(options)), replace(context, listener=ignore)
    local = Resources(memory=context.resources.memory, threads=context.resources.threads)
    with replace(quiet, resources=local).running() as (running, _):
        for block in blocks:
            if getattr(block, "shape", (1,))[:1] != (0,):
                queue.add(block, running)
    if (model := queue.model) is None:
        raise InputError("The iterator gave no rows. Pass a fresh one: an iterator can be read only once.")
    for notice in model.report.notices:
        context.say(notice)
    return model
