"""Applying a model to each row of some data, and drawing rows from it.

Each function streams its arrays to `out`, or without one returns them by name, with rows and features flattened.
"""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from itertools import takewhile
from typing import Any, cast

import numpy as np
from numpy.typing import DTypeLike

from emstream.arrays import Array, Scratch, divide_up
from emstream.engine.blocks import Blocks
from emstream.engine.dataset import Dataset
from emstream.engine.memory import Footprint
from emstream.engine.preparation import Place, Preparation, Step
from emstream.errors import InputError
from emstream.models.model import Model
from emstream.models.rowwise import Arrays, Decode, Encode, Impute, Predict, Reconstruct, Rowwise, Score, draw_rows
from emstream.options import named
from emstream.outputs.containers.interface import Attrs
from emstream.outputs.publishing.target import Location
from emstream.outputs.rows.fields import Field, deviation_attributes
from emstream.outputs.rows.writers import SINGLE_ARRAY_FORMATS, output_format, read_output_attrs
from emstream.solvers.footprints import tile_rows
from emstream.sources.layout import Axis, Features, Layout
from emstream.sources.matching import input_order, match_columns
from emstream.sources.source import Source
from emstream.spelling import alternatives
from emstream.text import counted
from emstream.workflows.shared.context import Context
from emstream.workflows.shared.excerpts import bound_to
from emstream.workflows.shared.producing import Output, producing
from emstream.workflows.shared.provenance import digest
from emstream.workflows.shared.reading import opened
from emstream.workflows.shared.rowwise import as_fitted, run_rowwise


def transform(
    model: Model,
    data: object,
    context: Context,
    out: Location | None = None,
    whiten: bool = False,
    nearest: bool = False,
) -> Arrays:
    """`scores`; for a mixture, those in each row's most probable `cluster`, or its `nearest`."""
    if out is not None and not model.n_components:
        raise InputError("The model has k = 0, so it has no scores. Use `emstream score` or `emstream predict`.")
    fields = [Field("scores", np.float64, _along("component", model.n_components))]
    if model.is_mixture:
        fields.append(Field("cluster", np.int64))
    _mention_flat(fields, out, context)
    attrs = {} if out is None else {"whitened": whiten, "model_digest": _digest_of(model)}
    return _per_sample(Encode(model, whiten=whiten, nearest=nearest), data, fields, out, context, attrs)


def _per_sample(
    kernel: Rowwise, data: object, fields: list[Field], out: Location | None, context: Context, attrs: Attrs
) -> Arrays:
    """For arrays that do not have the data's features."""
    with opened(data, context, kernel.model) as source:
        output = Output(fields, source.layout, attrs, source, kernel.model)
        return run_rowwise(kernel, as_fitted(source, kernel.model, context.read), output, out, context)


def reconstruct(
    model: Model, data: object, context: Context, out: Location | None = None, nearest: bool = False
) -> Arrays:
    """`data`: each row's best rank-k reconstruction."""
    with opened(data, context, model) as source:
        dataset = as_fitted(source, model, context.read)
        preparation = dataset.preparation
        undone = put_back(preparation, context)
        _mention_units(preparation, undone, context)
        _mention_weightless(model, "reconstructed", context)
        fields = [_data_field(_float_for(source), preparation, undone)]
        return _in_input_order(Reconstruct(model, nearest=nearest), dataset, fields, out, context, undone)


def put_back(preparation: Preparation, context: Context) -> tuple[Step, ...]:
    """The steps that a reconstruction undoes: all of them, if it is to stand in for the input."""
    return preparation.steps if context.write.like_input else preparation.put_back


def _in_input_order(
    kernel: Rowwise,
    dataset: Dataset,
    fields: list[Field],
    out: Location | None,
    context: Context,
    undone: tuple[Step, ...],
) -> Arrays:
    """For arrays that lie as the data did before it was matched with the model."""
    source = dataset.source
    layout, columns = input_order(source) or (source.layout, None)
    output = Output(fields, layout, source=source, model=kernel.model)
    return run_rowwise(kernel, dataset, output, out, context, undone, columns)


