"""A Model as arrays and attributes."""

import json
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from emstream.arrays import Array
from emstream.models.maps import Maps
from emstream.models.model import Model
from emstream.options import ReadOptions, options_in
from emstream.outputs.containers.groups import CONTENTS, GroupWriter, plain, storable
from emstream.outputs.containers.labels import Names, put
from emstream.outputs.model_file import schema
from emstream.outputs.model_file.feature_writing import FeatureGrid, type_name
from emstream.outputs.model_file.schema import Entry

_FLOAT = np.dtype(np.float64)
_FIRST_STEPS = {"missing_value": None, "normalize_total": None, "log1p": False}  # format 1 always names these


def store(model: Model, group: GroupWriter) -> None:
    grid = FeatureGrid(group, model.features, not any(step.changes_units for step in model.preparation.steps))
    set_aside = np.isnan(model.mean[0])
    for name, entry, values in _arrays(model):
        if "cluster" in entry.dimensions and not model.is_mixture:
            values = values[0, ...]
        names = [dimension for dimension in entry.dimensions if model.is_mixture or dimension != "cluster"]
        dimensions = dict(zip(names, values.shape, strict=True))
        put(group, name, dimensions, values, {})
        # Unrotated isotropic loadings are only the components, rescaled.
        if entry.map_name and grid.wants_maps and not (name == "loadings" and model.isotropic and not model.rotation):
            grid.put_map(entry.map_name, dimensions, values.__getitem__, set_aside)
    if not model.is_mixture and model.n_components:
        maps, dimensions = Maps(model), {"component": model.n_components, "feature": model.n_features}
        grid.put_map("regression_maps", dimensions, lambda rows: maps.regression(*rows), set_aside)
        grid.put_map("correlation_maps", dimensions, lambda rows: maps.correlation(*rows), set_aside)
    group.finish(_attrs(model, grid.description))


def _arrays(model: Model) -> Iterator[tuple[str, Entry, Array]]:
    for name, entry in schema.MODEL_ARRAYS.items():
        if (values := getattr(model, name)) is not None and (model.is_mixture or name != "weights"):
            yield name, entry, np.asarray(values, _FLOAT)
    entry = schema.noise_entry(model.kind, model.noise, model.classes is not None)
    noise = np.asarray(model.noise_variance, _FLOAT)
    if "feature" not in entry.dimensions:
        noise = np.fmax.reduce(noise, axis=1)  # skips the NaN of features set aside
    yield "noise_variance", entry, noise if "cluster" in entry.dimensions else noise[0]
    for name, entry in schema.REPORT_ARRAYS.items():
        if len(values := getattr(model.report, name)):
            yield name, entry, np.asarray(values)
    for step in model.preparation.steps:
        for field in step.arrays:
            if (values := getattr(step, field)).size:
                yield *schema.step_array(type(step), field), values
    for name, values in (("feature_mask", model.preparation.feature_mask), ("classes", model.classes)):
        if values is not None:
            yield name, schema.OTHER_ARRAYS[name], np.asarray(values)


def _format_version(model: Model) -> int:
    """The lowest version whose readers apply this model correctly."""
    preparation = model.preparation
    new_reading = {each.name for each in options_in(ReadOptions) if each.added} & model.reading.keys() - {"conventions"}
    newer = (
        any(step.option not in _FIRST_STEPS for step in preparation.steps),
        preparation.scale is not None,
        model.missing in ("bayes", "mean"),
        model.rotation is not None and model.isotropic,
        model.features.variables,
        new_reading,
    )
    return schema.FORMAT_VERSION if any(newer) else 1


def _attrs(model: Model, features: Mapping[str, Any]) -> dict[str, Any]:
    attrs = {"format_version": _format_version(model), "model": str(model.kind)}
    attrs |= {name: getattr(model.report, name) for name in schema.REPORT_ATTRS}
    provenance = {}
    names = Names([*attrs, schema.DETAILS, CONTENTS, "emstream_output", "coordinates"])
    for key, value in plain(model.provenance).items():
        provenance[key] = {"attribute": (name := names.take(key)), "json": not _is_plain_scalar(value)}
        attrs[name] = value if _is_plain_scalar(value) else json.dumps(value)
    if math.isnan(model.report.log_likelihood):
        del attrs["log_likelihood"]
    details = {name: getattr(model, name) for name in ("center", "missing", "noise", "rotation")}
    details |= _FIRST_STEPS | {step.option: step.setting for step in model.preparation.steps}
    if model.preparation.scale is not None:
        details["fixed_scale"] = True
    details |= {"notices": model.report.notices, "features": features, "provenance": provenance}
    details["classes_dtype"] = None if model.classes is None else type_name(np.asarray(model.classes))
    return attrs | {schema.DETAILS: json.dumps(plain(details))}


def _is_plain_scalar(value: object) -> bool:
    """Whether an attribute gives the value back as it was, in both formats."""
    if isinstance(value, str):
        return storable(value) == value
    return (type(value) is int and abs(value) < 2**63) or (type(value) is float and math.isfinite(value))
