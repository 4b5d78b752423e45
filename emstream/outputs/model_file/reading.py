"""A Model from arrays and attributes that nobody vouches for. Each fault is a ValueError that says what is wrong."""

import json
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from emstream.arrays import Array
from emstream.engine.preprocessing import Preprocessing
from emstream.models.model import FitReport, Model
from emstream.options import OPTIONS, ModelKind
from emstream.outputs.containers.groups import Attrs, GroupReader
from emstream.outputs.model_file import schema
from emstream.outputs.model_file.checked_arrays import CheckedArrays
from emstream.sources.layout import Axis, Coordinate, Features

_REQUIRED = object()
_KINDS = {str: "text", int: "a whole number", float: "a number", bool: "true or false", list: "a list", dict: "a table"}
_MOST_AXES = 32


def load(group: GroupReader, attrs: Attrs) -> Model:
    details = _value({"details": json.loads(_value(attrs, schema.DETAILS, str, "{}"))}, "details", dict)
    kind = ModelKind(_choice(attrs, "model", _REQUIRED))
    is_classifier = group.declared("classes") is not None
    arrays = CheckedArrays(group, is_mixture=kind.mixture or is_classifier)
    one_each = kind.may_share_noise and arrays.rank("noise_variance") == 2
    noise = _choice(details, "noise", "per-cluster" if one_each else "shared")
    values = {name: arrays.numbers(name, entry) for name, entry in schema.MODEL_ARRAYS.items()}
    values["noise_variance"] = _noise(arrays, schema.noise_entry(kind, noise, is_classifier))
    _require_arrays(values, kind, arrays.is_mixture)
    report = _report(attrs, details, arrays)
    return Model(
        kind=kind,
        features=_features(details, arrays),
        report=report,
        classes=_classes(details, arrays) if is_classifier else None,
        center=_value(details, "center", bool, True),
        missing=_choice(details, "missing", "likelihood"),
        noise=noise,
        rotation=_choice(details, "rotation", None),
        preprocessing=_preprocessing(details, arrays),
        provenance=_provenance(attrs, details),
        **_completed(values, report.total_weight, arrays.kept),
    )


def _value(table: Attrs, name: str, kind: type, default: Any = _REQUIRED) -> Any:
    """`table[name]` as a `kind`, however the format spells one."""
    value = table.get(name)
    if value is None:
        if default is _REQUIRED:
            raise ValueError(f"it has no {name}")
        return default
    if kind is not list and isinstance(value, list) and len(value) == 1:  # how netCDF and R store a scalar
        value = value[0]
    if kind is float and (isinstance(value, int | float) or value in ("NaN", "Infinity", "-Infinity")):
        return float(value)
    if (kind is int and isinstance(value, float) and value.is_integer()) or (kind is bool and value in (0, 1)):
        return kind(value)
    if not isinstance(value, kind):
        raise ValueError(f"its {name} is not {_KINDS[kind]}")
    return value


def _choice(table: Attrs, name: str, default: Any) -> Any:
    """The value of the option of this name."""
    value, choices = _value(table, name, str, default), OPTIONS[name].value.choices
    if value is not None and value not in choices:
        raise ValueError(f"its {name} is {value[:40]!r}, which is none of {', '.join(choices)}")
    return value


def _amount(table: Attrs, name: str, kind: type, default: Any = _REQUIRED) -> Any:
    value = _value(table, name, kind, default)
    if value is not None and not 0 <= value < 2**63 * (1 if kind is int else math.inf):
        raise ValueError(f"its {name} is negative or not finite")
    return value


def _noise(arrays: CheckedArrays, entry: schema.Entry) -> Array | None:
    if (noise := arrays.numbers("noise_variance", entry)) is None:
        return None
    arrays.reserve("noise_variance", 8 * arrays.sizes["cluster"] * arrays.sizes["feature"])
    if "feature" not in entry.dimensions:
        return np.where(arrays.kept, noise[:, None], np.nan)
    return noise if "cluster" in entry.dimensions else np.tile(noise, (arrays.sizes["cluster"], 1))


def _require_arrays(values: Mapping[str, Any], kind: ModelKind, is_mixture: bool) -> None:
    needed = ["explained_variance", "explained_variance_ratio"]
    needed += ["loadings", "noise_variance"] * kind.probabilistic + ["weights"] * is_mixture
    for name in needed:
        if values[name] is None:
            raise ValueError(f"it has no array {name}")
    if values["weights"] is not None and not math.isclose(values["weights"].sum(), 1, rel_tol=1e-4):
        raise ValueError("its weights do not sum to 1")


