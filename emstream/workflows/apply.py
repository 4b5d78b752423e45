"""Applying a model to each row of some data, and drawing rows from it.

Each function streams its arrays to `out`, or without one returns them by name, with rows and features flattened.
"""

import math
import os
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from emstream.arrays import Scratch
from emstream.engine.blocks import Blocks
from emstream.engine.dataset import Dataset
from emstream.engine.memory import Footprint
from emstream.engine.preparation import Preparation, Step
from emstream.errors import InputError
from emstream.models.density import Density
from emstream.models.model import Model
from emstream.models.rowwise import Arrays, Decode, Encode, Impute, Predict, Reconstruct, Score
from emstream.options import named
from emstream.outputs.publishing.target import Location
from emstream.outputs.rows.fields import Field
from emstream.outputs.rows.writers import output_format, read_output_attrs
from emstream.solvers.footprints import tile_rows
from emstream.sources.layout import Axis, Features, Layout
from emstream.sources.matching import match_columns
from emstream.sources.source import Source
from emstream.spelling import alternatives
from emstream.text import counted
from emstream.workflows.shared.context import Context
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
    fields += [Field("cluster", np.int64)] * model.is_mixture
    _mention_flat(fields, out, context)
    with opened(data, context, model) as source:
        output = Output(fields, source.layout, {"whitened": whiten, "model_digest": _digest_of(model)})
        kernel = Encode(model, whiten=whiten, nearest=nearest)
        return run_rowwise(kernel, as_fitted(source, model, context.read), output, out, context)


def reconstruct(
    model: Model, data: object, context: Context, out: Location | None = None, nearest: bool = False
) -> Arrays:
    """`data`: each row's best rank-k reconstruction."""
    with opened(data, context, model) as source:
        dataset = as_fitted(source, model, context.read)
        undone = dataset.preprocessing.steps if context.write.like_input else dataset.preprocessing.put_back
        _mention_units(dataset.preprocessing, context, undone)
        layout = replace(source.layout, attrs=dataset.preprocessing.attributes_of(source.layout.attrs, undone))
        output = Output([Field("data", _float_for(source), like_input=True)], layout)
        return run_rowwise(Reconstruct(model, nearest=nearest), dataset, output, out, context, undone)


def decode(model: Model, scores: object, context: Context, out: Location | None = None, whiten: bool = False) -> Arrays:
    """`data` from scores. An HDF5 or Zarr output of `transform` says itself whether it was whitened."""
    _mention_units(model.preprocessing, context)
    first = scores[0] if isinstance(scores, list | tuple) and scores else scores
    attrs = read_output_attrs(first, context.read.storage_options) if isinstance(first, str | os.PathLike) else {}
    if attrs.get("emstream_output") == "scores":
        whiten = bool(attrs.get("whitened", whiten))
        context = replace(context, read=replace(context.read, dataset=context.read.dataset or "scores"))
        if attrs.get("model_digest") != _digest_of(model):
            raise InputError(f"The scores in {first} were made by another model. Decode them with that one.")
    with opened(scores, context) as source:
        dataset = _of_scores(source, model)
        axes = (*source.layout.samples, *model.features.axes)
        layout = Layout(axes, tuple(range(len(source.layout.samples))), model.features.coordinates)
        output = Output([Field("data", np.float64, like_input=True)], layout)
        return run_rowwise(Decode(model, whiten=whiten), dataset, output, out, context)


