"""Folding new rows into a model without the old ones: from a store, batch by batch, or from an iterator."""

import copy
from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from emstream.arrays import Array, Scratch
from emstream.engine.dataset import Tile
from emstream.engine.events import ignore
from emstream.errors import InputError
from emstream.models.model import Model
from emstream.options import FitOptions, Resources, named
from emstream.outputs.model_file.files import write_model
from emstream.outputs.publishing.target import Location
from emstream.sources.opening import open_source
from emstream.sources.source import Source
from emstream.workflows.fit import fitting, model_bytes
from emstream.workflows.shared.companions import files_named, gather
from emstream.workflows.shared.context import Context
from emstream.workflows.shared.provenance import saved_option
from emstream.workflows.shared.reading import opened

_WARM_UP_ROWS = 8  # for each mean and axis in the model
_QUEUED_ROWS = 256  # at most; and
_QUEUED_CELLS = 2**21


def update(
    model: Model,
    data: object,
    context: Context,
    out: Location | None = None,
    sample_weight: Any = None,
    labels: Any = None,
) -> Model:
    """The model of the old rows and these together. It is approximate."""
    options = replace(options_of(model, sample_weight, labels), solver="online")
    if sample_weight is None and saved_option(model, "sample_weight") is not None:
        context.say(
            f"The model's rows had weights, but each new row counts once. {named('sample_weight')} changes that."
        )
    with opened(data, context, model) as source, ExitStack() as written:
        with context.claim(out, (*source.paths, *files_named(options)), model_bytes(source, options)) as target:
            updated = written.enter_context(fitting(source, options, context, model, lenient=True))
            updated = _continuing(updated, model)
            if target is not None:
                write_model(updated, target)
        return updated


def options_of(model: Model, sample_weight: Any = None, labels: Any = None) -> FitOptions:
    """What would fit such a model to other rows, with gaps treated by likelihood."""
    if (labels is None) != (model.classes is None):
        raise InputError(
            f"The model is a classifier, so it needs each row's class. Add {named('labels')}."
            if labels is None
            else f"The model has no classes, so labels mean nothing to it. Drop {named('labels')}."
        )
    preprocessing, seed = model.preprocessing, saved_option(model, "seed")
    return FitOptions(
        k=model.n_components,
        model=model.kind,
        clusters=model.n_clusters // (1 if model.classes is None else len(model.classes)),
        missing="error" if model.missing == "error" else "likelihood",
        missing_value=preprocessing.setting("missing_value"),
        standardize=model.scale is not None and preprocessing.scale is None,
        center=model.center,
        log1p=bool(preprocessing.setting("log1p")),
        normalize_total=preprocessing.setting("normalize_total"),
        sample_weight=sample_weight,
        feature_weight=model.feature_weight,
        feature_mask=preprocessing.feature_mask,
        labels=labels,
        noise=model.noise,
        rotation=model.rotation,
        seed=seed if type(seed) is int and seed >= 0 else 0,
    )


def _continuing(model: Model, earlier: Model) -> Model:
    """The features' labels, and how files were read, outlast a batch that came without them."""
    reading = model.provenance.get("reading") or earlier.provenance.get("reading", {})
    return replace(model, features=earlier.features, provenance={**model.provenance, "reading": reading})


@dataclass(eq=False)
class Stream:
    """An online fit that takes batches of any size. The first few rows are kept and refitted, as a start needs some."""

    options: FitOptions
    model: Model | None = None
    _held: list[Tile] = field(default_factory=list, init=False)

    def add(self, batch: object, context: Context, sample_weight: Any = None) -> Model:
        with opened(batch, context, self.model) as source:
            options, earlier = self.options_with(sample_weight), self.model
            context = replace(context, resources=replace(context.resources, checkpoint=None))
            rows = sum(map(len, self._held)) + source.shape[0]
            if (earlier is None or self._held) and rows <= self._warm_up(source):
                held = [*self._held, _in_memory(source, options, context)]
                model = _fitted(*(_joined(held, options) if self._held else (source, options)), context, None)
            else:
                held, model = [], self._beyond_warm_up(source, options, context)
        self._held, self.model = held, model if earlier is None else _continuing(model, earlier)
        return self.model

    def options_with(self, sample_weight: Any) -> FitOptions:
        """For the next batch. Arrays that the first one named are taken from the model."""
        options = replace(self.options, solver="online", sample_weight=sample_weight)
        if self.model is None:
            return options
        return replace(
            options, feature_weight=self.model.feature_weight, feature_mask=self.model.preprocessing.feature_mask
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
            waits = self.stream.model is not None and source.shape[0] < enough
            if waits:
                self._waiting.append(_in_memory(source, self.stream.options_with(sample_weight), context))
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


def _fitted(source: Source, options: FitOptions, context: Context, past: Model | None) -> Model:
    with fitting(source, options, context, past, lenient=True) as model:
        return model


def _in_memory(source: Source, options: FitOptions, context: Context) -> Tile:
    dataset = gather(source, options, context.read).dataset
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