def _completed(values: dict[str, Any], n: float, kept: Array) -> dict[str, Any]:
    """With what a minimal file leaves out worked out from the rest."""
    variance = values["explained_variance"] * (max(n - 1, 0) / n if n else 1)  # divisor n
    if values["weights"] is None:
        values["weights"] = np.ones(1)
    if values["noise_variance"] is None:
        share, spare_axes = np.nansum(values["explained_variance_ratio"], axis=1), kept.sum() - variance.shape[1]
        rest = np.divide(variance.sum(axis=1) * (1 - share), share, out=np.zeros_like(share), where=share > 0)
        values["noise_variance"] = np.where(kept, np.maximum(rest, 0)[:, None] / max(spare_axes, 1), np.nan)
    if values["loadings"] is None:
        signal = np.maximum(variance - np.nan_to_num(values["noise_variance"][:, [np.argmax(kept)]]), 0)
        values["loadings"] = values["components"] * np.sqrt(signal)[..., None]
    if values["feature_count"] is None:
        values["feature_count"] = np.where(kept, n, 0.0)
    if values["feature_mean"] is None:
        values["feature_mean"] = values["weights"] @ values["mean"]
    if values["feature_variance"] is None:
        within = np.einsum("mkp,mkp->mp", values["loadings"], values["loadings"]) + values["noise_variance"]
        within *= 1 if values["scale"] is None else values["scale"] ** 2
        values["feature_variance"] = values["weights"] @ (within + (values["mean"] - values["feature_mean"]) ** 2)
    return values


def _report(attrs: Attrs, details: Attrs, arrays: CheckedArrays) -> FitReport:
    n_samples = _amount(attrs, "n_samples", int)
    history, heywood = (arrays.numbers(name, entry) for name, entry in schema.REPORT_ARRAYS.items())
    if heywood is not None and ((heywood < 0) | (heywood >= arrays.sizes["feature"])).any():
        raise ValueError("heywood names a feature that the model does not have")
    return FitReport(
        solver=_value(attrs, "solver", str, "unknown"),
        converged=_value(attrs, "converged", bool),
        passes=_amount(attrs, "passes", float),
        n_samples=n_samples,
        total_weight=_amount(attrs, "total_weight", float, float(n_samples)),
        residual=_value(attrs, "residual", float, math.nan),
        log_likelihood=_value(attrs, "log_likelihood", float, math.nan),
        missing_fraction=_amount(attrs, "missing_fraction", float, 0.0),
        approximate=_value(attrs, "approximate", bool, False),
        history=np.empty((0, 3)) if history is None else history,
        notices=tuple(map(str, _value(details, "notices", list, []))),
        heywood=() if heywood is None else tuple(map(int, heywood)),
    )


def _preprocessing(details: Attrs, arrays: CheckedArrays) -> Preprocessing:
    mask = arrays.numbers("feature_mask", schema.OTHER_ARRAYS["feature_mask"])
    return Preprocessing(
        missing_value=_value(details, "missing_value", float, None),
        normalize_total=_amount(details, "normalize_total", float, None),
        log1p=_value(details, "log1p", bool, False),
        feature_mask=None if mask is None else mask != 0,
    )


def _classes(details: Attrs, arrays: CheckedArrays) -> Array:
    classes = arrays.labels("classes", [None], _value(details, "classes_dtype", str, None))
    if not len(classes) or arrays.sizes["cluster"] % len(classes):
        raise ValueError("its clusters do not divide evenly among its classes")
    return classes


def _features(details: Attrs, arrays: CheckedArrays) -> Features:
    if (table := _value(details, "features", dict, None)) is None:
        return Features((Axis("feature", arrays.sizes["feature"]),))
    described = _value(table, "axes", list)
    sizes = [_amount(axis, "size", int) for axis in described[:_MOST_AXES]]
    if len(described) > _MOST_AXES or math.prod(sizes) != arrays.sizes["feature"]:
        raise ValueError("its feature axes do not match its number of features")
    axes = tuple(
        Axis(
            _value(axis, "name", str),
            size,
            _labels(axis, [size], arrays) if axis["at"] else None,
            _value(axis, "attrs", dict),
        )
        for axis, size in zip(described, sizes, strict=True)
    )
    return Features(axes, tuple(_coordinate(item, axes, arrays) for item in _value(table, "coordinates", list)))


def _coordinate(item: Attrs, axes: Sequence[Axis], arrays: CheckedArrays) -> Coordinate:
    over, unused = tuple(_value(item, "axes", list)), list(axes)
    if any(over.count(name) > [axis.name for axis in axes].count(name) for name in over):
        raise ValueError("a coordinate lies along an axis that the features do not have")
    shape = [unused.pop([axis.name for axis in unused].index(name)).size for name in over]
    return Coordinate(_value(item, "name", str), over, _labels(item, shape, arrays), _value(item, "attrs", dict))


def _labels(item: Attrs, shape: Sequence[int], arrays: CheckedArrays) -> Array:
    stored = _value(item, "at", dict)
    return arrays.labels(_value(stored, "array", str), shape, _value(stored, "dtype", str))


def _provenance(attrs: Attrs, details: Attrs) -> dict[str, Any]:
    if (table := _value(details, "provenance", dict, None)) is None:
        return {key: _json_or_text(attrs[key]) for key in ("source", "options", "versions") if key in attrs}
    stored = {key: attrs[place["attribute"]] for key, place in table.items() if place["attribute"] in attrs}
    return {key: json.loads(value) if table[key]["json"] else value for key, value in stored.items()}


def _json_or_text(value: Any) -> Any:
    try:
        return json.loads(value) if isinstance(value, str) and value.startswith(("{", "[")) else value
    except ValueError:
        return value