def decode(model: Model, scores: object, context: Context, out: Location | None = None, whiten: bool = False) -> Arrays:
    """`data` from scores. An output of `transform` that has attributes says itself whether it was whitened."""
    first = scores[0] if isinstance(scores, list | tuple) and scores else scores
    attrs = read_output_attrs(first, context.read.storage_options) if isinstance(first, str | os.PathLike) else {}
    if attrs.get("emstream_output") == "scores":
        whiten = bool(attrs.get("whitened", whiten))
        if context.read.dataset is None and output_format(str(first)) != "parquet":
            context = replace(context, read=replace(context.read, dataset=attrs.get("emstream_array", "scores")))
        if attrs.get("model_digest") != _digest_of(model):
            raise InputError(f"The scores in {first} were made by another model. Decode them with that one.")
    with opened(scores, context) as source:
        dataset = _of_scores(source, model)
        undone = undone_from_scores(model, source, context)
        _mention_units(model.preparation, undone, context)
        _mention_weightless(model, "reconstructed", context)
        layout = Layout.of(source.layout.samples, model.features)
        layout = replace(layout, sample_coordinates=source.layout.sample_coordinates)
        output = Output([_data_field(np.float64, model.preparation, undone)], layout, model=model)
        return run_rowwise(Decode(model, whiten=whiten), dataset, output, out, context, undone)


def undone_from_scores(model: Model, scores: Source, context: Context) -> tuple[Step, ...]:
    """The last steps, as far back as the scores' own times and covariates allow them to be undone."""
    steps = _last_of(put_back(model.preparation, context), lambda step: not step.needs_whole_rows)
    try:
        return bound_to(Preparation(steps), scores, context.read).steps
    except InputError as error:
        context.say(f"What the fit removed from each sample cannot be put back from these scores. {error}")
        return _last_of(steps, lambda step: not step.needs_samples)


def _last_of(steps: tuple[Step, ...], can_be_undone: Callable[[Step], bool]) -> tuple[Step, ...]:
    return tuple(takewhile(can_be_undone, steps[::-1]))[::-1]


def _of_scores(source: Source, model: Model) -> Dataset:
    k = model.n_components
    mixed = model.n_clusters > 1
    names = source.layout.features.names or []
    written = [f"component_{place}" for place in range(k)]
    if k and set(written) <= set(names) and not (model.is_mixture and len(names) == k + 1 and names[1:] == written):
        # Drops numeric row labels, and undoes any reordering. A column of clusters remains a companion.
        source = match_columns(source, Features((Axis("feature", k, np.array(written)),)))
    clusters = source.companion("cluster") if mixed and source.shape[1] == k else None
    lacks_clusters = mixed and clusters is None
    clusters_lead = model.is_mixture and source.shape[1] == k + 1
    if clusters_lead or (source.shape[1] == k and not lacks_clusters):
        return Dataset(source, labels=clusters)
    if source.shape[1] == k:
        raise InputError(
            f"{source.name} does not say which cluster each row of scores belongs to. "
            "Transform into .h5 or .zarr, which keep the clusters, or put them in a first column."
        )
    raise InputError(
        f"{source.name} has {counted(source.shape[1], 'column')}, but the model has {counted(k, 'component')}. "
        f"Give scores that this model made{alternatives(', or drop --from-scores', '', '')}."
    )


def impute(model: Model, data: object, context: Context, out: Location | None = None, std: bool = False) -> Arrays:
    """`data` with its gaps filled; and `std`, each filled cell's posterior standard deviation, zero for the others."""
    with opened(data, context, model) as source:
        fields = [Field("data", _float_for(source), like_input=True)]
        if std:
            fields.append(Field("std", _float_for(source), like_input=True, attrs_of=deviation_attributes))
        _mention_flat(fields, out, context)
        _mention_weightless(model, "filled", context)
        dataset = as_fitted(source, model, context.read, fill=False)
        return _in_input_order(Impute(model, std=std), dataset, fields, out, context, dataset.preparation.steps)


def score(model: Model, data: object, context: Context, out: Location | None = None, nearest: bool = False) -> Arrays:
    """`log_likelihood` and `reconstruction_error`."""
    fields = [Field("log_likelihood", np.float64), Field("reconstruction_error", np.float64)]
    return _per_sample(Score(model, nearest=nearest), data, fields, out, context, {})


def predict(
    model: Model, data: object, context: Context, out: Location | None = None, reject: float | None = None
) -> Arrays:
    """`label`, `probability` and `log_probability`; with `reject`, also which rows were `rejected`."""
    if not model.is_mixture:
        raise InputError(
            f"A {model.kind} model has no clusters or classes to predict. "
            f"Fit with {named('model', 'mppca')} or mfa, or {named('labels')}."
        )
    if reject is not None and not 0 <= reject <= 1:
        raise InputError(f"{named('reject')} is {reject}, but must be a probability between 0 and 1.")
    kernel = Predict(model, reject=reject)
    choices = _along("cluster", model.n_clusters) if model.classes is None else _classes_of(model)
    fields = [Field("label", kernel.labels.dtype)]
    fields += [Field(name, np.float64, choices) for name in ("probability", "log_probability")]
    if reject is not None:
        fields.append(Field("rejected", bool))
    return _per_sample(kernel, data, fields, out, context, {})


