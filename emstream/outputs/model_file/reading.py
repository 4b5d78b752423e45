"""A Model from arrays and attributes that nobody vouches for. Each fault is a ValueError that says what is wrong."""

import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from emstream.arrays import Array
from emstream.engine.preparation import Preparation, Step
from emstream.models.model import FitReport, Model
from emstream.options import ModelKind
from emstream.outputs.containers.groups import Attrs, GroupReader
from emstream.outputs.model_file import schema
from emstream.outputs.model_file.checked_arrays import CheckedArrays
from emstream.outputs.model_file.checked_attributes import REQUIRED, amount, attribute, chosen
from emstream.outputs.model_file.feature_reading import read_features
from emstream.preparation.sequence import steps_from

_PLAIN_SETTINGS = {"missing_value": float, "normalize_total": float, "log1p": bool}


def load(group: GroupReader, attrs: Attrs) -> Model:
    details = attribute({"details": json.loads(attribute(attrs, schema.DETAILS, str, "{}"))}, "details", dict)
    kind = ModelKind(chosen(attrs, "model", REQUIRED))
    is_classifier = group.declared("classes") is not None
    arrays = CheckedArrays(group, is_mixture=kind.mixture or is_classifier)
    one_each = kind.may_share_noise and arrays.rank("noise_variance") == 2
    noise = chosen(details, "noise", "per-cluster" if one_each else "shared")
    values = {name: arrays.numbers(name, entry) for name, entry in schema.MODEL_ARRAYS.items()}
    values["noise_variance"] = _noise(arrays, schema.noise_entry(kind, noise, is_classifier))
    _require_arrays(values, kind, arrays.is_mixture)
    report = _report(attrs, details, arrays)
    return Model(
        kind=kind,
        features=read_features(details, arrays),
        report=report,
        classes=_classes(details, arrays) if is_classifier else None,
        center=attribute(details, "center", bool, True),
        missing=chosen(details, "missing", "likelihood"),
        noise=noise,
        rotation=chosen(details, "rotation", None),
        preparation=_preparation(details, arrays, values["scale"]),
        provenance=_provenance(attrs, details),
        **_completed(values, report.total_weight, arrays.kept),
    )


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
    n_samples = amount(attrs, "n_samples", int)
    history, heywood = (arrays.numbers(name, entry) for name, entry in schema.REPORT_ARRAYS.items())
    if heywood is not None and ((heywood < 0) | (heywood >= arrays.sizes["feature"])).any():
        raise ValueError("heywood names a feature that the model does not have")
    return FitReport(
        solver=attribute(attrs, "solver", str, "unknown"),
        converged=attribute(attrs, "converged", bool),
        passes=amount(attrs, "passes", float),
        n_samples=n_samples,
        total_weight=amount(attrs, "total_weight", float, float(n_samples)),
        residual=attribute(attrs, "residual", float, math.nan),
        log_likelihood=attribute(attrs, "log_likelihood", float, math.nan),
        missing_fraction=amount(attrs, "missing_fraction", float, 0.0),
        approximate=attribute(attrs, "approximate", bool, False),
        history=np.empty((0, 3)) if history is None else history,
        notices=tuple(map(str, attribute(details, "notices", list, []))),
        heywood=() if heywood is None else tuple(map(int, heywood)),
    )


def _preparation(details: Attrs, arrays: CheckedArrays, scale: Array | None) -> Preparation:
    def arrays_of(kind: type[Step]) -> dict[str, Array]:
        found = {name: arrays.numbers(*schema.step_array(kind, name)) for name in kind.arrays}
        return {name: values for name, values in found.items() if values is not None}

    settings = dict(details) | {name: attribute(details, name, kind, None) for name, kind in _PLAIN_SETTINGS.items()}
    steps = steps_from(settings, arrays_of)
    if any(getattr(step, name) is None for step in steps for name in step.arrays):
        raise ValueError("it lacks an array of its preparation")
    mask = arrays.numbers("feature_mask", schema.OTHER_ARRAYS["feature_mask"])
    fixed_scale = scale if attribute(details, "fixed_scale", bool, False) else None
    return Preparation(steps, None if mask is None else mask != 0, fixed_scale)


def _classes(details: Attrs, arrays: CheckedArrays) -> Array:
    classes = arrays.labels("classes", [None], attribute(details, "classes_dtype", str, None))
    if not len(classes) or arrays.sizes["cluster"] % len(classes):
        raise ValueError("its clusters do not divide evenly among its classes")
    return classes


def _provenance(attrs: Attrs, details: Attrs) -> dict[str, Any]:
    if (table := attribute(details, "provenance", dict, None)) is None:
        return {key: _json_or_text(attrs[key]) for key in ("source", "options", "versions") if key in attrs}
    stored = {key: attrs[place["attribute"]] for key, place in table.items() if place["attribute"] in attrs}
    return {key: json.loads(value) if table[key]["json"] else value for key, value in stored.items()}


def _json_or_text(value: Any) -> Any:
    try:
        return json.loads(value) if isinstance(value, str) and value.startswith(("{", "[")) else value
    except ValueError:
        return value