def _of_scores(source: Source, model: Model) -> Dataset:
    k, mixed, names = model.n_components, model.n_clusters > 1, source.layout.features.names or []
    written = [f"component_{place}" for place in range(k)]
    if k and set(written) <= set(names) and not (model.is_mixture and len(names) == k + 1 and names[1:] == written):
        # Drops numeric row labels, and undoes any reordering. A column of clusters remains a companion.
        source = match_columns(source, Features((Axis("feature", k, np.array(written)),)))
    clusters = source.companion("cluster") if mixed and source.shape[1] == k else None
    if source.shape[1] == k + (mixed and clusters is None) or (model.is_mixture and source.shape[1] == k + 1):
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
        fields = [Field(name, _float_for(source), like_input=True) for name in ("data", "std")[: 1 + std]]
        _mention_flat(fields, out, context)
        dataset = as_fitted(source, model, context.read, fill=False)
        return run_rowwise(
            Impute(model, std=std), dataset, Output(fields, source.layout), out, context, dataset.preprocessing.steps
        )


def score(model: Model, data: object, context: Context, out: Location | None = None, nearest: bool = False) -> Arrays:
    """`log_likelihood` and `reconstruction_error`."""
    fields = [Field("log_likelihood", np.float64), Field("reconstruction_error", np.float64)]
    with opened(data, context, model) as source:
        kernel = Score(model, nearest=nearest)
        return run_rowwise(kernel, as_fitted(source, model, context.read), Output(fields, source.layout), out, context)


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
    fields += [Field("rejected", bool)] * (reject is not None)
    with opened(data, context, model) as source:
        return run_rowwise(kernel, as_fitted(source, model, context.read), Output(fields, source.layout), out, context)


def sample(model: Model, count: int, context: Context, out: Location | None = None, seed: int = 0) -> Arrays:
    """`data`; for a mixture, also each row's `label`."""
    if count < 1 or seed < 0:
        raise InputError(f"Cannot draw {count} samples with seed {seed}. Give at least 1, and a seed of at least 0.")
    _mention_units(model.preprocessing, context)
    (clusters, k, p), draw = model.components.shape, _Draw(model, Density.of(model), seed)
    layout = Layout((Axis("sample", count), *model.features.axes), (0,), model.features.coordinates)
    fields = [Field("data", np.float64, like_input=True), Field("label", Predict(model).labels.dtype)]
    rows = min(tile_rows(8 * p, least=1, most=2**16), count)
    blocks = Blocks(count, rows, rows, rows, range(math.ceil(count / rows)))
    footprint = Footprint(shared=32 * clusters * (k + 2) * p, worker=48 * rows * p, result=8 * rows * p)
    with producing(Output(fields[: 1 + model.is_mixture], layout), out, context) as producer:
        return producer.run(draw, blocks, footprint, 8 * count * p)


@dataclass(frozen=True, eq=False)
class _Draw:
    model: Model
    density: Density
    seed: int

    def __call__(self, block: slice, scratch: Scratch) -> Arrays:
        model, labels = self.model, Predict(self.model).labels
        live, cluster_of = self.density.draw(block.stop - block.start, np.random.default_rng([self.seed, block.start]))
        rows = model.mean[cluster_of]
        rows[:, self.density.live] = live
        return {"data": rows, "label": labels[cluster_of * len(labels) // model.n_clusters]}


def _along(name: str, size: int) -> Features:
    return Features((Axis(name, size),))


def _classes_of(model: Model) -> Features:
    classes = np.asarray(model.classes)
    return Features((Axis("class", len(classes), classes),))


def _float_for(source: Source) -> np.dtype[Any]:
    """The narrowest of float32 and float64 that holds every stored value."""
    return np.result_type(source.dtype, np.float32)


def _digest_of(model: Model) -> str:
    return digest(model.kind, model.components, model.explained_variance)[:16]


def _mention_flat(fields: list[Field], out: Location | None, context: Context) -> None:
    if out is not None and len(fields) > 1 and output_format(out) in ("npy", "csv"):
        context.say(f"This format holds only `{fields[0].name}`. Write .h5 or .zarr to keep `{fields[1].name}` too.")


def _mention_units(preparation: Preparation, context: Context, undone: tuple[Step, ...] = ()) -> None:
    if kept := [step.description for step in preparation.steps if step not in undone and step.description]:
        context.say(f"The values are in the model's units, after its {' and '.join(kept)}.")