def sample(model: Model, count: int, context: Context, out: Location | None = None, seed: int = 0) -> Arrays:
    """`data`; for a mixture, also each row's `label`."""
    if count < 1 or seed < 0:
        raise InputError(f"Cannot draw {count} samples with seed {seed}. Give at least 1, and a seed of at least 0.")
    preparation = model.preparation
    undone = _last_of(preparation.put_back, lambda step: not (step.needs_whole_rows or step.needs_samples))
    _mention_units(preparation, undone, context)
    labels = Predict(model).labels
    fields = [_data_field(np.float64, preparation, undone)]
    if model.is_mixture:
        fields.append(Field("label", labels.dtype))
    output = Output(fields, Layout.of((Axis("sample", count),), model.features), model=model)
    clusters, k, p = model.components.shape
    rows = min(tile_rows(8 * p, least=1, most=2**16), count)
    blocks = Blocks(count, rows, rows, rows, range(divide_up(count, rows)))
    footprint = Footprint(shared=32 * clusters * (k + 2) * p, worker=48 * rows * p, result=8 * rows * p)
    with producing(output, out, context) as producer:
        draw = _Draw(model, labels, undone, seed, producer.output.dtypes)
        return producer.run(draw, blocks, footprint, 8 * count * p)


@dataclass(frozen=True, eq=False)
class _Draw:
    model: Model
    labels: Array
    undone: tuple[Step, ...]
    seed: int
    dtypes: Mapping[str, np.dtype[Any]]

    def __call__(self, block: slice, scratch: Scratch) -> Arrays:
        rng = np.random.default_rng([self.seed, block.start])
        rows, cluster_of = draw_rows(self.model, block.stop - block.start, rng)
        for step in reversed(self.undone):
            rows, _ = step.undo(rows, cast(Place, None))  # these steps do not ask where a cell lies
        arrays = {"data": rows, "label": self.labels[cluster_of * len(self.labels) // self.model.n_clusters]}
        return {name: arrays[name].astype(dtype, copy=False) for name, dtype in self.dtypes.items()}


def _data_field(dtype: DTypeLike, preparation: Preparation, undone: tuple[Step, ...]) -> Field:
    """For values in the model's units, with these steps undone."""
    return Field("data", dtype, like_input=True, attrs_of=describing(preparation, undone))


def describing(preparation: Preparation, undone: tuple[Step, ...]) -> Callable[[Attrs], Attrs]:
    """From the input's attributes to those that still hold for its values, prepared and with these steps undone."""
    return _remaining(preparation, undone).attributes_of


def _remaining(preparation: Preparation, undone: tuple[Step, ...]) -> Preparation:
    """The steps before the last ones, which are undone."""
    return Preparation(preparation.steps[: len(preparation.steps) - len(undone)])


def _along(name: str, size: int) -> Features:
    return Features((Axis(name, size),))


def _classes_of(model: Model) -> Features:
    classes = np.asarray(model.classes)
    return Features((Axis("class", len(classes), classes),))


def _float_for(source: Source) -> np.dtype[Any]:
    """The narrowest of float32 and float64 that holds every stored value."""
    return np.result_type(source.dtype, np.float32)


def _digest_of(model: Model) -> str:
    turns = [model.rotation_matrix] if model.isotropic and model.rotation_matrix is not None else []
    return digest(model.kind, model.components, model.explained_variance, *turns)[:16]


def _mention_flat(fields: list[Field], out: Location | None, context: Context) -> None:
    if out is not None and len(fields) > 1 and output_format(out) in SINGLE_ARRAY_FORMATS:
        context.say(f"This format holds only `{fields[0].name}`. Write .h5 or .zarr to keep `{fields[1].name}` too.")


def _mention_units(preparation: Preparation, undone: tuple[Step, ...], context: Context) -> None:
    if kept := [step.description for step in _remaining(preparation, undone).steps if step.description]:
        context.say(f"The values are in the model's units, after its {' and '.join(kept)}.")


def _mention_weightless(model: Model, treated: str, context: Context) -> None:
    if model.feature_weight is None or model.weightless_regression is not None or not model.n_components:
        return
    if count := np.count_nonzero((model.feature_weight == 0) & (model.feature_variance > 0)):
        context.say(
            f"The model knows only the mean of {counted(int(count), 'feature')} of weight zero, so that is how such a "
            f"feature is {treated}. Give it a small {named('feature_weight')} and fit again."
        )
